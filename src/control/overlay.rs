//! Lays what the API has stored over the domains in the configuration file.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::page_sets::{PageSet, domains_of};
use super::settings::SettingChange;
use crate::config::{Config, DomainConfig, DomainPlan, mode_of};
use crate::document::{self, Problem, Problems, Source};
use crate::engine::Status;
use crate::rule::{Exemption, Mode, Rule, RuleDefinition};
use crate::storage::store::{self, DocumentKind, Edit, NO_DOMAIN, Store, StoredDomain, StoredRule};
use crate::util::time::Timestamp;

/// What the API has added to one domain, or changed in it.
pub struct DomainOverlay {
    pub stored: StoredDomain,
    pub rules: BTreeMap<u64, ApiRule>,
    pub exemptions: BTreeMap<u64, Arc<Exemption>>,
    /// This and `settings` are by the id under which each is stored.
    pub switches: BTreeMap<u64, PolicySwitch>,
    pub settings: BTreeMap<u64, SettingChange>,
    pub page_set: Option<Arc<PageSet>>,
}

/// A change of a policy's mode through the API, as it is stored.
#[derive(Clone, PartialEq, Deserialize, Serialize)]
pub struct PolicySwitch {
    pub slug: String,
    pub mode: Mode,
    /// The mode that the file gave the policy at the time.
    pub file_mode: Mode,
}

impl PolicySwitch {
    /// The more recent change wins, so editing the policy's mode in the file cancels the switch.
    pub fn holds(&self, domain: &DomainConfig) -> bool {
        self.file_mode == mode_of(&self.slug, &domain.rules)
    }
}

/// A rule that was made through the API: compiled, and as the JSON that was sent.
pub type ApiRule = (Arc<Rule>, Value);

pub fn compile_rule(stored: &StoredRule, config: &Config, problems: &mut Problems) -> Option<ApiRule> {
    let source = Source::new(format!("the API's rule {}", stored.id), format!("{:#}", stored.body));
    let node = document::parse_json(&source, problems).ok()?;
    let definition = RuleDefinition::read(&node, config.scope(), problems)?;
    Some((Arc::new(Rule::new(stored.id, definition.into())), stored.body.clone()))
}

pub fn compile_exemption(id: u64, body: &Value, config: &Config, problems: &mut Problems) -> Option<Arc<Exemption>> {
    let source = Source::new(format!("the console's exemption {id}"), format!("{body:#}"));
    Exemption::read(&document::parse_json(&source, problems).ok()?, config.scope(), problems).map(Arc::new)
}

/// Reads the store for the domains of `config`. A stored rule that no longer
/// compiles is an error, since serving without it would be a silent hole.
pub fn load_overlays(
    config: &Config,
    store: &Store,
    problems: &mut Problems,
    mut compile_rule: impl FnMut(&StoredRule, &mut Problems) -> Option<ApiRule>,
) -> store::Result<HashMap<u32, DomainOverlay>> {
    let mut known: HashMap<_, _> = store.domains()?.into_iter().map(|domain| (domain.id, domain)).collect();
    let mut overlays = HashMap::new();
    for domain in &config.domains {
        let mut stored = known.remove(&domain.id).unwrap_or(StoredDomain {
            id: domain.id,
            first_seen: Timestamp::now(),
            status_change: None,
        });
        // The more recent change wins, so editing the status in the file cancels the API's change.
        let in_file = domain.status.name();
        if let Some(change) = stored.status_change.as_mut().filter(|(from, _)| from != in_file) {
            *change = (in_file.to_owned(), in_file.to_owned());
        }
        let (rules, exemptions, switches, settings, page_set) = Default::default();
        overlays.insert(domain.id, DomainOverlay { stored, rules, exemptions, switches, settings, page_set });
    }
    let mut orphans = BTreeMap::<u32, usize>::new();
    for stored in store.rules()? {
        match overlays.get_mut(&stored.domain) {
            Some(overlay) => overlay.rules.extend(compile_rule(&stored, problems).map(|rule| (stored.id, rule))),
            None => *orphans.entry(stored.domain).or_default() += 1,
        }
    }
    for stored in store.documents()? {
        if let (NO_DOMAIN, Some((DocumentKind::PageSet, body))) = (stored.domain, &stored.content) {
            let set = Arc::new(PageSet::new(stored.id, body));
            for id in domains_of(body) {
                overlays.entry(id).and_modify(|overlay| overlay.page_set = Some(set.clone()));
            }
            continue;
        }
        let Some(overlay) = overlays.get_mut(&stored.domain) else {
            *orphans.entry(stored.domain).or_default() += 1;
            continue;
        };
        let id = stored.id;
        match stored.content {
            Some((DocumentKind::Exemption, body)) => {
                overlay
                    .exemptions
                    .extend(compile_exemption(id, &body, config, problems).map(|exemption| (id, exemption)));
            }
            Some((DocumentKind::Policy, body)) => {
                overlay.switches.extend(PolicySwitch::deserialize(&body).ok().map(|switch| (id, switch)));
            }
            Some((DocumentKind::Setting, body)) => {
                overlay.settings.extend(SettingChange::deserialize(&body).ok().map(|change| (id, change)));
            }
            Some((DocumentKind::PageSet, _)) | None => problems.add(Problem::warning(format!(
                "the exemption or setting {id} was stored by a newer version of celwall, so it is kept but not used"
            ))),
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

impl DomainOverlay {
    /// Whether both would be served in the same way. A rule that has been compiled again counts as changed.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let rules = |overlay: &Self| overlay.rules.values().map(|(rule, _)| Arc::as_ptr(rule)).collect::<Vec<_>>();
        let exemptions =
            |overlay: &Self| overlay.exemptions.values().map(|own| own.written.clone()).collect::<Vec<_>>();
        (&self.stored, &self.switches, &self.settings, &self.page_set)
            == (&other.stored, &other.switches, &other.settings, &other.page_set)
            && rules(self) == rules(other)
            && exemptions(self) == exemptions(other)
    }

    pub fn status(&self, domain: &DomainConfig) -> Status {
        let changed = self.stored.status_change.as_ref();
        changed
            .and_then(|(_, to)| Status::NAMED.iter().find(|(name, _)| name == to))
            .map_or(domain.status, |(_, status)| *status)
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
            status: self.status(domain),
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

    /// Forgets the switches and settings that an edit of the file has cancelled, and gives the edits that delete them.
    /// Otherwise they would come back if the file were changed back.
    pub fn take_cancelled_changes(&mut self, domain: &DomainConfig) -> Vec<Edit> {
        let switches = self.switches.extract_if(.., |_, switch| !switch.holds(domain)).map(|(id, _)| id);
        let settings = self.settings.extract_if(.., |_, change| !change.holds(domain)).map(|(id, _)| id);
        switches.chain(settings).map(|id| Edit::delete_document(id, domain.id)).collect()
    }
}

/// Each domain as it would be served. It gives `None` if `problems` has an error.
pub fn plans<'a>(config: &'a Config, store: &Store, problems: &mut Problems) -> Option<Vec<DomainPlan<'a>>> {
    let overlays = load_overlays(config, store, problems, |stored, problems| compile_rule(stored, config, problems))
        .map_err(|error| problems.add(store_problem(&error)))
        .ok()?;
    (problems.errors() == 0)
        .then(|| config.domains.iter().map(|domain| overlays[&domain.id].plan(config, domain)).collect())
}

pub fn store_problem(error: &store::Error) -> Problem {
    Problem::error(format!("cannot use the database in the data directory: {error}"))
}
