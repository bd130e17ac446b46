//! Flood mode: noticing that a domain's traffic has surged, and remembering that it has.
//!
//! Requests only count and read a flag, in [`FloodDetector::on_request`]. The decisions are made apart from them, in
//! [`FloodDetector::update`]. The rules in `config/flood_rules.yaml` then act on the request's tags.

mod addresses;
mod detector;
mod history;

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Client, State};
use crate::schema::read::{duration_from, integer};
use crate::schema::{self, Reader, section};
use crate::util::time::Timestamp;
pub use addresses::{FloodStatus, SHARE_INTERVAL};
pub use detector::{Flood, FloodCause, FloodDetector, FloodRequest};
pub use history::{EarlierTraffic, Rates};

section! {
    /// A domain's `ddos` setting.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
    pub struct FloodSettings {
        /// Requests to the domain in 10 s.
        pub global_threshold: u32 = threshold().in_api(schema::integer(250, 50_000)).default(5000),
        /// Requests to the domain in 2 s.
        pub burst_threshold: u32 = threshold().in_api(schema::integer(30, 10_000)).default(1000),
        /// Requests from one IP address in 0.1 s, without those for static files.
        pub sub_second_threshold: u32 = threshold().in_api(schema::integer(25, 1000)).default(50),
        /// The least time for which flood mode lasts, in seconds.
        pub duration: u64 = duration_from(Duration::from_secs(1)).map(|time| time.as_secs()).default(600),
    }
}

fn threshold() -> Reader<u32> {
    integer(1..=100_000_000)
}

impl FloodSettings {
    fn min_duration(&self) -> Duration {
        Duration::from_secs(self.duration)
    }

    /// The lower of the domain's two thresholds, as requests in 10 s.
    pub fn lower_threshold(&self) -> u64 {
        u64::from(self.global_threshold).min(u64::from(self.burst_threshold) * 5)
    }
}

/// The key under which a domain's flood is kept among the penalties. That way it is saved, shared with the fleet and
/// lifted as a penalty is, and a 0.1 node passes it on. No real domain's id has the top bit set.
pub fn flood_record(domain: u32) -> Client {
    Client { domain: domain | 1 << 31, network: IpAddr::V4(Ipv4Addr::UNSPECIFIED), enforced: true }
}

impl State {
    fn detectors(&self) -> MutexGuard<'_, HashMap<u32, Arc<FloodDetector>>> {
        self.flood_detectors.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The domain's detector. It is kept here so that its history outlives a reload.
    pub fn flood_detector(&self, domain: u32, make: impl FnOnce() -> FloodDetector) -> Arc<FloodDetector> {
        self.detectors().entry(domain).or_insert_with(|| make().into()).clone()
    }

    pub fn remove_flood_detector(&self, domain: u32) {
        self.detectors().remove(&domain);
    }

    /// When the domain's flood mode is due to end, and its requests in 10 s before the flood.
    fn flood(&self, domain: u32, now: Timestamp) -> Option<(Timestamp, u64)> {
        // This counts as a hit, so that a full table does not evict the record.
        self.penalty(flood_record(domain), now)?;
        self.penalty_record(flood_record(domain), now).map(|record| (record.until, record.rule_id))
    }

    fn prolong_flood(&self, domain: u32, duration: Duration, baseline: u64, now: Timestamp) -> Timestamp {
        self.penalise(flood_record(domain), duration, baseline, now)
    }
}
