//! The background task that writes sampled events, totals and floods to the event store.

use std::time::{Duration, Instant};

use tracing::warn;

use super::ControlPlane;
use crate::storage::event_store::{Batch, Filter, StoredFlood};
use crate::storage::store;
use crate::telemetry::LogThrottle;
use crate::telemetry::node_status::Fault;
use crate::util::time::Timestamp;

const WRITE_INTERVAL: Duration = Duration::from_millis(500);
/// After a failure to open the file, the writer waits this many times as long as the attempt took.
const REST_FACTOR: u32 = 10;

impl ControlPlane {
    pub fn run_event_writer(&self) {
        let mut next_attempt = Instant::now();
        loop {
            std::thread::sleep(WRITE_INTERVAL);
            let start = Instant::now();
            if start >= next_attempt {
                self.event_store.move_to_file();
                next_attempt = start + start.elapsed() * REST_FACTOR;
            }
            self.write_events();
            self.prune_events();
        }
    }

    pub fn write_events(&self) {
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
        self.report_event_store();
    }

    pub(super) fn report_event_store(&self) {
        static FAILURES: LogThrottle = LogThrottle::new();
        let error = self.event_store.error();
        self.gateway.status.report(Fault::EventsUnsaved, error.as_ref());
        if let Some(error) = error.filter(|_| FAILURES.allows()) {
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
