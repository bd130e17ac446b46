//! Reads `domains:`. A file without it has one domain, `*`, whose keys are at the top level.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, LazyLock};

use super::challenge::PerDomain;
use super::domain_ids::{self, DomainHistory, Listing};
use super::pages::PagesKeys;
use super::{ApiKeys, Cors, Overrides, Routes, routes, rules};
use crate::challenge::{DomainSettings, is_within};
use crate::document::{Fields, Location, Node, Problem, Problems, Value};
use crate::engine::Status;
use crate::facts::headers;
use crate::facts::paths::PathSettings;
use crate::pages::Pages;
use crate::rule::{Exemption, Rule};
use crate::schema::read::{integer, one_of, parsed};
use crate::schema::{Field, Schema, Section, list_of, open, optional, section};
use crate::state::FloodSettings;
use crate::storage::store::{DomainIdentity, DomainRegistry, ServedDomain};

section! {
    /// The keys that only an item of `domains:` has.
    struct ItemKeys {
        /// The id under which the domain's data is stored. By default a domain keeps the id that its host names had,
        /// and a new one gets an unused id.
        id: Option<u32> = integer(1..=i32::MAX as u32),
        /// A host name, a wildcard such as `*.example.com`, or `*` for any host.
        name: Option<(String, Location)> = parsed(host_pattern).located().map(Some).required(),
        /// The domain's other host names.
        aliases: Vec<(String, Location)> = parsed(host_pattern).located().list().or_default(),
        /// The challenge settings that differ from the top level's.
        challenge: PerDomain = PerDomain::reader().or_default(),
        /// The changes to the top level's pages.
        pages: Option<PagesKeys> = PagesKeys::reader(),
    }

    struct DomainKeys {
        /// `monitor` evaluates and logs rules without enforcing them, and `bypass` runs no rules.
        status: Status = one_of(Status::NAMED).default("active"),
        /// Which paths of the domain are an API.
        api: ApiKeys = ApiKeys::reader().or_default(),
        /// The thresholds at which flood mode starts. `{}` uses the defaults.
        ddos: Option<FloodSettings> = FloodSettings::reader(),
        /// CORS settings for celwall's own responses, such as the block page.
        cors: Option<Cors> = Cors::reader_with(Cors::check),
    }
}

/// The keys of a domain. A file without `domains:` has them at its top level.
static KEYS: LazyLock<Vec<Field>> =
    LazyLock::new(|| [&routes::domain_keys(), DomainKeys::keys(), &rules::keys()].concat());
static ITEM_KEYS: LazyLock<Vec<Field>> = LazyLock::new(|| [ItemKeys::keys(), &KEYS].concat());

pub fn top_level_keys() -> Vec<Field> {
    let domains = optional("domains", list_of(Schema::Object(ITEM_KEYS.clone())));
    [&KEYS[..], &[domains.about("The sites to serve, if there is more than one.")]].concat()
}

/// Whether a key may be at the top level only if there is no `domains:`.
fn is_for_single_domain(name: &str) -> bool {
    name != "tests" && KEYS.iter().any(|key| key.name == name)
}

/// One protected site as the file describes it: its host names, its origins and its rules.
#[derive(Debug)]
pub struct DomainConfig {
    pub id: u32,
    /// The name and then the aliases, in lower case. `*` and `*.example.com` are wildcards.
    pub names: Vec<String>,
    pub routes: Arc<Routes>,
    pub status: Status,
    pub rules: Vec<Arc<Rule>>,
    /// Whether the file says `rules: []`. This tells a deliberately empty domain from a half-written file.
    pub has_explicit_empty_rules: bool,
    pub pages: Arc<Pages>,
    pub paths: PathSettings,
    pub flood: Option<FloodSettings>,
    pub challenge: DomainSettings,
    pub cors: Option<Cors>,
    pub exemptions: Vec<Arc<Exemption>>,
}

