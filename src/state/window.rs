//! A sliding-window request counter that takes constant space.

use std::time::Duration;

use super::MAX_CLOCK_SKEW;
use crate::util::table::Expiring;
use crate::util::time::Timestamp;

/// Ten buckets cover the interval, and one more is being filled. A request therefore counts for the whole interval, and
/// for at most a tenth longer.
pub const BUCKETS: u64 = 11;

/// A rate limit: a number of requests in an interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub interval: Duration,
    /// How many requests in the interval are within the limit.
    pub requests: u32,
}

/// One counter's recent requests, in a ring of time buckets.
pub struct Window {
    counts: [u32; BUCKETS as usize],
    limit: u32,
    bucket_micros: u64,
    /// The number of the newest bucket, counted from the epoch.
    newest: u64,
    /// The requests in each bucket that the fleet has not been told of.
    unsent: [u16; BUCKETS as usize],
    is_queued: bool,
}

/// A window's buckets, in the form that nodes exchange.
#[derive(Clone, Copy, Debug)]
pub struct Counts {
    pub bucket_micros: u64,
    pub limit: u32,
    pub newest: u64,
    /// The count of each bucket, newest first.
    pub by_age: [u32; BUCKETS as usize],
}

impl Counts {
    /// Whether these were counted by a clock that was ahead by more than the window's length, and by more than clocks
    /// usually differ. A window that took them in would stop sliding until its own clock had caught up.
    pub fn is_far_ahead_of(&self, now: Timestamp) -> bool {
        let lead = self.newest.saturating_mul(self.bucket_micros).saturating_sub(now.0);
        lead > self.bucket_micros.saturating_mul(BUCKETS).max(MAX_CLOCK_SKEW.as_micros() as u64)
    }
}

impl Window {
    pub fn new(rate: Rate) -> Self {
        let bucket_micros = (rate.interval.as_micros() as u64).div_ceil(BUCKETS - 1);
        Self::empty(bucket_micros, rate.requests)
    }

    pub fn empty_like(counts: &Counts) -> Self {
        Self::empty(counts.bucket_micros, counts.limit)
    }

    fn empty(bucket_micros: u64, limit: u32) -> Self {
        let (counts, unsent) = Default::default();
        Self { counts, limit, bucket_micros: bucket_micros.max(1), newest: 0, unsent, is_queued: false }
    }

    fn slot(&self, age: u64) -> usize {
        ((self.newest + BUCKETS - age) % BUCKETS) as usize
    }

    /// Threads read the clock before they take the lock, so time can step back. The window does not.
    fn advance(&mut self, bucket: u64) {
        for passed in (self.newest + 1..=bucket).take(BUCKETS as usize) {
            self.counts[(passed % BUCKETS) as usize] = 0;
            self.unsent[(passed % BUCKETS) as usize] = 0;
        }
        self.newest = self.newest.max(bucket);
    }

    /// Counts requests, and gives the window's total.
    pub fn add(&mut self, requests: u32, now: Timestamp) -> u64 {
        self.advance(now.0 / self.bucket_micros);
        let count = &mut self.counts[self.slot(0)];
        *count = count.saturating_add(requests);
        self.counts.iter().copied().map(u64::from).sum()
    }

    /// Notes requests for the fleet, and tells whether they are the first since the last `take_unsent`.
    pub fn mark_unsent(&mut self, requests: u32) -> bool {
        let unsent = &mut self.unsent[self.slot(0)];
        *unsent = unsent.saturating_add(requests.try_into().unwrap_or(u16::MAX));
        !std::mem::replace(&mut self.is_queued, true)
    }

    fn by_age(&self, count: impl Fn(usize) -> u32) -> Counts {
        let by_age = std::array::from_fn(|age| count(self.slot(age as u64)));
        Counts { bucket_micros: self.bucket_micros, limit: self.limit, newest: self.newest, by_age }
    }

    pub fn all(&self) -> Counts {
        self.by_age(|slot| self.counts[slot])
    }

    /// The counts without the requests that are yet to be sent to the fleet.
    pub fn sent(&self) -> Counts {
        self.by_age(|slot| self.counts[slot].saturating_sub(self.unsent[slot].into()))
    }

    pub fn take_unsent(&mut self) -> Counts {
        let unsent = std::mem::take(&mut self.unsent);
        self.is_queued = false;
        self.by_age(|slot| unsent[slot].into())
    }

    /// Merges the fleet's totals, which include all that this node has sent. No count is lowered, because Redis may
    /// have lost data.
    pub fn merge(&mut self, fleet: &Counts) {
        self.advance(fleet.newest);
        for (age, count) in (self.newest - fleet.newest..BUCKETS).zip(fleet.by_age) {
            let slot = self.slot(age);
            self.counts[slot] = self.counts[slot].max(count.saturating_add(self.unsent[slot].into()));
        }
    }

    pub fn is_ahead_of(&self, now: Timestamp) -> bool {
        self.newest > now.0 / self.bucket_micros + 1
    }

    pub fn total(&self, now: Timestamp) -> u64 {
        let current = (now.0 / self.bucket_micros).max(self.newest);
        let oldest = current.saturating_sub(BUCKETS - 1);
        (oldest..=self.newest).map(|bucket| u64::from(self.counts[(bucket % BUCKETS) as usize])).sum()
    }
}

impl Expiring for Window {
    /// A client that has reached the limit is evicted only after every client that has not.
    fn priority(&self, now: Timestamp) -> Option<u8> {
        let total = self.total(now);
        (total > 0).then(|| total.min(127) as u8 + if total >= self.limit.into() { 128 } else { 0 })
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn after_a_long_outage_only_a_node_s_own_requests_are_sent() {
        let mut window = Window::new(Rate { interval: Duration::from_secs(10), requests: 100 });
        for second in 100..130 {
            window.add(1, Timestamp(second * 1_000_000));
            window.mark_unsent(1);
        }
        window.merge(&Counts { by_age: [5; BUCKETS as usize], ..window.sent() });
        assert_eq!(window.total(Timestamp(129_000_000)), 66);
        assert_eq!((window.sent().by_age, window.take_unsent().by_age), ([5; 11], [1; 11]));
    }

    #[test]
    fn never_undercounts_and_is_at_most_a_tenth_late() {
        let mut random = StdRng::seed_from_u64(2);
        for seconds in [1, 7, 60] {
            let interval = seconds * 1_000_000;
            let mut window = Window::new(Rate { interval: Duration::from_secs(seconds), requests: 1 });
            let (mut now, mut times) = (1_700_000_000_000_000, Vec::new());
            for _ in 0..1000 {
                let longest_pause = if random.random_bool(0.02) { interval * 3 } else { interval / 8 };
                now += random.random_range(0..longest_pause);
                times.push(now);
                let within = |span| times.iter().filter(|&&time| now - time <= span).count() as u64;
                let before = window.total(Timestamp(now));
                let counted = window.add(1, Timestamp(now));
                assert_eq!(counted, before + 1);
                assert!((within(interval)..=within(interval + interval / 10)).contains(&counted));
            }
        }
    }
}
