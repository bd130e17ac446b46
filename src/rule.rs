//! Rules: a condition and an action, in the format that the vendor's API defines.

mod action;
mod conditions;
mod exemption;
mod expression;
mod header_edit;
mod ids;
pub mod lint;
mod policy;
mod read;
mod redaction;
mod tagging;
pub mod tags;

use std::ops::Deref;
use std::sync::Arc;

use crate::document::Node;
use crate::expr::{Condition, Outcome, Phase};
pub use action::{Action, ActionKind, Effect, action_keys, verdict_name, verdict_names};
pub use conditions::KEYS as CONDITION_KEYS;
pub use exemption::{Exemption, ExemptionKeys};
pub use expression::Expression;
pub use header_edit::HeaderEdit;
pub use ids::IdAllocator;
pub use policy::{Mode, Policy};
pub use read::{FIREWALL_ACTIONS, FIREWALL_CONDITIONS, RuleKeys};
pub use redaction::{Redaction, Redactor};
pub use tagging::{TagScope, Tagging};
use tags::PENALTY;

/// A rule of one domain. It dereferences to its definition, which all the domains that include its file share.
#[derive(Clone, Debug)]
pub struct Rule {
    pub id: u64,
    /// Rules with the same number are indexed together. It is 0 for those that are the domain's own.
    pub index_group: u64,
    /// Whether celwall has added it, as it does a preset's tag rule, or it is a copy of such a rule. Its tags are not
    /// user-defined.
    pub is_built_in: bool,
    /// Whether it is one of the rules of flood mode.
    pub is_for_floods: bool,
    /// Whether it only allows, blocks or logs by the request's head, and so asks nothing of the proxy or of other rules.
    /// A pass over thousands of rules skips these without loading their definitions.
    pub is_plain: bool,
    definition: Arc<RuleDefinition>,
    /// For a policy that has been switched, the definition as it was written.
    unswitched: Option<Arc<RuleDefinition>>,
}

impl Rule {
    pub fn new(id: u64, definition: Arc<RuleDefinition>) -> Self {
        let is_plain = definition.phase == Phase::Access
            && definition.condition.needs.is_empty()
            && matches!(definition.action, Action::Allow | Action::Block { .. } | Action::Monitor);
        Self { id, index_group: 0, is_built_in: false, is_for_floods: false, is_plain, definition, unswitched: None }
    }
}

impl Deref for Rule {
    type Target = RuleDefinition;

    fn deref(&self) -> &RuleDefinition {
        &self.definition
    }
}

/// A compiled rule. Its action applies to the requests for which its condition holds.
#[derive(Clone, Debug)]
pub struct RuleDefinition {
    /// The id that the rule states for itself, if any.
    written_id: Option<u64>,
    pub name: String,
    pub description: String,
    pub kind: Kind,
    pub enabled: bool,
    pub phase: Phase,
    pub condition: Arc<Condition>,
    pub action: Action,
    pub source: Expression,
    pub policy: Option<Policy>,
    /// The rule as it was written in YAML or JSON.
    pub written: Node,
}

/// The vendor's three types of rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A rule whose condition is an expression, under `source`.
    Advanced,
    /// A rule whose condition is a list of structured `conditions`.
    Custom,
    /// A custom rule that tests only the client's address. It is evaluated before all others.
    Firewall,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Advanced, Self::Custom, Self::Firewall];

    pub fn name(self) -> &'static str {
        ["advanced", "custom", "firewall"][self as usize]
    }
}

impl RuleDefinition {
    /// An error means no match. But an uncertain result is taken in the way that is worse for the client, who could
    /// otherwise get past a block by repeating a value, or by making the rule expensive to evaluate.
    pub fn counts_as_match(&self, outcome: &Outcome) -> bool {
        match outcome {
            Ok(matches) => *matches,
            Err(error) => error.is_uncertain() && !self.action.may_benefit_client(self.phase),
        }
    }

    pub fn reads_penalty(&self) -> bool {
        let needs = &self.condition.needs;
        needs.computed_tags || needs.tags.iter().any(|read| read.tag == PENALTY && !read.user_defined)
    }
}
