//! Counts requests for one `limit_rate` call.

use std::time::Duration;

use super::phase_rules::RuleEntry;
use crate::expr::{EvalError, Limiter, LimiterScope, Outcome, RuleState};
use crate::facts::{Facts, Response};
use crate::signing::stable_hash;
use crate::state::{Client, CounterKey, State};
use crate::time::Timestamp;

/// The id of the counters behind `session.rate(window)` in one domain.
pub fn session_rate_id(domain: u32, window: Duration) -> u64 {
    stable_hash(&[b"session.rate", &domain.to_be_bytes(), &window.as_millis().to_be_bytes()]) as u64
}

/// One `limit_rate` call in one rule of one domain. Its counters are in `State`.
pub struct RateLimiter {
    pub entry: RuleEntry,
    /// Which of the rule's calls it is.
    pub index: usize,
    /// Part of each counter's key. It is a hash of the rule, so that the counters outlive a reload.
    id: u64,
}

/// How far a limiter has got with one request.
#[derive(Clone, Debug)]
pub enum LimiterState {
    /// Not yet looked at, or waiting for its tag.
    Pending,
    /// Whether it counts depends on the response. Until then, `limited` says whether it would be over.
    AwaitingResponse {
        keys: Keys,
        type_matched: bool,
        limited: bool,
    },
    Settled(Outcome),
}

/// The counters that one request counts in. There is nearly always just one, which needs no allocation.
#[derive(Clone, Debug)]
pub struct Keys {
    first: CounterKey,
    others: Vec<CounterKey>,
    /// The hashes of the request's values of `distinct`. It is empty if the limiter counts requests.
    values: Vec<u64>,
}

impl Keys {
    fn iter(&self) -> impl Iterator<Item = CounterKey> {
        [self.first].into_iter().chain(self.others.iter().copied())
    }
}

impl LimiterState {
    pub fn outcome(&self) -> Outcome {
        match self {
            Self::Pending => Ok(false),
            Self::AwaitingResponse { limited, .. } => Ok(*limited),
            Self::Settled(outcome) => outcome.clone(),
        }
    }
}

/// The key of a second counter, for the requests that met the `content_type` filter only by their response's type.
fn by_response_type(key: CounterKey) -> CounterKey {
    CounterKey { limiter_id: !key.limiter_id, ..key }
}

impl RateLimiter {
    pub fn new(domain: u32, entry: RuleEntry, index: usize) -> Self {
        let source = entry.rule.condition.needs.limiters[index].source.as_bytes();
        let id =
            stable_hash(&[&domain.to_be_bytes(), &entry.rule.id.to_be_bytes(), &(index as u64).to_be_bytes(), source]);
        Self { entry, index, id: id as u64 }
    }

    pub fn settings(&self) -> &Limiter {
        &self.entry.rule.condition.needs.limiters[self.index]
    }

    fn keys(&self, client: Client, facts: &Facts<'_>, view: &dyn RuleState) -> Result<Keys, EvalError> {
        let limiter = self.settings();
        let counter = |limiter_id| match (limiter.scope, facts.request.stable_session_id()) {
            (LimiterScope::Cluster, _) => CounterKey::shared(client.domain, limiter_id),
            (LimiterScope::Session, Some(id)) => CounterKey { subject: id.to_be_bytes(), ..client.counter(limiter_id) },
            (LimiterScope::Session | LimiterScope::Address, _) => client.counter(limiter_id),
        };
        // A `key=` value is hashed into the id, so that the subject stays the client and lifting its penalty finds this counter.
        let keys = limiter.keys(facts, view)?.into_iter();
        let mut counters = keys.map(|key| counter(stable_hash(&[&self.id.to_be_bytes(), key.as_bytes()]) as u64));
        let values = limiter.distinct_values(facts, view)?;
        Ok(Keys {
            first: counters.next().unwrap_or(counter(self.id)),
            others: counters.collect(),
            values: values.iter().map(|value| stable_hash(&[value.as_bytes()]) as u64).collect(),
        })
    }

    fn count(&self, keys: &Keys, state: &State, now: Timestamp) -> LimiterState {
        let rate = self.settings().rate;
        let count = |key| {
            let distinct = keys.values.iter().map(|value| state.count_distinct(key, *value, rate, now));
            distinct.max().unwrap_or_else(|| state.count(key, rate, now))
        };
        LimiterState::Settled(Ok(keys.iter().map(count).max() > Some(rate.requests.into())))
    }

    /// Counts the request if it passes the filters, unless that depends on the response.
    pub fn on_request(
        &self,
        client: Client,
        facts: &Facts<'_>,
        view: &dyn RuleState,
        state: &State,
        now: Timestamp,
    ) -> LimiterState {
        let limiter = self.settings();
        let is_tagged = limiter.tag.as_ref().map_or(Ok(true), |tag| view.has_tag(tag, false));
        if is_tagged == Ok(false) {
            return LimiterState::Pending;
        }
        if !limiter.applies_to(facts) {
            return LimiterState::Settled(Ok(false));
        }
        if let Err(error @ EvalError::NotLogged(_)) = limiter.require_logged(facts).and(is_tagged) {
            return LimiterState::Settled(Err(error));
        }
        let keys = match self.keys(client, facts, view) {
            Ok(keys) => keys,
            Err(error) => return LimiterState::Settled(Err(error)),
        };
        let type_matched = limiter.accepts_type(facts.head.headers);
        if type_matched && limiter.statuses.is_empty() {
            return self.count(&keys, state, now);
        }
        // A request of another type is held to the limit only if responses are what
        // has been meeting the filter. Otherwise a limit on JSON posts would stop pages.
        let limited = keys.iter().any(|key| {
            let distinct = keys.values.iter().map(|value| state.count_with_value(key, *value, now));
            distinct.max().unwrap_or_else(|| state.current_count(key, now) + 1) > limiter.rate.requests.into()
                && (type_matched || state.current_count(by_response_type(key), now) > 0)
        });
        LimiterState::AwaitingResponse { keys, type_matched, limited }
    }

    /// Counts a request that was waiting for its response, if that passes the filters.
    pub fn on_response(
        &self,
        keys: &Keys,
        type_matched: bool,
        response: Response<'_>,
        state: &State,
        now: Timestamp,
    ) -> LimiterState {
        let limiter = self.settings();
        let status_matched = limiter.statuses.is_empty() || limiter.statuses.contains(&response.status);
        if !status_matched || !type_matched && !limiter.accepts_type(response.headers) {
            return LimiterState::Settled(Ok(false));
        }
        if !type_matched {
            keys.iter().for_each(|key| _ = state.count(by_response_type(key), limiter.rate, now));
        }
        self.count(keys, state, now)
    }
}
