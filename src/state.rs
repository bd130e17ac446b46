//! What is remembered of clients between requests. Time is an argument.

mod penalties;
mod queue;
mod sharing;
mod window;

use std::collections::HashSet;
use std::net::IpAddr;
use std::time::Duration;

use crate::address;
use crate::table::{Expiring, Sweep, Table};
use crate::time::Timestamp;
pub use penalties::{LIFT_RETENTION, Penalty};
use queue::Queue;
pub use sharing::Ticket;
use window::Window;
pub use window::{BUCKETS, Counts, Rate};

/// The default memory for all tables together.
pub const DEFAULT_MEMORY: usize = 256 << 20;
/// A session ends after this long without a counted request.
const SESSION_IDLE: Duration = Duration::from_secs(30 * 60);

/// One counter: whose it is, and what it counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CounterKey {
    pub limiter_id: u64,
    pub domain: u32,
    /// The client's network, in bytes because a `u128` would pad every entry.
    pub subject: [u8; 16],
}

impl CounterKey {
    /// One counter for all clients.
    pub fn shared(domain: u32, limiter_id: u64) -> Self {
        Self { limiter_id, domain, subject: [0xFF; 16] }
    }
}

/// A client of one domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SessionKey {
    Cookie([u8; 16]),
    Address(Client),
}

struct Session {
    requests: u64,
    last: Timestamp,
}

impl Expiring for Session {
    fn priority(&self, now: Timestamp) -> Option<u8> {
        (now.since(self.last) < SESSION_IDLE).then_some(self.requests.min(255) as u8)
    }
}

/// A challenge's ticket that has been used, until it would have expired anyway.
struct Spent {
    until: Timestamp,
}

impl Expiring for Spent {
    fn priority(&self, now: Timestamp) -> Option<u8> {
        (now < self.until).then(|| (self.until.since(now).as_secs() / 4).min(255) as u8)
    }
}

pub struct State {
    /// What was spent before this moment is not known.
    since: Timestamp,
    tickets: Table<[u8; 16], Spent>,
    counters: Table<CounterKey, Window>,
    penalties: Table<Client, penalties::Held>,
    /// Clients whose penalty has changed since it was last saved.
    unsaved: Queue<Client>,
    /// `None` outside a fleet.
    outbox: Option<sharing::Outbox>,
    sessions: Table<SessionKey, Session>,
}

impl State {
    pub fn new(memory: usize, now: Timestamp) -> Self {
        let penalties = Table::within("penalties", memory / 8);
        Self {
            since: now,
            tickets: Table::within("tickets", memory / 16),
            counters: Table::within("counters", memory / 2),
            unsaved: Queue::new(penalties.capacity()),
            penalties,
            outbox: None,
            sessions: Table::within("sessions", memory / 8),
        }
    }

    pub fn tables(&self) -> [&dyn Sweep; 4] {
        [&self.counters, &self.penalties, &self.sessions, &self.tickets]
    }

    /// Counts one request, and gives the total in the window with it.
    pub fn count(&self, key: CounterKey, rate: Rate, now: Timestamp) -> u64 {
        self.counters.upsert(
            key,
            now,
            || Window::new(rate),
            |window| {
                let total = window.add(now);
                if self.outbox.as_ref().is_some_and(|outbox| window.mark_unsent() && !outbox.counters.push(key)) {
                    window.take_unsent();
                }
                total
            },
        )
    }

    pub fn counted(&self, key: CounterKey, now: Timestamp) -> u64 {
        self.counters.with_entry(&key, |window| window.total(now)).unwrap_or(0)
    }

    /// Gives the counters that there were.
    pub fn clear_counters(&self, clients: &[Client]) -> Vec<CounterKey> {
        let keys = self.counters_of(clients);
        keys.iter().for_each(|key| self.counters.remove(key));
        clients.iter().for_each(|client| self.sessions.remove(&SessionKey::Address(*client)));
        keys
    }

    pub fn counters_of(&self, clients: &[Client]) -> Vec<CounterKey> {
        let owners: HashSet<_> = clients.iter().map(|client| client.counter(0)).collect();
        self.counters.select(|key, _| owners.contains(&CounterKey { limiter_id: 0, ..*key }).then_some(*key))
    }

    /// Uses a ticket up. False if it has been used, or may have been before a restart.
    pub fn spend(&self, ticket: [u8; 16], issued: Timestamp, lifetime: Duration, now: Timestamp) -> bool {
        let mut is_fresh = false;
        let record = || {
            is_fresh = true;
            Spent { until: issued + lifetime }
        };
        self.tickets.upsert(ticket, now, record, |_| ());
        if let Some(outbox) = self.outbox.as_ref().filter(|_| is_fresh) {
            outbox.tickets.push((ticket, issued + lifetime));
        }
        is_fresh && issued >= self.since
    }

    /// The requests in a session so far, with this one if it `counts`.
    pub fn session_requests(&self, key: SessionKey, counts: bool, now: Timestamp) -> u64 {
        // The request that earned a cookie came before the cookie's record.
        let earlier = u64::from(matches!(key, SessionKey::Cookie(_)));
        if !counts {
            return self
                .sessions
                .with_entry(&key, |session| session.priority(now).map(|_| session.requests))
                .flatten()
                .unwrap_or(earlier);
        }
        let fresh = || Session { requests: earlier, last: now };
        self.sessions.upsert(key, now, fresh, |session| {
            if session.priority(now).is_none() {
                *session = Session { requests: 0, last: now };
            }
            session.requests += 1;
            session.last = now;
            session.requests
        })
    }
}
