//! Counts requests for one `limit_rate` call.

use std::time::Duration;

use http::header::AUTHORIZATION;

use super::phase_rules::RuleEntry;
use crate::expr::{EvalError, Limiter, LimiterScope, Outcome, RuleState};
use crate::facts::{Facts, Response};
use crate::state::{Client, CounterKey, Guess, State};
use crate::util::signing::stable_hash;
use crate::util::time::Timestamp;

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
    /// Not yet looked at, or waiting for its tag. If fields have arrived late, it has `counted` some keys already.
    Pending {
        counted: Option<Box<Counted>>,
    },
    /// Whether it counts depends on the response. Until then, `limited` says whether it would be over.
    AwaitingResponse {
        keys: Keys,
        type_matched: bool,
        limited: bool,
    },
    /// It has counted the request under keys that a later field may add to.
    Counted(Box<Counted>),
    Settled(Outcome),
}

/// The keys under which a request has been counted, and whether it was over the limit.
#[derive(Clone, Debug)]
pub struct Counted {
    keys: Keys,
    limited: bool,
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
    pub fn iter(&self) -> impl Iterator<Item = CounterKey> {
        [self.first].into_iter().chain(self.others.iter().copied())
    }
}

impl LimiterState {
    pub fn outcome(&self) -> Outcome {
        match self {
            Self::Pending { .. } => Ok(false),
            Self::Counted(counted) => Ok(counted.limited),
            Self::AwaitingResponse { limited, .. } => Ok(*limited),
            Self::Settled(outcome) => outcome.clone(),
        }
    }

    /// Makes the limiter look at the request again, since its keys or the counts may have changed.
    pub fn reopen(&mut self) {
        match self {
            Self::AwaitingResponse { .. } => *self = Self::Pending { counted: None },
            Self::Counted(counted) => *self = Self::Pending { counted: Some(counted.clone()) },
            Self::Pending { .. } | Self::Settled(_) => {}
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
        let keys = limiter.key.values(facts, view)?.into_iter();
        let mut counters = keys.map(|key| match limiter.scope {
            // Otherwise all the clients that send no key would share one counter.
            LimiterScope::Cluster if key.is_empty() => client.counter(self.id),
            _ => counter(stable_hash(&[&self.id.to_be_bytes(), key.as_bytes()]) as u64),
        });
        let values = limiter.distinct.values(facts, view)?;
        Ok(Keys {
            first: counters.next().unwrap_or(counter(self.id)),
            others: counters.collect(),
            values: values.iter().map(|value| stable_hash(&[value.as_bytes()]) as u64).collect(),
        })
    }

    /// Counts the request under each key that is not among `counted`, and tells whether it is over the limit.
    fn count(&self, keys: &Keys, counted: Option<&Counted>, state: &State, now: Timestamp) -> bool {
        let rate = self.settings().rate;
        let is_counted = |key| counted.is_some_and(|counted| counted.keys.iter().any(|known| known == key));
        let count = |key| {
            let distinct = keys.values.iter().map(|value| state.count_distinct(key, *value, rate, now));
            distinct.max().or_else(|| (!is_counted(key)).then(|| state.count(key, rate, now)))
        };
        keys.iter().filter_map(count).max() > Some(rate.requests.into())
            || counted.is_some_and(|counted| counted.limited)
    }

    /// How many requests or distinct values the counter has, apart from this request's.
    pub fn count_of_others(&self, key: CounterKey, keys: &Keys, state: &State, now: Timestamp) -> u64 {
        let distinct = keys.values.iter().map(|value| state.count_with_value(key, *value, now) - 1);
        distinct.max().unwrap_or_else(|| state.current_count(key, now))
    }

    /// Whether the request would be over the limit if its response were counted.
    pub fn would_be_over(&self, keys: &Keys, type_matched: bool, state: &State, now: Timestamp) -> bool {
        // A request of another type is held to the limit only if responses are what
        // has been meeting the filter. Otherwise a limit on JSON posts would stop pages.
        keys.iter().any(|key| {
            self.count_of_others(key, keys, state, now) >= self.settings().rate.requests.into()
                && (type_matched || state.current_count(by_response_type(key), now) > 0)
        })
    }

    /// If the request may be a guess that this limiter is there to count, gives what tells it from other guesses.
    /// Static files with the same credentials and query are one guess, so a page's images do not wait for each other.
    pub fn guess(&self, keys: &Keys, facts: &Facts<'_>) -> Option<Guess> {
        let statuses = &self.settings().statuses;
        let own = keys.values.first().map_or(Guess::Unique, |value| Guess::Shared(*value));
        if !facts.head.method.is_safe() {
            // A missing page, an overload and a failure say nothing about a password.
            return statuses.iter().any(|status| !matches!(status, 404 | 410 | 429 | 500..)).then_some(own);
        }
        let credentials = facts.header(&AUTHORIZATION);
        let query = facts.request.target.raw_query();
        let is_guarded = match credentials.is_empty() {
            true => statuses.contains(&401) && !statuses.contains(&404) && !(facts.is_static() && query.is_empty()),
            false => statuses.contains(&401) || statuses.contains(&403),
        };
        is_guarded.then(|| match own {
            Guess::Unique if facts.is_static() => {
                Guess::Shared(stable_hash(&[credentials.as_bytes(), query.as_bytes()]) as u64)
            }
            own => own,
        })
    }

    /// Counts the request if it passes the filters, unless that depends on the response.
    pub fn on_request(
        &self,
        client: Client,
        facts: &Facts<'_>,
        view: &dyn RuleState,
        state: &State,
        counted: Option<Box<Counted>>,
        now: Timestamp,
    ) -> LimiterState {
        let limiter = self.settings();
        let is_tagged = limiter.tag.as_ref().map_or(Ok(true), |tag| view.has_tag(tag, false));
        if is_tagged == Ok(false) {
            return LimiterState::Pending { counted };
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
            let limited = self.count(&keys, counted.as_deref(), state, now);
            let may_gain_keys = limiter.has_text_argument() && !facts.request.fields.is_done();
            return match may_gain_keys {
                true => LimiterState::Counted(Counted { keys, limited }.into()),
                false => LimiterState::Settled(Ok(limited)),
            };
        }
        let limited = self.would_be_over(&keys, type_matched, state, now);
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
        LimiterState::Settled(Ok(self.count(keys, None, state, now)))
    }
}
