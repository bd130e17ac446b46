//! Decides whether a domain is in flood mode, and what that means for one request.

use std::sync::Arc;

use crate::state::{Flood, FloodCause, FloodDetector, FloodRequest, FloodSettings, FloodStatus, Rates, State};
use crate::util::time::Timestamp;

/// What can turn one domain's flood mode on: its thresholds, and the operator's switch.
pub struct FloodMode {
    detection: Option<(FloodSettings, Arc<FloodDetector>)>,
    is_forced: bool,
}

impl FloodMode {
    /// `new_detector` is called only if the domain's traffic has not been counted until now.
    pub fn new(
        state: &State,
        domain: u32,
        settings: Option<FloodSettings>,
        is_forced: bool,
        new_detector: impl FnOnce(FloodSettings) -> FloodDetector,
    ) -> Self {
        if settings.is_none() {
            state.remove_flood_detector(domain);
        }
        let detection = settings.map(|settings| (settings, state.flood_detector(domain, || new_detector(settings))));
        Self { detection, is_forced }
    }

    /// Counts a request, and tells how flood mode treats it.
    pub fn classify(&self, state: &State, request: impl FnOnce() -> FloodRequest) -> FloodStatus {
        if self.detection.is_none() && !self.is_forced {
            return FloodStatus::Off;
        }
        let request = request();
        let detected =
            self.detection.as_ref().map(|(settings, detector)| detector.on_request(state, settings, &request));
        match detected.unwrap_or_default() {
            FloodStatus::Off if self.is_forced => {
                let settings = self.detection.as_ref().map(|(settings, _)| *settings).unwrap_or_default();
                FloodStatus::in_flood(state, &settings, &request)
            }
            status => status,
        }
    }

    /// Compares the traffic with the thresholds, if there are any. Gives the traffic and the flood that is going on.
    pub fn update(&self, state: &State, now: Timestamp) -> Option<(Rates, Option<Flood>)> {
        self.detection.as_ref().map(|(settings, detector)| detector.update(state, settings, now))
    }

    /// Why flood mode is on, if it is.
    pub fn cause(&self, detected: Option<Flood>) -> Option<FloodCause> {
        self.is_forced.then_some(FloodCause::Manual).or(detected.map(|flood| flood.cause))
    }

    pub fn forget_history(&self) {
        self.detection.iter().for_each(|(_, detector)| detector.forget_history());
    }
}
