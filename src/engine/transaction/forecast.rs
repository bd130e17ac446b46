//! Works out what the response rules would make of a response, without running them. The proxy asks so that a range of
//! a response is no way round a rule that the whole would match.

use super::Transaction;
use super::view::{RuleView, ViewMode};
use crate::engine::phase_rules::RuleEntry;
use crate::expr::{Counter, EvalError, Outcome, Phase, RuleState};
use crate::facts::Facts;
use crate::rule::{Action, Effect, Rule};

/// What the response rules would do, going by a response's head.
#[derive(Default)]
pub struct Forecast<'a> {
    /// Whether some rule's result depends on the body.
    pub needs_body: bool,
    /// The matching rules that a client could gain by evading.
    pub restrictions: Vec<&'a Rule>,
}

/// Whether the rule withholds something from the client, or remembers what it has fetched.
fn restricts(rule: &Rule) -> bool {
    match &rule.action {
        Action::Headers(edit) => !edit.remove.is_empty(),
        Action::Redact(_) => true,
        action => action.effect() == Effect::Refuse || action.lasting_tags().is_some(),
    }
}

impl<'a> Transaction<'a> {
    /// Whether a response rule could read the body or restrict the response, going by the request alone.
    pub fn may_restrict_response(&self, facts: &Facts<'_>) -> bool {
        let may_allow = || self.response_rules(facts).any(|entry| entry.rule.action.effect() == Effect::Allow);
        self.response_rules(facts).any(|entry| {
            (restricts(&entry.rule) || entry.rule.condition.needs.response_body)
                && match self.run(entry, facts, ViewMode::Lookahead) {
                    Ok(false) => false,
                    // The request has decided it, so it treats a part like the whole. But a part cannot be redacted,
                    // and an `allow` may match the part alone.
                    Ok(true) => matches!(entry.rule.action, Action::Redact(_)) || may_allow(),
                    Err(_) => true,
                }
        })
    }

    /// Goes through the response rules in their order, for the head in `facts`. It counts and stores nothing.
    pub fn forecast(&self, facts: &Facts<'_>) -> Forecast<'a> {
        let mut forecast = Forecast::default();
        let mut tags = Vec::new();
        let mut is_decided = false;
        for entry in self.response_rules(facts) {
            let rule = &*entry.rule;
            if is_decided && rule.action.kind().decides() {
                continue;
            }
            let state = ForecastView { view: self.view(entry.first_limiter, ViewMode::Current), tags: &tags };
            let outcome = rule.condition.holds(facts, &state);
            // A limiter may yet count this response, and so make the rule go on to its body.
            let needs = &rule.condition.needs;
            let may_reach_body = needs.response_body && !needs.limiters.is_empty() && self.is_undecided(entry, facts);
            forecast.needs_body |= may_reach_body || outcome == Err(EvalError::NotYetKnown);
            if rule.counts_as_match(&outcome) {
                is_decided |= rule.action.kind().decides();
                tags.extend(rule.action.tags().iter().map(|name| &**name));
                forecast.restrictions.extend(restricts(rule).then_some(rule));
            }
        }
        forecast
    }

    /// The rules of both response phases, without those that cannot apply to this request.
    fn response_rules(&self, facts: &Facts<'_>) -> impl Iterator<Item = &'a RuleEntry> {
        let phases = &self.rule_set.phases[Phase::HeaderFilter as usize..];
        phases.iter().flat_map(|phase| &phase.entries).filter(move |entry| !self.is_skipped(&entry.rule, facts))
    }
}

/// The transaction's state, with the tags that earlier rules in the forecast would have set.
struct ForecastView<'a> {
    view: RuleView<'a>,
    tags: &'a [&'a str],
}

impl RuleState for ForecastView<'_> {
    fn has_tag(&self, name: &str, user_defined: bool) -> Outcome {
        if self.tags.contains(&name) { Ok(true) } else { self.view.has_tag(name, user_defined) }
    }

    fn is_limited(&self, limiter: usize) -> Outcome {
        self.view.is_limited(limiter)
    }

    fn counter(&self, counter: Counter, facts: &Facts<'_>) -> Result<u64, EvalError> {
        self.view.counter(counter, facts)
    }
}
