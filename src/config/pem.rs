//! Reads the certificates and private keys in PEM files that the configuration names.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use rustls::Error;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use crate::document::{Fields, Node, Problem};
use crate::schema::read::node;
use crate::schema::{Context, Reader, Section, any_text, section};
use crate::util::text_file::{BOM, TextFile, WRONG_ENCODING};
use crate::util::tls::CaFile;

const MAX_PEM_SIZE: u64 = 4 << 20;

/// A certificate chain and its private key. The key has been checked against the chain, so the chain identifies both.
#[derive(Clone, Debug)]
pub struct KeyPair(pub Arc<CertifiedKey>);

impl PartialEq for KeyPair {
    fn eq(&self, other: &Self) -> bool {
        self.0.cert == other.0.cert
    }
}

impl Eq for KeyPair {}

impl Hash for KeyPair {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.cert.hash(state);
    }
}

/// Reads a PEM file. The text around its blocks may be in any encoding that has ASCII's bytes.
fn pem(name: &Node, cx: &mut Context<'_>) -> Option<Vec<u8>> {
    let bytes = cx.bytes(name, MAX_PEM_SIZE)?;
    let text = TextFile::decode(bytes).text;
    if text.contains('\0') {
        let problem = Problem::error(format!("this file is not PEM: {WRONG_ENCODING}")).at(&name.location);
        cx.problems.add(problem.help("save it as UTF-8; if it is DER or PKCS #12, convert it to PEM with `openssl`"));
        return None;
    }
    // The parser would skip a block that follows a byte order mark.
    Some(text.replace(BOM, "\n").into())
}

/// Reads every certificate in the file that `name` names. A file with none is an error.
fn certificates(name: &Node, cx: &mut Context<'_>) -> Option<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(&pem(name, cx)?).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Some(chain),
        Ok(_) => cx.problems.refuse(&name.location, "this file contains no PEM certificate"),
        Err(error) => cx.problems.refuse(&name.location, format!("this file is not valid PEM: {error}")),
    }
}

/// Reads a `ca_file`.
pub fn authorities() -> Reader<CaFile> {
    Reader::new(any_text(), |name, cx| {
        CaFile::new(certificates(name, cx)?)
            .or_else(|| cx.problems.refuse(&name.location, "no certificate in this file can be read"))
    })
}

section! {
    /// The keys with which celwall proves who it is to an origin or to Redis.
    pub struct ClientCertificate {
        /// A client certificate.
        cert_file: Option<Node> = node(),
        /// The client certificate's key, if it is not in `cert_file`.
        key_file: Option<Node> = node(),
    }
}

impl ClientCertificate {
    pub fn read(fields: &Fields<'_>, cx: &mut Context<'_>) -> Option<KeyPair> {
        if let (None, Some(key)) = (fields.get("cert_file"), fields.get("key_file")) {
            return cx.problems.refuse(&key.location, "`key_file` needs a `cert_file`");
        }
        let keys = Self::from_fields(fields, cx);
        key_pair(&keys.cert_file?, keys.key_file.as_ref(), ["cert_file", "key_file"], cx)
    }
}

/// Without a `key`, the private key is in the certificate's file. The names of the two settings are for messages.
pub fn key_pair(
    cert: &Node,
    key: Option<&Node>,
    [cert_key, key_key]: [&str; 2],
    cx: &mut Context<'_>,
) -> Option<KeyPair> {
    let chain = certificates(cert, cx)?;
    let name = key.unwrap_or(cert);
    let Ok(key) = PrivateKeyDer::from_pem_slice(&pem(name, cx)?) else {
        let message = format!("this file contains no unencrypted PEM private key; set `{key_key}` to a file that does");
        return cx.problems.refuse(&name.location, message);
    };
    match CertifiedKey::from_der(chain, key, &default_provider()) {
        Ok(pair) => Some(KeyPair(pair.into())),
        Err(Error::InconsistentKeys(_)) => {
            cx.problems.refuse(&name.location, format!("this key does not match the first certificate in `{cert_key}`"))
        }
        Err(error @ Error::InvalidCertificate(_)) => {
            cx.problems.refuse(&cert.location, format!("this certificate cannot be used: {error}"))
        }
        Err(error) => cx.problems.refuse(&name.location, format!("this key cannot be used: {error}")),
    }
}
