//! Penalties, and the tracking of those that have yet to be saved to the store or sent to the fleet.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Client, MAX_CLOCK_SKEW, State};
use crate::util::table::Expiring;
use crate::util::time::{Micros, Timestamp};

/// How long a lift is remembered. Without that, a node or a Redis that missed it would bring the penalty back.
pub const LIFT_RETENTION: Duration = Duration::from_secs(7 * 86_400);

/// A temporary ban that a block rule has put on a client, and the last time that one was lifted.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Penalty {
    /// When the penalty was last set. A lift cancels only a penalty that was set before it.
    #[serde(with = "Micros")]
    pub since: Timestamp,
    #[serde(with = "Micros")]
    pub until: Timestamp,
    #[serde(with = "Micros")]
    pub last_seen: Timestamp,
    pub rule_id: u64,
    /// When the client's penalty was last lifted, or zero.
    #[serde(with = "Micros")]
    pub lifted_at: Timestamp,
}

impl Penalty {
    pub fn lifted(now: Timestamp) -> Self {
        Self { lifted_at: now, ..Self::default() }
    }

    /// Corrects a penalty from a node whose clock is ahead, so that it ends after its duration, counted from now.
    /// `since` is kept, because lifts are compared with it. If `penalise` has moved `since` to just after a lift, the
    /// duration is unknown and the penalty is left as it is.
    fn by_own_clock(self, now: Timestamp) -> Self {
        let is_ahead = now + MAX_CLOCK_SKEW < self.since && self.since < self.until;
        let has_known_duration = self.since.0.saturating_sub(self.lifted_at.0) > 1;
        if is_ahead && has_known_duration { Self { until: now + self.until.since(self.since), ..self } } else { self }
    }

    pub fn keep_until(&self) -> Timestamp {
        if self.lifted_at.0 > 0 { self.until.max(self.lifted_at + LIFT_RETENTION) } else { self.until }
    }

    fn is_worth_keeping(&self, now: Timestamp) -> bool {
        now < self.keep_until()
    }
}

/// A penalty in the table, and whether the store and the fleet have its latest version.
pub struct PenaltyEntry {
    penalty: Penalty,
    /// The client's requests since the penalty began. A full table evicts the clients with the fewest.
    hits: u8,
    is_saved: bool,
    is_sent: bool,
}

impl PenaltyEntry {
    fn new(penalty: Penalty) -> Self {
        Self { penalty, hits: 0, is_saved: true, is_sent: true }
    }
}

impl Expiring for PenaltyEntry {
    fn priority(&self, now: Timestamp) -> Option<u8> {
        self.penalty.is_worth_keeping(now).then_some(self.hits)
    }
}

impl State {
    /// Gives when the client's penalty ends, if it has one, and notes that the client was seen.
    pub fn penalty(&self, client: Client, now: Timestamp) -> Option<Timestamp> {
        let until = self.penalties.with_entry(&client, |entry| {
            entry.hits = entry.hits.saturating_add(1);
            entry.penalty.last_seen = now;
            entry.penalty.until
        });
        until.filter(|until| now < *until)
    }

    pub fn penalty_record(&self, client: Client, now: Timestamp) -> Option<Penalty> {
        self.penalties.with_entry(&client, |entry| entry.penalty).filter(|penalty| now < penalty.until)
    }

    /// Starts or extends a penalty, but never shortens one. It gives when the penalty ends.
    pub fn penalise(&self, client: Client, duration: Duration, rule_id: u64, now: Timestamp) -> Timestamp {
        let penalty = Penalty { since: now, until: now + duration, last_seen: now, rule_id, ..Penalty::default() };
        self.penalties.upsert(
            client,
            now,
            || PenaltyEntry::new(penalty),
            |entry| {
                if penalty.until > entry.penalty.until {
                    // The lift may have come from a node whose clock runs ahead.
                    let lifted_at = entry.penalty.lifted_at;
                    entry.penalty = Penalty { since: now.max(Timestamp(lifted_at.0 + 1)), lifted_at, ..penalty };
                }
                entry.is_saved = entry.is_saved && !self.unsaved.push(client);
                entry.is_sent =
                    entry.is_sent && !self.outbox.as_ref().is_some_and(|outbox| outbox.penalties.push(client));
                entry.penalty.until
            },
        )
    }

