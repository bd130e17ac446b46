//! Declares the settings beside `origin:`, which a domain has and each of its routes may have.

use std::time::Duration;

use http::HeaderValue;
use http::uri::PathAndQuery;
use rustls::pki_types::ServerName;

use super::Origin;
use super::pem::{self, ClientCertificate, KeyPair};
use crate::document::{Fields, Problem, Problems, parse_boolean};
use crate::facts::headers;
use crate::schema::read::{boolean, duration_from, one_of, parsed, typed};
use crate::schema::{Reader, Section, section};
use crate::util::tls::CaFile;

section! {
    /// The origins of one route, and how to connect to them and check their health.
    #[derive(Clone, Debug, PartialEq, Eq, Hash)]
    pub struct UpstreamConfig {
        /// The Host header to send to the origin instead of the client's.
        pub host as "origin_host": Option<String> = parsed(host_header).or_off(),
        /// The protocol that is spoken to the origin.
        pub protocol as "origin_protocol": Protocol =
            one_of([("http1", Protocol::Http1), ("http2", Protocol::Http2)]).default("http1"),
        /// How to connect to an https:// origin.
        pub tls as "origin_tls": OriginTlsConfig = origin_tls().or_off().or_default(),
        /// A request that is sent to each origin at intervals, to find out whether it is up.
        pub health_check: Option<HealthCheck> = HealthCheck::reader().or_off(),
        ..
        /// This may be empty, which is an error only when serving.
        pub origins: Vec<Origin>,
    }

    #[derive(Clone, Debug, PartialEq, Eq, Hash)]
    pub struct OriginTlsConfig {
        /// CA certificates to trust instead of the system's.
        pub ca_certificates as "ca_file": Option<CaFile> = pem::authorities(),
        /// The name to send in SNI and to verify, instead of each origin's own.
        pub server_name: Option<ServerName<'static>> =
            parsed(|text| text.to_owned().try_into().map_err(|_| format!("`{text}` is not a host name"))),
        /// Uses the request's host as the TLS server name (SNI).
        pub server_name_from_host: bool = boolean().default(false),
        ..
        pub client_certificate: Option<KeyPair>,
    }

    #[derive(Clone, Debug, PartialEq, Eq, Hash)]
    pub struct HealthCheck {
        /// The path to request.
        pub path: PathAndQuery = parsed(health_check_path).default("/"),
        /// The Host header to send.
        pub host: Option<HeaderValue> = typed("a host name"),
        /// The time between two checks.
        pub interval: Duration = duration_from(Duration::from_millis(10)).default("5s"),
        /// How long the origin may take to respond.
        pub timeout: Duration = duration_from(Duration::from_millis(10)).default("2s"),
    }
}

/// What is spoken to an origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Http1,
    Http2,
}

impl UpstreamConfig {
    pub(super) fn check(&self, fields: &Fields<'_>, problems: &mut Problems) {
        let entry = fields.entry("health_check").or(fields.entry("origin_tls")).or(fields.entry("origin"));
        if let Some(entry) = entry.filter(|_| self.lacks_name_to_check()) {
            let problem = Problem::warning(
                "the health check has no host name to send, \
                 so it will verify the origin's certificate against an IP address",
            );
            problems
                .add(problem.at(&entry.location).help("set `health_check.host` to a host name that the origin serves"));
        }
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

fn origin_tls() -> Reader<OriginTlsConfig> {
    OriginTlsConfig::reader_beside(ClientCertificate::keys(), |tls, fields, cx| {
        Some(OriginTlsConfig { client_certificate: ClientCertificate::read(fields, cx), ..tls })
    })
}

fn health_check_path(text: &str) -> Result<PathAndQuery, String> {
    text.parse().ok().filter(|_| text.starts_with('/')).ok_or(format!("`{text}` is not a path such as /healthz"))
}
