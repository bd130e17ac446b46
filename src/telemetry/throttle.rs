//! Limits how often a warning is logged.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::util::time::Timestamp;

const INTERVAL_MICROS: u64 = 1_000_000;

/// Lets a log message through about once a second. It is for warnings that every request could cause.
#[derive(Default)]
pub struct LogThrottle(AtomicU64);

impl LogThrottle {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn allows(&self) -> bool {
        let (now, last) = (Timestamp::now(), self.0.load(Relaxed));
        // The clock may have been set back, so the distance counts in either direction.
        now.0.abs_diff(last) >= INTERVAL_MICROS && self.0.compare_exchange(last, now.0, Relaxed, Relaxed).is_ok()
    }
}
