//! The background task that writes sampled events, totals and floods to the event store.

use std::time::Duration;

use tracing::warn;

use super::ControlPlane;
use crate::storage::event_store::{Batch, Filter, StoredFlood};
use crate::storage::store;
use crate::telemetry::LogThrottle;
use crate::telemetry::node_status::Fault;
use crate::util::time::Timestamp;

const WRITE_INTERVAL: Duration = Duration::from_millis(500);

impl ControlPlane {
    pub fn run_event_writer(&self) {
        loop {
            std::thread::sleep(WRITE_INTERVAL);
            self.write_events();
            self.prune_events();
        }
    }

    pub fn write_events(&self) {
        static FAILURES: LogThrottle = LogThrottle::new();
        let gateway = &self.gateway;
        let now = Timestamp::now();
        gateway.telemetry.report_left_out(now);
        let gather = || Batch {
            sample: gateway.telemetry.sampler.take(now),
            counts: gateway.take_counts(),
            traffic: gateway.take_traffic(),
            floods: (gateway.take_flood_periods().into_iter())
                .map(|period| (period.domain_id, period.start, period.end, period.cause.into()))
                .collect(),
        };
        gateway.telemetry.sampler.count_unstored(self.event_store.write(gather, now));
        gateway.status.report(Fault::EventsUnsaved, self.event_store.write_error());
        if let Some(error) = self.event_store.write_error()
            && FAILURES.allows()
        {
            warn!(%error, "cannot store events for the console; they wait in memory");
        }
    }

    fn prune_events(&self) {
        static FAILURES: LogThrottle = LogThrottle::new();
        let limits = self.gateway.config().settings.limits.clone();
        if let Err(error) = self.event_store.prune(limits.events_size, limits.events_age, Timestamp::now())
            && FAILURES.allows()
        {
            warn!(%error, "cannot delete old events");
        }
    }

    /// The floods that this node has seen, up to this moment. One that is still going on has no end.
    pub fn floods(&self, filter: &Filter) -> store::Result<Vec<StoredFlood>> {
        self.write_events();
        let (mut floods, current) = (self.event_store.floods(filter)?, self.gateway.current_floods());
        for flood in &mut floods {
            let is_current =
                current.iter().any(|period| (period.domain_id, period.start) == (flood.domain_id, flood.start_time));
            flood.end_time.take_if(|_| is_current);
        }
        Ok(floods)
    }
}
