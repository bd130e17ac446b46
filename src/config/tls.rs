//! Reads `tls:`.

use std::collections::HashMap;
use std::sync::Arc;

use rustls::sign::CertifiedKey;
use webpki::EndEntityCert;

use super::acme::AcmeKeys;
use super::{SocketAddress, listen, pem};
use crate::document::{Fields, Location, Node, Problem};
use crate::schema::read::node;
use crate::schema::{Context, Reader, Section, any_text, section};

section! {
    /// The HTTPS listeners, with the certificates that the file lists.
    pub struct Tls {
        /// The addresses to listen on.
        pub listen: Vec<SocketAddress> =
            listen::addresses().ensure(|all| !all.is_empty(), "needs at least one address").default("0.0.0.0:8443"),
        /// The certificates to serve.
        pub certificates: Arc<ListedCertificates> = certificates().or_default(),
        /// Gets and renews certificates automatically.
        pub(super) acme: Option<(AcmeKeys, Location)> = AcmeKeys::reader_with(AcmeKeys::check).located(),
        /// Redirects HTTP to HTTPS: `true`, or the port to redirect to.
        pub redirect_http: Option<Redirect> = Reader::new(any_text(), redirect),
    }

    struct CertificateKeys {
        /// A PEM file.
        cert: Option<Node> = node().map(Some).required(),
        /// A PEM file, if the key is not in `cert`.
        key: Option<Node> = node(),
    }
}

impl Tls {
    pub(super) fn check(self, fields: &Fields<'_>, cx: &mut Context<'_>) -> Option<Self> {
        let list = fields.get("certificates");
        if list.is_none_or(|list| list.one_or_many().is_empty())
            && fields.get("acme").is_none()
            && !fields.misspells("certificates")
            && !fields.misspells("acme")
        {
            let problem = Problem::error("`tls` has no certificate").help(
                "list at least one `{cert: FILE, key: FILE}` under `certificates`, or set `acme: {email: ADDRESS}`",
            );
            cx.problems.add(problem.at(list.map_or(fields.location, |list| &list.location)));
        }
        Some(self)
    }
}

/// The port to which plain HTTP requests are redirected.
#[derive(Clone, Copy)]
pub enum Redirect {
    /// Port 443 for a request to the standard port, and the TLS listener's port for any other.
    Automatic,
    ToPort(u16),
}

/// The certificates under `tls.certificates`.
#[derive(Default)]
pub struct ListedCertificates {
    /// Each certificate with its names, in the file's order.
    pub all: Vec<(Arc<CertifiedKey>, Vec<String>)>,
    /// The certificates that list each name or wildcard.
    by_name: HashMap<String, Vec<Arc<CertifiedKey>>>,
}

impl ListedCertificates {
    fn add(&mut self, pair: Arc<CertifiedKey>) {
        let leaf = pair.cert.first().and_then(|leaf| EndEntityCert::try_from(leaf).ok());
        let names: Vec<_> = leaf.iter().flat_map(|leaf| leaf.valid_dns_names()).map(str::to_ascii_lowercase).collect();
        names.iter().for_each(|name| self.by_name.entry(name.clone()).or_default().push(pair.clone()));
        self.all.push((pair, names));
    }

    /// Those that list this name, which is in lower case, and then those with a wildcard for it.
    pub fn covering(&self, name: &str) -> impl Iterator<Item = &Arc<CertifiedKey>> {
        let by_wildcard = name.split_once('.').and_then(|(_, parent)| self.by_name.get(&format!("*.{parent}")));
        self.by_name.get(name).into_iter().chain(by_wildcard).flatten()
    }
}

fn redirect(node: &Node, cx: &mut Context<'_>) -> Option<Redirect> {
    match node.as_text().map(str::parse) {
        Some(Ok(port @ 1..)) => Some(Redirect::ToPort(port)),
        _ => node.boolean(cx.problems)?.then_some(Redirect::Automatic),
    }
}

fn certificates() -> Reader<Arc<ListedCertificates>> {
    let pair =
        CertificateKeys::reader_with(|keys, _, cx| pem::key_pair(&keys.cert?, keys.key.as_ref(), ["cert", "key"], cx));
    pair.list().map(|pairs| {
        let mut certificates = ListedCertificates::default();
        pairs.into_iter().for_each(|pair| certificates.add(pair.0));
        certificates.into()
    })
}
