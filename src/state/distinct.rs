//! Counts the different values that a limiter with `distinct` has seen in its interval.

use super::{BUCKETS, CounterKey, Rate, State};
use crate::util::table::Expiring;
use crate::util::time::Timestamp;

/// The most `requests` that such a limiter may have. Each request searches that many values.
pub const MAX_DISTINCT: u32 = 10_000;

/// One value that a limiter has seen, in the form that nodes exchange.
#[derive(Clone, Copy, Debug)]
pub struct SeenValue {
    pub key: CounterKey,
    pub limit: u32,
    pub hash: u64,
    /// When it stops counting.
    pub until: Timestamp,
}

/// The values of one counter. Only the `limit + 1` that count for longest are kept, since more would change no verdict.
pub(super) struct Values {
    limit: u32,
    seen: Vec<(u64, Timestamp)>,
}

impl Values {
    fn count(&self, now: Timestamp) -> u64 {
        self.seen.iter().filter(|(_, until)| now < *until).count() as u64
    }

    /// Tells whether the value has changed anything.
    fn insert(&mut self, hash: u64, until: Timestamp, now: Timestamp) -> bool {
        let known = self.seen.iter().position(|(known, _)| *known == hash);
        let is_full = self.seen.len() > self.limit as usize;
        let first_to_end = || (0..self.seen.len()).min_by_key(|&at| self.seen[at].1);
        match known.or_else(|| first_to_end().filter(|&at| is_full || self.seen[at].1 <= now)) {
            Some(at) if self.seen[at].1 >= until => return false,
            Some(at) => self.seen[at] = (hash, until),
            None => self.seen.push((hash, until)),
        }
        true
    }
}

impl Expiring for Values {
    const HEAP_BYTES_PER_WEIGHT: usize = 128;

    fn heap_bytes(&self) -> usize {
        self.seen.capacity() * size_of::<(u64, Timestamp)>()
    }

    /// A client that has reached the limit is evicted only after every client that has not.
    fn priority(&self, now: Timestamp) -> Option<u8> {
        let count = self.count(now);
        (count > 0).then(|| count.min(127) as u8 + if count >= self.limit.into() { 128 } else { 0 })
    }
}

impl State {
    /// Counts a value, and gives how many different ones the counter now has, up to one more than the limit.
    pub fn count_distinct(&self, key: CounterKey, hash: u64, rate: Rate, now: Timestamp) -> u64 {
        // Rounding up to a tenth of the interval keeps a value that repeats from being sent to the fleet each time.
        let step = (rate.interval.as_micros() as u64).div_ceil(BUCKETS - 1).max(1);
        let until = Timestamp((now.0 / step + 1) * step) + rate.interval;
        let value = SeenValue { key, limit: rate.requests, hash, until };
        let (is_changed, count) = self.merge_value(value, now);
        if let Some(outbox) = self.outbox.as_ref().filter(|_| is_changed) {
            outbox.values.push(value);
        }
        count
    }

    /// What `count_distinct` would give for this value. It counts nothing.
    pub fn count_with_value(&self, key: CounterKey, hash: u64, now: Timestamp) -> u64 {
        let others =
            |values: &mut Values| values.seen.iter().filter(|(known, until)| *known != hash && now < *until).count();
        1 + self.values.with_entry(&key, others).unwrap_or(0) as u64
    }

    /// Tells whether the value has changed anything, and gives the new count.
    pub fn merge_value(&self, SeenValue { key, limit, hash, until }: SeenValue, now: Timestamp) -> (bool, u64) {
        let empty = || Values { limit: limit.min(MAX_DISTINCT), seen: Vec::new() };
        self.values.upsert(key, now, empty, |values| (values.insert(hash, until, now), values.count(now)))
    }

    pub fn take_unsent_values(&self, max: usize) -> Vec<SeenValue> {
        self.outbox.iter().flat_map(|outbox| outbox.values.take(max)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::time::Duration;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn never_undercounts_and_is_at_most_a_tenth_late() {
        let mut random = StdRng::seed_from_u64(3);
        for requests in [0, 1, 5, 12] {
            let (state, rate) =
                (State::new(1 << 20, Timestamp(0)), Rate { interval: Duration::from_secs(1), requests });
            let (key, mut now, mut history) = (CounterKey::shared(1, 1), 0, Vec::new());
            for _ in 0..600 {
                now += random.random_range(0..150_000);
                let hash = random.random_range(0..20);
                history.push((now, hash));
                let within = |span| {
                    let values = history.iter().filter(|(time, _)| now - time <= span).map(|(_, hash)| hash);
                    (values.collect::<HashSet<_>>().len() as u64).min(u64::from(requests) + 1)
                };
                let foreseen = state.count_with_value(key, hash, Timestamp(now));
                let counted = state.count_distinct(key, hash, rate, Timestamp(now));
                assert!((within(1_000_000)..=within(1_100_000)).contains(&counted));
                assert_eq!(foreseen > requests.into(), counted > requests.into());
            }
        }
    }
}
