//! Limits how often a warning is logged.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::time::Timestamp;

/// Lets a log message through about once a second. It is for warnings that every request could cause.
#[derive(Default)]
pub struct LogThrottle(AtomicU64);

impl LogThrottle {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn allows(&self) -> bool {
        let (now, next) = (Timestamp::now(), self.0.load(Relaxed));
        now.0 >= next && self.0.compare_exchange(next, (now + Duration::from_secs(1)).0, Relaxed, Relaxed).is_ok()
    }
}