    /// Lifts these clients' penalties, and clears their counters and lasting tags.
    pub fn lift_penalties(&self, clients: &[Client], now: Timestamp) {
        let lifted = || PenaltyEntry::new(Penalty::lifted(now));
        clients.iter().for_each(|client| self.penalties.upsert(*client, now, lifted, |entry| *entry = lifted()));
        // This includes a tag that a node with a fast clock has dated in the future.
        self.clear_tags(clients, |_| Timestamp(u64::MAX));
        self.clear_clients(clients);
    }

    /// When the client's penalty was last lifted, or zero.
    pub(super) fn lifted_at(&self, client: Client) -> Timestamp {
        self.penalties.with_entry(&client, |entry| entry.penalty.lifted_at).unwrap_or_default()
    }

    /// Merges the fleet's version of a client's penalty. It gives whether that has a lift that is new to this node.
    pub fn merge_penalty(&self, client: Client, remote: Penalty, now: Timestamp) -> bool {
        let remote = remote.by_own_clock(now);
        let merge = |entry: &mut PenaltyEntry| {
            let (known, lifted_at) = (entry.penalty, entry.penalty.lifted_at.max(remote.lifted_at));
            let unlifted = [known, remote].into_iter().filter(|penalty| penalty.since > lifted_at);
            let longest = unlifted.max_by_key(|penalty| penalty.until).unwrap_or_default();
            entry.penalty = Penalty { last_seen: known.last_seen, lifted_at, ..longest };
            if (longest.until, lifted_at) != (known.until, known.lifted_at) {
                entry.is_saved = entry.is_saved && !self.unsaved.push(client);
            }
            lifted_at > known.lifted_at
        };
        let unknown = || PenaltyEntry::new(Penalty { last_seen: remote.last_seen, ..Penalty::default() });
        remote.is_worth_keeping(now) && self.penalties.upsert(client, now, unknown, merge)
    }

    /// Keeps each penalty's remaining time when the clock is set back. In a fleet, one that is not dated in the future
    /// may have come from a node whose clock was right.
    pub(super) fn shift_penalties_back(&self, step: Duration, now: Timestamp) {
        self.penalties.retain(|client, entry| {
            if !self.is_replicated() || entry.penalty.since > now {
                entry.penalty.until.0 = entry.penalty.until.0.saturating_sub(step.as_micros() as u64);
                entry.is_saved = entry.is_saved && !self.unsaved.push(*client);
            }
            true
        });
    }

    fn take(&self, clients: Vec<Client>, mark: fn(&mut PenaltyEntry) -> &mut bool) -> Vec<(Client, Penalty)> {
        let take = |entry: &mut PenaltyEntry| {
            *mark(entry) = true;
            entry.penalty
        };
        clients.into_iter().filter_map(|client| Some((client, self.penalties.with_entry(&client, take)?))).collect()
    }

    pub fn take_unsaved_penalties(&self) -> Vec<(Client, Penalty)> {
        self.take(self.unsaved.take(usize::MAX), |entry| &mut entry.is_saved)
    }

    pub fn take_unsent_penalties(&self, max: usize) -> Vec<(Client, Penalty)> {
        self.take(self.outbox.iter().flat_map(|outbox| outbox.penalties.take(max)).collect(), |entry| {
            &mut entry.is_sent
        })
    }

    /// Gives the penalties that have not ended.
    pub fn penalties(&self, now: Timestamp) -> Vec<(Client, Penalty)> {
        self.penalties.select(|client, entry| (now < entry.penalty.until).then_some((*client, entry.penalty)))
    }

    pub fn penalties_and_lifts(&self, now: Timestamp) -> Vec<(Client, Penalty)> {
        self.penalties.select(|client, entry| entry.penalty.is_worth_keeping(now).then_some((*client, entry.penalty)))
    }

    pub fn restore_penalty(&self, client: Client, penalty: Penalty, now: Timestamp) {
        self.penalties.upsert(client, now, || PenaltyEntry::new(penalty), |_| ());
    }

    pub fn max_penalties(&self) -> usize {
        self.penalties.capacity()
    }
}
