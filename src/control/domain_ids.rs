//! Supplies the history from which the file's domains get their ids, and stores and shares the ids that they got.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use tracing::warn;

use super::overlay::store_problem;
use super::{ChangeError, ControlPlane, LiveConfig, MAX_ATTEMPTS};
use crate::config::{Config, DomainHistory, Settings};
use crate::document::{Problem, Problems};
use crate::storage::event_store::EventStore;
use crate::storage::fleet::{FleetError, LedgerClient};
use crate::storage::store::{self, DomainRegistry, Site, Store};
use crate::util::time::Timestamp;

/// The history for a command that serves nothing. It changes nothing, and does not connect to Redis.
pub fn offline_history(settings: &Settings, problems: &mut Problems) -> DomainHistory {
    stored_history(settings).map(|(history, _)| history).unwrap_or_else(|cause| {
        problems
            .add(Problem::warning(format!("the domains are not compared with those in the data directory: {cause}")));
        DomainHistory::default()
    })
}

/// The history for a server that is about to start.
pub fn history_at_start(settings: &Settings, problems: &mut Problems) -> DomainHistory {
    let (mut history, store) = match stored_history(settings) {
        Ok(stored) => stored,
        Err(cause) => {
            problems.add(Problem::error(cause));
            return DomainHistory::default();
        }
    };
    if let Some(mut ledger) = settings.fleet.clone().and_then(|fleet| LedgerClient::connect(fleet).ok()) {
        add_fleet_history(&mut history, &store, &mut ledger, problems);
    }
    history
}

fn stored_history(settings: &Settings) -> Result<(DomainHistory, Store), String> {
    let data_dir = &settings.data_dir;
    let store = if data_dir.is_dir() { Store::open_unlocked(data_dir)? } else { None };
    let store = store.map_or_else(Store::in_memory, Ok)?;
    let history = store.domain_registry().and_then(|registry| history_in(&store, registry));
    let mut history = history.map_err(|error| store_problem(&error).message)?;
    if history.registry.sites.is_empty() && !history.with_data.is_empty() {
        // The events may have been deleted, and nothing depends on them.
        history.names_in_events = EventStore::read_domain_names(data_dir).unwrap_or_default();
    }
    Ok((history, store))
}

fn history_in(store: &Store, registry: DomainRegistry) -> store::Result<DomainHistory> {
    Ok(DomainHistory {
        registry,
        seen: store.domains()?.iter().map(|domain| domain.id).collect(),
        with_data: store.domains_with_data(Timestamp::now())?,
        names_in_events: BTreeMap::new(),
    })
}

/// If Redis does not answer, the node goes by its own copy, and [`LiveConfig::sync_domains`] checks the result later.
fn add_fleet_history(history: &mut DomainHistory, store: &Store, ledger: &mut LedgerClient, problems: &mut Problems) {
    let Ok(fleet) = ledger.read_domains() else { return };
    let displaced = history.registry.merge(&fleet.registry);
    match stranded_site(store, displaced) {
        Ok(None) => {}
        Ok(Some((id, site))) => problems.add(
            Problem::error(format!(
                "this node has stored data for `{}` under the id {id}, but the fleet gives its domains other ids",
                site.name
            ))
            .help(format!(
                "save its rules with `celwall export --domain {id}`, and join the fleet with an empty data directory"
            )),
        ),
        Err(error) => problems.add(store_problem(&error)),
    }
    // A node that has not caught up cannot know which of the fleet's sites have no data.
    if ledger.position.is_none() {
        history.with_data.extend(fleet.registry.sites.keys());
    }
}

/// A displaced site whose rules this node made outside any fleet. Joining would hand them to another site.
fn stranded_site(store: &Store, displaced: BTreeMap<u32, Site>) -> store::Result<Option<(u32, Site)>> {
    if displaced.is_empty() || store.fleet_key()?.is_some() {
        return Ok(None);
    }
    let changed = store.domains_with_changes()?;
    Ok(displaced.into_iter().find(|(id, _)| changed.contains(id)))
}

