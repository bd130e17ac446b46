//! Chooses the certificate for each TLS handshake, and reports on them all.

use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::{Ticketer, default_provider};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use crate::acme::{ALPN_PROTOCOL, Acme, Validity};
use crate::config::{Config, ListedCertificates};
use crate::telemetry::Metrics;
use crate::util::time::Timestamp;

/// The certificates that the file lists, and those from ACME.
#[derive(Default)]
pub struct Certificates {
    listed: ArcSwap<ListedCertificates>,
    pub acme: Arc<Acme>,
}

/// One certificate, or one name that is waiting for its first, for the console and the metrics.
#[derive(serde::Serialize)]
pub struct CertificateStatus {
    pub names: Vec<String>,
    /// `acme` or `file`.
    source: &'static str,
    valid_from: Option<Timestamp>,
    expires: Option<Timestamp>,
    next_order: Option<Timestamp>,
    failures: u32,
    error: Option<String>,
}

impl CertificateStatus {
    fn new(names: Vec<String>, source: &'static str, validity: Option<Validity>) -> Self {
        let (valid_from, expires) = validity.map(|validity| (validity.start, validity.end)).unzip();
        Self { names, source, valid_from, expires, next_order: None, failures: 0, error: None }
    }
}

impl Certificates {
    pub fn configure(&self, config: &Config) {
        self.listed.store(config.settings.tls.as_ref().map(|tls| tls.certificates.clone()).unwrap_or_default());
        self.acme.configure(config.acme.clone());
    }

    /// One configuration lasts as long as the process, so that clients can resume their sessions after a reload.
    pub fn server_config(self: &Arc<Self>) -> ServerConfig {
        let versions =
            ServerConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
        let mut server = versions
            .expect("the default provider has the default versions")
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        server.alpn_protocols = [&b"h2"[..], b"http/1.1", b"http/1.0", ALPN_PROTOCOL].map(Vec::from).into();
        server.ticketer = Ticketer::new().unwrap_or(server.ticketer);
        server
    }

    pub fn statuses(&self) -> Vec<CertificateStatus> {
        let (listed, managed) = (self.listed.load(), self.acme.names.load());
        let listed =
            listed.all.iter().map(|(pair, names)| CertificateStatus::new(names.clone(), "file", Validity::of(pair)));
        let managed = managed.iter().map(|(name, status)| CertificateStatus {
            next_order: status.next_order,
            failures: status.failures,
            error: status.error.clone(),
            ..CertificateStatus::new(vec![name.clone()], "acme", status.certificate.as_ref().map(|own| own.validity))
        });
        listed.chain(managed).collect()
    }

    /// Fills the gauges anew.
    pub fn update_metrics(&self, metrics: &Metrics) {
        let Metrics { certificate_expiry, certificate_lifetime, acme_failures, acme_error, .. } = metrics;
        [certificate_expiry, certificate_lifetime, acme_failures, acme_error].iter().for_each(|gauge| gauge.reset());
        let mut statuses = self.statuses();
        // Of two certificates with the same first name, the one that expires first is written last.
        statuses.sort_by_key(|status| std::cmp::Reverse(status.expires));
        for CertificateStatus { names, source, valid_from, expires, failures, error, .. } in &statuses {
            let name = names.first().map_or("", String::as_str);
            if let Some((start, end)) = valid_from.zip(*expires) {
                certificate_expiry.with_label_values(&[name, source]).set(end.seconds() as i64);
                certificate_lifetime.with_label_values(&[name, source]).set(end.since(start).as_secs() as i64);
            }
            if *source == "acme" {
                acme_failures.with_label_values(&[name]).set((*failures).into());
            }
            error.iter().for_each(|error| acme_error.with_label_values(&[name, error]).set(1));
        }
    }
}

impl ResolvesServerCert for Certificates {
    /// Chooses as nginx chooses a server: by the name that is asked for, and otherwise the first.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().unwrap_or_default().trim_end_matches('.').to_ascii_lowercase();
        if hello.alpn().is_some_and(|protocols| protocols.eq([ALPN_PROTOCOL])) {
            return self.acme.responder.tls_answer(&name);
        }
        let (listed, managed) = (self.listed.load(), self.acme.names.load());
        let own = managed.get(&name).and_then(|status| status.certificate.as_ref());
        let any_managed = managed.values().filter_map(|status| status.certificate.as_ref());
        let named = listed.covering(&name).chain(own.map(|certificate| &certificate.pair));
        let others = listed.all.iter().map(|(pair, _)| pair).chain(any_managed.map(|certificate| &certificate.pair));
        named.chain(others).find(|pair| pair.key.choose_scheme(hello.signature_schemes()).is_some()).cloned()
    }
}

impl fmt::Debug for Certificates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Certificates").finish_non_exhaustive()
    }
}
