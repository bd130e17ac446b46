//! The result of running one phase's rules.

use std::time::Duration;

use crate::expr::{EvalError, Outcome, Phase};
use crate::rule::Rule;

/// The rules that took effect in one phase, by what they do.
pub struct Verdict<'a> {
    pub phase: Phase,
    pub decision: Option<Decision<'a>>,
    pub tagged_by: Vec<&'a Rule>,
    pub monitored_by: Vec<&'a Rule>,
    pub edits: Vec<&'a Rule>,
    /// The rules that could not be evaluated.
    pub errors: Vec<(&'a Rule, EvalError)>,
}

/// The strongest of the matching rules that allow or refuse.
#[derive(Clone, Copy)]
pub struct Decision<'a> {
    pub rule: &'a Rule,
    /// How long a refused client should wait before it tries again.
    pub retry_after: Duration,
    /// Whether it started a penalty, or made one longer.
    pub penalises: bool,
}

impl<'a> Verdict<'a> {
    pub(super) fn new(phase: Phase) -> Self {
        let (tagged_by, monitored_by, edits, errors) = Default::default();
        Self { phase, decision: None, tagged_by, monitored_by, edits, errors }
    }

    /// The rules that tagged, logged, edited or decided, in that order.
    pub fn matches(&self) -> impl Iterator<Item = &'a Rule> {
        let others = self.tagged_by.iter().chain(&self.monitored_by).chain(&self.edits).copied();
        others.chain(self.decision.map(|decision| decision.rule))
    }

    /// Tells whether a rule with this outcome counts as matched, and records the error if there is one.
    ///
    /// An error means no match. But a rule that exceeds its step limit does count as matched, unless the client would
    /// gain from that. Otherwise a client could get past a block by making it expensive to evaluate.
    pub(super) fn counts_as_match(&mut self, rule: &'a Rule, outcome: Outcome) -> bool {
        outcome.unwrap_or_else(|error| {
            let matches = error == EvalError::OverBudget && !rule.action.may_benefit_client(rule.phase);
            self.errors.push((rule, error));
            matches
        })
    }
}
