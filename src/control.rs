//! What is being served: the file's configuration together with the API's
//! changes. Every change goes through one lock, is stored, and then published.

mod downloads;
mod events;
mod live_config;
mod overlay;
mod penalties;
mod reload;
mod rule_sync;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::config::Config;
use crate::document::Problems;
use crate::event_store::EventStore;
use crate::fleet::LedgerClient;
use crate::proxy::Gateway;
use crate::signing::Signer;
use crate::store::Store;
use crate::time::Timestamp;
pub use downloads::Downloader;
pub use live_config::{ChangeError, LiveConfig, MAX_RULES};
pub use overlay::plans;
use overlay::unusable;
pub use reload::Watcher;
pub use rule_sync::MAX_ATTEMPTS;

pub struct ControlPlane {
    pub gateway: Arc<Gateway>,
    pub event_store: EventStore,
    live_config: Mutex<LiveConfig>,
}

impl ControlPlane {
    /// It serves nothing until `begin`. `None` if the store cannot be read.
    pub fn open(
        config: Arc<Config>,
        store: Store,
        own_key: String,
        event_store: EventStore,
        gateway: Arc<Gateway>,
        problems: &mut Problems,
    ) -> Option<Arc<Self>> {
        let ledger = config.settings.fleet.clone().map(LedgerClient::new);
        let mut live_config = LiveConfig {
            config,
            store,
            ledger,
            own_key,
            signer: Signer::ephemeral(),
            records: HashMap::new(),
            gateway: gateway.clone(),
        };
        live_config.signer = live_config.signer_of_store().map_err(|error| problems.add(unusable(&error))).ok()?;
        let penalties =
            live_config.store.penalties(Timestamp::now()).map_err(|error| problems.add(unusable(&error))).ok()?;
        gateway.state.restore(penalties, Timestamp::now());
        Some(Arc::new(Self { gateway, event_store, live_config: Mutex::new(live_config) }))
    }

    /// Puts the file and the store in force. False if any of the problems that it adds is an error.
    pub fn begin(&self, problems: &mut Problems) -> bool {
        let mut live_config = self.lock();
        let config = live_config.config.clone();
        live_config.adopt(config, problems).is_some()
    }

    /// It may wait for the disk, so this is not for a thread that serves traffic.
    pub fn lock(&self) -> MutexGuard<'_, LiveConfig> {
        self.live_config.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
