//! A concurrent hash map with a size limit and expiry, for anything that is keyed by client input.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use dashmap::{DashMap, Entry};
use parking_lot::Mutex;

use crate::util::time::Timestamp;

/// A record in a [`Table`], which says when it expires and how important it is.
pub trait Expiring {
    /// For records that own memory of their own, such as a list: how many bytes of it add one to the record's weight.
    const HEAP_BYTES_PER_WEIGHT: usize = 0;

    fn heap_bytes(&self) -> usize {
        0
    }

    /// The record's priority, or `None` once it has expired. The lowest priorities are evicted first.
    fn priority(&self, now: Timestamp) -> Option<u8>;
}

/// How much of the table's capacity a record uses.
fn weight<V: Expiring>(record: &V) -> usize {
    1 + record.heap_bytes().checked_div(V::HEAP_BYTES_PER_WEIGHT).unwrap_or(0)
}

/// A sharded map with a fixed capacity. When it is full it evicts the records of lowest priority, so that a flood of
/// new keys evicts its own entries first.
pub struct Table<K, V> {
    name: &'static str,
    map: DashMap<K, V, foldhash::fast::RandomState>,
    capacity: usize,
    /// The number of entries. It is counted here because `DashMap::len` locks every shard.
    len: AtomicUsize,
    /// The sum of their weights, which is what `capacity` limits.
    used: AtomicUsize,
    evictions: AtomicU64,
    sweep_lock: Mutex<()>,
}

/// A [`Table`] of any type, as the periodic clean-up and the metrics see it.
pub trait AnyTable: Sync {
    fn name(&self) -> &'static str;
    fn entries(&self) -> usize;
    fn evictions(&self) -> u64;
    /// Whether the table should be swept now, so that no request has to wait for an eviction.
    fn is_nearly_full(&self) -> bool;
    /// Drops expired records. If the table is still nearly full, it also evicts those of lowest priority.
    fn sweep(&self, now: Timestamp);
}

impl<K: Eq + Hash + Send + Sync, V: Expiring + Send + Sync> Table<K, V> {
    pub fn new(name: &'static str, capacity: usize) -> Self {
        Self {
            name,
            map: DashMap::with_hasher_and_shard_amount(Default::default(), 64),
            capacity: capacity.max(16),
            len: AtomicUsize::new(0),
            used: AtomicUsize::new(0),
            evictions: AtomicU64::new(0),
            sweep_lock: Mutex::new(()),
        }
    }

    /// Makes a table whose records never take more than `bytes` of memory.
    pub fn with_memory_limit(name: &'static str, bytes: usize) -> Self {
        // Under churn a shard doubles until at most 7/16 of its slots are used.
        // Aiming a little lower leaves room for shards that are fuller than the mean.
        let slots = (bytes / (size_of::<(K, V)>() + 1 + V::HEAP_BYTES_PER_WEIGHT * 2 / 5)).max(1);
        Self::new(name, (1usize << slots.ilog2()) * 2 / 5)
    }

