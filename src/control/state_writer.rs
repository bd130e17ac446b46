//! Saves what is in force before it is stored: the records that expire, and the domains' ids. After a failed write
//! it keeps no backlog, which could grow without limit, but tries to store all of them anew until that works.

use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::{ControlPlane, LiveConfig};
use crate::storage::record::Record;
use crate::storage::store;
use crate::telemetry::LogThrottle;
use crate::telemetry::node_status::Fault;
use crate::util::time::Timestamp;

const SAVE_INTERVAL: Duration = Duration::from_millis(200);
const SAVES_PER_PRUNE: u64 = 150;
/// After a failure the writer rests this many times as long as the attempt took, because it holds the API's lock.
const REST_FACTOR: u32 = 10;

impl ControlPlane {
    /// Saves new expiring records for ever, off the request path.
    pub fn run_state_writer(&self) {
        for round in 0u64.. {
            std::thread::sleep(SAVE_INTERVAL);
            let mut live_config = self.lock();
            let start = Instant::now();
            live_config.save_state();
            drop(live_config);
            if self.gateway.status.has(Fault::StateUnsaved) {
                std::thread::sleep(start.elapsed().min(Duration::from_secs(1)) * REST_FACTOR);
            }
            if round % SAVES_PER_PRUNE == 0
                && let Err(error) = self.prune_state()
            {
                warn!(%error, "cannot delete expired penalties and tags, so the database keeps growing");
            }
        }
    }

    fn prune_state(&self) -> store::Result<()> {
        let state = &self.gateway.state;
        self.lock().store.prune_expiring(Timestamp::now(), state.max_penalties().max(state.max_lasting_tags()))
    }

    pub fn save_state(&self) {
        self.lock().save_state();
    }
}

impl LiveConfig {
    /// It needs the lock, or a penalty that is lifted meanwhile would be written back.
    pub(super) fn save_state(&mut self) {
        let saved = if self.gateway.status.has(Fault::StateUnsaved) { self.save_all() } else { self.save_changes() };
        match saved {
            Err(error) => self.note_unsaved(&error),
            Ok(()) if self.gateway.status.report(Fault::StateUnsaved, None::<&str>) => {
                info!("the database can be written again, and now has every penalty and lasting tag")
            }
            Ok(()) => {}
        }
    }

    /// Has the state writer try again until the store is complete.
    pub(super) fn note_unsaved(&self, error: &store::Error) {
        static FAILURES: LogThrottle = LogThrottle::new();
        let cause = store::describe(error);
        if FAILURES.allows() {
            warn!(error = cause, "{}; they are in effect, and celwall keeps trying", Fault::StateUnsaved.message());
        }
        self.gateway.status.report(Fault::StateUnsaved, Some(cause));
    }

    fn save_changes(&mut self) -> store::Result<()> {
        let records = Record::take_unsaved(&self.gateway.state);
        if records.is_empty() { Ok(()) } else { self.store.put_expiring(&records) }
    }

    fn save_all(&mut self) -> store::Result<()> {
        // The tables hold all that the queues do.
        Record::take_unsaved(&self.gateway.state);
        // The ids come first, since everything else is stored under them.
        self.store.put_domain_registry(&self.domain_registry)?;
        self.store.put_domains(&self.overlays.values().map(|overlay| &overlay.stored).collect::<Vec<_>>())?;
        self.save_cancellations()?;
        self.store.replace_expiring(&Record::all_in(&self.gateway.state, Timestamp::now()))?;
        // This forces a full read of the ledger, which also sends the fleet what has just been stored.
        self.ledger.iter_mut().for_each(|ledger| ledger.position = None);
        Ok(())
    }

    pub(super) fn save_cancellations(&mut self) -> store::Result<()> {
        self.store.write(self.unsaved_cancellations.clone())?;
        self.unsaved_cancellations.clear();
        Ok(())
    }
}
