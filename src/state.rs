//! What is remembered about clients between requests: rate counters, penalties, lasting tags, sessions, used challenge
//! tickets and the browsers that have passed.
//! Nothing here reads a clock; the caller passes the time.

mod attempts;
mod challenges;
mod distinct;
mod flood;
mod lasting_tags;
mod penalties;
mod queue;
mod replication;
mod visitors;
mod window;

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::util::address;
use crate::util::table::{AnyTable, Expiring, Table};
use crate::util::time::Timestamp;
pub use attempts::{Attempt, Guess, Place};
pub use challenges::{ChallengeEvent, MAX_WRONG_ANSWERS};
pub use distinct::{MAX_DISTINCT, SeenValue};
pub use flood::{
    EarlierTraffic, Flood, FloodCause, FloodDetector, FloodRecord, FloodRequest, FloodSettings, FloodStatus, Rates,
    SHARE_INTERVAL,
};
pub use lasting_tags::{LastingTag, MAX_TAG_LENGTH, TagOwner};
use penalties::LIFT_RETENTION;
pub use penalties::Penalty;
use queue::Queue;
pub use replication::Ticket;
pub use visitors::Visitor;
use window::Window;
pub use window::{BUCKETS, Counts, Rate};

/// The default memory for all tables together.
pub const DEFAULT_MEMORY: usize = 256 << 20;
/// How far the clocks of a fleet's nodes may differ before one is taken to be wrong. `exchange.lua` has the same value.
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(5);
/// A session ends after this long without a counted request.
const SESSION_IDLE_TIMEOUT: Duration = Duration::from_secs(30 * 60);

/// Identifies one rate counter: the limiter, the domain, and the client that it counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CounterKey {
    pub limiter_id: u64,
    pub domain: u32,
    /// The client's network or its session's id, in bytes because a `u128` would pad every entry.
    pub subject: [u8; 16],
}

impl CounterKey {
    /// The key of a counter that all clients share.
    pub fn shared(domain: u32, limiter_id: u64) -> Self {
        Self { limiter_id, domain, subject: [0xFF; 16] }
    }
}

/// A client of one domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub struct Client {
    pub domain: u32,
    /// An IPv4 address or an IPv6 network.
    pub network: IpAddr,
    /// A monitored domain keeps its penalties apart, so that none is ever enforced.
    pub enforced: bool,
}

impl Client {
    pub fn counter(&self, limiter_id: u64) -> CounterKey {
        CounterKey { limiter_id, domain: self.domain, subject: address::bits(self.network).to_be_bytes() }
    }
}

/// Gives a test of whether a counter is one of these clients'.
fn belongs_to(clients: &[Client]) -> impl Fn(&CounterKey) -> bool {
    let owners: HashSet<_> = clients.iter().map(|client| client.counter(0)).collect();
    move |key| owners.contains(&CounterKey { limiter_id: 0, ..*key })
}

/// Identifies a session by its cookie, or by the client's address if it sent none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SessionKey {
    Cookie([u8; 16]),
    Address(Client),
}

/// What `session.request_counter` and `session.idle_ms` read.
#[derive(Clone, Copy, Debug, Default)]
pub struct SessionActivity {
    pub requests: u64,
    /// The time since the previous counted request, or zero if there was none.
    pub idle: Duration,
}

struct Session {
    requests: u64,
    last: Timestamp,
}

impl Expiring for Session {
    fn priority(&self, now: Timestamp) -> Option<u8> {
        (now.since(self.last) < SESSION_IDLE_TIMEOUT).then_some(self.requests.min(255) as u8)
    }
}

/// A challenge ticket that has been used. It is remembered until it would have expired anyway.
struct SpentTicket {
    until: Timestamp,
}

impl Expiring for SpentTicket {
    fn priority(&self, now: Timestamp) -> Option<u8> {
        (now < self.until).then(|| (self.until.since(now).as_secs() / 4).min(255) as u8)
    }
}

/// The in-memory tables of client state, which all worker threads share. Each has a fixed capacity.
pub struct State {
    /// When the tables were created. Tickets that were used before then are not known.
    since: AtomicU64,
    tickets: Table<[u8; 16], SpentTicket>,
    counters: Table<CounterKey, Window>,
    values: Table<CounterKey, distinct::Values>,
    attempts: attempts::Attempts,
    tags: Table<(u32, TagOwner), lasting_tags::OwnedTags>,
    unsaved_tags: Queue<LastingTag>,
    penalties: Table<Client, penalties::PenaltyEntry>,
    /// Clients whose penalty has changed since it was last saved.
    unsaved: Queue<Client>,
    /// This is `None` outside a fleet.
    outbox: Option<replication::Outbox>,
    sessions: Table<SessionKey, Session>,
    visitors: Table<[u8; 16], visitors::Remembered>,
    /// By the id of each domain that has a `ddos` setting.
    flood_detectors: Mutex<HashMap<u32, Arc<FloodDetector>>>,
    floods: Mutex<HashMap<u32, flood::FloodEntry>>,
}

