//! The TLS settings of every connection that celwall makes: to origins, Redis, ACME, lists and captcha providers.

use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use webpki::{EndEntityCert, RawPublicKeyEntity};

/// A minimal container image may have no CA certificates at all. Mozilla's are built in for that case.
static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mozilla = || Arc::new(webpki_roots::TLS_SERVER_ROOTS.iter().cloned().collect());
    roots(&rustls_native_certs::load_native_certs().certs).unwrap_or_else(mozilla)
});

fn roots(certificates: &[CertificateDer<'static>]) -> Option<Arc<RootCertStore>> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates.iter().cloned());
    (!store.is_empty()).then(|| store.into())
}

/// The certificates of a `ca_file`, of which at least one is usable.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CaFile(Vec<CertificateDer<'static>>);

impl CaFile {
    pub fn new(certificates: Vec<CertificateDer<'static>>) -> Option<Self> {
        roots(&certificates).map(|_| Self(certificates))
    }
}

/// Whom a client trusts, and who it says it is. The default trusts the system's CAs.
#[derive(Default)]
pub struct ClientTls<'a> {
    /// Trusted instead of the system's CAs. If it has the server's own certificate, that one is pinned.
    pub ca_file: Option<&'a CaFile>,
    /// Whether a pinned certificate that lists names must list the server's.
    pub checks_pinned_name: bool,
    pub client_certificate: Option<Arc<CertifiedKey>>,
}

impl ClientTls<'_> {
    pub fn config(self) -> ClientConfig {
        let provider = Arc::new(default_provider());
        let pinned = self.ca_file.map(|file| file.0.clone()).unwrap_or_default();
        let trusted = roots(&pinned).unwrap_or_else(|| SYSTEM_ROOTS.clone());
        let standard = WebPkiServerVerifier::builder_with_provider(trusted, provider.clone()).build();
        let verifier = Arc::new(Verifier {
            standard: standard.expect("there is at least one root"),
            pinned,
            checks_pinned_name: self.checks_pinned_name,
            algorithms: provider.signature_verification_algorithms,
        });
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .expect("the default provider has the default versions")
            .dangerous()
            .with_custom_certificate_verifier(verifier);
        match self.client_certificate {
            Some(pair) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(pair))),
            None => builder.with_no_client_auth(),
        }
    }
}

/// Makes the standard checks, but also accepts the very certificate that is in `ca_file`. The standard checks refuse
/// most self-signed certificates: those that are marked as a CA, have only a common name, or are of X.509 version 1.
#[derive(Debug)]
struct Verifier {
    standard: Arc<WebPkiServerVerifier>,
    pinned: Vec<CertificateDer<'static>>,
    checks_pinned_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    /// The public key of a certificate that is pinned. It is read as a CA's would be, since only that takes version 1.
    fn pinned_key(&self, leaf: &CertificateDer<'_>) -> Option<SubjectPublicKeyInfoDer<'static>> {
        let pinned = self.pinned.iter().find(|pinned| *pinned == leaf)?;
        webpki::anchor_from_trusted_cert(pinned).ok().map(|anchor| webpki::spki_for_anchor(&anchor))
    }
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
        if self.pinned_key(leaf).is_none() {
            return self.standard.verify_server_cert(leaf, chain, name, ocsp, now);
        }
        if self.checks_pinned_name && EndEntityCert::try_from(leaf).is_ok_and(|leaf| leaf.valid_dns_names().count() > 0)
        {
            verify_server_name(&leaf.try_into()?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(key) = self.pinned_key(leaf) else {
            return self.standard.verify_tls12_signature(message, leaf, signature);
        };
        let key = RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signature.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
        match algorithms.any(|algorithm| key.verify_signature(*algorithm, message, signature.signature()).is_ok()) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.pinned_key(leaf) {
            Some(key) => verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms),
            None => self.standard.verify_tls13_signature(message, leaf, signature),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}
