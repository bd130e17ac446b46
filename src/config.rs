//! Loads the configuration file and everything that it names, and checks it as a whole.
//!
//! Each submodule declares and reads one section. A reader adds what is wrong to `Problems` and carries on, so that one run of
//! `celwall check` reports every mistake.

mod acme;
mod api;
mod challenge;
mod cors;
mod domain;
mod domain_ids;
mod file_cache;
mod flood;
mod index_groups;
mod library;
mod limits;
mod listen;
mod lists;
mod origin;
mod pages;
mod pem;
mod plan;
mod presets;
mod remote_list;
mod routes;
mod rules;
mod schema;
mod settings;
mod store;
mod tag_rules;
mod tests;
mod tls;
mod upstream;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use crate::document::files;
pub use crate::document::files::{Files, to_yaml};
use crate::document::{Node, Problem, Problems, Source, Value};
use crate::expr::{List, Lists, Scope};
use crate::facts::Lookups;
use crate::facts::crawlers::CRAWLERS;
use crate::facts::geo::Geo;
use crate::facts::predefined::{PREDEFINED_TAGS, TagSource};
use crate::facts::user_agent::UserAgentCache;
use crate::rule::Rule;
use crate::schema::{Context, Field, Section, open};
use crate::storage::store::DomainRegistry;
pub use api::{ApiKeys, api_url};
pub use cors::Cors;
pub use domain::DomainConfig;
pub use domain_ids::DomainHistory;
use library::CompiledPresets;
pub use library::{Library, mode_of};
pub use limits::Limits;
pub use listen::{SocketAddress, UNIX_PEER, parse_listen};
pub use lists::{BadJson, ListText, scan_page};
pub use origin::{Origin, OriginAddress};
pub use plan::DomainPlan;
pub use presets::{PRESETS, Preset, PresetPolicy};
pub use remote_list::{RemoteList, Validators};
pub use routes::{Route, Routes};
pub use schema::schema;
pub use settings::Settings;
pub use tests::{Expectation, Test, read_exchange};
pub use tls::{ListedCertificates, Redirect};
pub use upstream::{HealthCheck, OriginTlsConfig, Protocol, UpstreamConfig};

/// The keys of the top level.
static KEYS: LazyLock<Vec<Field>> =
    LazyLock::new(|| [Settings::keys(), &[lists::key()], &domain::top_level_keys()].concat());

/// Settings from the command line and the environment, which take precedence over the file.
#[derive(Clone, Debug, Default)]
pub struct Overrides {
    pub origins: Vec<Origin>,
    /// Set by commands that serve no traffic. An origin that cannot be read is then ignored, and is not an error.
    pub is_offline: bool,
    pub listen: Vec<SocketAddress>,
    pub admin_listen: Option<SocketAddr>,
    pub admin_token: Option<String>,
    pub data_dir: Option<PathBuf>,
    /// The data directory that a running server uses. A reload keeps it, whatever the file now says.
    pub data_dir_in_use: Option<PathBuf>,
    /// Each list that has been downloaded but not yet saved, by URL.
    pub downloads: HashMap<String, Arc<List>>,
}

impl Overrides {
    /// Drops the settings that are overridden, so that the variables in them need not be set.
    fn strip(&self, mut root: Node) -> Node {
        root.retain(|key| {
            (key != "listen" || self.listen.is_empty()) && (key != "data_dir" || self.data_dir.is_none())
        });
        if let Value::Map(entries) = &mut root.value
            && let Some(admin) = entries.iter_mut().find(|entry| entry.key == "admin")
        {
            admin.node.retain(|key| key != "listen" || self.admin_listen.is_none());
            admin.node.retain(|key| key != "token" || self.admin_token.is_none());
        }
        root
    }
}

/// A valid configuration: the process's settings, the named lists, and the domains with their compiled rules.
pub struct Config {
    pub settings: Settings,
    /// `tls.acme`. It is not among the settings, because its names come from the domains.
    pub acme: Option<Arc<crate::acme::Settings>>,
    pub geo: Arc<Geo>,
    pub lists: Lists,
    pub remote_lists: Vec<RemoteList>,
    /// The crawlers' published address lists that the file does not replace. They are fetched only if a rule needs
    /// them.
    pub published_ranges: Vec<RemoteList>,
    /// The published lists of the tags that nothing else supplies, with their last copies. Each is fetched and used
    /// only while a policy that reads it is on.
    pub published_lists: Vec<(RemoteList, Arc<List>)>,
    pub domains: Vec<DomainConfig>,
    /// The registry as it is once these domains are served.
    pub domain_registry: DomainRegistry,
    pub tests: Vec<Test>,
    /// The index in `domains` for each host name. A wildcard's key has no star: `.example.com`, or empty for `*`.
    hosts: foldhash::HashMap<String, usize>,
    scope_id: u64,
    compiled_presets: CompiledPresets,
}

