//! Bounds the rate of events, for each client and in all. Part of the burst is reserved for clients and rules that
//! have been quiet, so that a flood cannot hide an innocent visitor's event.

use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Event;
use crate::util::address;
use crate::util::time::Timestamp;

/// All events share a token bucket of this size.
const BURST: f64 = 10_000.0;
const PER_SECOND: f64 = 200.0;
/// The part of the burst that any event may use.
const UNRESERVED: f64 = BURST / 2.0;
const CLIENT_BURST: f64 = 2000.0;
const CLIENT_PER_SECOND: f64 = 10.0;
/// A rule within this rate is quiet, and may use all of the burst.
const QUIET_RULE_BURST: f64 = 10.0;
const QUIET_RULE_PER_SECOND: f64 = 0.2;
/// The later events of a kept request may overdraw a bucket, to this multiple of its size.
const MAX_OVERDRAFT: f64 = 1.05;
/// After this long without an event, a source counts as new again.
const SOURCE_EXPIRY: Duration = Duration::from_secs(10);
const MAX_SOURCES: usize = 20_000;

/// How much an event is worth keeping in a flood. Those that a visitor may complain about come first.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum EventPriority {
    /// The request was let through.
    Passed,
    Refused,
    /// The refusal started or lengthened a penalty.
    Penalised,
}

impl EventPriority {
    /// The part of the burst that the first event of a source may use.
    fn share_of_burst(self) -> f64 {
        match self {
            Self::Passed => BURST * 0.65,
            Self::Refused => BURST * 0.8,
            Self::Penalised => BURST * 0.9,
        }
    }
}

/// Where an event stands among those of its request. A request is counted by its last stored event, so that one must
/// not be left out while an earlier one is kept, nor stand for events that were not last.
#[derive(Clone, Copy)]
pub struct EventPosition {
    pub follows_kept: bool,
    pub is_last: bool,
}

/// The events that wait to be stored.
#[derive(Default)]
pub struct Sample {
    /// Each is JSON.
    pub events: Vec<Vec<u8>>,
    pub repeats: Vec<Repeats>,
}

/// Events that were left out, and that the last kept event of their client and rule stands for.
pub struct Repeats {
    pub reference_id: String,
    pub rule_id: u64,
    pub count: u64,
}

/// Chooses the events that are logged, and holds them until the event writer takes them.
#[derive(Default)]
pub struct Sampler(Mutex<SamplerState>);

#[derive(Default)]
struct SamplerState {
    sample: Sample,
    all: Bucket,
    clients: HashMap<IpAddr, Bucket>,
    rules: HashMap<RuleKey, Bucket>,
    sources: HashMap<(IpAddr, RuleKey), Source>,
    unstored: u64,
    /// How many events have been left out since the log last said so.
    unreported: u64,
}

/// A domain's id, a rule's id, a priority, and whether the event is the last of its request.
type RuleKey = (u32, u64, EventPriority, bool);

/// One client's events from one rule.
struct Source {
    last_seen: Timestamp,
    repeats: Repeats,
}

#[derive(Default)]
struct Bucket {
    spent: f64,
    refilled: Timestamp,
}

impl Bucket {
    /// Gives how much is still spent.
    fn refill(&mut self, per_second: f64, now: Timestamp) -> f64 {
        // Threads offer their times slightly out of order. A larger step back is the clock's.
        if now > self.refilled || self.refilled.since(now) > Duration::from_secs(1) {
            self.spent = (self.spent - now.since(self.refilled).as_secs_f64() * per_second).max(0.0);
            self.refilled = now;
        }
        self.spent
    }

    fn spend(&mut self, per_second: f64, burst: f64, now: Timestamp) {
        self.spent = (self.refill(per_second, now) + 1.0).min(burst * MAX_OVERDRAFT);
    }
}

impl Sampler {
    /// Calls `log` if the event is within the limits, keeps the line that it gives, and tells whether it did.
    pub fn offer(
        &self,
        event: &Event<'_>,
        priority: EventPriority,
        position: EventPosition,
        log: impl FnOnce() -> Vec<u8>,
    ) -> bool {
        let client = address::network(event.client_ip, 64);
        let rule = (event.domain_id, event.rule_id, priority, position.is_last);
        let now = event.time;
        let state = &mut *self.0.lock();
        let has_room = state.sources.len() < MAX_SOURCES;
        let source = state.sources.get_mut(&(client, rule));
        let by_client = state.clients.get_mut(&client).map_or(0.0, |bucket| bucket.refill(CLIENT_PER_SECOND, now));
        let by_rule = state.rules.get_mut(&rule).map_or(0.0, |bucket| bucket.refill(QUIET_RULE_PER_SECOND, now));
        let allowance = match () {
            () if by_rule + 1.0 <= QUIET_RULE_BURST => BURST,
            () if source.is_none() => priority.share_of_burst(),
            () if by_client + 1.0 <= CLIENT_BURST => UNRESERVED,
            () => 0.0,
        };
        if state.all.refill(PER_SECOND, now) + 1.0 > allowance && !position.follows_kept {
            if let Some(source) = source {
                source.last_seen = now;
                source.repeats.count += 1;
            }
            state.unstored += 1;
            state.unreported += 1;
            return false;
        }
        state.all.spend(PER_SECOND, BURST, now);
        state.rules.entry(rule).or_default().spend(QUIET_RULE_PER_SECOND, QUIET_RULE_BURST, now);
        let mut replaced = None;
        if source.is_some() || has_room {
            state.clients.entry(client).or_default().spend(CLIENT_PER_SECOND, CLIENT_BURST, now);
            let repeats = Repeats { reference_id: event.reference_id.to_owned(), rule_id: event.rule_id, count: 0 };
            replaced = state.sources.insert((client, rule), Source { last_seen: now, repeats });
        }
        let line = log();
        // A stalled disk must not make the queue grow.
        if state.sample.events.len() >= BURST as usize {
            state.unstored += 1;
            return false;
        }
        state.sample.events.push(line);
        state.sample.repeats.extend(replaced.map(|source| source.repeats).filter(|repeats| repeats.count > 0));
        true
    }

    /// How many events have not been stored since start-up.
    pub fn unstored(&self) -> u64 {
        self.0.lock().unstored
    }

    /// Counts events that were taken, and then could not be stored.
    pub fn count_unstored(&self, events: u64) {
        self.0.lock().unstored += events;
    }

    /// How many events have been left out of the log since the last call.
    pub fn take_left_out(&self) -> u64 {
        std::mem::take(&mut self.0.lock().unreported)
    }

    /// Takes the events that are waiting, and forgets the clients and rules that have gone quiet.
    pub fn take(&self, now: Timestamp) -> Sample {
        let state = &mut *self.0.lock();
        state.sources.retain(|_, Source { last_seen, repeats }| {
            if repeats.count > 0 {
                let count = std::mem::take(&mut repeats.count);
                state.sample.repeats.push(Repeats { reference_id: repeats.reference_id.clone(), count, ..*repeats });
            }
            now.since(*last_seen).max(last_seen.since(now)) < SOURCE_EXPIRY
        });
        state.clients.retain(|_, bucket| bucket.refill(CLIENT_PER_SECOND, now) > 0.0);
        state.rules.retain(|_, bucket| bucket.refill(QUIET_RULE_PER_SECOND, now) > 0.0);
        std::mem::take(&mut state.sample)
    }
}
