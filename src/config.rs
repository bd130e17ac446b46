//! The configuration file, read and checked as a whole.

mod challenge;
mod domain;
mod environment;
mod exemptions;
mod files;
mod limits;
mod lists;
mod origin;
mod pages;
mod presets;
mod remote_list;
mod rules;
mod schema;
mod settings;
mod stamps;
mod store;
mod tests;
mod tls;
mod upstream;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::document::{Fields, Node, Problem, Problems, Source, Value};
use crate::expr::{Lists, Scope};
use crate::facts::Lookups;
use crate::facts::crawlers::CRAWLERS;
use crate::facts::geo::Geo;
use crate::facts::predefined::{PREDEFINED_TAGS, TagSource};
use crate::facts::user_agent::UserAgents;
use crate::rule::Rule;
pub use domain::DomainConfig;
pub use files::{Files, to_yaml};
pub use limits::Limits;
pub use lists::{MAX_LIST_SIZE, entries_of};
pub use origin::Origin;
pub use remote_list::RemoteList;
pub use schema::schema;
pub use settings::{Settings, parse_listen};
pub use tests::{Expectation, Step, Test, request_spec};
pub use tls::Redirect;
pub use upstream::{HealthCheck, UpstreamConfig};

const KEYS: [&str; 24] = [
    "crawlers",
    "exemptions",
    "tls",
    "origin_tls",
    "health_check",
    "access_log",
    "challenge",
    "signing_keys",
    "pages",
    "listen",
    "origin",
    "status",
    "threads",
    "data_dir",
    "admin",
    "client_ip",
    "geoip",
    "lists",
    "limits",
    "store",
    "include",
    "rules",
    "domains",
    "tests",
];

/// What the command line and the environment say in place of the file.
#[derive(Clone, Debug, Default)]
pub struct Overrides {
    pub origins: Vec<Origin>,
    /// Nothing is served, so an origin that cannot be read is left out, and is no error.
    pub is_offline: bool,
    pub listen: Vec<SocketAddr>,
    pub admin_listen: Option<SocketAddr>,
    pub admin_token: Option<String>,
    pub data_dir: Option<PathBuf>,
    /// The entries of downloaded lists that are not saved yet, by URL.
    pub downloads: HashMap<String, String>,
}

pub struct Config {
    pub settings: Settings,
    pub geo: Arc<Geo>,
    pub lists: Lists,
    pub remote_lists: Vec<RemoteList>,
    /// The lists of crawlers' addresses that the file does not name. They are fetched only if a rule needs them.
    pub published_ranges: Vec<RemoteList>,
    pub domains: Vec<DomainConfig>,
    pub tests: Vec<Test>,
    /// Each name's place among the domains. A wildcard is filed without its star: `.example.com`, or nothing for `*`.
    hosts: foldhash::HashMap<String, usize>,
}

impl Config {
    /// `None` if any of the problems that it adds is an error.
    pub fn load(path: &Path, overrides: &Overrides, files: &mut Files, problems: &mut Problems) -> Option<Self> {
        let root = files.document(path, None, problems)?;
        Self::read(root, path, files, overrides, problems)
    }

    /// Reads a file that is built into the binary.
    pub fn embedded(name: &str, text: &str, overrides: &Overrides, problems: &mut Problems) -> Option<Self> {
        let root = files::parse(&Source::new(name, text), problems)?;
        Self::read(root, Path::new(name), &mut Files::default(), overrides, problems)
    }

    /// Where the admin port is, without reading the rules. A file that is broken
    /// just now is most likely being edited under a running server, so it gives the default.
    pub fn admin_listen(path: &Path, overrides: &Overrides, problems: &mut Problems) -> SocketAddr {
        let stated = peek(path, problems, |fields, problems| settings::admin_listen(fields, overrides, problems));
        stated.or(overrides.admin_listen).unwrap_or(settings::DEFAULT_ADMIN_LISTEN)
    }

    /// Where the data directory is, without reading the rules.
    pub fn data_dir(path: &Path, overrides: &Overrides, problems: &mut Problems) -> Option<PathBuf> {
        peek(path, problems, |fields, problems| settings::data_dir(fields, files::folder_of(path), overrides, problems))
    }