impl Config {
    /// Reads and checks the file at `path`. It returns `None` if any of the problems that it finds is an error.
    /// `history` finds out which ids the domains have had, given the settings that say where that is stored.
    pub fn load(
        path: &Path,
        overrides: &Overrides,
        files: &mut Files,
        history: impl FnOnce(&Settings, &mut Problems) -> DomainHistory,
        problems: &mut Problems,
    ) -> Option<Self> {
        let root = files.document(path, None, problems)?;
        Self::read(root, path, files, overrides, history, problems)
    }

    /// Reads a file that is built into the binary.
    pub fn embedded(name: &str, text: &str, overrides: &Overrides, problems: &mut Problems) -> Option<Self> {
        let root = files::parse(&Source::new(name, text), problems)?;
        Self::read(root, Path::new(name), &mut Files::default(), overrides, |_, _| DomainHistory::default(), problems)
    }

    /// Reads only the admin port's address. If the file is broken this returns the default, because the file is most
    /// likely being edited under a running server.
    pub fn admin_listen(path: &Path, overrides: &Overrides, problems: &mut Problems) -> SocketAddr {
        // The token is not wanted, so the variable that holds it need not be set.
        let overrides = Overrides { admin_token: Some(String::new()), ..overrides.clone() };
        let configured = read_one_setting("admin", path, &overrides, problems).map(|settings| settings.admin.listen);
        configured.or(overrides.admin_listen).unwrap_or(settings::Admin::default().listen)
    }

    /// Reads only the path of the data directory.
    pub fn data_dir(path: &Path, overrides: &Overrides, problems: &mut Problems) -> Option<PathBuf> {
        read_one_setting("data_dir", path, overrides, problems).map(|settings| settings.data_dir)
    }

    /// Reports each domain that has no origin. `celwall check` accepts such a file, but it cannot be served.
    pub fn check_servable(&self, problems: &mut Problems) {
        let lacks_origin = |route: &Route| route.upstream.origins.is_empty();
        for domain in self.domains.iter().filter(|domain| domain.routes.iter().any(lacks_origin)) {
            let paths = if domain.routes.len() > 1 { " to serve the paths that match no route" } else { "" };
            let whose = if self.domains.len() > 1 { format!(" for {}", domain.names[0]) } else { String::new() };
            problems.add(
                Problem::error(format!("there is no origin server{whose}{paths}"))
                    .help("set `origin:` in the configuration file, pass --origin, or set CELWALL_ORIGIN"),
            );
        }
    }

    fn read(
        root: Node,
        path: &Path,
        files: &mut Files,
        overrides: &Overrides,
        history: impl FnOnce(&Settings, &mut Problems) -> DomainHistory,
        problems: &mut Problems,
    ) -> Option<Self> {
        let root = overrides.strip(without_extensions(root));
        if matches!(root.value, Value::List(_)) {
            return problems.refuse(
                &root.location,
                "the configuration file must be a map, but this is a list; \
                    put it under `rules:`, or `include` it from another file",
            );
        }
        let fields = open(&root, &KEYS, problems)?;
        let folder = files::folder_of(path);
        let settings = Settings::read(&fields, overrides, &mut Context::for_settings(folder, files, problems));
        let data_dir = overrides.data_dir_in_use.as_ref().unwrap_or(&settings.data_dir);
        let mut list_loader = lists::ListLoader { folder, data_dir, files, overrides, remote_lists: Vec::new() };
        let mut lists = list_loader.read(&fields, problems);
        let remote_lists = std::mem::take(&mut list_loader.remote_lists);
        if settings.crawlers.download_ranges {
            list_loader.add_published_ranges(&mut lists);
        }
        let published_ranges = std::mem::take(&mut list_loader.remote_lists);
        let tests =
            fields.get("tests").filter(|_| fields.get("domains").is_some()).map(|list| tests::read(list, problems));
        let listed_networks = PREDEFINED_TAGS.iter().filter_map(|tag| match tag.source {
            TagSource::Network(network) if lists.contains_key(tag.name) => Some(network),
            _ => None,
        });
        let geo = Geo::new(settings.geoip.databases.clone(), listed_networks.collect());
        let scope_id = rand::random();
        let scope = Scope { lists: &lists, geo: &geo, id: scope_id };
        let published_lists = list_loader.published_lists(scope);
        let compiled_presets = CompiledPresets::default();
        let library = Library { compiled: &compiled_presets, scope, is_shared: false };
        let mut rule_loader = rules::RuleLoader::new(library, path, files, tests.unwrap_or_default());
        let history = history(&settings, problems);
        let (mut domains, domain_registry) =
            domain::read_all(&fields, &mut rule_loader, &settings.pages, overrides, &history, problems);
        index_groups::assign(&mut domains);
        let tests = rule_loader.tests;
        let acme = acme::read(&settings, &domains, problems).map(Arc::new);
        let names =
            domains.iter().enumerate().flat_map(|(index, domain)| domain.names.iter().map(move |name| (name, index)));
        let hosts = names.map(|(name, index)| (name.trim_start_matches('*').to_owned(), index)).collect();
        (problems.errors() == 0).then(|| Self {
            settings,
            acme,
            geo: Arc::new(geo),
            lists,
            remote_lists,
            published_ranges,
            published_lists,
            compiled_presets,
            domains,
            domain_registry,
            tests,
            hosts,
            scope_id,
        })
    }

