//! The background task that writes sampled events, totals and floods to the event store.

use std::time::Duration;

use tracing::warn;

use super::ControlPlane;
use crate::event_store::{Filter, StoredFlood};
use crate::store;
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
        gateway.telemetry.report_left_out(now);
        let (events, limits) = (gateway.telemetry.sampler.take(now), gateway.config().settings.limits.clone());
        let written = self.event_store.write(&events, || gateway.take_counts(), now);
        let written = written.and(self.event_store.write_traffic(&gateway.take_traffic(), now));
        let written = written.and(self.write_floods());
        if let Err(error) = written.and(self.event_store.prune(limits.events_size, limits.events_age, now))
            && FAILURES.allows()
        {
            warn!(%error, "cannot store events for the console");
        }
    }

    fn write_floods(&self) -> store::Result<()> {
        let periods = self.gateway.take_flood_periods().into_iter();
        self.event_store
            .write_floods(periods.map(|period| (period.domain_id, period.start, period.end, period.cause.into())))
    }

    /// The floods that this node has seen, up to this moment. One that is still going on has no end.
    pub fn floods(&self, filter: &Filter) -> store::Result<Vec<StoredFlood>> {
        // With a full disk, what has been stored can still be read.
        let _ = self.write_floods();
        let (mut floods, current) = (self.event_store.floods(filter)?, self.gateway.current_floods());
        for flood in &mut floods {
            let is_current =
                current.iter().any(|period| (period.domain_id, period.start) == (flood.domain_id, flood.start_time));
            flood.end_time.take_if(|_| is_current);
        }
        Ok(floods)
    }
}
