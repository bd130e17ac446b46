//! The background task that writes sampled events and totals to the event store.

use std::time::Duration;

use tracing::warn;

use super::ControlPlane;
use crate::telemetry::LogThrottle;
use crate::time::Timestamp;

const WRITE_INTERVAL: Duration = Duration::from_millis(500);

impl ControlPlane {
    pub fn run_event_writer(&self) {
        loop {
            std::thread::sleep(WRITE_INTERVAL);
            self.write_events();
        }
    }

    pub fn write_events(&self) {
        static FAILURES: LogThrottle = LogThrottle::new();
        let (gateway, now) = (&self.gateway, Timestamp::now());
        let (events, limits) = (gateway.telemetry.sampler.take(now), gateway.config().settings.limits.clone());
        let written = self.event_store.write(&events, || gateway.take_counts(), now);
        if let Err(error) = written.and(self.event_store.prune(limits.events_size, limits.events_age, now))
            && FAILURES.allows()
        {
            warn!(%error, "cannot keep events for the console");
        }
    }
}
