//! Penalties, and which of them the store has yet to hear of.

use std::sync::PoisonError;
use std::time::Duration;

use super::{Client, State};
use crate::table::Record;
use crate::time::Timestamp;

#[derive(Clone, Copy, Debug)]
pub struct Penalty {
    pub until: Timestamp,
    pub last_seen: Timestamp,
    pub rule_id: u64,
}

pub struct Held {
    penalty: Penalty,
    /// Requests since it began: a client that keeps coming outranks one that came once.
    visits: u8,
    is_saved: bool,
}

impl Record for Held {
    fn worth(&self, now: Timestamp) -> Option<u8> {
        (now < self.penalty.until).then_some(self.visits)
    }
}

impl State {
    /// When the client's penalty ends, if it has one. Counts as a visit.
    pub fn penalty(&self, client: Client, now: Timestamp) -> Option<Timestamp> {
        let until = self.penalties.visit(&client, |held| {
            held.visits = held.visits.saturating_add(1);
            held.penalty.last_seen = now;
            held.penalty.until
        });
        until.filter(|until| now < *until)
    }

    pub fn penalty_record(&self, client: Client, now: Timestamp) -> Option<Penalty> {
        self.penalties.visit(&client, |held| held.penalty).filter(|penalty| now < penalty.until)
    }

    /// Never shortens a penalty. Gives its end.
    pub fn penalise(&self, client: Client, duration: Duration, rule_id: u64, now: Timestamp) -> Timestamp {
        let penalty = Penalty { until: now + duration, last_seen: now, rule_id };
        let (until, was_saved) = self.penalties.upsert(
            client,
            now,
            || Held { penalty, visits: 0, is_saved: true },
            |held| {
                if penalty.until > held.penalty.until {
                    held.penalty = penalty;
                }
                (held.penalty.until, std::mem::replace(&mut held.is_saved, false))
            },
        );
        if was_saved {
            let mut unsaved = self.unsaved.lock().unwrap_or_else(PoisonError::into_inner);
            // If the disk stalls under a flood, memory stays bounded and some penalties go unsaved.
            if unsaved.len() < self.most_penalties() {
                unsaved.push(client);
            }
        }
        until
    }

    pub fn take_unsaved(&self) -> Vec<(Client, Penalty)> {
        let clients = std::mem::take(&mut *self.unsaved.lock().unwrap_or_else(PoisonError::into_inner));
        let take = |held: &mut Held| {
            held.is_saved = true;
            held.penalty
        };
        clients.into_iter().filter_map(|client| Some((client, self.penalties.visit(&client, take)?))).collect()
    }

    pub fn restore(&self, penalties: Vec<(Client, Penalty)>, now: Timestamp) {
        for (client, penalty) in penalties {
            self.penalties.upsert(client, now, || Held { penalty, visits: 0, is_saved: true }, |_| ());
        }
    }

    pub fn most_penalties(&self) -> usize {
        self.penalties.capacity()
    }
}
