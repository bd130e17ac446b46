//! Rules in the order in which they run, with the index that says which need to.

use std::sync::Arc;

use super::index::{Horizon, Index};
use crate::expr::guard::Guard;
use crate::facts::pass::Challenge;
use crate::rule::{Action, Kind, Rule};

/// An enabled rule, and where its limiters are among the policy's.
#[derive(Clone)]
pub struct Entry {
    pub rule: Arc<Rule>,
    pub first_meter: usize,
    pub stage: Stage,
}

/// In the order in which they come within a phase.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Tagging,
    Monitoring,
    Firewall,
    Deciding,
    Editing,
}

impl Entry {
    pub fn new(rule: &Arc<Rule>, first_meter: usize) -> Self {
        let stage = match rule.action {
            _ if rule.kind == Kind::Firewall => Stage::Firewall,
            Action::Tag(_) => Stage::Tagging,
            Action::Monitor => Stage::Monitoring,
            Action::Allow | Action::Block { .. } | Action::Challenge(_) => Stage::Deciding,
            Action::Headers(_) | Action::Redact(_) => Stage::Editing,
        };
        Self { rule: rule.clone(), first_meter, stage }
    }

    pub fn meters(&self) -> std::ops::Range<usize> {
        self.first_meter..self.first_meter + self.rule.condition.needs.limiters.len()
    }

    fn weakness(&self) -> u8 {
        match self.rule.action {
            Action::Allow => 0,
            Action::Block { .. } => 1,
            Action::Challenge(Challenge::Captcha) => 2,
            _ => 3,
        }
    }

    /// A rule also gets its turn when one of its limiters may count, since that can be why it is asked.
    fn guard(&self, horizon: Horizon) -> Guard {
        let condition = &self.rule.condition;
        let limiters =
            condition.needs.limiters.iter().filter(|_| self.stage == Stage::Tagging || horizon == Horizon::RequestHead);
        Guard::AnyOf(limiters.map(|limiter| limiter.guard()).chain([condition.guard()]).collect())
    }
}

pub struct Roster {
    /// By stage, then strongest action first, and in written order among equals.
    pub entries: Vec<Entry>,
    pub index: Index,
}

impl Roster {
    pub fn new(entries: &[Entry], belongs: impl Fn(&Rule) -> bool, horizon: Horizon) -> Self {
        let mut entries: Vec<_> = entries.iter().filter(|entry| belongs(&entry.rule)).cloned().collect();
        entries.sort_by_key(|entry| (entry.stage, entry.weakness()));
        let guards: Vec<_> = entries.iter().map(|entry| entry.guard(horizon)).collect();
        Self { index: Index::new(&guards, horizon), entries }
    }
}
