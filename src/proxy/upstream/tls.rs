//! TLS to an origin. Its certificate is always verified.

use std::io;
use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::connection::Protocol;
use crate::config::{Origin, UpstreamConfig};

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> =
    LazyLock::new(|| roots(rustls_native_certs::load_native_certs().certs));

fn roots(certificates: Vec<CertificateDer<'static>>) -> Arc<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    store.into()
}

/// How to speak TLS to one origin: the server name and a connector for each protocol, or why its settings cannot work.
pub struct OriginTls(Result<(ServerName<'static>, [TlsConnector; 2]), &'static str>);

impl OriginTls {
    pub fn new(origin: &Origin, settings: &UpstreamConfig) -> Self {
        let name = settings.server_name.clone().or_else(|| origin.host.clone().try_into().ok());
        Self(
            name.ok_or("its name cannot be in a certificate; set `server_name`")
                .and_then(|name| Ok((name, connectors(settings)?))),
        )
    }

    pub async fn connect(&self, tcp: TcpStream, protocol: Protocol) -> io::Result<TlsStream<TcpStream>> {
        let (name, connectors) = self.0.as_ref().map_err(|reason| io::Error::other(*reason))?;
        connectors[protocol as usize].connect(name.clone(), tcp).await
    }
}

fn connectors(settings: &UpstreamConfig) -> Result<[TlsConnector; 2], &'static str> {
    let provider = Arc::new(default_provider());
    let trusted = settings.ca_certificates.clone().map_or_else(|| SYSTEM_ROOTS.clone(), roots);
    let standard = WebPkiServerVerifier::builder_with_provider(trusted, provider.clone()).build();
    let standard = standard
        .map_err(|_| "this system has no certificate authorities; install ca-certificates, or set `ca_file`")?;
    let verifier = Arc::new(Verifier { standard, pinned: settings.ca_certificates.clone().unwrap_or_default() });
    let versions = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = versions
        .expect("the default provider has the default versions")
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_no_client_auth();
    Ok([&b"http/1.1"[..], b"h2"].map(|protocol| {
        let mut config = config.clone();
        config.alpn_protocols = vec![protocol.into()];
        Arc::new(config).into()
    }))
}

/// Makes the standard checks, but also accepts the very certificate that is in `ca_file`. A self-signed certificate is
/// usually marked as a CA, and the standard checks refuse a CA's certificate from a server.
#[derive(Debug)]
struct Verifier {
    standard: Arc<WebPkiServerVerifier>,
    pinned: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.pinned.iter().any(|pinned| pinned == leaf) {
            return verify_server_name(&leaf.try_into()?, name).map(|()| ServerCertVerified::assertion());
        }
        self.standard.verify_server_cert(leaf, chain, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls12_signature(message, leaf, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls13_signature(message, leaf, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}
