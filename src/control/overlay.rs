//! Lays what the API has stored over the domains in the configuration file.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde_json::Value;

use super::page_sets::PageSet;
use crate::config::{Config, DomainConfig, DomainPlan, mode_of};
use crate::document::{self, Problem, Problems, Source};
use crate::engine::Status;
use crate::rule::{Exemption, Mode, Rule, RuleDefinition};
use crate::storage::record::{PolicySwitch, Record, SettingChange, StatusChange, page_set_domains};
use crate::storage::store::{self, Edit, Key, Store, StoredDomain, StoredRecord};
use crate::util::time::Timestamp;

/// The `index_group` of the rules that were created last. `config` gives out 0, 1 and hashes.
const RECENT_GROUP: u64 = 2;
/// How many rules that group has before they are moved to the domain's own.
const MAX_RECENT_RULES: usize = 128;

/// What the API has added to one domain, or changed in it.
pub struct DomainOverlay {
    pub stored: StoredDomain,
    pub status: Status,
    /// Whether the file is back at the status that a cancelled change was made from.
    has_reverted_status: bool,
    pub rules: BTreeMap<u64, ApiRule>,
    pub exemptions: BTreeMap<u64, Arc<Exemption>>,
    /// This and `settings` are by the id under which each is stored.
    pub switches: BTreeMap<u64, PolicySwitch>,
    pub settings: BTreeMap<u64, SettingChange>,
    pub page_set: Option<Arc<PageSet>>,
}

impl PolicySwitch {
    /// The more recent change wins, so editing the policy's mode in the file cancels the switch.
    pub fn holds(&self, domain: &DomainConfig) -> bool {
        self.file_mode == mode_of(&self.slug, &domain.rules)
    }
}

/// A rule that was made through the API: compiled, and as the JSON that was sent.
pub type ApiRule = (Arc<Rule>, Value);

pub fn compile_rule(id: u64, body: Value, config: &Config, problems: &mut Problems) -> Option<ApiRule> {
    let source = Source::new(format!("the API's rule {id}"), format!("{body:#}"));
    let node = document::parse_json(&source, problems).ok()?;
    let definition = RuleDefinition::read(&node, config.scope(), problems)?;
    Some((Arc::new(Rule::new(id, definition.into())), body))
}

pub fn compile_exemption(id: u64, body: &Value, config: &Config, problems: &mut Problems) -> Option<Arc<Exemption>> {
    let source = Source::new(format!("the console's exemption {id}"), format!("{body:#}"));
    Exemption::read(&document::parse_json(&source, problems).ok()?, config.scope(), problems).map(Arc::new)
}

