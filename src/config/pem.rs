//! Reads the certificates and private keys in PEM files that the configuration names.

use std::hash::{Hash, Hasher};
use std::path::Path;
use std::sync::Arc;

use rustls::Error;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::environment::setting;
use super::files::Files;
use crate::document::{Fields, Node, Problem, Problems};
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
fn pem(name: &Node, folder: &Path, files: &mut Files, problems: &mut Problems) -> Option<Vec<u8>> {
    let bytes = files.bytes(&folder.join(name.text(problems)?), MAX_PEM_SIZE, Some(&name.location), problems)?;
    let text = TextFile::decode(bytes).text;
    if text.contains('\0') {
        let problem = Problem::error(format!("this file is not PEM: {WRONG_ENCODING}")).at(&name.location);
        problems.add(problem.help("save it as UTF-8; if it is DER or PKCS #12, convert it to PEM with `openssl`"));
        return None;
    }
    // The parser would skip a block that follows a byte order mark.
    Some(text.replace(BOM, "\n").into())
}

/// Reads every certificate in the file that `name` names. A file with none is an error.
fn certificates(
    name: &Node,
    folder: &Path,
    files: &mut Files,
    problems: &mut Problems,
) -> Option<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(&pem(name, folder, files, problems)?).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Some(chain),
        Ok(_) => problems.refuse(&name.location, "this file contains no PEM certificate"),
        Err(error) => problems.refuse(&name.location, format!("this file is not valid PEM: {error}")),
    }
}

/// Reads the CA certificates in a section's `ca_file`, if it has one.
pub fn authorities(section: &Fields<'_>, folder: &Path, files: &mut Files, problems: &mut Problems) -> Option<CaFile> {
    let name = setting(section, "ca_file", problems)?;
    CaFile::new(certificates(&name, folder, files, problems)?)
        .or_else(|| problems.refuse(&name.location, "no certificate in this file can be read"))
}

/// Reads the files that two keys of a section name. Without the second, the private key is in the certificate's file.
pub fn key_pair(
    section: &Fields<'_>,
    [cert_key, key_key]: [&str; 2],
    folder: &Path,
    files: &mut Files,
    problems: &mut Problems,
) -> Option<KeyPair> {
    let cert = section.require(cert_key, problems).and_then(|_| setting(section, cert_key, problems))?;
    let chain = certificates(&cert, folder, files, problems)?;
    let name = setting(section, key_key, problems).unwrap_or(cert.clone());
    let Ok(key) = PrivateKeyDer::from_pem_slice(&pem(&name, folder, files, problems)?) else {
        let message = format!("this file contains no unencrypted PEM private key; set `{key_key}` to a file that does");
        return problems.refuse(&name.location, message);
    };
    match CertifiedKey::from_der(chain, key, &default_provider()) {
        Ok(pair) => Some(KeyPair(pair.into())),
        Err(Error::InconsistentKeys(_)) => {
            problems.refuse(&name.location, format!("this key does not match the first certificate in `{cert_key}`"))
        }
        Err(error @ Error::InvalidCertificate(_)) => {
            problems.refuse(&cert.location, format!("this certificate cannot be used: {error}"))
        }
        Err(error) => problems.refuse(&name.location, format!("this key cannot be used: {error}")),
    }
}
