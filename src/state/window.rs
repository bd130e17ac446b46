//! A sliding window in constant space.

use std::time::Duration;

use crate::table::Record;
use crate::time::Timestamp;

/// Ten buckets cover the interval, and one more is being filled. A request so
/// counts for the whole interval and for at most a tenth longer.
const BUCKETS: u64 = 11;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub interval: Duration,
    /// How many requests in the interval are within the limit.
    pub requests: u32,
}

pub struct Window {
    counts: [u32; BUCKETS as usize],
    limit: u32,
    bucket_micros: u64,
    /// The number of the newest bucket, counted from the epoch.
    newest: u64,
}

impl Window {
    pub fn new(rate: Rate) -> Self {
        let bucket_micros = (rate.interval.as_micros() as u64).div_ceil(BUCKETS - 1).max(1);
        Self { counts: [0; BUCKETS as usize], limit: rate.requests, bucket_micros, newest: 0 }
    }

    pub fn add(&mut self, now: Timestamp) -> u64 {
        // Threads read the clock before they take the lock, so time can step back.
        let current = (now.0 / self.bucket_micros).max(self.newest);
        for passed in (self.newest + 1..=current).take(BUCKETS as usize) {
            self.counts[(passed % BUCKETS) as usize] = 0;
        }
        self.newest = current;
        let count = &mut self.counts[(current % BUCKETS) as usize];
        *count = count.saturating_add(1);
        self.counts.iter().copied().map(u64::from).sum()
    }

    pub fn total(&self, now: Timestamp) -> u64 {
        let current = (now.0 / self.bucket_micros).max(self.newest);
        let oldest = current.saturating_sub(BUCKETS - 1);
        (oldest..=self.newest).map(|bucket| u64::from(self.counts[(bucket % BUCKETS) as usize])).sum()
    }
}

impl Record for Window {
    /// Whoever has reached the limit outranks everyone who has not.
    fn worth(&self, now: Timestamp) -> Option<u8> {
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
                let counted = window.add(Timestamp(now));
                assert_eq!(counted, before + 1);
                assert!((within(interval)..=within(interval + interval / 10)).contains(&counted));
            }
        }
    }
}
