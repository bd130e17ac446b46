//! The state that `celwall eval` gives an expression, which has no other rules and no earlier requests.

use std::time::Duration;

use crate::expr::{EvalError, Limiter, Outcome, RuleState};
use crate::facts::Facts;
use crate::facts::predefined::PredefinedTag;
use crate::state::{ChallengeEvent, SessionActivity};
use crate::util::time::Timestamp;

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

    fn rate(&self, _: Duration) -> Result<u64, EvalError> {
        Ok(1)
    }

    fn session(&self) -> SessionActivity {
        SessionActivity { requests: (!self.facts.is_static()).into(), idle: Duration::ZERO }
    }

    fn challenges(&self, _: ChallengeEvent, _: Timestamp) -> u64 {
        0
    }
}
