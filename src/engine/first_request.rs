//! The state that `celwall eval` gives an expression, which has no other rules and no earlier requests.

use crate::expr::{Counter, EvalError, Limiter, Outcome, RuleState};
use crate::facts::Facts;
use crate::facts::predefined::PredefinedTag;

/// Answers as for a new client: every counter is at one, and the request has only the tags that celwall sets itself.
pub struct FirstRequest<'a> {
    pub limiters: &'a [Limiter],
    pub facts: &'a Facts<'a>,
}

impl RuleState for FirstRequest<'_> {
    fn has_tag(&self, name: &str, user_defined: bool) -> Outcome {
        let is_given = self.facts.request.given_tags.iter().any(|given| given == name);
        Ok(is_given || !user_defined && PredefinedTag::named(name).is_some_and(|tag| self.facts.has_tag(tag)))
    }

    fn is_limited(&self, limiter: usize) -> Outcome {
        let limiter = &self.limiters[limiter];
        Ok(limiter.rate.requests == 0
            && limiter.tag.as_ref().is_none_or(|tag| self.has_tag(tag, false) == Ok(true))
            && limiter.applies_to(self.facts)
            && limiter.accepts_type(self.facts.head.headers))
    }

    fn counter(&self, counter: Counter, facts: &Facts<'_>) -> Result<u64, EvalError> {
        Ok(match counter {
            Counter::Rate(_) => 1,
            Counter::SessionRequests => (!facts.is_static()).into(),
            Counter::SessionIdle | Counter::Challenges(_) => 0,
        })
    }
}
