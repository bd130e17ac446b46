//! What has been counted or logged, and is not yet in the database. It outlasts a failed write, within a bound.

use std::collections::{BTreeMap, HashMap};

use super::{CountKey, minute};
use crate::telemetry::{Sample, TrafficCounts};
use crate::util::time::Timestamp;

const MAX_EVENT_BYTES: usize = 16 << 20;
/// The bound on each other kind of row.
const MAX_ROWS: usize = 50_000;

/// A flood's domain, start, end and cause.
pub type FloodSpan = (u32, Timestamp, Timestamp, &'static str);

#[derive(Default)]
pub(super) struct Backlog {
    pub sample: Sample,
    event_bytes: usize,
    /// Both of these are by the minute.
    pub totals: HashMap<(i64, CountKey), u64>,
    pub traffic: HashMap<(i64, u32), TrafficCounts>,
    pub floods: BTreeMap<(Timestamp, u32), FloodSpan>,
    /// The minute that counts are added to.
    minute: i64,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        let has_sample = !self.sample.events.is_empty() || !self.sample.repeats.is_empty();
        !has_sample && self.totals.is_empty() && self.traffic.is_empty() && self.floods.is_empty()
    }

    /// A full backlog stays in its last minute, so that counts lose their time and not their sum.
    pub fn advance(&mut self, now: Timestamp) {
        if self.totals.len().max(self.traffic.len()) < MAX_ROWS {
            self.minute = minute(now);
        }
    }

    /// Gives the number of events that did not fit.
    pub fn add_sample(&mut self, sample: Sample) -> u64 {
        let mut lost = 0;
        for line in sample.events {
            if self.event_bytes >= MAX_EVENT_BYTES {
                lost += 1;
                continue;
            }
            self.event_bytes += line.len();
            self.sample.events.push(line);
        }
        self.sample.repeats.extend(sample.repeats);
        self.sample.repeats.truncate(MAX_ROWS);
        lost
    }

    pub fn add_total(&mut self, key: CountKey, increase: u64) {
        *self.totals.entry((self.minute, key)).or_default() += increase;
    }

    pub fn add_traffic(&mut self, domain: u32, counts: TrafficCounts) {
        let sums = self.traffic.entry((self.minute, domain)).or_default();
        sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
    }

    pub fn add_flood(&mut self, flood: FloodSpan) {
        self.floods.insert((flood.1, flood.0), flood);
        if self.floods.len() > MAX_ROWS {
            self.floods.pop_first();
        }
    }
}
