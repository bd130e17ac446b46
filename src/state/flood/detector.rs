//! Decides when a domain's flood mode starts and ends.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use serde::Serialize;
use strum::IntoStaticStr;

use super::addresses::{self, FloodStatus};
use super::history::{EarlierTraffic, History, Rates};
use super::{FloodRecord, FloodSettings};
use crate::state::{Client, State};
use crate::util::thread_counters::ThreadCounters;
use crate::util::time::Timestamp;

/// The detector's counters: requests that count in full, and those for the later static files of a page.
const COUNTED: usize = 0;
const PAGE_FILES: usize = 1;
/// How many of the latter may be left out at once, and in each second. Beyond that they are a flood too.
const MAX_PAGE_FILES: u64 = 2000;
const PAGE_FILES_PER_SECOND: u64 = 1000;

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
    /// Whether it is for a static file, or for an image or the like by its headers.
    pub is_static: bool,
    pub is_api_path: bool,
    pub skips_challenges: bool,
}

/// One domain's request counts, and whether its flood mode is on.
pub struct FloodDetector {
    domain: u32,
    /// Keeps this detector's entries apart from others' in each thread's table of addresses.
    pub(super) seed: u64,
    requests: ThreadCounters<2>,
    is_on: AtomicBool,
    /// The last time at which some address may still be in flood mode on its own. After it, none is looked up.
    pub(super) addresses_until: AtomicU64,
    progress: Mutex<Progress>,
}

struct Progress {
    history: History,
    /// The counters' values at the last update, and its time.
    recorded: [u64; 2],
    updated: Timestamp,
    /// How many more of a page's files may be left out.
    allowance: u64,
    flood: Option<Flood>,
}

impl Progress {
    /// Gives how many requests there have been since the last call, without those that are left out.
    fn new_requests(&mut self, totals: [u64; 2], now: Timestamp) -> u64 {
        let [counted, page_files] = [COUNTED, PAGE_FILES].map(|counter| totals[counter] - self.recorded[counter]);
        let refill = now.since(self.updated).as_millis() as u64 * PAGE_FILES_PER_SECOND / 1000;
        let allowance = (self.allowance + refill).min(MAX_PAGE_FILES);
        (self.recorded, self.updated, self.allowance) = (totals, now, allowance.saturating_sub(page_files));
        counted + page_files.saturating_sub(allowance)
    }
}

impl FloodDetector {
    pub fn new(domain: u32, threads: usize, earlier: EarlierTraffic) -> Self {
        Self {
            domain,
            seed: rand::random(),
            requests: ThreadCounters::new(threads),
            is_on: false.into(),
            addresses_until: 0.into(),
            progress: Mutex::new(Progress {
                history: History::new(earlier),
                recorded: [0; 2],
                updated: Timestamp::default(),
                allowance: MAX_PAGE_FILES,
                flood: None,
            }),
        }
    }

    /// Counts a request, and says how to treat it. Outside a flood, an ordinary request writes to no shared memory.
    pub fn on_request(&self, state: &State, settings: &FloodSettings, request: &FloodRequest) -> FloodStatus {
        let is_page_file = request.is_static && addresses::is_part_of_heavy_page(self, settings, request);
        self.requests.add(if is_page_file { PAGE_FILES } else { COUNTED }, 1);
        if self.is_on.load(Relaxed) || addresses::is_flooding(self, state, settings, request) {
            FloodStatus::in_flood(state, settings, request)
        } else {
            FloodStatus::Off
        }
    }

    fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock()
    }

    /// Discards the recent counts, for when they have covered only part of the fleet.
    pub fn forget_history(&self) {
        self.progress().history.forget();
    }

    /// Takes in the requests since the last call, and starts, prolongs or ends the mode.
    pub fn update(&self, state: &State, settings: &FloodSettings, now: Timestamp) -> (Rates, Option<Flood>) {
        let progress = &mut *self.progress();
        let requests = progress.new_requests(self.requests.totals(), now);
        progress.history.record(state, self.domain, requests, now);
        let rates = progress.history.rates();
        progress.flood = match (state.flood(self.domain, now), progress.flood) {
            (Some(FloodRecord { until, baseline, .. }), known) => {
                let cause = known.map_or(FloodCause::Joined, |flood| flood.cause);
                Some(self.prolonged(Flood { cause, until, baseline }, state, settings, rates, now))
            }
            // It was ended by hand, so the traffic that started it must not start it again.
            (None, Some(flood)) if now < flood.until => {
                progress.history.forget();
                None
            }
            (None, _) => surge(settings, rates, progress.history.usual())
                .filter(|_| progress.history.has_baseline())
                .map(|(cause, baseline)| {
                    let until = state.prolong_flood(self.domain, settings.min_duration(), baseline, now);
                    Flood { cause, until, baseline }
                }),
        };
        progress.flood.inspect(|_| progress.history.mark_flooded());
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
///
/// The time just before may have been a lull, such as an outage. So a surge must also be twice the `usual` traffic.
fn surge(settings: &FloodSettings, rates: Rates, usual: u64) -> Option<(FloodCause, u64)> {
    let Rates { last_2s, previous_2s, last_10s, previous_10s } = rates;
    let baseline = previous_10s.max(usual);
    if last_2s >= u64::from(settings.burst_threshold).max(5 * previous_2s) && 5 * last_2s >= 2 * usual {
        Some((FloodCause::BurstThreshold, baseline.max(5 * previous_2s)))
    } else if last_10s >= u64::from(settings.global_threshold).max(2 * baseline) {
        Some((FloodCause::GlobalThreshold, baseline))
    } else {
        None
    }
}