impl ControlPlane {
    /// The history for a reload.
    pub(super) fn history(&self, problems: &mut Problems) -> DomainHistory {
        self.save_state();
        let live_config = &mut *self.lock();
        // The rule sync reports a failure, and a reload does not need Redis.
        let _ = live_config.catch_up();
        let history = history_in(&live_config.store, live_config.domain_registry.clone());
        let mut history = history.map_err(|error| problems.add(store_problem(&error))).unwrap_or_default();
        if let Some(ledger) = live_config.ledger.as_mut().filter(|_| self.gateway.status.is_redis_up()) {
            add_fleet_history(&mut history, &live_config.store, ledger, problems);
        }
        history
    }
}

impl LiveConfig {
    /// Merges `registry` with the fleet's, and shares the result. It gives `None`, and shares nothing, if the fleet has
    /// other ids for the domains that `registry` serves.
    fn share_domains(&mut self, registry: &DomainRegistry) -> Result<Option<DomainRegistry>, ChangeError> {
        let Some(ledger) = &mut self.ledger else { return Ok(Some(registry.clone())) };
        for _ in 0..MAX_ATTEMPTS {
            let fleet = ledger.read_domains()?;
            let mut merged = registry.clone();
            let displaced = merged.merge(&fleet.registry);
            if !merged.confirms_served() || stranded_site(&self.store, displaced)?.is_some() {
                return Ok(None);
            }
            let shared = merged.to_shared();
            if shared == fleet.registry || ledger.replace_domains(&fleet, &shared)? {
                return Ok(Some(DomainRegistry { sites: shared.sites, ..merged }));
            }
        }
        Err(FleetError::Conflict.into())
    }

    /// Takes up the ids of a configuration that is about to be served. It gives false if another node has given them
    /// out differently since the configuration was loaded.
    pub(super) fn adopt_domains(&mut self, registry: &DomainRegistry) -> bool {
        let shared = self.gateway.status.is_redis_up().then(|| self.share_domains(registry).ok()).flatten();
        let Some(registry) = shared.unwrap_or_else(|| Some(registry.clone())) else { return false };
        self.keep_domains(registry);
        true
    }

    /// Fails while this node's ids are not the fleet's, so that no rule crosses between two sites that have one id.
    pub(super) fn sync_domains(&mut self) -> Result<(), ChangeError> {
        match self.share_domains(&self.domain_registry.clone())? {
            Some(registry) => self.keep_domains(registry),
            None => {
                if !std::mem::replace(&mut self.has_stale_ids, true) {
                    warn!("the fleet has other ids for this node's domains, so the configuration is being reloaded");
                    self.is_reload_due.store(true, SeqCst);
                }
                self.ledger.iter_mut().for_each(|ledger| ledger.position = None);
                return Err(FleetError::Down("this node's domain ids are not yet the fleet's".into()).into());
            }
        }
        Ok(())
    }

    /// The ids that a new node gave its domains without the fleet, and that `corrected` does not confirm.
    pub(super) fn wrongly_guessed_ids(&self, corrected: &Config) -> Vec<u32> {
        if !self.has_stale_ids || !self.gateway.status.lacks_fleet_rules() {
            return Vec::new();
        }
        let ids: BTreeMap<_, _> = corrected.domains.iter().map(|domain| (&domain.names[0], domain.id)).collect();
        let moved = self.config.domains.iter().filter(|domain| ids.get(&domain.names[0]) != Some(&domain.id));
        moved.map(|domain| domain.id).collect()
    }

    /// Drops what was recorded about clients under these ids, which are other sites'. The fleet has been sent none of it.
    pub(super) fn forget_clients(&mut self, domains: &[u32]) {
        if !domains.is_empty() {
            self.gateway.state.forget_domains(domains);
            self.store.delete_expiring(domains).unwrap_or_else(|error| self.note_unsaved(&error));
        }
    }

    fn keep_domains(&mut self, registry: DomainRegistry) {
        self.has_stale_ids = false;
        if self.store.domain_registry().ok().as_ref() != Some(&registry)
            && let Err(error) = self.store.put_domain_registry(&registry)
        {
            self.note_unsaved(&error);
        }
        self.domain_registry = registry;
    }
}
