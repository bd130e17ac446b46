//! The client for celwall's own HTTP calls: downloading lists, asking a captcha provider, and ordering certificates.

use std::sync::LazyLock;

use rustls::pki_types::CertificateDer;
use ureq::Agent;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

/// The client that trusts the system's certificate authorities.
pub static AGENT: LazyLock<Agent> = LazyLock::new(|| trusting(&rustls_native_certs::load_native_certs().certs));

/// A client that trusts these authorities. It follows `HTTPS_PROXY` and the like, and treats no status as an error.
pub fn trusting(authorities: &[CertificateDer<'_>]) -> Agent {
    // A minimal container image may have no authorities at all. Mozilla's are built in for that case.
    let roots = match authorities.is_empty() {
        true => RootCerts::WebPki,
        false => authorities.iter().map(|certificate| Certificate::from_der(certificate).to_owned()).into(),
    };
    Agent::config_builder()
        .tls_config(TlsConfig::builder().root_certs(roots).build())
        .user_agent(concat!("celwall/", env!("CARGO_PKG_VERSION")))
        .http_status_as_error(false)
        // A captcha's token works once, so its POST must not be lost to a connection that has just been closed.
        .max_idle_connections(0)
        .build()
        .into()
}
