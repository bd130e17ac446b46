//! TLS to an origin. Its certificate is always verified.

use std::io;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::connection::ConnectionKind;
use crate::config::{Origin, OriginTlsConfig};
use crate::proxy::socket::RawStream;
use crate::util::tls::ClientTls;

const BAD_NAME: &str = "its host name is not a valid TLS server name; set `origin_tls.server_name`";

/// How to speak TLS to one origin.
pub struct OriginTls {
    /// `None` if the origin's host cannot be a server name.
    name: Option<ServerName<'static>>,
    /// One for each protocol.
    connectors: [TlsConnector; 2],
}

impl OriginTls {
    pub fn new(origin: &Origin, settings: &OriginTlsConfig) -> Self {
        let tls = ClientTls {
            ca_file: settings.ca_certificates.as_ref(),
            checks_pinned_name: settings.server_name.is_some(),
            client_certificate: settings.client_certificate.as_ref().map(|pair| pair.0.clone()),
        };
        let config = tls.config();
        let connectors = [&b"http/1.1"[..], b"h2"].map(|protocol| {
            let mut config = config.clone();
            config.alpn_protocols = vec![protocol.into()];
            Arc::new(config).into()
        });
        Self { name: settings.server_name.clone().or_else(|| origin.host().to_owned().try_into().ok()), connectors }
    }

    pub async fn connect(&self, raw: RawStream, kind: &ConnectionKind) -> io::Result<TlsStream<RawStream>> {
        let name = self.name.as_ref().ok_or_else(|| io::Error::other(BAD_NAME))?;
        self.connectors[kind.protocol as usize].connect(kind.server_name.as_deref().unwrap_or(name).clone(), raw).await
    }
}