    /// Runs `action` on the record, if there is one, under its shard's lock.
    pub fn with_entry<Q, R>(&self, key: &Q, action: impl FnOnce(&mut V) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Eq + Hash + ?Sized,
    {
        self.map.get_mut(key).map(|mut record| self.update(&mut record, action))
    }

    /// Runs `action`, and accounts for any change in the record's size.
    fn update<R>(&self, record: &mut V, action: impl FnOnce(&mut V) -> R) -> R {
        let before = weight(record);
        let result = action(record);
        let after = weight(record);
        if after != before {
            self.used.fetch_add(after.wrapping_sub(before), Relaxed);
        }
        result
    }

    fn note_removal(&self, record: &V) {
        self.len.fetch_sub(1, Relaxed);
        self.used.fetch_sub(weight(record), Relaxed);
    }

    fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// Like `with_entry`, but makes the record first if it is missing.
    pub fn upsert<R>(&self, key: K, now: Timestamp, make: impl FnOnce() -> V, action: impl FnOnce(&mut V) -> R) -> R {
        if self.used() >= self.capacity && (V::HEAP_BYTES_PER_WEIGHT > 0 || !self.map.contains_key(&key)) {
            let _guard = self.sweep_lock.lock();
            if self.used() >= self.capacity {
                self.evict(now);
            }
        }
        match self.map.entry(key) {
            Entry::Occupied(mut entry) => self.update(entry.get_mut(), action),
            Entry::Vacant(entry) => {
                let mut record = entry.insert(make());
                self.len.fetch_add(1, Relaxed);
                self.used.fetch_add(weight(&*record), Relaxed);
                self.update(&mut record, action)
            }
        }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn remove(&self, key: &K) {
        if let Some((_, record)) = self.map.remove(key) {
            self.note_removal(&record);
        }
    }

    pub fn select<T>(&self, mut pick: impl FnMut(&K, &V) -> Option<T>) -> Vec<T> {
        self.map.iter().filter_map(|entry| pick(entry.key(), entry.value())).collect()
    }

    pub fn retain(&self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        self.map.retain(|key, record| {
            let kept = self.update(record, |record| keep(key, record));
            if !kept {
                self.note_removal(record);
            }
            kept
        });
    }

    fn evict(&self, now: Timestamp) {
        let mut histogram = [0usize; 256];
        self.retain(|_, record| {
            record.priority(now).map(|priority| histogram[usize::from(priority)] += weight(record)).is_some()
        });
        if !self.is_nearly_full() {
            return;
        }
        let mut excess = self.used().saturating_sub(self.capacity / 4 * 3);
        let mut threshold = 0;
        while threshold < 255 && histogram[threshold] < excess {
            excess -= histogram[threshold];
            threshold += 1;
        }
        // Records at the threshold are evicted at even intervals, or the first shards would empty and the last would
        // grow.
        let (mut seen, mut freed) = (0, 0);
        let mut evicted = 0;
        self.retain(|_, record| {
            let priority = usize::from(record.priority(now).unwrap_or(0));
            if priority == threshold {
                seen += weight(record);
                if freed * histogram[threshold] >= seen * excess {
                    return true;
                }
                freed += weight(record);
            }
            evicted += u64::from(priority <= threshold);
            priority > threshold
        });
        self.evictions.fetch_add(evicted, Relaxed);
    }
}

impl<K: Eq + Hash + Send + Sync, V: Expiring + Send + Sync> AnyTable for Table<K, V> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn entries(&self) -> usize {
        self.len.load(Relaxed)
    }

    fn evictions(&self) -> u64 {
        self.evictions.load(Relaxed)
    }

    fn is_nearly_full(&self) -> bool {
        self.used() > self.capacity / 8 * 7
    }

    fn sweep(&self, now: Timestamp) {
        let _guard = self.sweep_lock.lock();
        self.evict(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Record(u8);

    impl Expiring for Record {
        fn priority(&self, now: Timestamp) -> Option<u8> {
            (now.0 < 100).then_some(self.0)
        }
    }

    #[test]
    fn a_flood_stays_under_the_cap_and_spares_high_priority_records() {
        let table = Table::new("test", 1000);
        for key in 0..20_000 {
            table.upsert(key, Timestamp(0), || Record(if key < 100 { 200 } else { 1 }), |_| ());
            assert!(table.entries() <= 1000);
        }
        assert!((0..100).all(|key| table.with_entry(&key, |_| ()).is_some()));
        assert_eq!(table.evictions() as usize + table.entries(), 20_000);
    }

    impl Expiring for Vec<u8> {
        const HEAP_BYTES_PER_WEIGHT: usize = 10;

        fn heap_bytes(&self) -> usize {
            self.len()
        }

        fn priority(&self, _: Timestamp) -> Option<u8> {
            Some(1)
        }
    }

    #[test]
    fn records_that_grow_stay_under_the_cap() {
        let table = Table::new("test", 1000);
        for step in 0..20_000 {
            table.upsert(step % 100, Timestamp(0), Vec::new, |record: &mut Vec<u8>| record.extend([0; 10]));
            assert!(table.used() <= 1001);
        }
        assert_eq!(table.select(|_, record| Some(weight(record))).into_iter().sum::<usize>(), table.used());
    }

    #[test]
    fn expiry_is_not_eviction() {
        let table = Table::new("test", 1000);
        table.upsert(1, Timestamp(0), || Record(1), |_| ());
        table.sweep(Timestamp(100));
        assert_eq!((table.entries(), table.evictions()), (0, 0));
    }
}
