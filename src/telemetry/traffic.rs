//! Counts a domain's requests by kind and by outcome, for the API's traffic statistics.

use parking_lot::Mutex;
use strum::{EnumCount, IntoStaticStr, VariantArray};

use crate::util::thread_counters::ThreadCounters;

/// One thing that is counted. Its name is its column in the event store, so it must not change.
#[derive(Clone, Copy, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Measure {
    Ajax,
    Api,
    Static,
    CustomAllowed,
    CustomBlocked,
    PolicyAllowed,
    PolicyBlocked,
    DdosBlocked,
    /// A rule logged it, and none allowed or refused it.
    Monitored,
    PassedToOrigin,
    #[strum(serialize = "origin_2xx")]
    Origin2xx,
    #[strum(serialize = "origin_3xx")]
    Origin3xx,
    #[strum(serialize = "origin_4xx")]
    Origin4xx,
    #[strum(serialize = "origin_5xx")]
    Origin5xx,
    OriginTimeouts,
    /// The time until the origin's responses began, added up.
    OriginMicros,
    /// The bytes of response bodies.
    Bytes,
}

/// A number for each [`Measure`].
pub type TrafficCounts = [u64; Measure::COUNT];

/// One domain's counters.
pub struct Traffic {
    counters: ThreadCounters<{ Measure::COUNT }>,
    taken: Mutex<TrafficCounts>,
}

impl Traffic {
    pub fn new(threads: usize) -> Self {
        Self { counters: ThreadCounters::new(threads), taken: Mutex::default() }
    }

    pub fn add(&self, measure: Measure, amount: u64) {
        self.counters.add(measure as usize, amount);
    }

    /// What has been counted since the last call, or `None` if nothing has.
    pub fn take(&self) -> Option<TrafficCounts> {
        let mut taken = self.taken.lock();
        let totals = self.counters.totals();
        let before = std::mem::replace(&mut *taken, totals);
        (totals != before).then(|| std::array::from_fn(|at| totals[at] - before[at]))
    }
}
