//! Questions about rules that have not run yet. The proxy asks them so that it buffers and decodes a body only when
//! a rule could depend on it.

use std::cell::LazyCell;

use super::view::ViewMode;
use super::{Transaction, is_challenge_waived};
use crate::engine::phase_rules::{PhaseRules, RuleEntry, Stage};
use crate::expr::{EvalError, Phase};
use crate::facts::Facts;
use crate::facts::predefined::TagSource;
use crate::rule::Effect;

/// How much of a request's body has to be read before the access rules run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum BodyNeed {
    /// Only its fields, for the content tags. A file can stream.
    Fields,
    /// Its first `limits.inspect_body` bytes, whatever they are.
    RawPrefix,
}

impl Transaction<'_> {
    /// How much of this request's body any rule's result could depend on. `None` if it need not be read.
    pub fn request_body_need(&self, facts: &Facts<'_>) -> Option<BodyNeed> {
        if self.is_firewalled {
            return None;
        }
        let readers = &self.rule_set.request_body_readers;
        // This runs the deciding rules once more, so it is worked out only if some rule wants the body.
        let is_decided = LazyCell::new(|| self.is_decided_by_head(facts));
        let needs = self.candidate_entries(readers, facts, ViewMode::Lookahead).filter_map(|entry| {
            let rule = &entry.rule;
            let needs = &rule.condition.needs;
            let limiter_needs_body = needs
                .limiters
                .iter()
                .any(|limiter| (limiter.has_text_argument() || limiter.tag.is_some()) && limiter.applies_to(facts));
            // Once a request is decided, other verdicts on it do not matter, and neither does what is left uninspected.
            let cannot_change_outcome = || {
                *is_decided
                    && (rule.phase == Phase::Access && rule.action.kind().decides() && rule.action.penalty().is_zero()
                        || !needs.request_body
                            && needs.predefined.iter().all(|tag| tag.source == TagSource::Uninspected))
            };
            let need = if needs.request_body { BodyNeed::RawPrefix } else { BodyNeed::Fields };
            (limiter_needs_body || self.is_undecided(entry, facts) && !cannot_change_outcome()).then_some(need)
        });
        needs.max()
    }

    pub(super) fn is_blocked_by_firewall(&self, facts: &Facts<'_>) -> bool {
        let mut entries = self.candidate_entries(&self.rule_set.firewall, facts, ViewMode::Current);
        let winner = entries.find(|entry| self.run(entry, facts, ViewMode::Current) == Ok(true));
        winner.is_some_and(|entry| entry.rule.action.effect() == Effect::Refuse)
    }

    /// Whether some rule is sure to decide the request, whatever its body and its tags turn out to be.
    fn is_decided_by_head(&self, facts: &Facts<'_>) -> bool {
        let rules = &self.rule_set.phases[Phase::Access as usize];
        let decides = |entry: &&RuleEntry| {
            matches!(entry.stage, Stage::Firewall | Stage::Decide) && !is_challenge_waived(&entry.rule, facts)
        };
        let outcome = |entry| self.run(entry, facts, ViewMode::Lookahead);
        let mut candidates =
            self.candidates(rules, facts, ViewMode::Lookahead).into_iter().map(|position| position as usize);
        let winner = candidates
            .find(|&position| decides(&&rules.entries[position]) && outcome(&rules.entries[position]) == Ok(true));
        // The index cannot list the rules that wait for a tag, so the stronger ones are all checked.
        winner.is_some_and(|winner| {
            rules.entries[..winner].iter().filter(decides).all(|entry| outcome(entry) == Ok(false))
        })
    }

    /// Whether any rule's result could depend on the response's body, going by what is known so far.
    pub fn wants_response_body(&self, facts: &Facts<'_>) -> bool {
        self.candidate_entries(&self.rule_set.response_body_readers, facts, ViewMode::Lookahead)
            .any(|entry| !self.is_skipped(&entry.rule, facts) && self.is_undecided(entry, facts))
    }

    fn candidate_entries<'r>(
        &self,
        rules: &'r PhaseRules,
        facts: &Facts<'_>,
        mode: ViewMode,
    ) -> impl Iterator<Item = &'r RuleEntry> {
        self.candidates(rules, facts, mode).into_iter().map(|position| &rules.entries[position as usize])
    }

    pub(super) fn is_undecided(&self, entry: &RuleEntry, facts: &Facts<'_>) -> bool {
        self.run(entry, facts, ViewMode::Lookahead) == Err(EvalError::NotYetKnown)
    }
}