/// Reads the store for the domains of `config`. A stored rule that no longer compiles is an error, since serving without
/// it would be a silent hole. `compile_rule` is given a rule's domain, id and body.
pub fn load_overlays(
    config: &Config,
    store: &Store,
    problems: &mut Problems,
    mut compile_rule: impl FnMut(u32, u64, Value, &mut Problems) -> Option<ApiRule>,
) -> store::Result<HashMap<u32, DomainOverlay>> {
    let mut known: HashMap<_, _> = store.domains()?.into_iter().map(|domain| (domain.id, domain)).collect();
    let mut overlays: HashMap<_, _> =
        config.domains.iter().map(|domain| (domain.id, DomainOverlay::new(domain, known.remove(&domain.id)))).collect();
    let mut orphans = BTreeMap::<u32, usize>::new();
    for StoredRecord { id, stamp, record } in store.records(None)? {
        match record {
            Record::Rule { domain, body } => {
                let Some(overlay) = owner(&mut overlays, &mut orphans, domain) else { continue };
                overlay.rules.extend(compile_rule(domain, id, body, problems).map(|rule| (id, rule)));
            }
            Record::Exemption { domain, body } => {
                let Some(overlay) = owner(&mut overlays, &mut orphans, domain) else { continue };
                overlay.exemptions.extend(compile_exemption(id, &body, config, problems).map(|found| (id, found)));
            }
            Record::Policy { domain, switch } => {
                let Some(overlay) = owner(&mut overlays, &mut orphans, domain) else { continue };
                overlay.switches.insert(id, switch);
            }
            Record::Setting { domain, change } => {
                let Some(overlay) = owner(&mut overlays, &mut orphans, domain) else { continue };
                overlay.settings.insert(id, change);
            }
            Record::Status { domain, change } => {
                overlays.entry(domain).and_modify(|overlay| overlay.change_status(change, stamp));
            }
            Record::PageSet { body } => {
                let set = Arc::new(PageSet::new(id, &body));
                for domain in page_set_domains(&body) {
                    overlays.entry(domain).and_modify(|overlay| overlay.page_set = Some(set.clone()));
                }
            }
            Record::SigningKey { .. } | Record::Penalty { .. } | Record::Tag(_) | Record::Flood(_) => {}
        }
    }
    for (domain, count) in orphans {
        let owner = config.domain_registry.sites.get(&domain).map(|site| format!("; they belong to `{}`", site.name));
        problems.add(Problem::warning(format!(
            "no domain has the id {domain}, so its {count} stored rules are kept but not enforced{}",
            owner.unwrap_or_default()
        )));
    }
    for (domain, overlay) in config.domains.iter().filter_map(|domain| Some((domain, overlays.get(&domain.id)?))) {
        config.library().switch(domain.id, &mut domain.rules.clone(), overlay.modes(domain), problems);
        for rule in domain.rules.iter().filter(|rule| overlay.rules.contains_key(&rule.id)) {
            let problem = Problem::error(format!("a rule created through the API already has the id {}", rule.id));
            problems.add(problem.at(&rule.written.location).in_rule(&rule.name).help("change or remove `id`"));
        }
    }
    Ok(overlays)
}

/// The overlay of a record's domain. If the file has no such domain, the record is counted among the `orphans`.
fn owner<'a>(
    overlays: &'a mut HashMap<u32, DomainOverlay>,
    orphans: &mut BTreeMap<u32, usize>,
    domain: u32,
) -> Option<&'a mut DomainOverlay> {
    if !overlays.contains_key(&domain) {
        *orphans.entry(domain).or_default() += 1;
    }
    overlays.get_mut(&domain)
}

impl DomainOverlay {
    fn new(domain: &DomainConfig, stored: Option<StoredDomain>) -> Self {
        Self {
            stored: stored.unwrap_or(StoredDomain {
                id: domain.id,
                first_seen: Timestamp::now(),
                cancelled_status: None,
            }),
            status: domain.status,
            has_reverted_status: false,
            rules: BTreeMap::new(),
            exemptions: BTreeMap::new(),
            switches: BTreeMap::new(),
            settings: BTreeMap::new(),
            page_set: None,
        }
    }

    /// The more recent change wins, so editing the status in the file cancels the API's change.
    fn change_status(&mut self, change: StatusChange, stamp: u64) {
        if change.file_status != self.status {
            self.stored.cancelled_status = Some(stamp);
        } else if self.stored.cancelled_status == Some(stamp) {
            self.has_reverted_status = true;
        } else {
            self.status = change.status;
        }
    }

