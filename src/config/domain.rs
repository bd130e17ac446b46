//! Reads `domains:`. A file without it has one domain, `*`, whose keys are at the top level.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::challenge::PerDomain;
use super::domain_ids::{self, DomainHistory, Listing};
use super::environment::setting;
use super::files::folder_of;
use super::{Cors, Overrides, Routes, api, cors, flood, pages, rules};
use crate::challenge::{DomainSettings, is_within};
use crate::document::{Fields, Location, Node, Problem, Problems, Value};
use crate::engine::Status;
use crate::facts::headers;
use crate::facts::paths::PathSettings;
use crate::pages::Pages;
use crate::rule::{Exemption, Rule};
use crate::state::FloodSettings;
use crate::storage::store::{DomainIdentity, DomainRegistry, ServedDomain};

const KEYS: [&str; 23] = [
    "api",
    "ddos",
    "cors",
    "challenge",
    "tests",
    "exemptions",
    "pages",
    "id",
    "name",
    "aliases",
    "origin",
    "origin_host",
    "origin_protocol",
    "origin_tls",
    "request_buffering",
    "rewrite_urls",
    "rewrite_cookies",
    "routes",
    "health_check",
    "status",
    "rules",
    "include",
    "policies",
];
/// The keys that only an item of `domains:` has, and those that the top level may have beside `domains:` too.
const ITEM_KEYS: [&str; 3] = ["id", "name", "aliases"];
const SHARED_KEYS: [&str; 3] = ["challenge", "tests", "pages"];

/// Whether a key may be at the top level only if there is no `domains:`.
fn is_for_single_domain(key: &str) -> bool {
    KEYS.contains(&key) && !ITEM_KEYS.contains(&key) && !SHARED_KEYS.contains(&key)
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
    let shared_challenge = PerDomain::of_top_level(fields, problems);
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
    let items: Vec<_> = items.iter().filter_map(|item| item.fields(&KEYS, problems)).collect();
    let mut hosts = HashSet::new();
    let errors = problems.errors();
    let listings: Vec<_> = items.iter().map(|fields| read_listing(fields, &mut hosts, problems)).collect();
    // A name that cannot be read would look like a site that is gone.
    let no_history = DomainHistory::default();
    let registry =
        domain_ids::assign(&listings, if problems.errors() == errors { history } else { &no_history }, problems);
    let mut domains = Vec::new();
    let mut cookie_domains = HashMap::new();
    for (fields, ServedDomain { id, identity }) in items.iter().zip(&registry.served) {
        let pages = pages::read(fields, shared_pages, folder_of(loader.main), loader.files, problems);
        let challenge = shared_challenge.of_domain(fields, problems);
        cookie_domains.extend(challenge.cookie_domain.clone());
        domains.push(read(fields, *id, identity.names.clone(), (pages, challenge), loader, overrides, problems));
    }
    settle_cookie_domains(&mut domains, cookie_domains, problems);
    (domains, registry)
}

/// `hosts` has the names of the domains before this one.
fn read_listing(fields: &Fields<'_>, hosts: &mut HashSet<String>, problems: &mut Problems) -> Listing {
    let id = setting(fields, "id", problems);
    let written_id = id.as_ref().and_then(|id| id.integer(1..=i32::MAX as u32, problems));
    let name = fields.require("name", problems).and_then(|_| setting(fields, "name", problems));
    let aliases = setting(fields, "aliases", problems);
    let names = name.iter().chain(aliases.iter().flat_map(Node::one_or_many)).filter_map(|node| {
        let name = node.parse(problems, host_pattern)?;
        if hosts.insert(name.clone()) {
            Some(name)
        } else {
            problems.refuse(&node.location, format!("the host name `{name}` is listed twice"))
        }
    });
    let names = names.collect();
    let location = id.or(name).map_or_else(|| fields.location.clone(), |node| node.location);
    Listing {
        identity: DomainIdentity { written_id, names, origins: written_origins(fields) },
        location: Some(location),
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
    let status = setting(fields, "status", problems).and_then(|status| status.choice(&Status::NAMED, problems));
    let routes = Routes::read(fields, folder_of(loader.main), loader.files, overrides, problems);
    let (rules, exemptions) = loader.read(id, fields, problems);
    let mut paths = PathSettings::default();
    paths.skip_paths = challenge.skip_paths.unwrap_or(paths.skip_paths);
    api::read(fields, &mut paths, problems);
    let cookie_domain = challenge.cookie_domain.map(|(name, _)| name);
    DomainConfig {
        paths,
        flood: flood::read(fields, problems),
        challenge: DomainSettings { id, cookie_domain, shares_cookie_domain: false },
        cors: cors::read(fields, problems),
        id,
        names,
        pages,
        has_explicit_empty_rules: matches!(fields.get("rules").map(|rules| &rules.value), Some(Value::List(rules)) if rules.is_empty()),
        routes: routes.into(),
        exemptions,
        status: status.unwrap_or(Status::Active),
        rules,
    }
}
