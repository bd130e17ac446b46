//! Reads `tls:`, apart from its `acme`.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;

use rustls::sign::CertifiedKey;
use webpki::EndEntityCert;

use super::environment::setting;
use super::files::Files;
use super::{SocketAddress, listen, pem};
use crate::document::{Fields, Problem, Problems};

/// The HTTPS listeners, with the certificates that the file lists.
pub struct Tls {
    pub listen: Vec<SocketAddress>,
    pub certificates: Arc<ListedCertificates>,
    pub redirect_http: Option<Redirect>,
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

pub fn read(fields: &Fields<'_>, folder: &Path, files: &mut Files, problems: &mut Problems) -> Option<Tls> {
    let section = fields.get("tls")?.fields(&["listen", "certificates", "acme", "redirect_http"], problems)?;
    let listen = setting(&section, "listen", problems).and_then(|list| listen::read(&list, false, folder, problems));
    let redirect_http =
        setting(&section, "redirect_http", problems).and_then(|node| match node.as_text().map(str::parse) {
            Some(Ok(port @ 1..)) => Some(Redirect::ToPort(port)),
            _ => node.boolean(problems)?.then_some(Redirect::Automatic),
        });
    let (list, keys) = (section.get("certificates"), ["cert", "key"]);
    let items = list.map(|list| list.one_or_many()).unwrap_or_default();
    if items.is_empty()
        && section.get("acme").is_none()
        && !section.misspells("certificates")
        && !section.misspells("acme")
    {
        let problem = Problem::error("`tls` has no certificate")
            .help("list at least one `{cert: FILE, key: FILE}` under `certificates`, or set `acme: {email: ADDRESS}`");
        problems.add(problem.at(list.map_or(section.location, |list| &list.location)));
    }
    let mut certificates = ListedCertificates::default();
    for item in items {
        let pair =
            item.fields(&keys, problems).and_then(|fields| pem::key_pair(&fields, keys, folder, files, problems));
        pair.into_iter().for_each(|pair| certificates.add(pair.0));
    }
    Some(Tls {
        listen: listen.unwrap_or(vec![SocketAddress::Tcp((Ipv4Addr::UNSPECIFIED, 8443).into())]),
        certificates: certificates.into(),
        redirect_http,
    })
}
