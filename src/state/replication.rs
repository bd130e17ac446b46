//! Queues this node's changes for the fleet, and merges those of other nodes.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::queue::Queue;
use super::window::{Counts, Window};
use super::{Client, CounterKey, LastingTag, SeenValue, SpentTicket, State, Visitor};
use crate::util::time::Timestamp;

/// The id of a used challenge ticket, and when it expires.
pub type Ticket = ([u8; 16], Timestamp);

/// The changes that are waiting to be sent to the fleet.
pub struct Outbox {
    pub counters: Queue<CounterKey>,
    pub penalties: Queue<Client>,
    pub tickets: Queue<Ticket>,
    pub visitors: Queue<Visitor>,
    pub tags: Queue<LastingTag>,
    pub values: Queue<SeenValue>,
    /// Whether some of the fleet's records have been dropped, and must be loaded again.
    needs_reload: AtomicBool,
}

impl State {
    /// Turns on replication, so that every later change is queued for the fleet.
    pub fn with_replication(self) -> Self {
        let outbox = Outbox {
            counters: Queue::new(self.counters.capacity()),
            penalties: Queue::new(self.penalties.capacity()),
            tickets: Queue::new(self.tickets.capacity()),
            visitors: Queue::new(self.visitors.capacity()),
            tags: Queue::new(self.tags.capacity() / 2),
            values: Queue::new(self.values.capacity()),
            needs_reload: false.into(),
        };
        Self { outbox: Some(outbox), ..self }
    }

    /// Whether this node is in a fleet. The file in force may say otherwise, since `store` needs a restart.
    pub fn is_replicated(&self) -> bool {
        self.outbox.is_some()
    }

    /// Drops these domains' counters, penalties, lasting tags and floods, without telling the fleet.
    pub fn forget_domains(&self, domains: &[u32]) {
        let is_kept = |domain: u32| !domains.contains(&domain);
        self.counters.retain(|key, _| is_kept(key.domain));
        self.values.retain(|key, _| is_kept(key.domain));
        self.penalties.retain(|client, _| is_kept(client.domain));
        self.tags.retain(|(domain, _), _| is_kept(*domain));
        self.forget_floods(domains);
        self.unsaved_tags.retain(|tag| is_kept(tag.domain));
        if let Some(outbox) = &self.outbox {
            outbox.tags.retain(|tag| is_kept(tag.domain));
            outbox.needs_reload.store(true, SeqCst);
        }
    }

    pub fn take_needs_reload(&self) -> bool {
        self.outbox.as_ref().is_some_and(|outbox| outbox.needs_reload.swap(false, SeqCst))
    }

    pub fn take_unsent_counts(&self, max: usize) -> Vec<(CounterKey, Counts)> {
        let keys = self.outbox.iter().flat_map(|outbox| outbox.counters.take(max));
        keys.filter_map(|key| Some((key, self.counters.with_entry(&key, Window::take_unsent)?))).collect()
    }

    pub fn take_unsent_tickets(&self, max: usize) -> Vec<Ticket> {
        self.outbox.iter().flat_map(|outbox| outbox.tickets.take(max)).collect()
    }

    pub fn counter_keys(&self) -> Vec<CounterKey> {
        self.counters.select(|key, _| Some(*key))
    }

    pub fn sent_counts(&self, key: &CounterKey) -> Option<Counts> {
        self.counters.with_entry(key, |window| window.sent())
    }

    pub fn merge_counts(&self, key: CounterKey, fleet: &Counts, now: Timestamp) {
        if fleet.is_far_ahead_of(now) {
            return;
        }
        self.counters.upsert(key, now, || Window::empty_like(fleet), |window| window.merge(fleet));
    }

    pub fn merge_ticket(&self, (ticket, until): Ticket, now: Timestamp) {
        self.tickets.upsert(ticket, now, || SpentTicket { until }, |_| ());
    }
}
