//! A certificate that an authority has issued.

use std::sync::Arc;
use std::time::Duration;

use instant_acme::CertificateIdentifier;
use rustls::client::verify_server_name;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use x509_parser::time::ASN1Time;

use crate::util::time::Timestamp;

/// The period in which a certificate is valid.
#[derive(Clone, Copy)]
pub struct Validity {
    pub start: Timestamp,
    pub end: Timestamp,
}

impl Validity {
    /// Reads the dates of the first certificate in the chain.
    pub fn of(pair: &CertifiedKey) -> Option<Self> {
        let (_, leaf) = x509_parser::parse_x509_certificate(pair.cert.first()?).ok()?;
        let time = |time: ASN1Time| Timestamp::from_seconds(time.timestamp());
        Some(Self { start: time(leaf.validity().not_before), end: time(leaf.validity().not_after) })
    }

    pub fn lifetime(self) -> Duration {
        self.end.since(self.start)
    }

    /// The moment at which one part in `parts` of the lifetime is left.
    pub(super) fn last_part(self, parts: u32) -> Timestamp {
        self.start + (self.lifetime() - self.lifetime() / parts)
    }
}

/// A chain and its private key, ready to serve.
#[derive(Clone)]
pub struct Certificate {
    pub pair: Arc<CertifiedKey>,
    pub validity: Validity,
}

impl Certificate {
    /// Reads PEM, and checks that the certificate is for this name and this key.
    pub(super) fn parse(name: &str, chain: &str, key: &str) -> Result<Self, String> {
        let chain = CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<_, _>>();
        let chain = chain.map_err(|error| format!("its certificate chain is not valid PEM: {error}"))?;
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| "its private key is not valid PEM")?;
        let check = || {
            let pair = CertifiedKey::from_der(chain, key, &default_provider())?;
            let name = ServerName::try_from(name).map_err(|_| rustls::Error::UnsupportedNameType)?;
            verify_server_name(&ParsedCertificate::try_from(pair.end_entity_cert()?)?, &name).map(|()| pair)
        };
        let pair = check().map_err(|error| error.to_string())?;
        Ok(Self { validity: Validity::of(&pair).ok_or("its validity dates cannot be read")?, pair: pair.into() })
    }

    /// What names it in the authority's renewal information.
    pub(super) fn id(&self) -> Option<CertificateIdentifier<'static>> {
        CertificateIdentifier::try_from(self.pair.cert.first()?).ok()
    }
}