    /// Reports what `check` lets pass and serving cannot do without.
    pub fn check_servable(&self, problems: &mut Problems) {
        for domain in self.domains.iter().filter(|domain| domain.upstream.origins.is_empty()) {
            let whose = if self.domains.len() > 1 { format!(" for {}", domain.names[0]) } else { String::new() };
            problems.add(
                Problem::error(format!("there is no origin{whose}"))
                    .help("set `origin:` in the file, or pass --origin or CELWALL_ORIGIN"),
            );
        }
    }

    fn read(
        root: Node,
        path: &Path,
        files: &mut Files,
        overrides: &Overrides,
        problems: &mut Problems,
    ) -> Option<Self> {
        let root = without_extensions(root);
        if matches!(root.value, Value::List(_)) {
            return problems
                .refuse(&root.location, "this is a list; put it under `rules:`, or `include` it from another file");
        }
        let fields = root.fields(&KEYS, problems)?;
        let folder = files::folder_of(path);
        let settings = Settings::read(&fields, folder, files, overrides, problems);
        let geo = settings::geo(&fields, folder, files, problems);
        let mut list_reader =
            lists::Reader { folder, data_dir: &settings.data_dir, files, overrides, remote_lists: Vec::new() };
        let mut lists = list_reader.read(&fields, problems);
        let remote_lists = std::mem::take(&mut list_reader.remote_lists);
        if settings.downloads_crawler_ranges {
            list_reader.add_published_ranges(&mut lists);
        }
        let published_ranges = list_reader.remote_lists;
        let tests = fields
            .get("tests")
            .filter(|_| fields.get("domains").is_some())
            .map(|list| tests::read(list, None, problems));
        let mut reader = rules::Reader {
            scope: Scope { lists: &lists, geo: &geo },
            main: path,
            files,
            tests: tests.unwrap_or_default(),
        };
        let domains = domain::read_all(&fields, &mut reader, &settings.pages, overrides, problems);
        let tests = reader.tests;
        let names =
            domains.iter().enumerate().flat_map(|(index, domain)| domain.names.iter().map(move |name| (name, index)));
        let hosts = names.map(|(name, index)| (name.trim_start_matches('*').to_owned(), index)).collect();
        (problems.errors() == 0).then(|| Self {
            settings,
            geo: Arc::new(geo),
            lists,
            remote_lists,
            published_ranges,
            domains,
            tests,
            hosts,
        })
    }

    /// The place of the domain with the name itself, or else with the longest wildcard.
    pub fn domain_index(&self, host: &str) -> Option<usize> {
        let wildcards = host.match_indices('.').map(|(at, _)| &host[at..]);
        [host].into_iter().chain(wildcards).chain([""]).find_map(|name| self.hosts.get(name)).copied()
    }

    pub fn scope(&self) -> Scope<'_> {
        Scope { lists: &self.lists, geo: &self.geo }
    }

    pub fn lookups(&self, user_agents: Arc<UserAgents>) -> Lookups {
        let tags = PREDEFINED_TAGS.iter().filter(|tag| matches!(tag.basis, TagSource::Network(_))).map(|tag| tag.name);
        let names = tags.chain(CRAWLERS.iter().map(|crawler| crawler.name));
        let networks = names.filter_map(|name| Some((name, self.lists.get(name)?.addresses().ok()?))).collect();
        Lookups { geo: self.geo.clone(), user_agents, networks }
    }

    /// Its name, and its domain's if there are several.
    pub fn rule_label(&self, domain: &DomainConfig, rule: &Rule) -> String {
        if self.domains.len() > 1 { format!("{} ({})", rule.name, domain.names[0]) } else { rule.name.clone() }
    }

    pub fn rule_count(&self) -> usize {
        self.domains.iter().map(|domain| domain.rules.len()).sum()
    }
}

fn peek<T>(path: &Path, problems: &mut Problems, read: impl FnOnce(&Fields<'_>, &mut Problems) -> T) -> Option<T> {
    let root = without_extensions(Files::default().document(path, None, problems)?);
    Some(read(&root.fields(&KEYS, problems)?, problems))
}

/// Top-level keys that start with `x-` are there to hold anchors.
fn without_extensions(mut root: Node) -> Node {
    if let Value::Map(entries) = &mut root.value {
        entries.retain(|entry| !entry.key.starts_with("x-"));
    }
    root
}
