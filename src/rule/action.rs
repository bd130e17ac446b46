//! What a rule does when it matches.

use std::time::Duration;

use super::{HeaderEdit, Redaction};
use crate::document::{Node, Problem, Problems, Value};
use crate::expr::normalise_tag;
use crate::facts::pass::Challenge;
use crate::suggest;

const NAMES: [&str; 8] = ["allow", "block", "captcha", "handshake", "monitor", "tag", "headers", "redact"];
const BLOCK_STATUSES: [(&str, u16); 4] = [("403", 403), ("405", 405), ("418", 418), ("429", 429)];

#[derive(Debug)]
pub enum Action {
    Allow,
    /// A zero `penalty` sets none.
    Block {
        status: u16,
        penalty: Duration,
    },
    Challenge(Challenge),
    Monitor,
    /// In their normal form.
    Tag(Vec<String>),
    Headers(HeaderEdit),
    Redact(Redaction),
}

impl Action {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Block { .. } => "block",
            Self::Challenge(challenge) => challenge.name(),
            Self::Monitor => "monitor",
            Self::Tag(_) => "tag",
            Self::Headers(_) => "headers",
            Self::Redact(_) => "redact",
        }
    }

    /// Whether it competes for the verdict.
    pub fn decides(&self) -> bool {
        matches!(self, Self::Allow | Self::Block { .. } | Self::Challenge(_))
    }

    /// Of the response, if it refuses the exchange.
    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Block { status, .. } => Some(*status),
            Self::Challenge(_) => Some(403),
            _ => None,
        }
    }

    pub fn tags(&self) -> &[String] {
        if let Self::Tag(tags) = self { tags } else { &[] }
    }

    pub fn penalty(&self) -> Duration {
        if let Self::Block { penalty, .. } = self { *penalty } else { Duration::ZERO }
    }

    pub fn read(node: &Node, problems: &mut Problems) -> Option<Self> {
        if let Some(name) = node.as_text() {
            return Self::named(name, &Node { value: Value::Null, place: node.place.clone() }, problems);
        }
        let entries = node.entries(problems)?;
        let fields = node.fields(&NAMES, problems)?;
        // The vendor's replies list the unused actions as null; YAML's `block:` alone is null too.
        let mut chosen =
            fields.present().chain(entries.iter().filter(|_| entries.len() == 1 && fields.present().next().is_none()));
        match (chosen.next(), chosen.next()) {
            _ if entries.iter().any(|entry| !NAMES.contains(&entry.key.as_str())) => None,
            (Some(only), None) => Self::named(&only.key, &only.node, problems),
            (Some(first), Some(second)) => {
                let problem =
                    Problem::error(format!("a rule has one action, and this has `{}` and `{}`", first.key, second.key));
                problems.add(problem.at(&second.place).help("write a rule for each"));
                None
            }
            (None, _) => {
                problems.refuse(&node.place, format!("the action is empty; choose one of: {}", NAMES.join(", ")))
            }
        }
    }

    fn named(name: &str, options: &Node, problems: &mut Problems) -> Option<Self> {
        match name {
            "allow" => options.fields(&[], problems).map(|_| Self::Allow),
            "monitor" => options.fields(&[], problems).map(|_| Self::Monitor),
            "block" => {
                let fields = options.fields(&["status_code", "action_duration"], problems)?;
                let status =
                    fields.get("status_code").map_or(Some(403), |status| status.choice(&BLOCK_STATUSES, problems));
                let penalty =
                    fields.get("action_duration").map_or(Some(Duration::ZERO), |duration| duration.duration(problems));
                Some(Self::Block { status: status?, penalty: penalty? })
            }
            "tag" => {
                let list = options.fields(&["tags"], problems)?.require("tags", problems)?;
                let tags = list.each(problems, |tag, problems| tag.text(problems).map(normalise_tag))?;
                if tags.is_empty() || tags.iter().any(String::is_empty) {
                    return problems.refuse(&list.place, "`tags` needs at least one tag, and none that is empty");
                }
                Some(Self::Tag(tags))
            }
            "headers" => HeaderEdit::read(options, problems).map(Self::Headers),
            "redact" => Redaction::read(options, problems).map(Self::Redact),
            "captcha" => options.fields(&[], problems).map(|_| Self::Challenge(Challenge::Captcha)),
            "handshake" => options.fields(&[], problems).map(|_| Self::Challenge(Challenge::Handshake)),
            _ => {
                problems.add(
                    Problem::error(format!("unknown action `{name}`"))
                        .at(&options.place)
                        .help(suggest::advice(name, NAMES)),
                );
                None
            }
        }
    }
}
