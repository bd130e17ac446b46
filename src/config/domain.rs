//! Reads `domains:`. A file without it has one domain, `*`, whose keys are at the top level.

use std::collections::HashSet;
use std::sync::Arc;

use super::environment::setting;
use super::files::folder_of;
use super::{Overrides, UpstreamConfig, pages, rules};
use crate::document::{Fields, Node, Problem, Problems, Value};
use crate::engine::Status;
use crate::facts::headers;
use crate::pages::Pages;
use crate::rule::{Exemption, Rule};

const KEYS: [&str; 12] = [
    "tests",
    "exemptions",
    "pages",
    "id",
    "name",
    "aliases",
    "origin",
    "origin_tls",
    "health_check",
    "status",
    "rules",
    "include",
];
/// The keys of a domain that may be at the top level only if there is no `domains:`.
const TOP_LEVEL_DOMAIN_KEYS: [&str; 7] =
    ["exemptions", "origin", "origin_tls", "health_check", "status", "rules", "include"];

/// One protected site as the file describes it: its host names, its origins and its rules.
#[derive(Debug)]
pub struct DomainConfig {
    pub id: u32,
    /// The name and then the aliases, in lower case. `*` and `*.example.com` are wildcards.
    pub names: Vec<String>,
    pub upstream: UpstreamConfig,
    pub status: Status,
    pub rules: Vec<Arc<Rule>>,
    /// Whether the file says `rules: []`. This tells a deliberately empty domain from a half-written file.
    pub has_explicit_empty_rules: bool,
    pub pages: Pages,
    pub exemptions: Vec<Arc<Exemption>>,
}

impl DomainConfig {
    /// A host name that this domain serves, for a simulated request that names none.
    pub fn example_host(&self) -> String {
        let name = self.names.iter().min_by_key(|name| name.starts_with('*')).map_or("*", String::as_str);
        if name == "*" { "localhost".into() } else { name.replace('*', "www") }
    }
}

pub fn read_all(
    fields: &Fields<'_>,
    loader: &mut rules::RuleLoader<'_>,
    shared_pages: &Pages,
    overrides: &Overrides,
    problems: &mut Problems,
) -> Vec<DomainConfig> {
    let Some(list) = fields.get("domains") else {
        return vec![read(fields, 1, vec!["*".into()], shared_pages.clone(), loader, overrides, problems)];
    };
    for entry in fields.present().filter(|entry| TOP_LEVEL_DOMAIN_KEYS.contains(&entry.key.as_str())) {
        let problem = Problem::error(format!("`{}` cannot stand beside `domains`", entry.key));
        problems.add(problem.at(&entry.location).help("move it into each domain that it is for"));
    }
    let items = list.list(problems);
    if items.is_empty() {
        problems.refuse::<()>(&list.location, "`domains` needs at least one domain");
    }
    let (mut ids, mut hosts, mut domains) = (HashSet::new(), HashSet::new(), Vec::new());
    for (item, position) in items.iter().zip(1..) {
        let Some(fields) = item.fields(&KEYS, problems) else { continue };
        let id_node = setting(&fields, "id", problems);
        let id = id_node.as_ref().and_then(|id| id.integer(1..=i32::MAX as u32, problems)).unwrap_or(position);
        if !ids.insert(id) {
            problems.refuse::<()>(
                id_node.as_ref().map_or(&item.location, |id| &id.location),
                format!("another domain has the id {id}"),
            );
        }
        let name = fields.require("name", problems).and_then(|_| setting(&fields, "name", problems));
        let aliases = setting(&fields, "aliases", problems);
        let names = name.iter().chain(aliases.iter().flat_map(Node::one_or_many)).filter_map(|node| {
            let name = node.parse(problems, host_pattern)?;
            if hosts.insert(name.clone()) {
                Some(name)
            } else {
                problems.refuse(&node.location, format!("`{name}` is named twice"))
            }
        });
        let names = names.collect();
        let pages = pages::read(&fields, shared_pages, folder_of(loader.main), loader.files, problems);
        domains.push(read(&fields, id, names, pages, loader, overrides, problems));
    }
    domains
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
    pages: Pages,
    loader: &mut rules::RuleLoader<'_>,
    overrides: &Overrides,
    problems: &mut Problems,
) -> DomainConfig {
    let status = setting(fields, "status", problems).and_then(|status| status.choice(&Status::NAMED, problems));
    let upstream = UpstreamConfig::read(fields, folder_of(loader.main), loader.files, overrides, problems);
    let (rules, exemptions) = loader.read(id, fields, problems);
    DomainConfig {
        id,
        names,
        pages,
        has_explicit_empty_rules: matches!(fields.get("rules").map(|rules| &rules.value), Some(Value::List(rules)) if rules.is_empty()),
        upstream,
        exemptions,
        status: status.unwrap_or(Status::Active),
        rules,
    }
}
