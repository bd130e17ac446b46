//! Counters that threads can raise without contention, because each thread has a copy of its own.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// One thread's counters. The alignment keeps them off the cache lines of other threads.
#[repr(align(128))]
struct Shard<const N: usize>([AtomicU64; N]);

/// `N` counters. Raising one is cheap, and reading them visits every thread's copy.
pub struct ThreadCounters<const N: usize>(Box<[Shard<N>]>);

impl<const N: usize> ThreadCounters<N> {
    /// If more than `threads` threads count, some share a copy, and the totals are still exact.
    pub fn new(threads: usize) -> Self {
        Self((0..threads.max(1)).map(|_| Shard(std::array::from_fn(|_| AtomicU64::new(0)))).collect())
    }

    pub fn add(&self, counter: usize, amount: u64) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed));
        self.0[NUMBER.with(|number| *number) % self.0.len()].0[counter].fetch_add(amount, Relaxed);
    }

    pub fn totals(&self) -> [u64; N] {
        std::array::from_fn(|counter| self.0.iter().map(|shard| shard.0[counter].load(Relaxed)).sum())
    }
}
