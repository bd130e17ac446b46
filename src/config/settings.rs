//! Reads the top-level settings, which apply to the whole process.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::HeaderName;

use super::environment::setting;
use super::file_cache::{FileCache, Fingerprint};
use super::files::Files;
use super::listen::{self, UNIX_PEER, parse_listen};
use super::tls::{self, Tls};
use super::{Limits, Overrides, SocketAddress, challenge, pages, store};
use crate::document::{Fields, Node, Problem, Problems};
use crate::facts::client_ip::ClientIpConfig;
use crate::facts::geo::Database;
use crate::pages::Pages;
use crate::storage::fleet::Fleet;
use crate::telemetry::AccessLog;
use crate::util::address::IpRange;
use crate::util::signing::Signer;

const DEFAULT_LISTEN: SocketAddress = SocketAddress::Tcp(SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 8080));
pub(super) const DEFAULT_ADMIN_LISTEN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9090);
const ADMIN_KEYS: [&str; 2] = ["listen", "token"];
const MAX_DATABASE_SIZE: u64 = 4 << 30;

/// The settings that all domains share, such as listeners, limits and where state is stored.
pub struct Settings {
    pub listen: Vec<SocketAddress>,
    pub tls: Option<Tls>,
    pub access_log: Option<AccessLog>,
    pub admin_listen: SocketAddr,
    pub admin_token: Option<String>,
    pub threads: usize,
    pub data_dir: PathBuf,
    /// The Redis that this node shares with others. It is `None` with the embedded store.
    pub fleet: Option<Fleet>,
    pub client_ip: ClientIpConfig,
    pub limits: Limits,
    pub challenge: crate::challenge::Settings,
    /// Signs with `signing_keys`, if the file has any.
    pub signer: Option<Signer>,
    pub pages: Arc<Pages>,
    /// The DNS servers that verify crawlers. If this is empty, the system's are used.
    pub dns_servers: Vec<SocketAddr>,
    pub downloads_crawler_ranges: bool,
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
            ("admin.listen", self.admin_listen.to_string()),
            ("crawlers.dns_servers", format!("{:?}", self.dns_servers)),
            ("store", self.fleet.as_ref().map_or("embedded".into(), Fleet::name)),
            ("threads", self.threads.to_string()),
            ("data_dir", self.data_dir.display().to_string()),
            ("limits.state_memory", format!("{} bytes", self.limits.state_memory)),
            ("limits.body_memory", format!("{} bytes", self.limits.body_memory)),
            ("limits.body_disk", format!("{} bytes", self.limits.body_disk)),
        ]
    }

    /// A setting that is wrong is reported and left at its default.
    pub(super) fn read(
        fields: &Fields<'_>,
        folder: &Path,
        files: &mut Files,
        overrides: &Overrides,
        problems: &mut Problems,
    ) -> Self {
        let listen = if overrides.listen.is_empty() {
            http_listen(fields, folder, problems)
        } else {
            Some(overrides.listen.clone())
        };
        let threads = setting(fields, "threads", problems).and_then(|threads| threads.integer(1..=1024, problems));
        let admin = fields.section("admin", &ADMIN_KEYS, &mut Problems::default());
        let admin_token = overrides
            .admin_token
            .clone()
            .or_else(|| Some(setting(&admin, "token", problems)?.text(problems)?.to_owned()));
        let crawlers = fields.section("crawlers", &["dns_servers", "download_ranges"], problems);
        let dns_servers = setting(&crawlers, "dns_servers", problems)
            .and_then(|list| list.each(problems, |server, problems| server.parse(problems, parse_dns_server)));
        let settings = Self {
            dns_servers: dns_servers.unwrap_or_default(),
            downloads_crawler_ranges: setting(&crawlers, "download_ranges", problems)
                .and_then(|flag| flag.boolean(problems))
                .unwrap_or(true),
            listen: listen.unwrap_or(vec![DEFAULT_LISTEN]),
            tls: tls::read(fields, folder, files, problems),
            access_log: access_log(fields, folder, problems),
            admin_listen: admin_listen(fields, overrides, problems),
            threads: threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from)),
            admin_token: admin_token.map(|token| token.trim().to_owned()).filter(|token| !token.is_empty()),
            data_dir: data_dir(fields, folder, overrides, problems),
            fleet: store::read(fields, folder, files, problems),
            client_ip: client_ip(fields, problems),
            limits: Limits::read(fields, problems),
            challenge: challenge::read(fields, problems),
            signer: challenge::signer(fields, problems),
            pages: pages::read(fields, &Arc::default(), folder, files, problems),
        };
        settings.check_unix_listeners(fields, problems);
        settings
    }

    fn check_unix_listeners(&self, fields: &Fields<'_>, problems: &mut Problems) {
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

fn http_listen(fields: &Fields<'_>, folder: &Path, problems: &mut Problems) -> Option<Vec<SocketAddress>> {
    listen::read(&setting(fields, "listen", problems)?, fields.get("tls").is_some(), folder, problems)
}

fn access_log(fields: &Fields<'_>, folder: &Path, problems: &mut Problems) -> Option<AccessLog> {
    let node = setting(fields, "access_log", problems)?;
    match node.text(problems)? {
        "stdout" | "/dev/stdout" | "-" => Some(AccessLog::Stdout),
        "" => None,
        path => crate::document::parse_boolean(path)
            .map_or_else(|| Some(AccessLog::File(folder.join(path))), |is_on| is_on.then_some(AccessLog::Stdout)),
    }
}

pub(super) fn data_dir(fields: &Fields<'_>, folder: &Path, overrides: &Overrides, problems: &mut Problems) -> PathBuf {
    let configured = overrides
        .data_dir
        .clone()
        .or_else(|| Some(folder.join(setting(fields, "data_dir", problems)?.text(problems)?)));
    configured.unwrap_or_else(|| folder.join("celwall-data"))
}

pub(super) fn admin_listen(fields: &Fields<'_>, overrides: &Overrides, problems: &mut Problems) -> SocketAddr {
    let admin = fields.section("admin", &ADMIN_KEYS, problems);
    let listen = overrides.admin_listen.or_else(|| setting(&admin, "listen", problems)?.parse(problems, parse_listen));
    listen.unwrap_or(DEFAULT_ADMIN_LISTEN)
}

pub(super) fn address_ranges(node: &Node, problems: &mut Problems) -> Option<Vec<IpRange>> {
    node.each(problems, |entry, problems| {
        entry.parse(problems, |text| IpRange::parse(text).ok_or_else(|| IpRange::refusal(text)))
    })
}

fn client_ip(fields: &Fields<'_>, problems: &mut Problems) -> ClientIpConfig {
    let section =
        fields.section("client_ip", &["trusted_proxies", "header", "ipv6_prefix", "proxy_protocol"], problems);
    let default = ClientIpConfig::default();
    let trusted = setting(&section, "trusted_proxies", problems).and_then(|list| address_ranges(&list, problems));
    let header = setting(&section, "header", problems).and_then(|name| {
        if section.get("trusted_proxies").is_none() && !section.misspells("trusted_proxies") {
            let problem = Problem::warning("`client_ip.header` is ignored, because no proxy is trusted");
            problems.add(problem.at(&name.location).help("list your load balancers under `trusted_proxies`"));
        }
        name.parse(problems, |text| {
            HeaderName::try_from(text.trim()).map_err(|_| format!("`{text}` is not a valid header name"))
        })
    });
    let prefix = setting(&section, "ipv6_prefix", problems).and_then(|prefix| prefix.integer(1..=128, problems));
    let proxy_protocol =
        setting(&section, "proxy_protocol", problems).and_then(|flag| match flag.boolean(problems)? {
            true if section.get("trusted_proxies").is_none() => problems.refuse(
                &flag.location,
                "`proxy_protocol` needs `trusted_proxies`; list the load balancers that may send a PROXY header there",
            ),
            is_on => Some(is_on),
        });
    ClientIpConfig {
        proxy_protocol: proxy_protocol.unwrap_or(false),
        trusted_proxies: trusted.into_iter().flatten().collect(),
        header: header.unwrap_or(default.header),
        ipv6_prefix: prefix.unwrap_or(default.ipv6_prefix),
    }
}

pub(super) fn geoip_databases(
    fields: &Fields<'_>,
    folder: &Path,
    files: &mut Files,
    problems: &mut Problems,
) -> Vec<Arc<Database>> {
    static DATABASES: FileCache<PathBuf, Database> = FileCache::new();
    let section = fields.section("geoip", &["databases"], problems);
    let Some(list) = setting(&section, "databases", problems) else { return Vec::new() };
    let databases = list.one_or_many().iter().filter_map(|name| {
        let path = folder.join(name.text(problems)?);
        files.watch(&path);
        if let Some((database, _)) = DATABASES.get(&path, &path) {
            return Some(database);
        }
        let bytes = files.bytes(&path, MAX_DATABASE_SIZE, Some(&name.location), problems)?;
        let content = Fingerprint::of(&[&bytes]);
        let database = match Database::new(bytes) {
            Ok(database) => Arc::new(database),
            Err(reason) => return problems.refuse(&name.location, format!("cannot use {}: {reason}", path.display())),
        };
        DATABASES.insert(path, content, &database, Vec::new());
        Some(database)
    });
    databases.collect()
}
