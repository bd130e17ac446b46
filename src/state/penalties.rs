//! Penalties, and which of them the store and the fleet have yet to hear of.

use std::time::Duration;

use super::{Client, State};
use crate::table::Expiring;
use crate::time::Timestamp;

/// A pardon is remembered, or a node or a Redis that missed it would bring the penalty back.
pub const LIFT_RETENTION: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone, Copy, Debug, Default)]
pub struct Penalty {
    /// When it was last set. A pardon lifts only what came before it.
    pub since: Timestamp,
    pub until: Timestamp,
    pub last_seen: Timestamp,
    pub rule_id: u64,
    /// When the client was last pardoned, or zero.
    pub lifted_at: Timestamp,
}

impl Penalty {
    pub fn lifted(now: Timestamp) -> Self {
        Self { lifted_at: now, ..Self::default() }
    }

    fn matters(&self, now: Timestamp) -> bool {
        now < self.until || self.lifted_at.0 > 0 && now < self.lifted_at + LIFT_RETENTION
    }
}

pub struct Held {
    penalty: Penalty,
    /// Requests since it began: a client that keeps coming outranks one that came once.
    visits: u8,
    is_saved: bool,
    is_sent: bool,
}

impl Held {
    fn new(penalty: Penalty) -> Self {
        Self { penalty, visits: 0, is_saved: true, is_sent: true }
    }
}

impl Expiring for Held {
    fn priority(&self, now: Timestamp) -> Option<u8> {
        self.penalty.matters(now).then_some(self.visits)
    }
}

impl State {
    /// When the client's penalty ends, if it has one. Counts as a visit.
    pub fn penalty(&self, client: Client, now: Timestamp) -> Option<Timestamp> {
        let until = self.penalties.with_entry(&client, |held| {
            held.visits = held.visits.saturating_add(1);
            held.penalty.last_seen = now;
            held.penalty.until
        });
        until.filter(|until| now < *until)
    }

    pub fn penalty_record(&self, client: Client, now: Timestamp) -> Option<Penalty> {
        self.penalties.with_entry(&client, |held| held.penalty).filter(|penalty| now < penalty.until)
    }

    /// Never shortens a penalty. Gives its end.
    pub fn penalise(&self, client: Client, duration: Duration, rule_id: u64, now: Timestamp) -> Timestamp {
        let penalty = Penalty { since: now, until: now + duration, last_seen: now, rule_id, ..Penalty::default() };
        self.penalties.upsert(
            client,
            now,
            || Held::new(penalty),
            |held| {
                if penalty.until > held.penalty.until {
                    // The pardon may have come from a clock that runs ahead.
                    let lifted_at = held.penalty.lifted_at;
                    held.penalty = Penalty { since: now.max(Timestamp(lifted_at.0 + 1)), lifted_at, ..penalty };
                }
                held.is_saved = held.is_saved && !self.unsaved.push(client);
                held.is_sent =
                    held.is_sent && !self.outbox.as_ref().is_some_and(|outbox| outbox.penalties.push(client));
                held.penalty.until
            },
        )
    }

    /// Lifts these clients' penalties, and clears what has been counted of them.
    pub fn lift_penalties(&self, clients: &[Client], now: Timestamp) {
        self.clear_counters(clients);
        let lifted = || Held::new(Penalty::lifted(now));
        clients.iter().for_each(|client| self.penalties.upsert(*client, now, lifted, |held| *held = lifted()));
    }

    /// Takes in the fleet's word on a client. Tells whether it holds a pardon that is news here.
    pub fn merge_penalty(&self, client: Client, heard: Penalty, now: Timestamp) -> bool {
        let merge = |held: &mut Held| {
            let (known, lifted_at) = (held.penalty, held.penalty.lifted_at.max(heard.lifted_at));
            let standing = [known, heard].into_iter().filter(|penalty| penalty.since > lifted_at);
            let longest = standing.max_by_key(|penalty| penalty.until).unwrap_or_default();
            held.penalty = Penalty { last_seen: known.last_seen, lifted_at, ..longest };
            if (longest.until, lifted_at) != (known.until, known.lifted_at) {
                held.is_saved = held.is_saved && !self.unsaved.push(client);
            }
            lifted_at > known.lifted_at
        };
        let unknown = || Held::new(Penalty { last_seen: heard.last_seen, ..Penalty::default() });
        heard.matters(now) && self.penalties.upsert(client, now, unknown, merge)
    }

    fn take(&self, clients: Vec<Client>, mark: fn(&mut Held) -> &mut bool) -> Vec<(Client, Penalty)> {
        let take = |held: &mut Held| {
            *mark(held) = true;
            held.penalty
        };
        clients.into_iter().filter_map(|client| Some((client, self.penalties.with_entry(&client, take)?))).collect()
    }

    pub fn take_unsaved(&self) -> Vec<(Client, Penalty)> {
        self.take(self.unsaved.take(usize::MAX), |held| &mut held.is_saved)
    }

    pub fn take_unsent_penalties(&self, most: usize) -> Vec<(Client, Penalty)> {
        self.take(self.outbox.iter().flat_map(|outbox| outbox.penalties.take(most)).collect(), |held| &mut held.is_sent)
    }

    /// Those that have not ended.
    pub fn penalties(&self, now: Timestamp) -> Vec<(Client, Penalty)> {
        self.penalties.select(|client, held| (now < held.penalty.until).then_some((*client, held.penalty)))
    }

    pub fn penalties_and_lifts(&self, now: Timestamp) -> Vec<(Client, Penalty)> {
        self.penalties.select(|client, held| held.penalty.matters(now).then_some((*client, held.penalty)))
    }

    pub fn restore(&self, penalties: Vec<(Client, Penalty)>, now: Timestamp) {
        penalties
            .into_iter()
            .for_each(|(client, penalty)| self.penalties.upsert(client, now, || Held::new(penalty), |_| ()));
    }

    pub fn max_penalties(&self) -> usize {
        self.penalties.capacity()
    }
}
