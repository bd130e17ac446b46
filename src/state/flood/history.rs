//! A domain's requests over the last 20 s, which its thresholds are compared with.

use std::time::Duration;

use serde::Serialize;

use crate::state::{BUCKETS, CounterKey, Rate, State};
use crate::time::Timestamp;

const BUCKET_MICROS: u64 = 200_000;
/// How many buckets make up 2 s, and 10 s.
const BURST: u64 = 10;
const GLOBAL: u64 = 50;
const LENGTH: u64 = 2 * GLOBAL;
/// The counter through which a fleet adds up the latest buckets. With a limit of zero, every node is sent its totals.
const SHARED: Rate = Rate { interval: Duration::from_micros(BUCKET_MICROS * BURST), requests: 0 };
/// The limiters' ids are hashes, so a small number is free.
const SHARED_ID: u64 = 2;

/// What to assume of the time before counting began. Taking a busy site to have been silent would start flood mode at
/// every restart.
#[derive(Clone, Copy)]
pub enum EarlierTraffic {
    /// This node had this many requests a second.
    Rate(f64),
    /// It was like the first 2 s, as at the start of a log.
    Unknown,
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
    earlier: EarlierTraffic,
    /// The first bucket whose count is known. Earlier ones count as the mean of the first 2 s. It is `None` until the
    /// first request, because a node may be up for a while before it is sent traffic.
    known_from: Option<u64>,
}

impl History {
    pub fn new(earlier: EarlierTraffic) -> Self {
        Self { counts: [0; LENGTH as usize], newest: 0, earlier, known_from: None }
    }

    /// Adds this node's new requests, and takes in what the fleet has counted.
    pub fn record(&mut self, state: &State, domain: u32, requests: u64, now: Timestamp) {
        let (key, bucket) = (CounterKey::shared(domain, SHARED_ID), now.0 / BUCKET_MICROS);
        if bucket + LENGTH < self.newest {
            // The clock has been set back.
            *self = Self::new(EarlierTraffic::Unknown);
        }
        for passed in (self.newest + 1..=bucket).take(LENGTH as usize) {
            self.counts[(passed % LENGTH) as usize] = 0;
        }
        self.newest = self.newest.max(bucket);
        if requests > 0 {
            state.add_to_count(key, SHARED, requests.min(u32::MAX.into()) as u32, now, now);
        }
        if self.known_from.is_none() && state.current_count(key, now) > 0 {
            self.begin(state, key, now);
        }
        let Some(shared) = state.counts(&key) else { return };
        for (number, count) in (0..BUCKETS).map(|age| shared.newest.saturating_sub(age)).zip(shared.by_age) {
            // Another node's clock may be a little ahead. Its buckets are read when this clock reaches them.
            if number <= self.newest && number + LENGTH > self.newest {
                let known = &mut self.counts[(number % LENGTH) as usize];
                *known = count.max(*known);
            }
        }
    }

    /// The earlier traffic goes into the shared counter, so that the shares of nodes that begin together add up.
    fn begin(&mut self, state: &State, key: CounterKey, now: Timestamp) {
        let EarlierTraffic::Rate(rate) = self.earlier else { return self.forget() };
        self.known_from = Some(self.newest.saturating_sub(BURST));
        let per_bucket = (rate * BUCKET_MICROS as f64 / 1e6) as u32;
        for age in (1..=BURST).filter(|_| per_bucket > 0) {
            state.add_to_count(key, SHARED, per_bucket, Timestamp(now.0.saturating_sub(age * BUCKET_MICROS)), now);
        }
    }

    /// Takes the traffic of the next 2 s to be the usual one.
    pub fn forget(&mut self) {
        self.known_from = Some(self.newest);
    }

    /// Whether enough is known to tell a surge from the usual traffic.
    pub fn has_baseline(&self) -> bool {
        self.known_from.is_some_and(|first| self.newest >= first + BURST)
    }

    pub fn rates(&self) -> Rates {
        let first = self.known_from.unwrap_or(0);
        let count = |bucket: u64| u64::from(self.counts[(bucket % LENGTH) as usize]);
        let estimate = (first..first + BURST).filter(|bucket| *bucket <= self.newest).map(count).sum::<u64>() / BURST;
        let sum = |ages: std::ops::Range<u64>| {
            let buckets = ages.map(|age| self.newest.saturating_sub(age));
            buckets.map(|bucket| if bucket < first { estimate } else { count(bucket) }).sum()
        };
        Rates {
            last_2s: sum(0..BURST),
            previous_2s: sum(BURST..2 * BURST),
            last_10s: sum(0..GLOBAL),
            previous_10s: sum(GLOBAL..LENGTH),
        }
    }
}
