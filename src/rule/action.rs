//! What a rule does when it matches.
//!
//! To add an action, add a variant to [`Action`]. Every place that has to know about it matches on `Action` or
//! [`ActionKind`] without a `_` arm, so the compiler lists them.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use serde_json::json;
use strum::{EnumDiscriminants, IntoStaticStr, VariantArray};

use super::{HeaderEdit, Redaction, Tagging};
use crate::document::{Location, Node, Problem, Problems, Value};
use crate::expr::Phase;
use crate::facts::pass::Challenge;
use crate::schema::read::duration;
use crate::schema::{Context, Field, Reader, Schema, Section, choice, matching, optional, or_zero, section};
use crate::util::suggest;

/// The statuses that a `block` may answer with.
const BLOCK_STATUSES: [u16; 4] = [403, 405, 418, 429];

/// Each action's description and reader, in the order of [`ActionKind`].
static DECLARATIONS: LazyLock<Vec<(&str, Reader<Action>)>> =
    LazyLock::new(|| ActionKind::all().map(ActionKind::declaration).collect());

/// A rule's action with its options; [`ActionKind`] is the same list without them.
/// When several rules could decide a request, the variant listed first wins.
#[derive(Clone, Debug, EnumDiscriminants)]
#[strum_discriminants(name(ActionKind), derive(PartialOrd, Ord, IntoStaticStr, VariantArray))]
#[strum_discriminants(strum(serialize_all = "snake_case"))]
pub enum Action {
    Allow,
    /// `penalty` is how long the client keeps the tag `penalty`. Zero sets none.
    Block {
        status: u16,
        penalty: Duration,
    },
    Captcha,
    Handshake,
    Monitor,
    Tag(Tagging),
    Headers(HeaderEdit),
    Redact(Redaction),
}

/// The class of an action. The engine, the simulator and the statistics go by this and not by the action itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Lets the request through, whatever other rules say.
    Allow,
    /// Answers in place of the origin.
    Refuse,
    /// Logs an event.
    Log,
    /// Adds tags that later rules can read.
    Tag,
    /// Changes the request or the response on its way through.
    Edit,
}

impl ActionKind {
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        Self::VARIANTS.iter().copied()
    }

    pub fn with_effect(effect: Effect) -> impl Iterator<Item = Self> {
        Self::all().filter(move |kind| kind.effect() == effect)
    }

    /// The name used in rules, events and metrics.
    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn effect(self) -> Effect {
        match self {
            Self::Allow => Effect::Allow,
            Self::Block | Self::Captcha | Self::Handshake => Effect::Refuse,
            Self::Monitor => Effect::Log,
            Self::Tag => Effect::Tag,
            Self::Headers | Self::Redact => Effect::Edit,
        }
    }

    /// What users are told of the action, and the reader of its options.
    fn declaration(self) -> (&'static str, Reader<Action>) {
        let bare = |action: Action| {
            Reader::new(Schema::Object(Vec::new()), move |node, cx| {
                node.fields(&[], cx.problems).map(|_| action.clone())
            })
        };
        let block = |keys: BlockKeys| Action::Block { status: keys.status_code, penalty: keys.action_duration };
        match self {
            Self::Allow => ("Lets the request through, whatever other rules say.", bare(Action::Allow)),
            Self::Block => ("Responds with the block page.", BlockKeys::reader().map(block)),
            Self::Captcha => ("Asks the visitor to solve a captcha.", bare(Action::Captcha)),
            Self::Handshake => ("Asks the browser for a proof of work.", bare(Action::Handshake)),
            Self::Monitor => ("Logs an event, and changes nothing.", bare(Action::Monitor)),
            Self::Tag => (
                "Sets tags on the request, which other rules can read.",
                Tagging::reader_with(Tagging::check).map(Action::Tag),
            ),
            Self::Headers => (
                "Edits the request headers in the `access` phase, and the response headers in later phases.",
                HeaderEdit::reader_with(HeaderEdit::check).map(Action::Headers),
            ),
            Self::Redact => ("Replaces matching text in the response body.", Redaction::reader().map(Action::Redact)),
        }
    }

    /// Options to start from in the console's editor. They are null if the editor has controls of its own for them.
    pub fn example(self) -> serde_json::Value {
        match self {
            Self::Allow | Self::Block | Self::Captcha | Self::Handshake | Self::Monitor | Self::Tag => json!(null),
            Self::Headers => json!({"set": {"Name": "value"}}),
            Self::Redact => json!({"pattern": r"secret-\w+", "with": "***"}),
        }
    }

    /// Whether it settles what happens to the request. Only one such rule wins in a phase.
    pub fn decides(self) -> bool {
        matches!(self.effect(), Effect::Allow | Effect::Refuse)
    }
}

impl Action {
    pub fn kind(&self) -> ActionKind {
        self.into()
    }

