//! Counts requests for one limiter.

use std::time::Duration;

use super::Entry;
use crate::expr::{Fault, Limiter, Memory, Outcome};
use crate::facts::{Facts, Response};
use crate::signing::stable_hash;
use crate::state::{Client, CounterKey, State};
use crate::time::Timestamp;

pub fn session_rate_name(domain: u32, window: Duration) -> u64 {
    stable_hash(&[b"session.rate", &domain.to_be_bytes(), &window.as_millis().to_be_bytes()]) as u64
}

pub struct Meter {
    pub entry: Entry,
    index: usize,
    /// Names its counters. It follows from the rule alone, so they outlive a reload.
    name: u64,
}

/// How far a limiter has got with one request.
#[derive(Clone, Debug)]
pub enum Reading {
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

/// The counters of one request. Nearly always there is one, which takes no allocation.
#[derive(Clone, Debug)]
pub struct Keys(CounterKey, Vec<CounterKey>);

impl Keys {
    fn iter(&self) -> impl Iterator<Item = CounterKey> {
        [self.0].into_iter().chain(self.1.iter().copied())
    }
}

impl Reading {
    pub fn outcome(&self) -> Outcome {
        match self {
            Self::Pending => Ok(false),
            Self::AwaitingResponse { limited, .. } => Ok(*limited),
            Self::Settled(outcome) => outcome.clone(),
        }
    }
}

/// A second counter, of the requests that only their response's type got counted.
fn by_response_type(key: CounterKey) -> CounterKey {
    CounterKey { meter: !key.meter, ..key }
}

impl Meter {
    pub fn new(domain: u32, entry: Entry, index: usize) -> Self {
        let source = entry.rule.condition.needs.limiters[index].source.as_bytes();
        let name =
            stable_hash(&[&domain.to_be_bytes(), &entry.rule.id.to_be_bytes(), &(index as u64).to_be_bytes(), source]);
        Self { entry, index, name: name as u64 }
    }

    pub fn limiter(&self) -> &Limiter {
        &self.entry.rule.condition.needs.limiters[self.index]
    }

    fn keys(&self, client: Client, facts: &Facts<'_>, memory: &dyn Memory) -> Result<Keys, Fault> {
        let limiter = self.limiter();
        let counter =
            |meter| if limiter.per_address { client.counter(meter) } else { CounterKey::shared(client.domain, meter) };
        // The key goes into the name, so that the subject still says whose counter it is.
        let keys = limiter.keys(facts, memory)?.into_iter();
        let mut counters = keys.map(|key| counter(stable_hash(&[&self.name.to_be_bytes(), key.as_bytes()]) as u64));
        Ok(Keys(counters.next().unwrap_or(counter(self.name)), counters.collect()))
    }

    fn count(&self, keys: &Keys, state: &State, now: Timestamp) -> Reading {
        let rate = self.limiter().rate;
        Reading::Settled(Ok(keys.iter().map(|key| state.count(key, rate, now)).max() > Some(rate.requests.into())))
    }

    pub fn on_request(
        &self,
        client: Client,
        facts: &Facts<'_>,
        memory: &dyn Memory,
        state: &State,
        now: Timestamp,
    ) -> Reading {
        let limiter = self.limiter();
        let is_tagged = limiter.tag.as_ref().map_or(Ok(true), |tag| memory.has_tag(tag, false));
        if is_tagged == Ok(false) {
            return Reading::Pending;
        }
        if !limiter.applies_to(facts) {
            return Reading::Settled(Ok(false));
        }
        if let Err(fault @ Fault::NotLogged(_)) = limiter.require(facts).and(is_tagged) {
            return Reading::Settled(Err(fault));
        }
        let keys = match self.keys(client, facts, memory) {
            Ok(keys) => keys,
            Err(fault) => return Reading::Settled(Err(fault)),
        };
        let type_matched = limiter.accepts_type(facts.head.headers);
        if type_matched && limiter.statuses.is_empty() {
            return self.count(&keys, state, now);
        }
        // A request of another type is held to the limit only if responses are what
        // has been meeting the filter. Otherwise a limit on JSON posts would stop pages.
        let limited = keys.iter().any(|key| {
            state.counted(key, now) >= limiter.rate.requests.into()
                && (type_matched || state.counted(by_response_type(key), now) > 0)
        });
        Reading::AwaitingResponse { keys, type_matched, limited }
    }

    pub fn on_response(
        &self,
        keys: &Keys,
        type_matched: bool,
        response: Response<'_>,
        state: &State,
        now: Timestamp,
    ) -> Reading {
        let limiter = self.limiter();
        let status_matched = limiter.statuses.is_empty() || limiter.statuses.contains(&response.status);
        if !status_matched || !type_matched && !limiter.accepts_type(response.headers) {
            return Reading::Settled(Ok(false));
        }
        if !type_matched {
            keys.iter().for_each(|key| _ = state.count(by_response_type(key), limiter.rate, now));
        }
        self.count(keys, state, now)
    }
}
