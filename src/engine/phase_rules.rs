//! A group of rules in the order in which they run, with the index that finds those that a request could match.

use std::ops::Range;
use std::sync::Arc;

use super::index::Available;
use super::shared_index::{Indexed, SharedIndex};
use crate::rule::{ActionKind, Effect, Kind, Rule};

/// An enabled rule, as a rule set holds it.
#[derive(Clone)]
pub struct RuleEntry {
    pub rule: Arc<Rule>,
    /// The position of its first limiter among all those of the rule set.
    pub first_limiter: usize,
    pub stage: Stage,
    /// Its action, if that decides the request. It is kept here so that sorting loads no rule.
    decision: Option<ActionKind>,
}

/// The steps of one phase, in the order in which they run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Tag,
    Monitor,
    Firewall,
    Decide,
    Edit,
}

impl RuleEntry {
    pub fn new(rule: &Arc<Rule>, first_limiter: usize) -> Self {
        let stage = match rule.action.effect() {
            _ if rule.kind == Kind::Firewall => Stage::Firewall,
            Effect::Tag => Stage::Tag,
            Effect::Log => Stage::Monitor,
            Effect::Allow | Effect::Refuse => Stage::Decide,
            Effect::Edit => Stage::Edit,
        };
        let decision = Some(rule.action.kind()).filter(|kind| kind.decides());
        Self { rule: rule.clone(), first_limiter, stage, decision }
    }

    /// The positions of its limiters among all those of the rule set.
    pub fn limiters(&self) -> Range<usize> {
        self.first_limiter..self.first_limiter + self.rule.condition.needs.limiters.len()
    }

    /// A tag rule counts its own limiters, and a lookahead asks about them. So there the index must also list the rule
    /// when one of its limiters could count the request.
    fn indexed(&self, available: Available) -> Indexed {
        let counts = self.stage == Stage::Tag || available == Available::RequestHead;
        if counts { Indexed::ConditionOrLimiters } else { Indexed::Condition }
    }
}

/// The rules of one phase, or those that one lookahead asks about.
pub struct PhaseRules {
    /// Sorted by stage. Rules that decide are sorted strongest first, and all others keep their written order.
    pub entries: Vec<RuleEntry>,
    pub index: SharedIndex,
}

impl PhaseRules {
    pub fn new(mut entries: Vec<RuleEntry>, available: Available) -> Self {
        entries.sort_by_key(|entry| (entry.stage, entry.decision));
        entries.shrink_to_fit();
        let items = entries.iter().map(|entry| (&*entry.rule, entry.indexed(available)));
        Self { index: SharedIndex::new(items, available), entries }
    }
}
