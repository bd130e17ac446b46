//! The control plane. It combines the configuration file with the changes made through the API, and publishes the
//! result to the proxy. Every change takes one lock, is stored, and is then published.

mod client_state;
mod domain_ids;
mod downloads;
mod event_writer;
mod live_config;
mod overlay;
mod page_sets;
mod policies;
mod reload;
mod rule_sync;
mod settings;
mod state_writer;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::{Mutex, MutexGuard};

use crate::config::Config;
use crate::document::Problems;
use crate::proxy::Gateway;
use crate::storage::event_store::EventStore;
use crate::storage::fleet::LedgerClient;
use crate::storage::store::{self, Store};
use crate::util::signing::Signer;
use crate::util::time::Timestamp;
pub use domain_ids::{history_at_start, offline_history};
pub use downloads::ListDownloader;
pub use live_config::{ChangeError, LiveConfig, MAX_EXEMPTIONS, MAX_RULES};
pub use overlay::{plans, store_problem};
pub use page_sets::MAX_PAGE_SETS;
pub use reload::ConfigWatcher;
pub use rule_sync::MAX_ATTEMPTS;

/// What the admin port and the background threads share: the live configuration, the gateway and the event store.
pub struct ControlPlane {
    pub gateway: Arc<Gateway>,
    pub event_store: Arc<EventStore>,
    live_config: Mutex<LiveConfig>,
    /// Asks the watcher for a reload, because the domains' ids must be worked out again.
    is_reload_due: Arc<AtomicBool>,
}

impl ControlPlane {
    /// Restores the stored records that expire, but publishes no rules until [`start`](Self::start).
    pub fn open(
        config: Arc<Config>,
        store: Store,
        own_key: String,
        event_store: EventStore,
        gateway: Arc<Gateway>,
    ) -> store::Result<Arc<Self>> {
        let event_store = Arc::new(event_store);
        let for_lookups = gateway.clone();
        event_store.define_functions(move |ip| for_lookups.config().geo.org(ip))?;
        let ledger = config.settings.fleet.clone().map(LedgerClient::new);
        let is_reload_due = Arc::<AtomicBool>::default();
        let mut live_config = LiveConfig {
            domain_registry: config.domain_registry.clone(),
            has_stale_ids: false,
            unsaved_cancellations: Vec::new(),
            is_reload_due: is_reload_due.clone(),
            config,
            store,
            ledger,
            own_key,
            signer: Signer::ephemeral(),
            overlays: HashMap::new(),
            gateway: gateway.clone(),
            event_store: event_store.clone(),
        };
        live_config.signer = live_config.load_signer()?;
        gateway.status.set_lacks_fleet_rules(live_config.ledger.is_some() && live_config.store.fleet_key()?.is_none());
        let now = Timestamp::now();
        live_config.store.expiring(now)?.into_iter().for_each(|record| record.restore(&gateway.state, now));
        Ok(Arc::new(Self { gateway, event_store, live_config: Mutex::new(live_config), is_reload_due }))
    }

    /// Publishes the file's rules and the stored ones. It gives false if it adds an error to `problems`.
    pub fn start(&self, problems: &mut Problems) -> bool {
        self.report_event_store();
        let mut live_config = self.lock();
        let config = live_config.config.clone();
        live_config.apply(config, problems).is_some()
    }

    /// The lock's holder may be waiting for the disk, so a thread that serves traffic must not call this.
    pub fn lock(&self) -> MutexGuard<'_, LiveConfig> {
        self.live_config.lock()
    }
}
