//! Reads `tls:`, and builds the rustls configuration for connections from clients.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::{Ticketer, default_provider};
use rustls::server::{ClientHello, ProducesTickets, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use webpki::EndEntityCert;

use super::environment::setting;
use super::files::Files;
use super::{SocketAddress, listen, pem};
use crate::document::{Fields, Problems};

/// Encrypts session tickets. Every configuration shares it, so that clients can still resume after a reload.
static TICKETER: LazyLock<Option<Arc<dyn ProducesTickets>>> = LazyLock::new(|| Ticketer::new().ok());

/// The HTTPS listeners, with their certificates.
#[derive(Clone)]
pub struct Tls {
    pub listen: Vec<SocketAddress>,
    pub server: Arc<ServerConfig>,
    pub redirect_http: Option<Redirect>,
}

/// The port to which plain HTTP requests are redirected.
#[derive(Clone, Copy)]
pub enum Redirect {
    /// Port 443 for a request to the standard port, and the TLS listener's port for any other.
    Automatic,
    ToPort(u16),
}

/// Chooses a certificate as nginx chooses a server: by the exact SNI name, then by a wildcard, and otherwise the first.
#[derive(Debug)]
struct CertificateResolver {
    all: Vec<Arc<CertifiedKey>>,
    /// The certificates that list each name or wildcard, in the file's order.
    by_name: HashMap<String, Vec<Arc<CertifiedKey>>>,
}

impl CertificateResolver {
    fn new(all: Vec<Arc<CertifiedKey>>) -> Self {
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for pair in &all {
            let leaf = pair.cert.first().and_then(|leaf| EndEntityCert::try_from(leaf).ok());
            for name in leaf.iter().flat_map(|leaf| leaf.valid_dns_names()) {
                by_name.entry(name.to_ascii_lowercase()).or_default().push(pair.clone());
            }
        }
        Self { all, by_name }
    }
}

impl ResolvesServerCert for CertificateResolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().unwrap_or_default().trim_end_matches('.').to_ascii_lowercase();
        let wildcard = name.split_once('.').map(|(_, parent)| format!("*.{parent}")).unwrap_or_default();
        let named = [name, wildcard].into_iter().filter_map(|name| self.by_name.get(&name)).flatten();
        named.chain(&self.all).find(|pair| pair.key.choose_scheme(hello.signature_schemes()).is_some()).cloned()
    }
}

pub fn read(fields: &Fields<'_>, folder: &Path, files: &mut Files, problems: &mut Problems) -> Option<Tls> {
    let section = fields.get("tls")?.fields(&["listen", "certificates", "redirect_http"], problems)?;
    let listen = setting(&section, "listen", problems).and_then(|list| listen::read(&list, false, folder, problems));
    let redirect_http =
        setting(&section, "redirect_http", problems).and_then(|node| match node.as_text().map(str::parse) {
            Some(Ok(port @ 1..)) => Some(Redirect::ToPort(port)),
            _ => node.boolean(problems)?.then_some(Redirect::Automatic),
        });
    let list = section.require("certificates", problems)?;
    let pairs = list.each(problems, |pair, problems| {
        let keys = ["cert", "key"];
        Some(pem::key_pair(&pair.fields(&keys, problems)?, keys, folder, files, problems)?.0)
    })?;
    if pairs.is_empty() {
        return problems.refuse(&list.location, "`certificates` needs at least one `{cert: FILE, key: FILE}`");
    }
    let versions = ServerConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
    let mut server = versions
        .expect("the default provider has the default versions")
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(CertificateResolver::new(pairs)));
    server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
    server.ticketer = TICKETER.clone().unwrap_or(server.ticketer);
    Some(Tls {
        listen: listen.unwrap_or(vec![SocketAddress::Tcp((Ipv4Addr::UNSPECIFIED, 8443).into())]),
        server: server.into(),
        redirect_http,
    })
}
