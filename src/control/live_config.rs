//! The configuration in force, and the changes that the API can make to it.

use std::cell::LazyCell;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use serde_json::Value;

use super::overlay::{DomainOverlay, compile_exemption, compile_rule, load_overlays, store_problem};
use crate::config::{Config, DomainConfig, DomainPlan};
use crate::document::Problems;
use crate::engine::Status;
use crate::proxy::Gateway;
use crate::rule::lint::Lint;
use crate::rule::{Exemption, Rule};
use crate::storage::event_store::EventStore;
use crate::storage::fleet::{FleetError, LedgerClient};
use crate::storage::record::{Record, StatusChange};
use crate::storage::store::{self, DomainRegistry, Edit, Key, Store};
use crate::util::signing::Signer;
use crate::util::time::Timestamp;

/// The most rules that the API keeps for one domain.
pub const MAX_RULES: usize = 10_000;
/// The most exemptions that the console keeps for one domain.
pub const MAX_EXEMPTIONS: usize = 1_000;

/// The configuration file together with the API's changes to it. It is only used under
/// [`ControlPlane::lock`](super::ControlPlane::lock).
pub struct LiveConfig {
    pub config: Arc<Config>,
    pub(super) store: Store,
    /// This is `None` outside a fleet.
    pub(super) ledger: Option<LedgerClient>,
    /// This node's own signing key, from its data directory.
    pub(super) own_key: String,
    pub(super) signer: Signer,
    pub(super) overlays: HashMap<u32, DomainOverlay>,
    pub(super) domain_registry: DomainRegistry,
    /// Whether the fleet was last found to have other ids for this node's domains.
    pub(super) has_stale_ids: bool,
    /// The removals of API changes that an edit of the file has cancelled, until the store has them.
    pub(super) unsaved_cancellations: Vec<Edit>,
    pub(super) is_reload_due: Arc<AtomicBool>,
    pub gateway: Arc<Gateway>,
    pub(super) event_store: Arc<EventStore>,
}

/// Why a change through the API failed.
#[derive(Debug)]
pub enum ChangeError {
    Invalid(Problems),
    /// The domain already has [`MAX_RULES`] rules.
    Full,
    /// The domain already has [`MAX_EXEMPTIONS`] exemptions.
    TooManyExemptions,
    /// There are already [`MAX_PAGE_SETS`](super::MAX_PAGE_SETS) custom page sets.
    TooManyPageSets,
    Store(store::Error),
    Fleet(FleetError),
}

impl From<FleetError> for ChangeError {
    fn from(error: FleetError) -> Self {
        Self::Fleet(error)
    }
}

impl From<store::Error> for ChangeError {
    fn from(error: store::Error) -> Self {
        Self::Store(error)
    }
}

impl LiveConfig {
    /// Serves `config` from now on, unless the stored rules do not fit it. If it gives `None` and adds no error,
    /// another node has just given out the same ids, and the file must be loaded again.
    pub(super) fn apply(&mut self, config: Arc<Config>, problems: &mut Problems) -> Option<()> {
        let mut overlays = load_overlays(&config, &self.store, problems, |_, id, body, problems| {
            compile_rule(id, body, &config, problems)
        })
        .map_err(|error| problems.add(store_problem(&error)))
        .ok()?;
        if problems.errors() > 0 {
            return None;
        }
        let saved = self.store.domains().map_err(|error| problems.add(store_problem(&error))).ok()?;
        let wrong_ids = self.wrongly_guessed_ids(&config);
        // A node that is starting has nothing else to serve. Its first sync with the fleet brings about the reload.
        if !self.adopt_domains(&config.domain_registry) && !self.overlays.is_empty() {
            return None;
        }
        self.unsaved_cancellations = (config.domains.iter())
            .filter_map(|domain| Some(overlays.get_mut(&domain.id)?.take_cancelled_changes(domain)))
            .flatten()
            .collect();
        let unsaved: Vec<_> =
            overlays.values().map(|overlay| &overlay.stored).filter(|own| !saved.contains(own)).collect();
        if !unsaved.is_empty() || !self.unsaved_cancellations.is_empty() {
            // This forces a full read of the ledger, which also sends the fleet this change.
            self.ledger.iter_mut().for_each(|ledger| ledger.position = None);
            // A full disk is no reason to keep an old configuration in force.
            if let Err(error) = self.store.put_domains(&unsaved).and_then(|()| self.save_cancellations()) {
                self.note_unsaved(&error);
            }
        }
        if let (Some(ledger), Some(reloaded)) = (&self.ledger, &config.settings.fleet) {
            ledger.fleet.take_credentials_from(reloaded);
        }
        (self.config, self.overlays) = (config, overlays);
        self.gateway.status.set_broken_rules(0);
        self.lint_api_rules(problems);
        self.publish(|_| true);
        self.forget_clients(&wrong_ids);
        let missing = self.config.remote_lists.iter().filter(|remote| self.config.lacks(remote));
        self.gateway.status.set_missing_lists(&missing.map(|remote| remote.name.as_str()).collect::<Vec<_>>());
        Some(())
    }

    /// Adds the warnings about how the API's rules fit the others. The file's rules got theirs when it was loaded.
    fn lint_api_rules(&self, problems: &mut Problems) {
        for domain in self.config.domains.iter().filter(|domain| !self.overlays[&domain.id].rules.is_empty()) {
            let rules = self.rules_to_run(domain);
            let lint = Lint::new(&rules, self.config.scope());
            let api_rules = self.overlays[&domain.id].rules.values();
            api_rules.flat_map(|(rule, _)| lint.warnings(rule)).for_each(|warning| problems.add(warning));
        }
    }

