//! The parts of flood mode that look at one address: its rate, its static files, and its share of an API.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::quality::FixedState;

use super::{FloodDetector, FloodRequest, FloodSettings};
use crate::state::{CounterKey, Rate, State};

/// The interval in which an address's share is counted.
pub const SHARE_INTERVAL: Duration = Duration::from_secs(10);
/// The requests that an address may always make in that interval, and those that it may make while there is room.
const MIN_SHARE: u32 = 10;
const MAX_SHARE: u64 = 100;
/// The requests that all addresses together may make in that interval on the paths that challenges skip.
const MAX_SKIPPED: u32 = 500;

const SUB_SECOND: Duration = Duration::from_millis(100);
/// The longest that an address stays in flood mode on its own after it has slowed down. It is long enough for a browser
/// to load its next page, and so to earn a pass.
const MAX_ADDRESS_DURATION: Duration = Duration::from_secs(60);
/// The time in which a page is taken to load its static files.
const PAGE_INTERVAL: Duration = Duration::from_secs(2);

// The counters' ids. The limiters' ids are hashes, so small numbers are free.
const SUB_SECOND_ID: u64 = 3;
const FLOODING_ID: u64 = 4;
const SHARE_ID: u64 = 5;
const SKIPPED_ID: u64 = 6;

const THREAD_SLOTS: usize = 4096;

/// How flood mode treats a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FloodStatus {
    #[default]
    Off,
    On,
    /// The request cannot be challenged, and its address has used up its share.
    OverShare,
}

impl FloodStatus {
    /// The status of a request in flood mode. It counts the request in its address's share, if it has one.
    pub fn in_flood(state: &State, settings: &FloodSettings, request: &FloodRequest) -> Self {
        if !request.is_api_path && !request.skips_challenges {
            return Self::On;
        }
        let (client, now) = (request.client, request.time);
        let own = state.count(client.counter(SHARE_ID), Rate { interval: SHARE_INTERVAL, requests: MIN_SHARE }, now);
        // Such requests are left out of the total, so that one greedy address cannot shrink the others' shares.
        if own > MAX_SHARE {
            return Self::OverShare;
        }
        // Every site has such paths, and a flood could otherwise aim at them with a share for each of its addresses.
        if !request.is_api_path {
            let (key, rate) = (
                CounterKey::shared(client.domain, SKIPPED_ID),
                Rate { interval: SHARE_INTERVAL, requests: MAX_SKIPPED },
            );
            return if state.count(key, rate, now) > MAX_SKIPPED.into() { Self::OverShare } else { Self::On };
        }
        let room = Rate { interval: SHARE_INTERVAL, requests: settings.lower_threshold() as u32 };
        let total = state.count(CounterKey::shared(client.domain, SHARE_ID), room, now);
        if own > MIN_SHARE.into() && total > room.requests.into() { Self::OverShare } else { Self::On }
    }
}

/// Counts an address's request in this thread alone, and gives its count in the current `period`. A collision restarts
/// the count, which errs in the client's favour.
fn count_in_thread(detector: &FloodDetector, request: &FloodRequest, period: Duration) -> u32 {
    thread_local!(static SLOTS: RefCell<Vec<(u64, u32)>> = RefCell::new(vec![(0, 0); THREAD_SLOTS]));
    let period_number = request.time.0 / period.as_micros() as u64;
    let key = FixedState::with_seed(detector.seed).hash_one((request.client.network, period_number));
    SLOTS.with_borrow_mut(|slots| {
        let (owner, count) = &mut slots[key as usize % THREAD_SLOTS];
        *count = if std::mem::replace(owner, key) == key { count.saturating_add(1) } else { 1 };
        *count
    })
}

/// Whether a request for a static file may be left out of the domain's count, so that one visitor's page with hundreds
/// of images cannot start flood mode.
pub(super) fn is_part_of_heavy_page(
    detector: &FloodDetector,
    settings: &FloodSettings,
    request: &FloodRequest,
) -> bool {
    let counted = (settings.lower_threshold() / 100).max(1);
    u64::from(count_in_thread(detector, request, PAGE_INTERVAL)) > counted
}

/// Counts the request against `sub_second_threshold`, and tells whether its address is in flood mode on its own.
pub(super) fn is_flooding(
    detector: &FloodDetector,
    state: &State,
    settings: &FloodSettings,
    request: &FloodRequest,
) -> bool {
    let (client, now, threshold) = (request.client, request.time, settings.sub_second_threshold);
    if !request.is_static && request.has_exact_time {
        // A thread keeps an address's first few requests to itself, so an ordinary visitor never takes a lock.
        let (kept, count) = (threshold / 10, count_in_thread(detector, request, SUB_SECOND));
        if count > kept {
            let (rate, new) =
                (Rate { interval: SUB_SECOND, requests: threshold }, if count == kept + 1 { count } else { 1 });
            if state.count_on_this_node(client.counter(SUB_SECOND_ID), rate, new, now) > threshold.into() {
                let interval = settings.min_duration().min(MAX_ADDRESS_DURATION);
                state.count_on_this_node(client.counter(FLOODING_ID), Rate { interval, requests: 1 }, 1, now);
                detector.addresses_until.store((now + interval).0, Relaxed);
                return true;
            }
        }
    }
    now.0 < detector.addresses_until.load(Relaxed) && state.current_count(client.counter(FLOODING_ID), now) > 0
}
