//! Saves what is in force before it is stored: penalties, lasting tags and the domains' records. After a failed write
//! it keeps no backlog, which could grow without limit, but tries to store all of them anew until that works.

use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::{ControlPlane, LiveConfig};
use crate::storage::store;
use crate::telemetry::LogThrottle;
use crate::telemetry::node_status::Fault;
use crate::util::time::Timestamp;

const SAVE_INTERVAL: Duration = Duration::from_millis(200);
const SAVES_PER_PRUNE: u64 = 150;
/// After a failure the writer rests this many times as long as the attempt took, because it holds the API's lock.
const REST_FACTOR: u32 = 10;

impl ControlPlane {
    /// Saves new penalties and lasting tags for ever, off the request path.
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
        let live_config = self.lock();
        let state = &self.gateway.state;
        live_config.store.prune_penalties(Timestamp::now(), state.max_penalties())?;
        live_config.store.prune_lasting_tags(Timestamp::now(), state.max_lasting_tags())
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

    fn save_changes(&self) -> store::Result<()> {
        let penalties = self.gateway.state.take_unsaved();
        if !penalties.is_empty() {
            self.store.put_penalties(&penalties)?;
        }
        let tags = self.gateway.state.take_unsaved_tags();
        if tags.is_empty() { Ok(()) } else { self.store.put_lasting_tags(&tags) }
    }

    fn save_all(&mut self) -> store::Result<()> {
        let state = self.gateway.state.clone();
        // The tables hold all that the queues do.
        state.take_unsaved();
        state.take_unsaved_tags();
        // The ids come first, since everything else is stored under them.
        self.store.put_domain_registry(&self.domain_registry)?;
        self.store.put_domains(&self.overlays.values().map(|overlay| &overlay.stored).collect::<Vec<_>>())?;
        self.save_cancellations()?;
        self.store.put_penalties(&state.penalties_and_lifts(Timestamp::now()))?;
        self.store.replace_lasting_tags(&state.find_lasting_tags(Timestamp::now(), |_| true))?;
        // This forces a full read of the ledger, which also sends the fleet what has just been stored.
        self.ledger.iter_mut().for_each(|ledger| ledger.position = None);
        Ok(())
    }

    pub(super) fn save_cancellations(&mut self) -> store::Result<()> {
        if !self.unsaved_cancellations.is_empty() {
            self.store.write(&self.unsaved_cancellations)?;
            self.unsaved_cancellations.clear();
        }
        Ok(())
    }
}
