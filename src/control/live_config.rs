//! The configuration in force, and the changes that the API can make to it.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;

use super::overlay::{Record, compile, records, unusable};
use crate::config::{Config, DomainConfig};
use crate::document::{Problem, Problems};
use crate::engine::Status;
use crate::fleet::{FleetError, LedgerClient};
use crate::proxy::Gateway;
use crate::rule::Rule;
use crate::signing::Signer;
use crate::store::{self, Edit, Store, StoredRule};
use crate::time::Timestamp;

/// The most rules that the API keeps for one domain.
pub const MAX_RULES: usize = 10_000;

/// The configuration and the API's changes to it, under the lock.
pub struct LiveConfig {
    pub config: Arc<Config>,
    pub(super) store: Store,
    /// `None` outside a fleet.
    pub(super) ledger: Option<LedgerClient>,
    /// The signing key in the data directory.
    pub(super) own_key: String,
    pub(super) signer: Signer,
    pub(super) records: HashMap<u32, Record>,
    pub gateway: Arc<Gateway>,
}

#[derive(Debug)]
pub enum ChangeError {
    Invalid(Problems),
    Full,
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
    /// Serves `config` from now on, unless the stored rules do not fit it.
    pub(super) fn adopt(&mut self, config: Arc<Config>, problems: &mut Problems) -> Option<()> {
        let records = records(&config, &self.store, problems, |stored, problems| compile(stored, &config, problems))
            .map_err(|error| problems.add(unusable(&error)))
            .ok()?;
        if problems.errors() > 0 {
            return None;
        }
        let saved = self.store.domains().unwrap_or_default();
        for record in records.values().filter(|record| !saved.contains(&record.stored)) {
            // The fleet is told at the next whole reading.
            self.ledger.iter_mut().for_each(|ledger| ledger.position = None);
            // A full disk is no reason to keep an old configuration in force.
            if let Err(error) = self.store.put_domain(&record.stored) {
                problems.add(Problem::warning(format!("cannot write to the store: {error}")));
            }
        }
        (self.config, self.records) = (config, records);
        self.gateway.status.set_broken_rules(0);
        self.publish(None);
        Some(())
    }

    /// The fleet's key signs. What this node signed before it joined stays good here.
    pub(super) fn signer_of_store(&self) -> store::Result<Signer> {
        let fleet_key = self.store.fleet_key()?.filter(|_| self.ledger.is_some());
        let keys: Vec<_> = fleet_key.iter().chain([&self.own_key]).map(String::as_str).collect();
        Ok(Signer::new(&keys).unwrap_or_else(Signer::ephemeral))
    }

    /// Puts one domain in force as it now is, or all of them.
    pub(super) fn publish(&self, only: Option<u32>) {
        let changed = self.config.domains.iter().filter(|domain| only.is_none_or(|id| id == domain.id));
        let plans = changed.map(|domain| self.records[&domain.id].plan(domain));
        self.gateway.publish(&self.config, plans.collect(), &self.signer);
    }

    pub fn status(&self, domain: &DomainConfig) -> Status {
        self.records[&domain.id].status(domain)
    }

    pub fn first_seen(&self, domain: &DomainConfig) -> Timestamp {
        self.records[&domain.id].stored.first_seen
    }

    pub fn rules<'a>(&'a self, domain: &'a DomainConfig) -> impl Iterator<Item = &'a Arc<Rule>> {
        self.records[&domain.id].rules(domain)
    }

    /// A rule of the API as it was given. `None` for a rule of the file.
    pub fn stored_body(&self, domain: u32, id: u64) -> Option<&Value> {
        self.records.get(&domain)?.rules.get(&id).map(|(_, body)| body)
    }

    fn change(&mut self, domain: u32, change: impl FnOnce(&mut Record)) {
        self.records.get_mut(&domain).map(change);
        self.publish(Some(domain));
    }

    pub fn set_status(&mut self, domain: &DomainConfig, status: Status) -> Result<(), ChangeError> {
        let status_change =
            (status != domain.status).then(|| (domain.status.name().to_owned(), status.name().to_owned()));
        self.commit(vec![Edit::Status { domain: domain.id, change: status_change.clone() }])?;
        self.change(domain.id, |record| record.stored.status_change = status_change);
        Ok(())
    }

    /// Replaces the rule with this id, or makes a new one.
    pub fn put_rule(&mut self, domain: &DomainConfig, id: Option<u64>, body: Value) -> Result<Arc<Rule>, ChangeError> {
        if id.is_none() && self.records[&domain.id].rules.len() >= MAX_RULES {
            return Err(ChangeError::Full);
        }
        let mut id = id.map_or_else(|| self.store.last_rule_id().map(|last| last + 1), Ok)?;
        while domain.rules.iter().any(|rule| rule.id == id) {
            id += 1;
        }
        let (stored, mut problems) = (StoredRule { id, domain: domain.id, body }, Problems::default());
        let (rule, body) = compile(&stored, &self.config, &mut problems)
            .filter(|_| problems.errors() == 0)
            .ok_or(ChangeError::Invalid(problems))?;
        self.commit(vec![Edit::Rule { id, domain: domain.id, body: Some(stored.body) }])?;
        self.change(domain.id, |record| drop(record.rules.insert(id, (rule.clone(), body))));
        Ok(rule)
    }

    pub fn delete_rules(&mut self, domain: u32, ids: &[u64]) -> Result<(), ChangeError> {
        self.commit(ids.iter().map(|&id| Edit::Rule { id, domain, body: None }).collect())?;
        self.change(domain, |record| ids.iter().for_each(|id| drop(record.rules.remove(id))));
        Ok(())
    }
}
