//! Reads the top-level settings, which apply to the whole process.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use super::challenge::{self, PerDomain};
use super::file_cache::{FileCache, Fingerprint};
use super::listen::{self, UNIX_PEER, parse_listen};
use super::pages::PagesKeys;
use super::tls::Tls;
use super::{Limits, Overrides, SocketAddress, store};
use crate::challenge::Settings as ChallengeSettings;
use crate::document::{Fields, Node, Problem, Problems, parse_boolean};
use crate::facts::client_ip::ClientIpConfig;
use crate::facts::geo::Database;
use crate::pages::Pages;
use crate::schema::read::{boolean, integer, parsed, string};
use crate::schema::{Context, Reader, Section, any_text, section};
use crate::storage::fleet::Fleet;
use crate::telemetry::AccessLog;
use crate::util::signing::Signer;

const MAX_DATABASE_SIZE: u64 = 4 << 30;

section! {
    /// The settings that all domains share, such as listeners, limits and where state is stored.
    pub struct Settings {
        /// The addresses to listen on.
        pub listen: Vec<SocketAddress> = listen::addresses().default("0.0.0.0:8080"),
        /// The HTTPS listeners and their certificates.
        pub tls: Option<Tls> = Tls::reader_with(Tls::check),
        /// The number of worker threads, by default one per available core.
        pub threads: usize = integer(1..=1024).or_else(|| std::thread::available_parallelism().map_or(1, usize::from)),
        /// The data directory, which stores keys, API rules, penalties and events.
        pub data_dir: PathBuf = Reader::new(any_text(), |name, cx| cx.path(name)).default("celwall-data"),
        /// Where state is stored: `embedded`, or the Redis that a fleet shares.
        pub fleet as "store": Option<Fleet> = store::reader(),
        /// The admin port, which serves the API, the console, metrics and health checks.
        pub admin: Admin = Admin::reader().or_default(),
        /// Where to write the access log: `stdout`, or a file.
        pub access_log: Option<AccessLog> = Reader::new(any_text(), access_log),
        /// How the client's IP address is found behind a proxy.
        pub client_ip: ClientIpConfig = ClientIpConfig::reader_with(check_client_ip).or_default(),
        /// Where the countries and the owners of IP addresses are looked up.
        pub geoip: Geoip = Geoip::reader().or_default(),
        /// How crawlers are verified.
        pub crawlers: Crawlers = Crawlers::reader().or_default(),
        /// The bounds on time, memory and connections.
        pub limits: Limits = Limits::reader().or_default(),
        /// The handshake, the captcha, and the passes that they earn.
        pub challenge: ChallengeSettings =
            ChallengeSettings::reader_beside(PerDomain::keys(), |settings, _, _| Some(settings)).or_default(),
        /// Keys for signing cookies. The first one signs, and all are accepted for verification.
        pub signer as "signing_keys": Option<Signer> = challenge::signer().or_default(),
        /// Customises the pages that celwall shows to visitors.
        pub pages: Arc<Pages> = PagesKeys::reader().map(|keys| keys.applied_to(&Pages::default())).or_default(),
    }

    pub struct Admin {
        /// The address to listen on.
        pub listen: SocketAddr = parsed(parse_listen).default("127.0.0.1:9090"),
        /// The token that the API and the console ask for.
        pub token: Option<String> = string(),
    }

    pub struct Geoip {
        /// MaxMind-format files.
        pub databases: Vec<Arc<Database>> = Reader::new(any_text(), geoip_database).list().or_default(),
    }

    pub struct Crawlers {
        /// The DNS servers to query, by default the system's.
        pub dns_servers: Vec<SocketAddr> = parsed(parse_dns_server).list().or_default(),
        /// Whether the address ranges that the crawlers' owners publish are downloaded.
        pub download_ranges: bool = boolean().default(true),
    }
}

impl Settings {
    pub fn tls_listen(&self) -> &[SocketAddress] {
        self.tls.as_ref().map_or(&[], |tls| &tls.listen)
    }

