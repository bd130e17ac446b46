//! Writes the journal, off the request path.

use std::time::Duration;

use tracing::warn;

use super::Control;
use crate::telemetry::Throttle;
use crate::time::Timestamp;

const WRITE_EVERY: Duration = Duration::from_millis(500);

impl Control {
    pub fn keep_journal(&self) {
        loop {
            std::thread::sleep(WRITE_EVERY);
            self.write_journal();
        }
    }

    pub fn write_journal(&self) {
        static FAILURES: Throttle = Throttle::new();
        let (gateway, now) = (&self.gateway, Timestamp::now());
        let (events, limits) = (gateway.telemetry.sampler.take(now), gateway.config().settings.limits.clone());
        let written = self.journal.write(&events, || gateway.take_counts(), now);
        if let Err(error) = written.and(self.journal.prune(limits.events_size, limits.events_age, now))
            && FAILURES.allows()
        {
            warn!(%error, "cannot keep events for the console");
        }
    }
}