impl DomainConfig {
    /// A host name that this domain serves, for a simulated request that names none.
    pub fn example_host(&self) -> String {
        let name = self.names.iter().min_by_key(|name| name.starts_with('*')).map_or("*", String::as_str);
        if name == "*" { "localhost".into() } else { name.replace('*', "www") }
    }
}

/// Gives the domains, and the registry in which they have their ids.
pub fn read_all(
    fields: &Fields<'_>,
    loader: &mut rules::RuleLoader<'_>,
    shared_pages: &Arc<Pages>,
    overrides: &Overrides,
    history: &DomainHistory,
    problems: &mut Problems,
) -> (Vec<DomainConfig>, DomainRegistry) {
    // The section's unknown keys have been reported with the settings.
    let challenge = fields.get("challenge").and_then(|node| node.fields(&[], &mut Problems::default()));
    let shared_challenge =
        challenge.map(|fields| PerDomain::from_fields(&fields, &mut loader.context(problems))).unwrap_or_default();
    let Some(list) = fields.get("domains") else {
        let inherited = (shared_pages.clone(), shared_challenge);
        let names = vec!["*".to_owned()];
        let identity = DomainIdentity { written_id: None, names: names.clone(), origins: written_origins(fields) };
        let registry = domain_ids::assign(&[Listing { identity, location: None }], history, problems);
        return (vec![read(fields, registry.served[0].id, names, inherited, loader, overrides, problems)], registry);
    };
    for entry in fields.present().filter(|entry| is_for_single_domain(&entry.key)) {
        let problem = Problem::error(format!("`{}` cannot be at the top level when `domains` is used", entry.key));
        problems.add(problem.at(&entry.location).help("move it into each domain that it applies to"));
    }
    let items = list.list(problems);
    if items.is_empty() {
        problems.refuse::<()>(&list.location, "`domains` needs at least one domain");
    }
    let items: Vec<_> = items.iter().filter_map(|item| open(item, &ITEM_KEYS, problems)).collect();
    let mut hosts = HashSet::new();
    let errors = problems.errors();
    let item_keys: Vec<_> =
        items.iter().map(|fields| ItemKeys::from_fields(fields, &mut loader.context(problems))).collect();
    let listings: Vec<_> =
        items.iter().zip(&item_keys).map(|(fields, keys)| listing(keys, fields, &mut hosts, problems)).collect();
    // A name that cannot be read would look like a site that is gone.
    let no_history = DomainHistory::default();
    let registry =
        domain_ids::assign(&listings, if problems.errors() == errors { history } else { &no_history }, problems);
    let mut domains = Vec::new();
    let mut cookie_domains = HashMap::new();
    for ((fields, keys), ServedDomain { id, identity }) in items.iter().zip(item_keys).zip(&registry.served) {
        let pages = keys.pages.map_or_else(|| shared_pages.clone(), |own| own.applied_to(shared_pages));
        let challenge = PerDomain {
            cookie_domain: keys.challenge.cookie_domain.or(shared_challenge.cookie_domain.clone()),
            skip_paths: keys.challenge.skip_paths.or(shared_challenge.skip_paths.clone()),
        };
        cookie_domains.extend(challenge.cookie_domain.clone());
        domains.push(read(fields, *id, identity.names.clone(), (pages, challenge), loader, overrides, problems));
    }
    settle_cookie_domains(&mut domains, cookie_domains, problems);
    (domains, registry)
}

/// `hosts` has the names of the domains before this one.
fn listing(keys: &ItemKeys, fields: &Fields<'_>, hosts: &mut HashSet<String>, problems: &mut Problems) -> Listing {
    let names = keys.name.iter().chain(&keys.aliases).filter_map(|(name, location)| {
        if hosts.insert(name.clone()) {
            Some(name.clone())
        } else {
            problems.refuse(location, format!("the host name `{name}` is listed twice"))
        }
    });
    let location = fields.get("id").or(fields.get("name")).map_or(fields.location, |node| &node.location);
    Listing {
        identity: DomainIdentity { written_id: keys.id, names: names.collect(), origins: written_origins(fields) },
        location: Some(location.clone()),
    }
}

