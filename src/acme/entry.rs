//! One name that is being managed: its record, its certificate, and the thread that is working on it.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tracing::{info, warn};

use super::NameStatus;
use super::certificate::Certificate;
use super::client::{Client, NewCertificate, RenewalInfo};
use super::failure::{Cause, Failure};
use super::record::{Failures, Record, Task};
use super::storage::{self, Storage};
use crate::time::Timestamp;

/// How long to wait before asking for renewal information again, after a failure and where there is none.
const CHECK_RETRY: Duration = Duration::from_secs(3600);
const CHECK_UNSUPPORTED: Duration = Duration::from_secs(86_400);

enum Outcome {
    Order(Result<NewCertificate, Failure>),
    RenewalInfo(Result<Option<RenewalInfo>, Failure>),
}

#[derive(Default)]
pub struct Entry {
    pub record: Record,
    /// The record's certificate. Until there is one, it may be one from an authority that was used before.
    pub certificate: Option<Certificate>,
    job: Option<JoinHandle<Outcome>>,
    pub needs_saving: bool,
    pub needs_sharing: bool,
}

/// Reads a stored record, and the certificate in it.
fn parse(name: &str, text: &str) -> Result<(Record, Option<Certificate>), String> {
    let record: Record = storage::decode(text)?;
    let certificate = record.issued.as_ref().map(|issued| Certificate::parse(name, &issued.chain, &issued.key));
    Ok((record, certificate.transpose()?))
}

impl Entry {
    pub fn load(name: &str, storage: &Storage) -> Self {
        let load = |storage: &Storage| storage.load(name, |text| parse(name, text));
        let (record, certificate) = load(storage).unwrap_or_default();
        let of_earlier_authority =
            || storage.others().iter().filter_map(|other| load(other)?.1).max_by_key(|found| found.validity.end);
        Self { record, certificate: certificate.or_else(of_earlier_authority), ..Self::default() }
    }

    /// Compares with the fleet's record, and takes it if it is newer. Tells whether it was.
    pub fn merge(&mut self, name: &str, shared: Option<&str>) -> bool {
        let version = shared.and_then(|text| storage::decode(text).ok()).as_ref().map(Record::version);
        self.needs_sharing = self.record.version() > version.unwrap_or_default();
        let newer = shared.filter(|_| version > Some(self.record.version())).and_then(|text| parse(name, text).ok());
        let Some((record, certificate)) = newer else { return false };
        if let Some(new) = certificate.as_ref().filter(|_| record.version().0 != self.record.version().0) {
            info!("took the fleet's certificate for {name}, valid until {}", new.validity.end.to_display_string());
        }
        (self.record, self.certificate, self.needs_saving) = (record, certificate.or(self.certificate.take()), true);
        true
    }

    pub fn is_busy(&self) -> bool {
        self.job.is_some()
    }

    /// Whether visitors are refused for want of a certificate, or soon will be.
    pub fn is_urgent(&self, now: Timestamp) -> bool {
        self.certificate.as_ref().is_none_or(|certificate| now >= certificate.validity.last_part(6))
    }

    pub fn start(&mut self, name: &str, task: Task, client: Arc<Client>) -> io::Result<()> {
        let (name, method) = (name.to_owned(), self.record.method);
        let issued = self.record.issued.as_ref();
        let id = issued.and(self.certificate.as_ref()).and_then(Certificate::id);
        let has_advice = issued.is_some_and(|issued| issued.window.is_some());
        self.job = Some(thread::Builder::new().name("acme-order".into()).spawn(move || match task {
            Task::Order => {
                info!("ordering a certificate for {name} from {}", client.authority.directory);
                Outcome::Order(client.order(&name, method, id.filter(|_| has_advice)))
            }
            Task::CheckRenewalInfo => Outcome::RenewalInfo(id.map_or(Ok(None), |id| client.renewal_info(&id))),
        })?);
        Ok(())
    }

    /// Records the result of the job, if it has ended. Tells whether it has.
    pub fn finish(&mut self, name: &str) -> bool {
        let Some(job) = self.job.take_if(|job| job.is_finished()) else { return false };
        let crashed = |_| Outcome::Order(Err(Failure::new(Cause::Other, "the order's thread crashed")));
        let (now, chance) = (Timestamp::now(), rand::random());
        match job.join().unwrap_or_else(crashed) {
            Outcome::Order(Ok(NewCertificate { chain, key, parsed })) => {
                info!("got a certificate for {name}, valid until {}", parsed.validity.end.to_display_string());
                self.record.note_certificate(chain, key, parsed.validity, now);
                self.certificate = Some(parsed);
            }
            Outcome::Order(Err(failure)) => {
                self.record.note_failure(failure.clone(), (now, chance));
                let retry_at = self.status().next_order.unwrap_or(now).to_display_string();
                warn!("cannot get a certificate for {name}, and will try again at {retry_at}: {failure}");
            }
            Outcome::RenewalInfo(answer) => {
                let (window, wait) = match answer {
                    Ok(Some(RenewalInfo { window, wait })) => (Some(window), wait),
                    Ok(None) => (None, CHECK_UNSUPPORTED),
                    Err(failure) => {
                        warn!("cannot ask when to renew the certificate for {name}: {failure}");
                        (None, CHECK_RETRY)
                    }
                };
                if let Some(certificate) = &self.certificate {
                    self.record.note_renewal_info(window, wait, certificate.validity, (now, chance));
                }
            }
        }
        (self.needs_saving, self.needs_sharing) = (true, true);
        true
    }

    pub fn status(&self) -> NameStatus {
        let Record { issued, failures, .. } = &self.record;
        NameStatus {
            certificate: self.certificate.clone(),
            next_order: issued
                .as_ref()
                .map(|issued| issued.renew_at)
                .max(failures.as_ref().map(|failures| failures.retry_at)),
            failures: failures.as_ref().map_or(0, |failures| failures.count),
            error: failures.as_ref().map(Failures::describe),
        }
    }
}