impl State {
    pub fn new(memory: usize, now: Timestamp) -> Self {
        // The shares add up to just under the whole.
        let penalties = Table::with_memory_limit("penalties", memory / 8);
        let tags = Table::with_memory_limit("tags", memory / 7);
        Self {
            since: now.0.into(),
            tickets: Table::with_memory_limit("tickets", memory / 18),
            counters: Table::with_memory_limit("counters", memory / 2),
            values: Table::with_memory_limit("distinct", memory / 16),
            attempts: attempts::Attempts::default(),
            unsaved_tags: Queue::new(tags.capacity() / 2),
            tags,
            unsaved: Queue::new(penalties.capacity()),
            penalties,
            outbox: None,
            sessions: Table::with_memory_limit("sessions", memory / 20),
            visitors: Table::with_memory_limit("visitors", memory / 16),
            flood_detectors: Mutex::default(),
            floods: Mutex::default(),
        }
    }

    pub fn tables(&self) -> [&dyn AnyTable; 7] {
        [&self.counters, &self.values, &self.tags, &self.penalties, &self.sessions, &self.tickets, &self.visitors]
    }

    /// Adjusts to a clock that has been set back by `step`. Until it had caught up, counters would not slide, penalties
    /// would not end, and new challenge tickets would seem older than this process. Each would refuse honest visitors.
    pub fn follow_clock_back(&self, step: Duration, now: Timestamp) {
        self.since.store(self.since.load(Relaxed).saturating_sub(step.as_micros() as u64), Relaxed);
        self.counters.retain(|_, window| !window.is_ahead_of(now));
        self.values.retain(|_, _| false);
        self.shift_penalties_back(step, now);
        self.shift_tags_back(step, now);
        self.shift_floods_back(step, now);
    }

    /// Counts one request, and gives the window's new total.
    pub fn count(&self, key: CounterKey, rate: Rate, now: Timestamp) -> u64 {
        self.add_to_count(key, rate, 1, now)
    }

    fn add_to_count(&self, key: CounterKey, rate: Rate, requests: u32, now: Timestamp) -> u64 {
        self.counters.upsert(
            key,
            now,
            || Window::new(rate),
            |window| {
                let total = window.add(requests, now);
                if self.outbox.as_ref().is_some_and(|outbox| window.mark_unsent(requests) && !outbox.counters.push(key))
                {
                    window.take_unsent();
                }
                total
            },
        )
    }

    /// Counts requests without telling the fleet.
    fn count_on_this_node(&self, key: CounterKey, rate: Rate, requests: u32, now: Timestamp) -> u64 {
        self.counters.upsert(key, now, || Window::new(rate), |window| window.add(requests, now))
    }

    fn counts(&self, key: &CounterKey) -> Option<Counts> {
        self.counters.with_entry(key, |window| window.all())
    }

    /// Gives the window's total without counting a request.
    pub fn current_count(&self, key: CounterKey, now: Timestamp) -> u64 {
        self.counters.with_entry(&key, |window| window.total(now)).unwrap_or(0)
    }

    /// Removes the counters, lasting tags and address sessions of clients whose penalty has been lifted, and gives the
    /// counters' keys.
    pub fn clear_clients(&self, clients: &[Client]) -> Vec<CounterKey> {
        self.clear_tags(clients, |client| self.lifted_at(client));
        let is_theirs = belongs_to(clients);
        self.values.retain(|key, _| !is_theirs(key));
        let keys = self.counters_of(clients);
        keys.iter().for_each(|key| self.counters.remove(key));
        clients.iter().for_each(|client| self.sessions.remove(&SessionKey::Address(*client)));
        keys
    }

    pub fn counters_of(&self, clients: &[Client]) -> Vec<CounterKey> {
        let is_theirs = belongs_to(clients);
        self.counters.select(|key, _| is_theirs(key).then_some(*key))
    }

    /// Marks a challenge ticket as used. It gives false if it was used already, or may have been before a restart.
    pub fn redeem_ticket(&self, ticket: [u8; 16], issued: Timestamp, lifetime: Duration, now: Timestamp) -> bool {
        let mut is_fresh = false;
        let record = || {
            is_fresh = true;
            SpentTicket { until: issued + lifetime }
        };
        self.tickets.upsert(ticket, now, record, |_| ());
        if let Some(outbox) = self.outbox.as_ref().filter(|_| is_fresh) {
            outbox.tickets.push((ticket, issued + lifetime));
        }
        is_fresh && issued.0 >= self.since.load(Relaxed)
    }

    /// Gives a session's activity so far. This request is added first if `counts` is true.
    pub fn session_activity(&self, key: SessionKey, counts: bool, now: Timestamp) -> SessionActivity {
        // The request that earned a cookie came before the cookie's record.
        let earlier = u64::from(matches!(key, SessionKey::Cookie(_)));
        if !counts {
            let read = |session: &mut Session| {
                session
                    .priority(now)
                    .map(|_| SessionActivity { requests: session.requests, idle: now.since(session.last) })
            };
            let unknown = SessionActivity { requests: earlier, idle: Duration::ZERO };
            return self.sessions.with_entry(&key, read).flatten().unwrap_or(unknown);
        }
        let fresh = || Session { requests: earlier, last: now };
        self.sessions.upsert(key, now, fresh, |session| {
            if session.priority(now).is_none() {
                *session = Session { requests: 0, last: now };
            }
            session.requests += 1;
            SessionActivity { requests: session.requests, idle: now.since(std::mem::replace(&mut session.last, now)) }
        })
    }
}
