//! The rule object, as the vendor's API defines it.

mod action;
mod conditions;
mod expression;
mod header_edit;
mod ids;
pub mod lint;
mod read;
mod redaction;
pub mod tags;

use crate::document::Node;
use crate::expr::{Condition, Phase};
pub use action::{Action, ActionKind, BLOCK_STATUSES, Effect, verdict_name, verdict_names};
pub use conditions::KINDS as CONDITION_KINDS;
pub use expression::Expression;
pub use header_edit::HeaderEdit;
pub use ids::Ids;
pub use redaction::{Redaction, Redactor};
use tags::PENALTY;

#[derive(Debug)]
pub struct Rule {
    pub id: u64,
    pub name: String,
    pub kind: Kind,
    pub enabled: bool,
    pub phase: Phase,
    pub condition: Condition,
    pub action: Action,
    pub source: Expression,
    pub written: Node,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Advanced,
    Custom,
    /// A custom rule on the address alone, which is judged before all others.
    Firewall,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Advanced, Self::Custom, Self::Firewall];

    pub fn name(self) -> &'static str {
        ["advanced", "custom", "firewall"][self as usize]
    }
}

impl Rule {
    pub fn description(&self) -> &str {
        self.written.peek("description").and_then(Node::as_text).unwrap_or_default()
    }

    pub fn reads_penalty(&self) -> bool {
        let needs = &self.condition.needs;
        needs.computed_tags || needs.tags.iter().any(|read| read.tag == PENALTY && !read.user_defined)
    }
}