    /// The index of the domain that serves `host`. An exact name wins, and then the longest wildcard.
    pub fn domain_index(&self, host: &str) -> Option<usize> {
        if let (1, Some(&catch_all)) = (self.hosts.len(), self.hosts.get("")) {
            return Some(catch_all);
        }
        let wildcards = host.match_indices('.').map(|(at, _)| &host[at..]);
        [host].into_iter().chain(wildcards).chain([""]).find_map(|name| self.hosts.get(name)).copied()
    }

    /// Whether this is one of the file's lists, and has no copy. An empty download is never accepted.
    pub fn lacks(&self, remote: &RemoteList) -> bool {
        self.remote_lists.iter().any(|own| own.name == remote.name)
            && self.lists.get(&remote.name).is_none_or(|list| list.as_text().is_empty())
    }

    pub fn scope(&self) -> Scope<'_> {
        Scope { lists: &self.lists, geo: &self.geo, id: self.scope_id }
    }

    pub fn library(&self) -> Library<'_> {
        Library { compiled: &self.compiled_presets, scope: self.scope(), is_shared: self.domains.len() > 1 }
    }

    /// `published` names the tags whose published lists are in use.
    pub fn lookups(&self, user_agents: Arc<UserAgentCache>, published: &[&'static str]) -> Lookups {
        let list = |name: &str| {
            let copy = self.published_lists.iter().find(|(remote, _)| remote.name == name && published.contains(&name));
            self.lists.get(name).or(copy.map(|(_, list)| list))
        };
        let tags = PREDEFINED_TAGS.iter().filter(|tag| tag.reads_list()).map(|tag| tag.name);
        let names = tags.chain(CRAWLERS.iter().map(|crawler| crawler.name));
        let networks = names.filter_map(|name| Some((name, list(name)?.addresses().ok()?))).collect();
        Lookups { geo: self.geo.clone(), user_agents, networks }
    }

    /// The rule's name for messages, followed by its domain's if there are several domains.
    pub fn rule_label(&self, domain: &DomainConfig, rule: &Rule) -> String {
        if self.domains.len() > 1 { format!("{} ({})", rule.name, domain.names[0]) } else { rule.name.clone() }
    }

    pub fn rule_count(&self) -> usize {
        self.domains.iter().map(|domain| domain.rules.len()).sum()
    }
}

/// Reads one top-level key of the file. The other settings have their defaults.
fn read_one_setting(key: &str, path: &Path, overrides: &Overrides, problems: &mut Problems) -> Option<Settings> {
    let mut files = Files::default();
    let mut root = overrides.strip(without_extensions(files.document(path, None, problems)?));
    open(&root, &KEYS, problems)?;
    root.retain(|name| name == key);
    let fields = open(&root, &KEYS, problems)?;
    Some(Settings::read(&fields, overrides, &mut Context::for_settings(files::folder_of(path), &mut files, problems)))
}

/// Drops the top-level keys that start with `x-`, which exist only to hold YAML anchors.
fn without_extensions(mut root: Node) -> Node {
    root.retain(|key| !key.starts_with("x-"));
    root
}
