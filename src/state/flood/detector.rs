//! Decides when a domain's flood mode starts and ends.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use serde::Serialize;
use strum::IntoStaticStr;

use super::FloodSettings;
use super::addresses::{self, FloodStatus};
use super::history::{EarlierTraffic, History, Rates};
use crate::state::{Client, State};
use crate::thread_counters::ThreadCounters;
use crate::time::Timestamp;

/// What started flood mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum FloodCause {
    BurstThreshold,
    GlobalThreshold,
    /// The switch in the console.
    Manual,
    /// Another node of the fleet, or this one before it was restarted.
    Joined,
}

/// A domain's flood mode, while it is on.
#[derive(Clone, Copy)]
pub struct Flood {
    pub cause: FloodCause,
    /// When it ends, unless the flood goes on.
    pub until: Timestamp,
    /// The domain's requests in 10 s before the flood.
    baseline: u64,
}

/// What flood mode needs to know of a request.
pub struct FloodRequest {
    pub client: Client,
    pub time: Timestamp,
    /// False for a line of a log that records whole seconds.
    pub has_exact_time: bool,
    pub is_static: bool,
    /// False on API paths, and on those that challenges skip.
    pub can_be_challenged: bool,
}

/// One domain's request counts, and whether its flood mode is on.
pub struct FloodDetector {
    domain: u32,
    /// Keeps this detector's entries apart from others' in each thread's table of addresses.
    pub(super) seed: u64,
    requests: ThreadCounters<1>,
    is_on: AtomicBool,
    /// The last time at which some address may still be in flood mode on its own. After it, none is looked up.
    pub(super) addresses_until: AtomicU64,
    progress: Mutex<Progress>,
}

struct Progress {
    history: History,
    /// How many of the requests are in the history.
    recorded: u64,
    flood: Option<Flood>,
}

impl FloodDetector {
    pub fn new(domain: u32, threads: usize, earlier: EarlierTraffic) -> Self {
        Self {
            domain,
            seed: rand::random(),
            requests: ThreadCounters::new(threads),
            is_on: false.into(),
            addresses_until: 0.into(),
            progress: Mutex::new(Progress { history: History::new(earlier), recorded: 0, flood: None }),
        }
    }

    /// Counts a request, and says how to treat it. Outside a flood, an ordinary request writes to no shared memory.
    pub fn on_request(&self, state: &State, settings: &FloodSettings, request: &FloodRequest) -> FloodStatus {
        if !request.is_static || !addresses::is_part_of_heavy_page(self, settings, request) {
            self.requests.add(0, 1);
        }
        if self.is_on.load(Relaxed) || addresses::is_flooding(self, state, settings, request) {
            FloodStatus::in_flood(state, settings, request)
        } else {
            FloodStatus::Off
        }
    }

    /// Takes in the requests since the last call, and starts, prolongs or ends the mode.
    pub fn update(&self, state: &State, settings: &FloodSettings, now: Timestamp) -> (Rates, Option<Flood>) {
        let progress = &mut *self.progress.lock().unwrap_or_else(PoisonError::into_inner);
        let [total] = self.requests.totals();
        progress.history.record(state, self.domain, total - std::mem::replace(&mut progress.recorded, total), now);
        let rates = progress.history.rates();
        progress.flood = match (state.flood(self.domain, now), progress.flood) {
            (Some((until, baseline)), known) => {
                let cause = known.map_or(FloodCause::Joined, |flood| flood.cause);
                Some(self.prolonged(Flood { cause, until, baseline }, state, settings, rates, now))
            }
            // It was ended by hand, so the traffic that started it must not start it again.
            (None, Some(flood)) if now < flood.until => {
                progress.history.forget();
                None
            }
            (None, _) => surge(settings, rates).filter(|_| progress.history.has_baseline()).map(|(cause, baseline)| {
                let until = state.prolong_flood(self.domain, settings.min_duration(), baseline, now);
                Flood { cause, until, baseline }
            }),
        };
        // A write would take the flag out of every worker's cache.
        if self.is_on.load(Relaxed) != progress.flood.is_some() {
            self.is_on.store(progress.flood.is_some(), Relaxed);
        }
        (rates, progress.flood)
    }

    /// While the flood goes on, the end is kept a little ahead. That covers a pause in the flood, or a restart.
    fn prolonged(&self, flood: Flood, state: &State, settings: &FloodSettings, rates: Rates, now: Timestamp) -> Flood {
        let margin = (settings.min_duration() / 10).clamp(Duration::from_secs(2), Duration::from_secs(60));
        // A site's usual traffic may be over its thresholds, and must not keep the mode on.
        let is_over = |requests: u64, threshold: u32, per_10s: u64| {
            requests >= threshold.into() && requests * per_10s * 2 >= flood.baseline.saturating_mul(3)
        };
        let goes_on = is_over(rates.last_10s, settings.global_threshold, 1)
            || is_over(rates.last_2s, settings.burst_threshold, 5);
        if goes_on && flood.until.since(now) <= margin * 3 / 4 {
            return Flood { until: state.prolong_flood(self.domain, margin, flood.baseline, now), ..flood };
        }
        flood
    }
}

/// The threshold that the traffic has surged past, if any, and the requests in 10 s before it did.
fn surge(settings: &FloodSettings, rates: Rates) -> Option<(FloodCause, u64)> {
    let Rates { last_2s, previous_2s, last_10s, previous_10s } = rates;
    if last_2s >= u64::from(settings.burst_threshold).max(5 * previous_2s) {
        // The last 2 s may have been a lull, such as a short outage.
        Some((FloodCause::BurstThreshold, previous_10s.max(5 * previous_2s)))
    } else if last_10s >= u64::from(settings.global_threshold).max(2 * previous_10s) {
        Some((FloodCause::GlobalThreshold, previous_10s))
    } else {
        None
    }
}
