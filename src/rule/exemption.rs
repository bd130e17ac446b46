//! Exemptions, which name the fields in which content tags are not looked for.

use std::sync::Arc;

use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::document::{Node, Problem, Problems};
use crate::expr::{Condition, Phase, Scope};
use crate::inspection::Attack;
use crate::inspection::fields::FIELD_KINDS;
use crate::schema::read::{node, one_of, parsed};
use crate::schema::{Context, Section, open, section};
use crate::util::wildcard;

/// Stops some attacks from being looked for in some fields. In `path` and `fields`, `*` stands for any text.
#[derive(Debug)]
pub struct Exemption {
    pub path: String,
    pub fields: Vec<String>,
    pub attacks: Vec<Attack>,
    /// A further condition on the request.
    pub when: Option<Arc<Condition>>,
    /// The exemption with each key as it was written, for the console to show.
    pub written: Value,
}

section! {
    pub struct ExemptionKeys {
        /// The path to exempt. `*` matches any text.
        path: String = parsed(parse_path).required(),
        /// An expression that the request must also match.
        when: Option<Node> = node(),
        /// The fields to exempt, such as form.content.
        field: Vec<String> = parsed(parse_field).list().required(),
        /// The content tags that are not looked for, by default all of them.
        tags: Vec<Attack> = one_of(Attack::ALL.map(|attack| (attack.tag(), attack))).list().or_else(|| Attack::ALL.into()),
    }
}

impl Exemption {
    pub fn read(node: &Node, scope: Scope<'_>, problems: &mut Problems) -> Option<Self> {
        let fields = open(node, ExemptionKeys::keys(), problems)?;
        let as_written = |node: &Node| {
            node.as_text().map_or_else(|| node.one_or_many().iter().map(Node::as_text).collect(), Value::from)
        };
        let written = fields.present().map(|entry| (entry.key.clone(), as_written(&entry.node))).collect();
        let errors = problems.errors();
        let keys = Context::literal(problems, |cx| ExemptionKeys::from_fields(&fields, cx));
        let when = keys.when.and_then(|when| read_when(&when, scope, problems));
        (problems.errors() == errors).then_some(Self {
            path: keys.path,
            fields: keys.field,
            attacks: keys.tags,
            when,
            written,
        })
    }

    /// Whether it names this attack in this field, whatever the request's path is.
    pub fn names(&self, attack: Attack, field: &str) -> bool {
        self.attacks.contains(&attack) && self.fields.iter().any(|pattern| wildcard::matches(pattern, field))
    }

    pub fn is_for_path(&self, path: &str) -> bool {
        wildcard::matches(&self.path, path)
    }
}

fn parse_path(text: &str) -> Result<String, String> {
    if !text.starts_with(['/', '*']) || text.contains('?') {
        return Err("write a path without a query string, such as /posts/*; use `when` to test the query string".into());
    }
    Ok(percent_decode_str(text).decode_utf8_lossy().into_owned())
}

fn parse_field(text: &str) -> Result<String, String> {
    let is_whole = |kind| kind == "path" || kind == "body";
    match text.split_once('.') {
        Some(("header", _)) => Ok(text.to_ascii_lowercase()),
        Some((kind, _)) if kind == "*" || FIELD_KINDS.contains(&kind) && !is_whole(kind) => Ok(text.to_owned()),
        None if text == "*" || is_whole(text) => Ok(text.to_owned()),
        _ => Err(format!(
            "`{text}` is not a valid field; write `path`, `body`, or a name after `query.`, `form.`, `json.`, \
             `xml.`, `cookie.` or `header.`"
        )),
    }
}

fn read_when(node: &Node, scope: Scope<'_>, problems: &mut Problems) -> Option<Arc<Condition>> {
    let (source, mut diagnostics) = (node.text(problems)?, Vec::new());
    let condition = Condition::compile(source, Phase::Access, scope, &mut diagnostics);
    for diagnostic in diagnostics {
        let location = node.location.within(source, diagnostic.span.clone());
        problems.add(diagnostic.into_problem(&location));
    }
    let condition = condition?;
    let (message, help) = match condition.needs.predefined.iter().find(|tag| tag.is_about_content()) {
        Some(_) if condition.needs.computed_tags => (
            "`when` cannot read a tag whose name is computed".into(),
            "it could be a content tag, so write the name as a constant",
        ),
        Some(tag) => (
            format!("`when` cannot read the content tag `{}`", tag.name),
            "exemptions are applied before the content tags are set; list the tags to exempt under `tags`",
        ),
        None if !condition.needs.limiters.is_empty() => {
            ("`when` cannot contain a rate limit".into(), "put the rate limit in a rule")
        }
        None => return Some(condition),
    };
    problems.add(Problem::error(message).at(&node.location).help(help));
    None
}
