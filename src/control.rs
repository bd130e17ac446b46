//! What is being served: the file's configuration together with the API's
//! changes. Every change goes through one lock, is stored, and then published.

mod downloads;
mod events;
mod penalties;
mod reload;
mod sharing;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde_json::Value;

use crate::config::{Config, DomainConfig};
use crate::document::{self, Problem, Problems, Source};
use crate::engine::Status;
use crate::event_store::EventStore;
use crate::fleet::{FleetError, LedgerClient};
use crate::proxy::{DomainPlan, Gateway};
use crate::rule::{Ids, Rule};
use crate::signing::Signer;
use crate::store::{self, Edit, Store, StoredDomain, StoredRule};
use crate::time::Timestamp;
pub use downloads::Downloader;
pub use reload::Watcher;
pub use sharing::MAX_ATTEMPTS;

/// The most rules that the API keeps for one domain.
pub const MAX_RULES: usize = 10_000;

pub struct ControlPlane {
    pub gateway: Arc<Gateway>,
    pub event_store: EventStore,
    live_config: Mutex<LiveConfig>,
}

/// The configuration and the API's changes to it, under the lock.
pub struct LiveConfig {
    pub config: Arc<Config>,
    store: Store,
    /// `None` outside a fleet.
    ledger: Option<LedgerClient>,
    /// The signing key in the data directory.
    own_key: String,
    signer: Signer,
    records: HashMap<u32, Record>,
    pub gateway: Arc<Gateway>,
}

/// What the store adds to one domain.
struct Record {
    stored: StoredDomain,
    rules: BTreeMap<u64, Compiled>,
}

/// A rule of the API, and how it was given.
type Compiled = (Arc<Rule>, Value);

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

fn compile(stored: &StoredRule, config: &Config, problems: &mut Problems) -> Option<Compiled> {
    let source = Source::new(format!("the API's rule {}", stored.id), format!("{:#}", stored.body));
    let node = document::parse_json(&source, problems).ok()?;
    let rule = Rule::read(&node, config.scope(), &mut Ids::new(stored.domain), problems)?;
    Some((Arc::new(Rule { id: stored.id, ..rule }), stored.body.clone()))
}

/// Reads the store for the domains of `config`. A stored rule that no longer
/// compiles is an error, since serving without it would be a silent hole.
fn records(
    config: &Config,
    store: &Store,
    problems: &mut Problems,
    mut compile: impl FnMut(&StoredRule, &mut Problems) -> Option<Compiled>,
) -> store::Result<HashMap<u32, Record>> {
    let mut known: HashMap<_, _> = store.domains()?.into_iter().map(|domain| (domain.id, domain)).collect();
    let mut records = HashMap::new();
    for domain in &config.domains {
        let mut stored = known.remove(&domain.id).unwrap_or(StoredDomain {
            id: domain.id,
            first_seen: Timestamp::now(),
            status_change: None,
        });
        // The later word wins: editing the status in the file ends the API's change.
        let in_file = domain.status.name();
        if let Some(change) = stored.status_change.as_mut().filter(|(from, _)| from != in_file) {
            *change = (in_file.to_owned(), in_file.to_owned());
        }
        records.insert(domain.id, Record { stored, rules: BTreeMap::new() });
    }
    let mut orphans = BTreeMap::<u32, usize>::new();
    for stored in store.rules()? {
        match records.get_mut(&stored.domain) {
            Some(record) => record.rules.extend(compile(&stored, problems).map(|rule| (stored.id, rule))),
            None => *orphans.entry(stored.domain).or_default() += 1,
        }
    }
    for (domain, count) in orphans {
        problems.add(Problem::warning(format!(
            "no domain has the id {domain}, so its {count} stored rules are kept and not enforced"
        )));
    }
    for (domain, record) in config.domains.iter().filter_map(|domain| Some((domain, records.get(&domain.id)?))) {
        for rule in domain.rules.iter().filter(|rule| record.rules.contains_key(&rule.id)) {
            let problem = Problem::error(format!("a rule made through the API has the id {} too", rule.id));
            problems.add(problem.at(&rule.written.location).in_rule(&rule.name).help("change or remove `id`"));
        }
    }
    Ok(records)
}

impl Record {
    fn status(&self, domain: &DomainConfig) -> Status {
        let changed = self.stored.status_change.as_ref();
        changed
            .and_then(|(_, to)| Status::NAMED.iter().find(|(name, _)| name == to))
            .map_or(domain.status, |(_, status)| *status)
    }

    /// The file's rules, and then the API's.
    fn rules<'a>(&'a self, domain: &'a DomainConfig) -> impl Iterator<Item = &'a Arc<Rule>> {
        domain.rules.iter().chain(self.rules.values().map(|(rule, _)| rule))
    }

    fn plan<'a>(&self, domain: &'a DomainConfig) -> DomainPlan<'a> {
        DomainPlan { domain, status: self.status(domain), rules: self.rules(domain).cloned().collect() }
    }
}

/// How each domain would be served. `None` if any of the problems that it adds is an error.
pub fn plans<'a>(config: &'a Config, store: &Store, problems: &mut Problems) -> Option<Vec<DomainPlan<'a>>> {
    let records = records(config, store, problems, |stored, problems| compile(stored, config, problems))
        .map_err(|error| problems.add(unusable(&error)))
        .ok()?;
    (problems.errors() == 0).then(|| config.domains.iter().map(|domain| records[&domain.id].plan(domain)).collect())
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

fn unusable(error: &store::Error) -> Problem {
    Problem::error(format!("cannot use the store: {error}"))
}

impl LiveConfig {
    /// Serves `config` from now on, unless the stored rules do not fit it.
    fn adopt(&mut self, config: Arc<Config>, problems: &mut Problems) -> Option<()> {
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
    fn signer_of_store(&self) -> store::Result<Signer> {
        let fleet_key = self.store.fleet_key()?.filter(|_| self.ledger.is_some());
        let keys: Vec<_> = fleet_key.iter().chain([&self.own_key]).map(String::as_str).collect();
        Ok(Signer::new(&keys).unwrap_or_else(Signer::ephemeral))
    }

    /// Puts one domain in force as it now is, or all of them.
    fn publish(&self, only: Option<u32>) {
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