    /// In a fleet, the fleet's key signs. This node's own key still verifies what it signed before it joined.
    pub(super) fn load_signer(&self) -> store::Result<Signer> {
        let fleet_key = self.store.fleet_key()?.filter(|_| self.ledger.is_some());
        let keys: Vec<_> = fleet_key.iter().chain([&self.own_key]).map(String::as_str).collect();
        Ok(Signer::new(&keys).unwrap_or_else(Signer::ephemeral))
    }

    /// Gives the proxy the current rules of the domains whose id `has_changed` accepts.
    pub(super) fn publish(&self, has_changed: impl Fn(u32) -> bool) {
        let changed = self.config.domains.iter().filter(|domain| has_changed(domain.id));
        let usual_rates = LazyCell::new(|| self.event_store.usual_rates(Timestamp::now()).unwrap_or_default());
        let usual_rate = |id| usual_rates.get(&id).copied().unwrap_or_default();
        self.gateway.publish(&self.config, changed.map(|domain| self.plan(domain)).collect(), &self.signer, usual_rate);
    }

    /// The domain as it is served.
    pub fn plan<'a>(&self, domain: &'a DomainConfig) -> DomainPlan<'a> {
        self.overlays[&domain.id].plan(&self.config, domain)
    }

    pub fn status(&self, domain: &DomainConfig) -> Status {
        self.overlays[&domain.id].status
    }

    pub fn first_seen(&self, domain: &DomainConfig) -> Timestamp {
        self.overlays[&domain.id].stored.first_seen
    }

    /// The file's rules, the policies and the API's rules.
    pub fn rules(&self, domain: &DomainConfig) -> Vec<Arc<Rule>> {
        self.overlays[&domain.id].rules(&self.config, domain)
    }

    /// The same, with the rules that celwall adds for them.
    pub fn rules_to_run(&self, domain: &DomainConfig) -> Vec<Arc<Rule>> {
        self.plan(domain).rules_to_run(&self.config)
    }

    /// The JSON of a rule that was made through the API. It gives `None` for a rule from the file.
    pub fn stored_body(&self, domain: u32, id: u64) -> Option<&Value> {
        self.overlays.get(&domain)?.rules.get(&id).map(|(_, body)| body)
    }

    /// The exemptions that were made in the console, by id.
    pub fn stored_exemptions(&self, domain: &DomainConfig) -> &BTreeMap<u64, Arc<Exemption>> {
        &self.overlays[&domain.id].exemptions
    }

    pub(super) fn update_domain(&mut self, domain: u32, change: impl FnOnce(&mut DomainOverlay)) {
        self.overlays.get_mut(&domain).map(change);
        self.publish(|id| id == domain);
    }

    pub fn set_status(&mut self, domain: &DomainConfig, status: Status) -> Result<(), ChangeError> {
        let key = Key::status(domain.id);
        let change = StatusChange { status, file_status: domain.status };
        let edit = match status == domain.status {
            true => Edit::Delete(key),
            false => Edit::Put(key, Record::Status { domain: domain.id, change }),
        };
        self.commit(vec![edit])?;
        self.update_domain(domain.id, |overlay| overlay.status = status);
        Ok(())
    }

    /// Replaces the rule with this id, or makes a new one.
    pub fn put_rule(&mut self, domain: &DomainConfig, id: Option<u64>, body: Value) -> Result<Arc<Rule>, ChangeError> {
        if id.is_none() && self.overlays[&domain.id].rules.len() >= MAX_RULES {
            return Err(ChangeError::Full);
        }
        let mut id = id.map_or_else(|| self.store.next_id(), Ok)?;
        while domain.rules.iter().any(|rule| rule.id == id) {
            id += 1;
        }
        let mut problems = Problems::default();
        let (rule, body) = compile_rule(id, body, &self.config, &mut problems)
            .filter(|_| problems.errors() == 0)
            .ok_or(ChangeError::Invalid(problems))?;
        self.commit(vec![Edit::Put(Key::Id(id), Record::Rule { domain: domain.id, body: body.clone() })])?;
        self.update_domain(domain.id, |overlay| overlay.put_rule((rule.clone(), body)));
        Ok(rule)
    }

    /// Stores an exemption and gives its id. If the same one is already stored, it gives that one's id.
    pub fn add_exemption(&mut self, domain: &DomainConfig, body: &Value) -> Result<u64, ChangeError> {
        let stored = self.stored_exemptions(domain);
        if let Some((id, _)) = stored.iter().find(|(_, known)| known.written == *body) {
            return Ok(*id);
        }
        if stored.len() >= MAX_EXEMPTIONS {
            return Err(ChangeError::TooManyExemptions);
        }
        let id = self.store.next_id()?;
        let mut problems = Problems::default();
        let exemption = compile_exemption(id, body, &self.config, &mut problems)
            .filter(|_| problems.errors() == 0)
            .ok_or(ChangeError::Invalid(problems))?;
        self.commit(vec![Edit::Put(Key::Id(id), Record::Exemption { domain: domain.id, body: body.clone() })])?;
        self.update_domain(domain.id, |overlay| drop(overlay.exemptions.insert(id, exemption)));
        Ok(id)
    }

    pub fn delete_exemption(&mut self, domain: u32, id: u64) -> Result<(), ChangeError> {
        self.commit(vec![Edit::Delete(Key::Id(id))])?;
        self.update_domain(domain, |overlay| drop(overlay.exemptions.remove(&id)));
        Ok(())
    }

    pub fn delete_rules(&mut self, domain: u32, ids: &[u64]) -> Result<(), ChangeError> {
        self.commit(ids.iter().map(|&id| Edit::Delete(Key::Id(id))).collect())?;
        self.update_domain(domain, |overlay| ids.iter().for_each(|id| drop(overlay.rules.remove(id))));
        Ok(())
    }
}
