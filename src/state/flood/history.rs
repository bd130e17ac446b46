//! A domain's requests over the last 20 s, which its thresholds are compared with.

use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use crate::state::{BUCKETS, CounterKey, Counts, Rate, State};
use crate::util::time::Timestamp;

const BUCKET_MICROS: u64 = 200_000;
/// How many buckets make up 2 s, and 10 s.
const BURST: u64 = 10;
const GLOBAL: u64 = 50;
const LENGTH: u64 = 2 * GLOBAL;
/// The counter through which a fleet adds up the latest buckets. With a limit of zero, every node is sent its totals.
const SHARED: Rate = Rate { interval: Duration::from_micros(BUCKET_MICROS * BURST), requests: 0 };
/// The limiters' ids are hashes, so a small number is free.
const SHARED_ID: u64 = 2;

/// The usual traffic is an average of this many spans of 10 s, and the earlier traffic counts as the first few.
const USUAL_SPANS: f64 = 360.0;
const EARLIER_SPANS: f64 = 6.0;

/// What is known of the time before counting began. Taking a busy site to have been silent would start flood mode at
/// every restart.
#[derive(Clone, Copy)]
pub struct EarlierTraffic {
    /// Requests a second.
    pub rate: f64,
    /// False if there may have been many more. The first 2 s of traffic then stand for the time before.
    pub is_complete: bool,
}

/// A domain's requests in the last 2 s and 10 s, and in the same spans before those.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Rates {
    pub last_2s: u64,
    pub previous_2s: u64,
    pub last_10s: u64,
    pub previous_10s: u64,
}

/// A ring of buckets, which are numbered from the epoch.
pub(super) struct History {
    counts: [u32; LENGTH as usize],
    newest: u64,
    /// The first bucket whose count is known. It is `None` while the history waits for a request to begin with.
    known_from: Option<u64>,
    is_complete: bool,
    /// The average requests in 10 s, outside floods and silences, and how many spans it is the average of.
    usual: f64,
    usual_spans: f64,
    /// The buckets before this one are left out of that average.
    usual_from: u64,
}

impl History {
    pub fn new(EarlierTraffic { rate, is_complete }: EarlierTraffic) -> Self {
        let (usual, usual_spans) = (rate * 10.0, if rate > 0.0 { EARLIER_SPANS } else { 0.0 });
        Self {
            counts: [0; LENGTH as usize],
            newest: 0,
            known_from: None,
            is_complete,
            usual,
            usual_spans,
            usual_from: 0,
        }
    }

    /// Adds this node's new requests, and takes in what the fleet has counted.
    pub fn record(&mut self, state: &State, domain: u32, requests: u64, now: Timestamp) {
        let (key, bucket) = (CounterKey::shared(domain, SHARED_ID), now.0 / BUCKET_MICROS);
        if bucket + BURST < self.newest {
            // The clock has been set back.
            (self.counts, self.newest) = ([0; LENGTH as usize], bucket);
            self.forget();
        }
        for passed in (self.newest + 1..=bucket).take(LENGTH as usize) {
            self.counts[(passed % LENGTH) as usize] = 0;
        }
        let is_new_span = bucket / GLOBAL > self.newest / GLOBAL;
        self.newest = self.newest.max(bucket);
        if requests > 0 {
            state.add_to_count(key, SHARED, requests.min(u32::MAX.into()) as u32, now);
        }
        if self.known_from.is_none() && (self.is_complete || state.current_count(key, now) > 0) {
            // The fleet's counter reaches back 2 s, which tells a node that joins how busy the others are.
            self.known_from = Some(self.newest.saturating_sub(if self.is_complete { BURST } else { 0 }));
            self.usual_from = self.newest;
        }
        state.counts(&key).inspect(|shared| self.merge(shared));
        if is_new_span {
            self.update_usual();
        }
    }

    fn merge(&mut self, shared: &Counts) {
        for (number, count) in (0..BUCKETS).map(|age| shared.newest.saturating_sub(age)).zip(shared.by_age) {
            // Another node's clock may be a little ahead. Its buckets are read when this clock reaches them.
            if number <= self.newest && number + LENGTH > self.newest {
                let known = &mut self.counts[(number % LENGTH) as usize];
                *known = count.max(*known);
            }
        }
    }

    /// It takes the older 10 s, because the newer may hold the start of a flood.
    fn update_usual(&mut self) {
        let requests = self.rates().previous_10s;
        if requests > 0 && self.known_from.is_some() && self.newest + 1 >= self.usual_from + LENGTH {
            self.usual_spans = (self.usual_spans + 1.0).min(USUAL_SPANS);
            self.usual += (requests as f64 - self.usual) / self.usual_spans;
        }
    }

    /// Keeps the traffic so far out of the usual traffic.
    pub fn mark_flooded(&mut self) {
        self.usual_from = self.newest + 1;
    }

    /// The domain's usual requests in 10 s, over about an hour.
    pub fn usual(&self) -> u64 {
        self.usual as u64
    }

    /// Lets the next 2 s stand for the time before.
    pub fn forget(&mut self) {
        (self.known_from, self.usual_from) = (Some(self.newest), self.newest);
    }

    /// Whether enough is known to tell a surge from what came before.
    pub fn has_baseline(&self) -> bool {
        self.known_from.is_some_and(|first| self.newest >= first + BURST)
    }

    /// An unknown bucket is estimated only in the earlier spans, so that an estimate never starts flood mode.
    pub fn rates(&self) -> Rates {
        let first = self.known_from.unwrap_or(self.newest);
        let count = |bucket: u64| u64::from(self.counts[(bucket % LENGTH) as usize]);
        let first_2s: u64 = (first..first + BURST).filter(|bucket| *bucket <= self.newest).map(count).sum();
        let sum = |ages: Range<u64>, estimate_for_2s: u64| {
            let known = ages.clone().filter_map(|age| self.newest.checked_sub(age)).filter(|bucket| *bucket >= first);
            let unknown = ages.count() - known.clone().count();
            known.map(count).sum::<u64>() + unknown as u64 * estimate_for_2s / BURST
        };
        Rates {
            last_2s: sum(0..BURST, 0),
            previous_2s: sum(BURST..2 * BURST, first_2s),
            last_10s: sum(0..GLOBAL, 0),
            previous_10s: sum(GLOBAL..LENGTH, first_2s),
        }
    }
}
