//! The browsers that have passed a challenge, remembered for the requests on which they send no cookie.

use super::State;
use crate::util::table::Expiring;
use crate::util::time::Timestamp;

/// A keyed hash that stands for one browser at one address, and when its pass expires.
pub type Visitor = ([u8; 16], Timestamp);

pub(super) struct Remembered {
    until: Timestamp,
}

impl Expiring for Remembered {
    /// The oldest passes go first. A browser whose record is evicted gets a new one when it next sends its cookie.
    fn priority(&self, now: Timestamp) -> Option<u8> {
        (now < self.until).then(|| (self.until.since(now).as_secs() / 600).min(255) as u8)
    }
}

impl State {
    /// Remembers a visitor, and tells the fleet. Tells whether this node did not know the visitor before.
    pub fn remember_visitor(&self, (key, until): Visitor, now: Timestamp) -> bool {
        let known_until = self.merge_visitor((key, until), now);
        if let Some(outbox) = self.outbox.as_ref().filter(|_| known_until < until) {
            outbox.visitors.push((key, until));
        }
        known_until <= now
    }

    /// Gives the time until which the visitor was remembered before.
    pub fn merge_visitor(&self, (key, until): Visitor, now: Timestamp) -> Timestamp {
        let extend = |record: &mut Remembered| {
            let before = record.until;
            record.until = before.max(until);
            before
        };
        self.visitors.upsert(key, now, || Remembered { until: now }, extend)
    }

    pub fn visitor_expiry(&self, key: &[u8; 16], now: Timestamp) -> Option<Timestamp> {
        self.visitors.with_entry(key, |record| record.until).filter(|until| now < *until)
    }

    pub fn all_visitors(&self, now: Timestamp) -> Vec<Visitor> {
        self.visitors.select(|key, record| (now < record.until).then_some((*key, record.until)))
    }

    pub fn take_unsent_visitors(&self, max: usize) -> Vec<Visitor> {
        self.outbox.iter().flat_map(|outbox| outbox.visitors.take(max)).collect()
    }

    pub fn max_visitors(&self) -> usize {
        self.visitors.capacity()
    }
}