/// The domain's own origins, or those of its routes if it has none.
fn written_origins(fields: &Fields<'_>) -> BTreeSet<String> {
    let routes = fields.get("routes").map(Node::one_or_many).unwrap_or_default();
    let lists = match fields.get("origin") {
        Some(own) => vec![own],
        None => routes.iter().filter_map(|route| route.peek("origin")).collect(),
    };
    lists.into_iter().flat_map(Node::one_or_many).filter_map(Node::as_text).map(str::to_owned).collect()
}

/// Finds the domains that share a `cookie_domain`, and warns of one that applies to no host.
fn settle_cookie_domains(domains: &mut [DomainConfig], written: HashMap<String, Location>, problems: &mut Problems) {
    let mut users = HashMap::<String, usize>::new();
    for domain in &mut *domains {
        let can_set = |name: &String, cookie_domain: &str| {
            name == "*"
                || is_within(name, cookie_domain)
                || name.strip_prefix("*.").is_some_and(|parent| is_within(cookie_domain, parent))
        };
        domain.challenge.cookie_domain.take_if(|cookie| !domain.names.iter().any(|name| can_set(name, cookie)));
        domain.challenge.cookie_domain.iter().for_each(|cookie| *users.entry(cookie.clone()).or_default() += 1);
    }
    for domain in domains {
        domain.challenge.shares_cookie_domain =
            domain.challenge.cookie_domain.as_ref().is_some_and(|cookie| users[cookie] > 1);
    }
    for (cookie_domain, location) in written.iter().filter(|(cookie_domain, _)| !users.contains_key(*cookie_domain)) {
        problems.add(
            Problem::warning(format!(
                "no host name is {cookie_domain} or a subdomain of it, so `cookie_domain` has no effect"
            ))
            .at(location),
        );
    }
}

fn host_pattern(text: &str) -> Result<String, String> {
    let name = text.trim().trim_end_matches('.').to_ascii_lowercase();
    let host = name.strip_prefix("*.").unwrap_or(&name);
    if name == "*" || !host.is_empty() && headers::host_name(host).is_some_and(|parsed| parsed == host) {
        return Ok(name);
    }
    let hint = if name.is_ascii() { "without a scheme or a port" } else { "in its xn-- form" };
    Err(format!("`{text}` is not a host name; write it {hint}, as in example.com, *.example.com or *"))
}

fn read(
    fields: &Fields<'_>,
    id: u32,
    names: Vec<String>,
    (pages, challenge): (Arc<Pages>, PerDomain),
    loader: &mut rules::RuleLoader<'_>,
    overrides: &Overrides,
    problems: &mut Problems,
) -> DomainConfig {
    let keys = DomainKeys::from_fields(fields, &mut loader.context(problems));
    // Elsewhere a key without a value counts as absent. Here that would silently leave the protection off.
    if let Some(entry) = fields.empty_entry("ddos") {
        problems.refuse::<()>(&entry.location, "`ddos` has no value; write `ddos: {}` for the default thresholds");
    }
    let routes = Routes::read(fields, overrides, &mut loader.context(problems));
    let (rules, exemptions) = loader.read(id, fields, problems);
    let skip_paths = challenge.skip_paths.unwrap_or_else(|| PathSettings::default().skip_paths);
    let cookie_domain = challenge.cookie_domain.map(|(name, _)| name);
    DomainConfig {
        paths: PathSettings { is_api: keys.api.is_api, api_urls: keys.api.api_urls, skip_paths },
        flood: keys.ddos,
        challenge: DomainSettings { id, cookie_domain, shares_cookie_domain: false },
        cors: keys.cors,
        id,
        names,
        pages,
        has_explicit_empty_rules: matches!(fields.get("rules").map(|rules| &rules.value), Some(Value::List(rules)) if rules.is_empty()),
        routes: routes.into(),
        exemptions,
        status: keys.status,
        rules,
    }
}