    /// The name and value of each setting that only a restart can change.
    pub fn restart_only(&self) -> Vec<(&'static str, String)> {
        let list =
            |all: &[SocketAddress]| format!("[{}]", Vec::from_iter(all.iter().map(ToString::to_string)).join(", "));
        vec![
            ("listen", list(&self.listen)),
            ("tls.listen", list(self.tls_listen())),
            ("access_log", self.access_log.as_ref().map_or("off".into(), |log| format!("{log:?}"))),
            ("admin.listen", self.admin.listen.to_string()),
            ("crawlers.dns_servers", format!("{:?}", self.crawlers.dns_servers)),
            ("store", self.fleet.as_ref().map_or("embedded".into(), Fleet::name)),
            ("threads", self.threads.to_string()),
            ("data_dir", self.data_dir.display().to_string()),
            ("limits.state_memory", format!("{} bytes", self.limits.state_memory)),
            ("limits.body_memory", format!("{} bytes", self.limits.body_memory)),
            ("limits.body_disk", format!("{} bytes", self.limits.body_disk)),
        ]
    }

    /// A setting that is wrong is reported and left at its default.
    pub(super) fn read(fields: &Fields<'_>, overrides: &Overrides, cx: &mut Context<'_>) -> Self {
        let mut settings = Self::from_fields(fields, cx);
        if !overrides.listen.is_empty() {
            settings.listen.clone_from(&overrides.listen);
        }
        settings.data_dir = overrides.data_dir.clone().unwrap_or(settings.data_dir);
        settings.admin.listen = overrides.admin_listen.unwrap_or(settings.admin.listen);
        let token = overrides.admin_token.clone().or(settings.admin.token);
        settings.admin.token = token.map(|token| token.trim().to_owned()).filter(|token| !token.is_empty());
        settings.check_listeners(fields, cx.problems);
        settings
    }

    fn check_listeners(&self, fields: &Fields<'_>, problems: &mut Problems) {
        if let Some(list) = fields.get("listen").filter(|_| self.listen.is_empty() && fields.get("tls").is_none()) {
            problems.refuse::<()>(&list.location, "`listen` needs at least one address");
        }
        let has_socket = self.listen.iter().chain(self.tls_listen()).any(|address| address.tcp().is_none());
        if has_socket && !self.client_ip.trusted_proxies.contains(UNIX_PEER) {
            let problem = Problem::warning(format!("every client of a Unix socket has the IP address {UNIX_PEER}"))
                .help(format!(
                    "add {UNIX_PEER} to `client_ip.trusted_proxies`, \
                    so that your proxy can pass on each client's real IP address"
                ));
            problems.add(problem.at(fields.entry("listen").map_or(fields.location, |entry| &entry.location)));
        }
    }
}

fn parse_dns_server(text: &str) -> Result<SocketAddr, String> {
    let address = text.parse().ok().or_else(|| Some(SocketAddr::new(text.parse().ok()?, 53)));
    address.ok_or(format!("`{text}` is not an IP address, with or without a port"))
}

fn access_log(node: &Node, cx: &mut Context<'_>) -> Option<AccessLog> {
    match node.text(cx.problems)? {
        "stdout" | "/dev/stdout" | "-" => Some(AccessLog::Stdout),
        "" => None,
        path => parse_boolean(path)
            .map_or_else(|| Some(AccessLog::File(cx.folder.join(path))), |is_on| is_on.then_some(AccessLog::Stdout)),
    }
}

fn check_client_ip(config: ClientIpConfig, fields: &Fields<'_>, cx: &mut Context<'_>) -> Option<ClientIpConfig> {
    if fields.get("trusted_proxies").is_some() {
        return Some(config);
    }
    if let Some(header) = fields.get("header").filter(|_| !fields.misspells("trusted_proxies")) {
        let problem = Problem::warning("`client_ip.header` is ignored, because no proxy is trusted");
        cx.problems.add(problem.at(&header.location).help("list your load balancers under `trusted_proxies`"));
    }
    match fields.get("proxy_protocol").filter(|_| config.proxy_protocol) {
        Some(flag) => cx.problems.refuse(
            &flag.location,
            "`proxy_protocol` needs `trusted_proxies`; list the load balancers that may send a PROXY header there",
        ),
        None => Some(config),
    }
}

fn geoip_database(name: &Node, cx: &mut Context<'_>) -> Option<Arc<Database>> {
    static DATABASES: FileCache<PathBuf, Database> = FileCache::new();
    let path = cx.path(name)?;
    cx.files.watch(&path);
    if let Some((database, _)) = DATABASES.get(&path, &path) {
        return Some(database);
    }
    let bytes = cx.bytes(name, MAX_DATABASE_SIZE)?;
    let content = Fingerprint::of(&[&bytes]);
    let database = match Database::new(bytes) {
        Ok(database) => Arc::new(database),
        Err(reason) => return cx.problems.refuse(&name.location, format!("cannot use {}: {reason}", path.display())),
    };
    DATABASES.insert(path, content, &database, Vec::new());
    Some(database)
}
