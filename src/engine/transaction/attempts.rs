//! Keeps a client from outrunning a limiter with `status_list` by sending all of its guesses at once.
//!
//! Such a limiter counts answers. So only as many guesses go to the origin as would bring the count to twice the limit
//! if all of them failed. The others wait for those answers, and are then either sent on or judged by the new count.

use super::Transaction;
use super::view::ViewMode;
use crate::engine::rate_limiter::LimiterState;
use crate::expr::Phase;
use crate::facts::Facts;
use crate::rule::Effect;
use crate::state::Place;
use crate::util::time::Timestamp;

/// Whether a request that the access rules have let through may go to the origin now.
pub enum Admission {
    Admitted,
    /// Too many of the client's guesses are unanswered. Ask again shortly.
    Wait,
    /// Answers have taken a limiter over its limit meanwhile, so the access rules must run again.
    Reevaluate,
}

impl Transaction<'_> {
    /// Whether a limiter is waiting for the status of this request's answer.
    pub fn awaits_status(&self) -> bool {
        self.limiter_states.iter().any(|(position, state)| {
            matches!(state, LimiterState::AwaitingResponse { .. })
                && !self.rule_set.limiters[*position].settings().statuses.is_empty()
        })
    }

    pub fn admit(&mut self, facts: &Facts<'_>, now: Timestamp) -> Admission {
        self.attempt = None;
        if self.is_allowed || !self.client.enforced || self.next_phase != Some(Phase::HeaderFilter) {
            return Admission::Admitted;
        }
        let mut guarded = Vec::new();
        for (position, state) in &self.limiter_states {
            let LimiterState::AwaitingResponse { keys, type_matched, limited: false } = state else { continue };
            let limiter = &self.rule_set.limiters[*position];
            let rule = &limiter.entry.rule;
            let can_stop = rule.phase == Phase::Access && matches!(rule.action.effect(), Effect::Refuse | Effect::Tag);
            let Some(guess) = limiter.guess(keys, facts).filter(|_| can_stop && limiter.settings().is_selective())
            else {
                continue;
            };
            if self.run(&limiter.entry, facts, ViewMode::OverLimit(*position)) == Ok(false) {
                continue;
            }
            if limiter.would_be_over(keys, *type_matched, self.state, now) {
                return Admission::Reevaluate;
            }
            guarded.push((limiter, keys, guess));
        }
        if guarded.is_empty() {
            return Admission::Admitted;
        }
        let state = self.state;
        let places = || {
            let mut places = Vec::new();
            for (limiter, keys, guess) in guarded {
                let most = 2 * u64::from(limiter.settings().rate.requests);
                let room = |key| most.saturating_sub(limiter.count_of_others(key, keys, state, now));
                places.extend(keys.iter().map(|key| Place { key, guess, room: room(key) }));
            }
            places
        };
        self.attempt = state.begin_attempt(now, places);
        if self.attempt.is_some() { Admission::Admitted } else { Admission::Wait }
    }
}
