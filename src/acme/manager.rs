//! The thread that follows the settings, and gives the proxy the certificates.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::client::Client;
use super::issuer::Issuer;
use super::storage::{Storage, authority_id};
use super::{Acme, Authority, Settings};
use crate::storage::fleet::{CertificateExchange, Fleet};
use crate::telemetry::node_status::{Fault, NodeStatus};

const INTERVAL: Duration = Duration::from_millis(250);

pub struct Manager {
    acme: Arc<Acme>,
    data_dir: PathBuf,
    fleet: Option<Fleet>,
    status: Arc<NodeStatus>,
    /// `None` while the configuration has no `acme`.
    current: Option<(Arc<Settings>, Issuer)>,
}

impl Manager {
    /// Loads the certificates that the data directory and the fleet already have. It orders nothing.
    pub fn load(acme: Arc<Acme>, data_dir: PathBuf, fleet: Option<Fleet>, status: Arc<NodeStatus>) -> Self {
        let mut manager = Self { acme, data_dir, fleet, status, current: None };
        manager.update();
        manager
    }

    /// Orders and renews, for ever. The listeners must be accepting, since the authority will connect to them.
    pub fn run(mut self) {
        loop {
            if let Some((_, issuer)) = self.current.as_mut().filter(|_| !self.status.is_stopping()) {
                issuer.start_due_jobs();
            }
            std::thread::sleep(INTERVAL);
            self.update();
        }
    }

    fn update(&mut self) {
        let Some(settings) = self.acme.settings.load_full() else {
            if self.current.take().is_some() {
                self.acme.names.store(Arc::default());
                self.status.report(Fault::AcmeUnsaved, None::<&str>);
            }
            return;
        };
        let kept = self.current.take().filter(|(_, issuer)| issuer.directory() == settings.authority.directory);
        let is_configured = kept.as_ref().is_some_and(|(known, _)| Arc::ptr_eq(known, &settings));
        let mut issuer = kept.map_or_else(|| self.new_issuer(&settings.authority), |(_, issuer)| issuer);
        if !is_configured {
            issuer.configure(&settings);
        }
        if self.acme.is_retry_requested.swap(false, SeqCst) {
            issuer.retry();
        }
        issuer.update();
        self.status.report(Fault::AcmeUnsaved, issuer.save());
        if let Some(names) = issuer.take_changes() {
            self.acme.names.store(names.into());
        }
        self.current = Some((settings, issuer));
    }

    fn new_issuer(&self, authority: &Authority) -> Issuer {
        let id = authority_id(&authority.directory);
        let fleet = self.fleet.clone().map(|fleet| CertificateExchange::new(fleet, &id, self.status.clone()).into());
        let storage = Storage::new(&self.data_dir, &id);
        Issuer::new(Client::new(authority.clone(), storage.clone(), self.acme.responder.clone(), fleet), storage)
    }
}