    /// Whether both would be served in the same way. A rule that has been compiled again counts as changed.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let rules = |overlay: &Self| overlay.rules.values().map(|(rule, _)| Arc::as_ptr(rule)).collect::<Vec<_>>();
        let exemptions =
            |overlay: &Self| overlay.exemptions.values().map(|own| own.written.clone()).collect::<Vec<_>>();
        (self.status, &self.switches, &self.settings, &self.page_set)
            == (other.status, &other.switches, &other.settings, &other.page_set)
            && rules(self) == rules(other)
            && exemptions(self) == exemptions(other)
    }

    /// Adds or replaces a rule. Among many rules a new one goes into a small index of its own, so that the large one is
    /// rebuilt only now and then.
    pub fn put_rule(&mut self, (mut rule, body): ApiRule) {
        let has_many = self.rules.len() >= MAX_RECENT_RULES;
        let replaced = self.rules.get(&rule.id).map(|(old, _)| old.index_group);
        Arc::make_mut(&mut rule).index_group = replaced.unwrap_or(if has_many { RECENT_GROUP } else { 0 });
        self.rules.insert(rule.id, (rule, body));
        let is_recent = |(rule, _): &ApiRule| rule.index_group == RECENT_GROUP;
        if self.rules.values().nth_back(MAX_RECENT_RULES).is_some_and(is_recent) {
            let recent = self.rules.values_mut().filter(|known| is_recent(known));
            recent.for_each(|(rule, _)| Arc::make_mut(rule).index_group = 0);
        }
    }

    fn modes<'a>(&'a self, domain: &'a DomainConfig) -> impl Iterator<Item = (&'a str, Mode)> {
        self.switches.values().filter(|switch| switch.holds(domain)).map(|switch| (switch.slug.as_str(), switch.mode))
    }

    /// The file's rules with the policies as they are switched, followed by the API's rules.
    pub fn rules(&self, config: &Config, domain: &DomainConfig) -> Vec<Arc<Rule>> {
        let mut rules = domain.rules.clone();
        // Its problems were reported when the switch was made or loaded.
        config.library().switch(domain.id, &mut rules, self.modes(domain), &mut Problems::default());
        rules.extend(self.rules.values().map(|(rule, _)| rule.clone()));
        rules
    }

    /// The file's exemptions, followed by the console's.
    pub fn exemptions(&self, domain: &DomainConfig) -> Vec<Arc<Exemption>> {
        domain.exemptions.iter().chain(self.exemptions.values()).cloned().collect()
    }

    pub fn plan<'a>(&self, config: &Config, domain: &'a DomainConfig) -> DomainPlan<'a> {
        let mut plan = DomainPlan {
            status: self.status,
            rules: self.rules(config, domain),
            exemptions: self.exemptions(domain),
            ..DomainPlan::of_file(domain)
        };
        self.settings.values().filter(|change| change.holds(domain)).for_each(|change| change.apply_to(&mut plan));
        if let Some(set) = &self.page_set {
            plan.pages = domain.pages.with_custom(&set.pages).into();
        }
        plan
    }

    /// Forgets the changes that an edit of the file has cancelled, and gives the edits that delete them.
    /// Otherwise they would come back if the file were changed back.
    pub fn take_cancelled_changes(&mut self, domain: &DomainConfig) -> Vec<Edit> {
        let switches = self.switches.extract_if(.., |_, switch| !switch.holds(domain)).map(|(id, _)| id);
        let settings = self.settings.extract_if(.., |_, change| !change.holds(domain)).map(|(id, _)| id);
        let status = std::mem::take(&mut self.has_reverted_status).then(|| Key::status(domain.id));
        switches.chain(settings).map(Key::Id).chain(status).map(Edit::Delete).collect()
    }
}

/// Each domain as it would be served. It gives `None` if `problems` has an error.
pub fn plans<'a>(config: &'a Config, store: &Store, problems: &mut Problems) -> Option<Vec<DomainPlan<'a>>> {
    let overlays =
        load_overlays(config, store, problems, |_, id, body, problems| compile_rule(id, body, config, problems))
            .map_err(|error| problems.add(store_problem(&error)))
            .ok()?;
    (problems.errors() == 0)
        .then(|| config.domains.iter().map(|domain| overlays[&domain.id].plan(config, domain)).collect())
}

pub fn store_problem(error: &store::Error) -> Problem {
    Problem::error(format!("cannot use the database in the data directory: {error}"))
}
