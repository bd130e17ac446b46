//! Reads `origin:` and the settings beside it, which a domain has and each of its routes may have.

use std::path::Path;
use std::time::Duration;

use http::HeaderValue;
use http::uri::PathAndQuery;
use rustls::pki_types::ServerName;

use super::environment::setting;
use super::files::Files;
use super::pem::{self, KeyPair};
use super::{Origin, Overrides};
use crate::document::{Fields, Node, Problem, Problems, parse_boolean};
use crate::facts::headers;
use crate::util::tls::CaFile;

/// The origins of one route, and how to connect to them and check their health.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct UpstreamConfig {
    /// This may be empty, which is an error only when serving.
    pub origins: Vec<Origin>,
    /// The `Host` to send in place of the client's.
    pub host: Option<String>,
    pub protocol: Protocol,
    pub tls: OriginTlsConfig,
    pub health_check: Option<HealthCheck>,
}

/// What is spoken to an origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Http1,
    Http2,
}

impl Protocol {
    pub const NAMED: [(&str, Self); 2] = [("http1", Self::Http1), ("http2", Self::Http2)];
}

/// The settings under `origin_tls`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct OriginTlsConfig {
    /// The CA certificates to trust in place of the system's.
    pub ca_certificates: Option<CaFile>,
    /// The name to send in SNI and to verify, in place of each origin's own.
    pub server_name: Option<ServerName<'static>>,
    /// Whether the name that the client asked for is used in place of either.
    pub server_name_from_host: bool,
    pub client_certificate: Option<KeyPair>,
}

/// The request that is sent to each origin at intervals, to find out whether it is up.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HealthCheck {
    pub path: PathAndQuery,
    pub host: Option<HeaderValue>,
    pub interval: Duration,
    pub timeout: Duration,
}

/// Reads `origin:`. A command that serves no traffic ignores one that cannot be read.
pub(super) fn origins(
    fields: &Fields<'_>,
    folder: &Path,
    overrides: &Overrides,
    problems: &mut Problems,
) -> Vec<Origin> {
    let mut ignored = Problems::default();
    let problems = if overrides.is_offline { &mut ignored } else { problems };
    let parse = |origin: &Node, problems: &mut Problems| origin.parse(problems, |text| Origin::parse(text, folder));
    setting(fields, "origin", problems).and_then(|list| list.each(problems, parse)).unwrap_or_default()
}

impl UpstreamConfig {
    /// Reads the settings for `origins`. One that `fields` lacks is taken from `self`, and `false` turns it off.
    pub(super) fn read_over(
        &self,
        origins: Vec<Origin>,
        fields: &Fields<'_>,
        folder: &Path,
        files: &mut Files,
        problems: &mut Problems,
    ) -> Self {
        let is_off = |node: &Node| node.as_text().and_then(parse_boolean) == Some(false);
        let host = setting(fields, "origin_host", problems)
            .map(|host| if is_off(&host) { None } else { host.parse(problems, host_header) });
        let protocol =
            setting(fields, "origin_protocol", problems).and_then(|name| name.choice(&Protocol::NAMED, problems));
        let tls = fields.get("origin_tls").map(|node| {
            Some(node).filter(|node| !is_off(node)).and_then(|node| origin_tls(node, folder, files, problems))
        });
        let health_check =
            fields.get("health_check").map(|node| if is_off(node) { None } else { health_check(node, problems) });
        let settings = Self {
            origins,
            host: host.unwrap_or_else(|| self.host.clone()),
            protocol: protocol.unwrap_or(self.protocol),
            tls: tls.map_or_else(|| self.tls.clone(), Option::unwrap_or_default),
            health_check: health_check.unwrap_or_else(|| self.health_check.clone()),
        };
        let entry = fields.entry("health_check").or(fields.entry("origin_tls")).or(fields.entry("origin"));
        if let Some(entry) = entry.filter(|_| settings.lacks_name_to_check()) {
            let problem = Problem::warning(
                "the health check has no host name to send, \
                 so it will verify the origin's certificate against an IP address",
            );
            problems
                .add(problem.at(&entry.location).help("set `health_check.host` to a host name that the origin serves"));
        }
        settings
    }

    fn lacks_name_to_check(&self) -> bool {
        self.tls.server_name_from_host
            && self.tls.server_name.is_none()
            && self.host.is_none()
            && self.health_check.as_ref().is_some_and(|check| check.host.is_none())
            && self.origins.iter().any(|origin| origin.is_secure && origin.ip().is_some())
    }

    pub fn uses_tls(&self) -> bool {
        self.origins.iter().any(|origin| origin.is_secure)
    }
}

fn host_header(text: &str) -> Result<String, String> {
    let text = text.trim();
    let is_host = parse_boolean(text).is_none() && headers::host_name(text).is_some_and(|name| !name.is_empty());
    is_host.then(|| text.to_owned()).ok_or(format!("`{text}` is not a host name, with or without a port"))
}

fn origin_tls(node: &Node, folder: &Path, files: &mut Files, problems: &mut Problems) -> Option<OriginTlsConfig> {
    let section =
        node.fields(&["ca_file", "server_name", "server_name_from_host", "cert_file", "key_file"], problems)?;
    let ca_certificates = pem::authorities(&section, folder, files, problems);
    let server_name = setting(&section, "server_name", problems).and_then(|name| {
        name.parse(problems, |text| text.to_owned().try_into().map_err(|_| format!("`{text}` is not a host name")))
    });
    let from_host = setting(&section, "server_name_from_host", problems).and_then(|flag| flag.boolean(problems));
    let keys = ["cert_file", "key_file"];
    let client_certificate = (keys.iter().any(|key| section.get(key).is_some()))
        .then(|| pem::key_pair(&section, keys, folder, files, problems))
        .flatten();
    Some(OriginTlsConfig {
        ca_certificates,
        server_name,
        server_name_from_host: from_host.unwrap_or(false),
        client_certificate,
    })
}

fn health_check(node: &Node, problems: &mut Problems) -> Option<HealthCheck> {
    let section = node.fields(&["path", "host", "interval", "timeout"], problems)?;
    let path = setting(&section, "path", problems).and_then(|path| {
        path.parse(problems, |text| {
            text.parse()
                .ok()
                .filter(|_| text.starts_with('/'))
                .ok_or(format!("`{text}` is not a path such as /healthz"))
        })
    });
    let host = setting(&section, "host", problems)
        .and_then(|host| host.parse(problems, |text| text.parse().map_err(|_| format!("`{text}` is not a host name"))));
    let mut time = |key, default_seconds| {
        let configured = setting(&section, key, problems).and_then(|node| match node.duration(problems)? {
            short if short < Duration::from_millis(10) => {
                problems.refuse(&node.location, format!("`{key}` must be at least 10ms"))
            }
            duration => Some(duration),
        });
        configured.unwrap_or(Duration::from_secs(default_seconds))
    };
    Some(HealthCheck {
        path: path.unwrap_or(PathAndQuery::from_static("/")),
        host,
        interval: time("interval", 5),
        timeout: time("timeout", 2),
    })
}