    pub fn name(&self) -> &'static str {
        self.kind().name()
    }

    pub fn effect(&self) -> Effect {
        self.kind().effect()
    }

    /// The status of our response, for an action that refuses.
    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Block { status, .. } => Some(*status),
            Self::Captcha | Self::Handshake => Some(403),
            Self::Allow | Self::Monitor | Self::Tag(_) | Self::Headers(_) | Self::Redact(_) => None,
        }
    }

    /// Whether a client could gain from a match, as it could from a request header that the origin trusts.
    pub fn may_benefit_client(&self, phase: Phase) -> bool {
        match self {
            Self::Allow => true,
            Self::Headers(edit) => phase == Phase::Access && !edit.set.is_empty(),
            Self::Block { .. } | Self::Captcha | Self::Handshake | Self::Monitor | Self::Tag(_) | Self::Redact(_) => {
                false
            }
        }
    }

    /// The sentence that `celwall explain` prints for a rule that took effect.
    pub fn describe(&self) -> String {
        match self {
            Self::Allow | Self::Block { .. } | Self::Captcha | Self::Handshake => {
                "Decides the verdict: no other matching rule takes precedence.".into()
            }
            Self::Monitor => "Logs an event, and changes nothing.".into(),
            Self::Tag(tagging) => tagging.describe(),
            Self::Headers(_) => "Edits the headers.".into(),
            Self::Redact(_) => "Redacts the response.".into(),
        }
    }

    /// The challenge that it puts to the client, if any.
    pub fn challenge(&self) -> Option<Challenge> {
        Challenge::ALL.into_iter().find(|challenge| challenge.name() == self.name())
    }

    /// The tags that it sets, if any.
    pub fn tags(&self) -> &[Arc<str>] {
        if let Self::Tag(tagging) = self { &tagging.names } else { &[] }
    }

    /// The tags that it sets, if they outlast the request.
    pub fn lasting_tags(&self) -> Option<&Tagging> {
        if let Self::Tag(tagging) = self { Some(tagging).filter(|tagging| !tagging.duration.is_zero()) } else { None }
    }

    /// How long it penalises the client for, which is zero unless it is a block with a duration.
    pub fn penalty(&self) -> Duration {
        if let Self::Block { penalty, .. } = self { *penalty } else { Duration::ZERO }
    }

    /// Reads a rule's `action`, which is a name alone or a map from one name to its options.
    pub(super) fn reader() -> Reader<Self> {
        let nothing = Node { value: Value::Null, location: Location::nowhere() };
        let needs_no_options = |name: &&str| {
            let mut problems = Problems::default();
            Context::literal(&mut problems, |cx| Self::named(name, &nothing, cx));
            problems.errors() == 0
        };
        let names = choice(ActionKind::all().map(ActionKind::name).filter(needs_no_options));
        Reader::new(Schema::AnyOf(vec![names, Schema::OneOf(action_keys())]), Self::read)
    }

    fn read(node: &Node, cx: &mut Context<'_>) -> Option<Self> {
        if let Some(name) = node.as_text() {
            return Self::named(name, &Node { value: Value::Null, location: node.location.clone() }, cx);
        }
        let names: Vec<_> = ActionKind::all().map(ActionKind::name).collect();
        let entries = node.entries(cx.problems)?;
        let fields = node.fields(&names, cx.problems)?;
        // The vendor's replies list the unused actions as null; YAML's `block:` alone is null too.
        let mut chosen =
            fields.present().chain(entries.iter().filter(|_| entries.len() == 1 && fields.present().next().is_none()));
        match (chosen.next(), chosen.next()) {
            _ if entries.iter().any(|entry| !names.contains(&entry.key.as_str())) => None,
            (Some(only), None) => Self::named(&only.key, &only.node, cx),
            (Some(first), Some(second)) => {
                let problem = Problem::error(format!(
                    "a rule can have only one action, but this one has `{}` and `{}`",
                    first.key, second.key
                ));
                cx.problems.add(problem.at(&second.location).help("write a separate rule for each action"));
                None
            }
            (None, _) => {
                cx.problems.refuse(&node.location, format!("the action is empty; choose one of: {}", names.join(", ")))
            }
        }
    }

    fn named(name: &str, options: &Node, cx: &mut Context<'_>) -> Option<Self> {
        let Some(kind) = ActionKind::all().find(|kind| kind.name() == name) else {
            let advice = suggest::advice(name, ActionKind::all().map(ActionKind::name));
            cx.problems.add(Problem::error(format!("unknown action `{name}`")).at(&options.location).help(advice));
            return None;
        };
        let (_, reader) = &DECLARATIONS[kind as usize];
        reader.read(options, cx)
    }
}

/// Each action, as a key whose value is its options.
pub fn action_keys() -> Vec<Field> {
    let declared = ActionKind::all().zip(DECLARATIONS.iter());
    declared
        .map(|(kind, (description, reader))| optional(kind.name(), reader.schema.clone()).about(description))
        .collect()
}

/// A duration as the vendor's API takes it.
pub(super) fn api_duration() -> Schema {
    matching(1, 10, "^(0|[1-9][0-9]*)[smhd]?$")
}

section! {
    struct BlockKeys {
        /// The status of the response.
        status_code: u16 = status(&BLOCK_STATUSES).in_api(or_zero(choice(BLOCK_STATUSES))).default(403),
        /// Penalty duration: how long the client keeps the tag `penalty`.
        action_duration: Duration = duration().in_api(or_zero(api_duration())).or_default(),
    }
}

fn status(statuses: &'static [u16]) -> Reader<u16> {
    Reader::new(choice(statuses.iter().copied()), move |node, cx| {
        let names: Vec<_> = statuses.iter().map(u16::to_string).collect();
        node.choice(&Vec::from_iter(names.iter().map(String::as_str).zip(statuses.iter().copied())), cx.problems)
    })
}

/// The name under which a request's fate is counted and logged: its deciding action's, or `pass` if no rule decided.
pub fn verdict_name(decided_by: Option<ActionKind>) -> &'static str {
    decided_by.map_or("pass", ActionKind::name)
}

/// Every name that [`verdict_name`] can give.
pub fn verdict_names() -> impl Iterator<Item = &'static str> + Clone {
    std::iter::once(None).chain(ActionKind::all().filter(|kind| kind.decides()).map(Some)).map(verdict_name)
}
