//! The answers to the validations that are in progress.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// Where an authority asks for the answer to HTTP-01. The token follows.
pub const HTTP_PREFIX: &str = "/.well-known/acme-challenge/";
/// The protocol that an authority asks for in TLS-ALPN-01.
pub const ALPN_PROTOCOL: &[u8] = b"acme-tls/1";

/// How an authority confirms that we serve a name.
#[derive(Clone, Copy, Debug, Default, PartialEq, strum::Display, Deserialize, Serialize)]
pub enum Method {
    #[default]
    #[serde(rename = "http-01")]
    #[strum(to_string = "HTTP-01")]
    Http01,
    #[serde(rename = "tls-alpn-01")]
    #[strum(to_string = "TLS-ALPN-01")]
    TlsAlpn01,
}

impl Method {
    pub fn other(self) -> Self {
        if self == Self::Http01 { Self::TlsAlpn01 } else { Self::Http01 }
    }
}

struct Answer {
    /// The token, a dot, and the thumbprint of our account's key.
    key_authorization: String,
    certificate: OnceLock<Option<Arc<CertifiedKey>>>,
}

/// The answers for this node's orders and for those of its fleet, by name.
#[derive(Default)]
struct Answers {
    own: HashMap<String, Arc<Answer>>,
    fleet: HashMap<String, Arc<Answer>>,
}

/// Answers the authority's requests, with either method.
#[derive(Default)]
pub struct Responder(Mutex<Answers>);

fn answer(key_authorization: String) -> Arc<Answer> {
    Arc::new(Answer { key_authorization, certificate: OnceLock::new() })
}

impl Responder {
    pub(super) fn insert(&self, name: &str, key_authorization: &str) {
        self.0.lock().own.insert(name.to_owned(), answer(key_authorization.to_owned()));
    }

    pub(super) fn remove(&self, name: &str) {
        self.0.lock().own.remove(name);
    }

    pub(super) fn set_fleet_answers(&self, current: HashMap<String, String>) {
        let known = &mut self.0.lock().fleet;
        known.retain(|name, known| current.get(name) == Some(&known.key_authorization));
        for (name, key_authorization) in current {
            known.entry(name).or_insert_with(|| answer(key_authorization));
        }
    }

    /// The body for an HTTP-01 request. Any other token is not ours, and may belong to the origin's own ACME client.
    pub fn http_answer(&self, path: &str) -> Option<String> {
        let token = path.strip_prefix(HTTP_PREFIX)?;
        let answers = self.0.lock();
        let mut all = answers.own.values().chain(answers.fleet.values()).map(|answer| &answer.key_authorization);
        all.find(|answer| answer.split_once('.').is_some_and(|(own, _)| own == token)).cloned()
    }

    /// The certificate for a TLS-ALPN-01 handshake.
    pub fn tls_answer(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        let answer = {
            let answers = self.0.lock();
            answers.own.get(name).or(answers.fleet.get(name))?.clone()
        };
        answer.certificate.get_or_init(|| self_signed(name, &answer.key_authorization)).clone()
    }
}

fn self_signed(name: &str, key_authorization: &str) -> Option<Arc<CertifiedKey>> {
    let (mut parameters, key) = (CertificateParams::new([name.to_owned()]).ok()?, KeyPair::generate().ok()?);
    parameters.custom_extensions.push(CustomExtension::new_acme_identifier(&Sha256::digest(key_authorization)));
    let certificate = parameters.self_signed(&key).ok()?;
    let key =
        default_provider().key_provider.load_private_key(PrivateKeyDer::Pkcs8(key.serialize_der().into())).ok()?;
    // `from_der` would refuse the extension, which is critical.
    Some(CertifiedKey::new(vec![certificate.into()], key).into())
}
