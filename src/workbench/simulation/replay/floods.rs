//! Notes when flood mode would have been on during a replay.

use std::collections::VecDeque;
use std::time::Duration;

use serde::Serialize;

use crate::state::{Flood, FloodCause, FloodSettings, Rates};
use crate::util::time::Timestamp;

/// The report lists this many floods for each domain, and counts them all.
const MAX_FLOODS: usize = 1000;
/// The longest that a flood can have gone on before it starts flood mode.
const RUN_UP: Duration = Duration::from_secs(10);

/// The most requests that a domain had in some span, and when that span ended.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Peak {
    pub requests: u64,
    pub time: Timestamp,
}

/// One time that flood mode would have been on.
#[derive(Serialize)]
pub struct ReplayedFlood {
    pub start: Timestamp,
    pub end: Timestamp,
    pub cause: FloodCause,
    /// The traffic at the start.
    pub requests: Rates,
}

/// What flood mode would have done in one domain.
#[derive(Serialize)]
pub struct FloodReport {
    pub domain: String,
    pub settings: FloodSettings,
    pub starts: u64,
    pub floods: Vec<ReplayedFlood>,
    /// These two leave out each flood and the 10 s before it, so they show the traffic that a threshold must be above.
    pub busiest_2s: Peak,
    pub busiest_10s: Peak,
    /// The peak of each of the last ten seconds. They are dropped if a flood starts.
    #[serde(skip)]
    recent: VecDeque<(Timestamp, Rates)>,
    #[serde(skip)]
    until: Timestamp,
}

impl FloodReport {
    pub fn new(domain: &str, settings: FloodSettings) -> Self {
        let (floods, busiest_2s, busiest_10s, recent, until) = Default::default();
        Self { domain: domain.to_owned(), settings, starts: 0, floods, busiest_2s, busiest_10s, recent, until }
    }

    pub fn observe(&mut self, rates: Rates, flood: Option<Flood>, now: Timestamp) {
        self.settle_peaks(Timestamp(now.0.saturating_sub(RUN_UP.as_micros() as u64)));
        let Some(flood) = flood else {
            match self.recent.back_mut().filter(|(time, _)| time.seconds() >= now.seconds()) {
                Some((_, peak)) => {
                    (peak.last_2s, peak.last_10s) = (peak.last_2s.max(rates.last_2s), peak.last_10s.max(rates.last_10s))
                }
                None => self.recent.push_back((now, rates)),
            }
            return;
        };
        self.recent.clear();
        if now >= self.until {
            self.starts += 1;
            if self.floods.len() < MAX_FLOODS {
                self.floods.push(ReplayedFlood { start: now, end: flood.until, cause: flood.cause, requests: rates });
            }
        }
        self.until = flood.until;
        if let Some(current) = self.floods.get_mut(self.starts as usize - 1) {
            current.end = flood.until;
        }
    }

    /// Accepts the recent peaks from before `limit`.
    pub fn settle_peaks(&mut self, limit: Timestamp) {
        for (time, rates) in self.recent.drain(..self.recent.partition_point(|(time, _)| *time < limit)) {
            for (peak, requests) in [(&mut self.busiest_2s, rates.last_2s), (&mut self.busiest_10s, rates.last_10s)] {
                if requests > peak.requests {
                    *peak = Peak { requests, time };
                }
            }
        }
    }
}
