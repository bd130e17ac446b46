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
    /// Whether a field that came late shows that the origin was sent a header that it should not have been.
    pub revokes_edit: bool,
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
        Self { phase, decision: None, tagged_by, monitored_by, edits, revokes_edit: false, errors }
    }

    /// The rules that tagged, logged, edited or decided, in that order.
    pub fn matches(&self) -> impl Iterator<Item = &'a Rule> {
        let others = self.tagged_by.iter().chain(&self.monitored_by).chain(&self.edits).copied();
        others.chain(self.decision.map(|decision| decision.rule))
    }

    /// Tells whether a rule with this outcome counts as matched, and records the error if there is one.
    pub(super) fn counts_as_match(&mut self, rule: &'a Rule, outcome: Outcome) -> bool {
        let matches = rule.counts_as_match(&outcome);
        // A repeated value is no fault of the rule.
        self.errors.extend(outcome.err().filter(|error| *error != EvalError::Ambiguous).map(|error| (rule, error)));
        matches
    }
}
