//! Finds our account with the authority, or registers one. A fleet has one account.

use std::io;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use instant_acme::{Account, AccountBuilder, Error, ExternalAccountKey, NewAccount};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};
use ureq::Agent;

use super::Authority;
use super::failure::{Cause, Failure};
use super::storage::{self, ACCOUNT, Storage};
use super::transport::{Transport, call};
use crate::storage::fleet::CertificateExchange;
use crate::util::http_client;
use crate::util::time::Timestamp;

/// How long other nodes wait for the one that is registering.
const REGISTRATION_LEASE: Duration = Duration::from_secs(60);
/// How long the authority's directory is used before it is fetched again, and how long a failure to open the account
/// stands for every name.
const SUCCESS_LIFETIME: Duration = Duration::from_secs(60);
const FAILURE_LIFETIME: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq, Deserialize, Serialize)]
struct StoredAccount {
    url: String,
    /// PKCS #8, in base64.
    key: String,
    email: Option<String>,
    eab_key_id: Option<String>,
    changed_at: Timestamp,
}

/// The time as it will be read back. A stored time has only milliseconds.
fn stamp() -> Timestamp {
    Timestamp(Timestamp::now().0 / 1000 * 1000)
}

/// Opens the account for the threads that need it, one at a time.
pub struct AccountCache {
    authority: Authority,
    agent: Agent,
    storage: Storage,
    fleet: Option<Arc<CertificateExchange>>,
    /// It is kept here too, in case the disk cannot be written.
    stored: Option<StoredAccount>,
    needs_saving: bool,
    /// The URL of an account that the authority has refused.
    gone: Option<String>,
    opened: Option<(Instant, Result<Account, Failure>)>,
}

impl AccountCache {
    pub fn new(authority: Authority, storage: Storage, fleet: Option<Arc<CertificateExchange>>) -> Self {
        let agent = http_client::trusting(authority.ca_certificates.as_ref());
        Self {
            stored: storage.load(ACCOUNT, storage::decode),
            authority,
            agent,
            storage,
            fleet,
            needs_saving: false,
            gone: None,
            opened: None,
        }
    }

    pub fn get(&mut self) -> Result<Account, Failure> {
        let lifetime = |result: &Result<_, _>| if result.is_ok() { SUCCESS_LIFETIME } else { FAILURE_LIFETIME };
        let fresh = self.opened.take().filter(|(at, result)| at.elapsed() < lifetime(result));
        let opened = fresh.unwrap_or_else(|| {
            let result = self.open();
            (Instant::now(), result)
        });
        self.opened.insert(opened).1.clone()
    }

    /// Makes the next call register a new account.
    pub fn forget(&mut self, account: &Account) {
        (self.gone, self.opened) = (Some(account.id().to_owned()), None);
    }

    fn builder(&self) -> AccountBuilder {
        Account::builder_with_http(Box::new(Transport(self.agent.clone())))
    }

    fn eab_key_id(&self) -> Option<String> {
        self.authority.external_account.as_ref().map(|external| external.key_id.clone())
    }

    fn shared(&self) -> Option<StoredAccount> {
        storage::decode(&self.fleet.as_ref()?.read(&[ACCOUNT]).ok()?.pop()??).ok()
    }

    /// Gives the latest account to whichever of the disk and the fleet lacks it.
    pub fn synchronise(&mut self) {
        self.find().into_iter().for_each(|account| self.keep(account));
    }

    /// The latest account, here or in the fleet, that fits the settings.
    fn find(&self) -> Option<StoredAccount> {
        let candidates = self.shared().into_iter().chain(self.stored.clone());
        // A binding is needed only to register, so its key may be removed from the file afterwards.
        let is_bound = |account: &StoredAccount| self.eab_key_id().is_none_or(|id| account.eab_key_id == Some(id));
        candidates
            .filter(|account| self.gone.as_ref() != Some(&account.url) && is_bound(account))
            .max_by_key(|account| account.changed_at)
    }

    fn open(&mut self) -> Result<Account, Failure> {
        let (fleet, deadline) = (self.fleet.clone(), Instant::now() + REGISTRATION_LEASE);
        let is_another_registering =
            || fleet.as_ref().is_some_and(|fleet| !fleet.lease(ACCOUNT, REGISTRATION_LEASE).unwrap_or(true));
        while self.find().is_none() && Instant::now() < deadline && is_another_registering() {
            sleep(Duration::from_millis(250));
        }
        let opened = match self.find() {
            Some(stored) => self.resume(stored),
            None => self.register(),
        };
        fleet.iter().for_each(|fleet| fleet.release(ACCOUNT));
        opened
    }

    fn resume(&mut self, mut stored: StoredAccount) -> Result<Account, Failure> {
        let account = call(async || {
            let key = BASE64_STANDARD.decode(&stored.key).map_err(|_| Error::KeyRejected)?;
            self.builder().from_parts(stored.url.clone(), key.into(), self.authority.directory.clone()).await
        })?;
        if stored.email != self.authority.email {
            let contact = self.contact();
            match call(async || account.update_contacts(contact.as_deref().as_slice()).await) {
                Ok(()) => (stored.email, stored.changed_at) = (self.authority.email.clone(), stamp()),
                Err(failure) => warn!("cannot change the email address of the ACME account: {failure}"),
            }
        }
        self.keep(stored);
        Ok(account)
    }

    fn contact(&self) -> Option<String> {
        self.authority.email.as_ref().map(|email| format!("mailto:{email}"))
    }

    fn register(&mut self) -> Result<Account, Failure> {
        let (contact, Authority { directory, email, external_account, .. }) = (self.contact(), &self.authority);
        let contact = contact.as_deref();
        let request =
            NewAccount { contact: contact.as_slice(), terms_of_service_agreed: true, only_return_existing: false };
        let binding = external_account.as_ref().map(|own| ExternalAccountKey::new(own.key_id.clone(), &own.hmac_key));
        let registered = call(async || self.builder().create(&request, directory.clone(), binding.as_ref()).await);
        let (account, credentials) = registered.map_err(|failure| match failure.cause {
            Cause::Unavailable(_) => failure,
            _ => Failure::new(Cause::Other, &format!("cannot register an ACME account: {failure}")),
        })?;
        info!("registered the ACME account {}", crate::document::printable(account.id()));
        self.keep(StoredAccount {
            url: account.id().to_owned(),
            key: BASE64_STANDARD.encode(credentials.private_key().secret_pkcs8_der()),
            email: email.clone(),
            eab_key_id: self.eab_key_id(),
            changed_at: stamp(),
        });
        // Some test authorities use an old URL again.
        self.gone = None;
        Ok(account)
    }

    /// Writes the account, unless the disk has it already.
    pub fn save(&mut self) -> io::Result<()> {
        if let Some(account) = self.stored.as_ref().filter(|_| self.needs_saving) {
            self.storage.save(ACCOUNT, account)?;
            self.needs_saving = false;
        }
        Ok(())
    }

    fn keep(&mut self, account: StoredAccount) {
        self.needs_saving |= self.stored.as_ref() != Some(&account);
        if self.shared().is_none_or(|shared| shared.changed_at < account.changed_at) {
            // If Redis is down, `synchronise` shares it later.
            self.fleet.iter().for_each(|fleet| _ = fleet.write(ACCOUNT, &storage::encode(&account)));
        }
        self.stored = Some(account);
        // The issuer tries again, and reports the failure.
        let _ = self.save();
    }
}
