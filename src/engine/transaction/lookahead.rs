//! Questions about rules that have not run yet. The proxy asks them so that it buffers and decodes a body only when
//! a rule could depend on it.

use super::view::ViewMode;
use super::{Transaction, has_passed};
use crate::engine::phase_rules::{PhaseRules, RuleEntry};
use crate::expr::EvalError;
use crate::facts::Facts;
use crate::rule::Rule;

impl Transaction<'_> {
    /// Whether any rule's result could depend on this request's body.
    pub fn wants_request_body(&self, facts: &Facts<'_>) -> bool {
        self.any_candidate(&self.rule_set.request_body_readers, facts, |entry| {
            let mut limiters = entry.rule.condition.needs.limiters.iter();
            limiters.any(|limiter| (limiter.has_key() || limiter.tag.is_some()) && limiter.applies_to(facts))
                || self.is_undecided(entry, facts)
        })
    }

    /// Whether any rule's result could depend on the response's body, going by what is known so far.
    pub fn wants_response_body(&self, facts: &Facts<'_>) -> bool {
        let is_skipped = |rule: &Rule| self.is_allowed && rule.action.kind().decides();
        self.any_candidate(&self.rule_set.response_body_readers, facts, |entry| {
            !is_skipped(&entry.rule) && !has_passed(&entry.rule, facts) && self.is_undecided(entry, facts)
        })
    }

    /// Whether a `redact` rule could match the response, going by what is known so far.
    pub fn may_redact(&self, facts: &Facts<'_>) -> bool {
        self.any_candidate(&self.rule_set.redactors, facts, |entry| {
            self.run(entry, facts, ViewMode::Lookahead) != Ok(false)
        })
    }

    /// Whether `test` holds for any of the rules that the request could still match.
    fn any_candidate(&self, rules: &PhaseRules, facts: &Facts<'_>, test: impl Fn(&RuleEntry) -> bool) -> bool {
        let candidates = self.candidates(rules, facts, ViewMode::Lookahead);
        candidates.into_iter().any(|position| test(&rules.entries[position as usize]))
    }

    fn is_undecided(&self, entry: &RuleEntry, facts: &Facts<'_>) -> bool {
        self.run(entry, facts, ViewMode::Lookahead) == Err(EvalError::NotYetKnown)
    }
}
