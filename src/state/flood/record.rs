//! Remembers until when each domain is in flood mode, for the store and the fleet too.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::MutexGuard;
use serde::{Deserialize, Serialize};

use crate::state::{LIFT_RETENTION, MAX_CLOCK_SKEW, State};
use crate::util::time::{Micros, Timestamp};

/// A domain's flood, and the last time that one was ended by hand.
#[derive(Clone, Copy, Default, PartialEq, Deserialize, Serialize)]
pub struct FloodRecord {
    pub domain: u32,
    /// When `until` was last set. Ending it by hand cancels only a flood that was set before.
    #[serde(with = "Micros")]
    pub since: Timestamp,
    #[serde(with = "Micros")]
    pub until: Timestamp,
    /// The domain's requests in 10 s before the flood.
    pub baseline: u64,
    /// Zero if no flood has been ended by hand.
    #[serde(with = "Micros")]
    pub ended_at: Timestamp,
}

impl FloodRecord {
    pub fn keep_until(&self) -> Timestamp {
        self.until.max(self.ended_at + LIFT_RETENTION)
    }
}

#[derive(Default)]
pub struct FloodEntry {
    record: FloodRecord,
    is_unsaved: bool,
    is_unsent: bool,
}

impl FloodEntry {
    /// Keeps the version that lasts longer, of those that have not been ended by hand.
    fn merge(&mut self, other: FloodRecord) {
        let ended_at = self.record.ended_at.max(other.ended_at);
        let unended = [other, self.record].into_iter().filter(|flood| flood.since > ended_at);
        let longest = unended.max_by_key(|flood| flood.until).unwrap_or_default();
        let merged = FloodRecord { domain: other.domain, ended_at, ..longest };
        self.is_unsaved |= std::mem::replace(&mut self.record, merged) != merged;
    }
}

impl State {
    fn flood_entries(&self) -> MutexGuard<'_, HashMap<u32, FloodEntry>> {
        self.floods.lock()
    }

    /// The domain's flood, unless it is over.
    pub(super) fn flood(&self, domain: u32, now: Timestamp) -> Option<FloodRecord> {
        self.flood_entries().get(&domain).map(|entry| entry.record).filter(|flood| now < flood.until)
    }

    /// Starts or extends a flood, but never shortens one. It gives when the flood ends.
    pub(super) fn prolong_flood(&self, domain: u32, duration: Duration, baseline: u64, now: Timestamp) -> Timestamp {
        let mut entries = self.flood_entries();
        let entry = entries.entry(domain).or_default();
        // The last end may have come from a node whose clock runs ahead.
        let since = now.max(Timestamp(entry.record.ended_at.0.saturating_add(1)));
        entry.merge(FloodRecord { domain, since, until: now + duration, baseline, ..FloodRecord::default() });
        entry.is_unsent = true;
        entry.record.until
    }

    /// Ends the domain's flood by hand, on every node.
    pub fn end_flood(&self, domain: u32, now: Timestamp) {
        let mut entries = self.flood_entries();
        let entry = entries.entry(domain).or_default();
        entry.merge(FloodRecord { domain, ended_at: now.max(entry.record.since), ..FloodRecord::default() });
        entry.is_unsent = true;
    }

    /// Takes in the fleet's or the store's version. One from a clock that is ahead lasts for its duration from now.
    pub fn merge_flood(&self, mut flood: FloodRecord, now: Timestamp) {
        let has_known_duration = flood.since < flood.until && flood.since.0.saturating_sub(flood.ended_at.0) > 1;
        if now + MAX_CLOCK_SKEW < flood.since && has_known_duration {
            flood.until = now + flood.until.since(flood.since);
        }
        self.flood_entries().entry(flood.domain).or_default().merge(flood);
    }

    /// Keeps each flood's remaining time when the clock is set back, as for penalties.
    pub fn shift_floods_back(&self, step: Duration, now: Timestamp) {
        for entry in self.flood_entries().values_mut().filter(|entry| !self.is_replicated() || entry.record.since > now)
        {
            entry.record.until.0 = entry.record.until.0.saturating_sub(step.as_micros() as u64);
            entry.is_unsaved = true;
        }
    }

    pub fn forget_floods(&self, domains: &[u32]) {
        self.flood_entries().retain(|domain, _| !domains.contains(domain));
    }

    fn select_floods(&self, mut is_wanted: impl FnMut(&mut FloodEntry) -> bool) -> Vec<FloodRecord> {
        self.flood_entries().values_mut().filter_map(|entry| is_wanted(entry).then_some(entry.record)).collect()
    }

    /// The floods that are on, or were lately ended by hand.
    pub fn floods(&self, now: Timestamp) -> Vec<FloodRecord> {
        self.select_floods(|entry| now < entry.record.keep_until())
    }

    pub fn take_unsaved_floods(&self) -> Vec<FloodRecord> {
        self.select_floods(|entry| std::mem::take(&mut entry.is_unsaved))
    }

    pub fn take_unsent_floods(&self) -> Vec<FloodRecord> {
        self.select_floods(|entry| std::mem::take(&mut entry.is_unsent))
    }
}
