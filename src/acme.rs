//! Gets and renews certificates from an ACME certificate authority, such as Let's Encrypt.
//!
//! A [`Manager`] thread decides what is due for each configured name, and starts a thread for each order. Nothing that
//! a client sends can start one. The proxy only reads the results from [`Acme`].

mod account;
mod certificate;
mod client;
mod entry;
mod failure;
mod issuer;
mod manager;
mod record;
mod responder;
mod storage;
mod transport;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use arc_swap::{ArcSwap, ArcSwapOption};

use crate::util::time::Timestamp;
use crate::util::tls::CaFile;
pub use certificate::{Certificate, Validity};
pub use manager::Manager;
pub use responder::{ALPN_PROTOCOL, HTTP_PREFIX, Responder};

/// The settings under `tls.acme`.
pub struct Settings {
    pub authority: Authority,
    /// Each name gets a certificate of its own, so that one which fails does not take the others with it.
    pub names: Vec<String>,
}

/// Which certificate authority to use, and how.
#[derive(Clone, PartialEq)]
pub struct Authority {
    pub directory: String,
    pub email: Option<String>,
    /// The CA certificates to trust for its API, in place of the system's.
    pub ca_certificates: Option<CaFile>,
    pub external_account: Option<ExternalAccount>,
    /// Whether there is a plain HTTP listener, which HTTP-01 needs.
    pub serves_http: bool,
}

/// The credentials for external account binding, which commercial authorities ask for.
#[derive(Clone, PartialEq)]
pub struct ExternalAccount {
    pub key_id: String,
    pub hmac_key: Vec<u8>,
}

/// The certificate of one name, and how its orders are going.
pub struct NameStatus {
    pub certificate: Option<Certificate>,
    /// When the next order is due, or `None` if it is due now.
    pub next_order: Option<Timestamp>,
    /// How many orders have failed in a row.
    pub failures: u32,
    /// Why they failed, in the authority's words where it gave any.
    pub error: Option<String>,
}

/// What the manager and the proxy share.
#[derive(Default)]
pub struct Acme {
    settings: ArcSwapOption<Settings>,
    is_retry_requested: AtomicBool,
    pub names: ArcSwap<BTreeMap<String, NameStatus>>,
    pub responder: Arc<Responder>,
}

impl Acme {
    pub fn configure(&self, settings: Option<Arc<Settings>>) {
        self.settings.store(settings);
    }

    /// Tries the failed names again now, except where the authority has asked us to wait.
    pub fn request_retry(&self) {
        self.is_retry_requested.store(true, SeqCst);
    }
}
