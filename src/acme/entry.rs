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
use super::record::{Failures, PendingOrder, Record, Task};
use super::storage::{self, Storage};
use crate::util::time::Timestamp;

/// How long to wait before asking for renewal information again, after a failure and where there is none.
const CHECK_RETRY: Duration = Duration::from_secs(3600);
const CHECK_UNSUPPORTED: Duration = Duration::from_secs(86_400);
/// A start cuts the wait after a failure down to this, and no further in case celwall is crashing in a loop.
const WAIT_AFTER_START: Duration = Duration::from_secs(60);

enum Outcome {
    Validated(PendingOrder),
    Issued(NewCertificate),
    Failed(Failure),
    RenewalInfo(Result<Option<RenewalInfo>, Failure>),
}

/// What a job that has ended says about the authority.
#[derive(Clone, Copy, PartialEq)]
pub enum OrderOutcome {
    Answered,
    Unavailable,
}

#[derive(Default)]
pub struct Entry {
    pub record: Record,
    /// The record's certificate.
    certificate: Option<Certificate>,
    /// A certificate from an authority that was used before. It is served while our own is missing or has expired.
    fallback: Option<Certificate>,
    serves_fallback: bool,
    /// Shortens the wait after the last failure, once.
    pub max_wait: Option<Duration>,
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
        let fallback =
            storage.others().iter().filter_map(|other| load(other)?.1).max_by_key(|found| found.validity.end);
        Self { record, certificate, fallback, max_wait: Some(WAIT_AFTER_START), ..Self::default() }
    }

    /// Chooses between our own certificate and the fallback. Tells whether the choice has changed.
    pub fn choose_certificate(&mut self, now: Timestamp) -> bool {
        let is_valid =
            |certificate: &Option<Certificate>| certificate.as_ref().is_some_and(|own| now < own.validity.end);
        let serves_fallback = !is_valid(&self.certificate) && is_valid(&self.fallback);
        std::mem::replace(&mut self.serves_fallback, serves_fallback) != serves_fallback
    }

    fn served(&self) -> Option<&Certificate> {
        if self.serves_fallback { self.fallback.as_ref() } else { self.certificate.as_ref() }
    }

    pub fn due(&self, now: Timestamp) -> Option<Task> {
        self.record.due(now, self.max_wait).filter(|_| !self.is_busy())
    }

    /// Compares with the fleet's record, and takes it if it is newer. Tells whether it was.
    pub fn merge(&mut self, name: &str, shared: Option<&str>) -> bool {
        let version = shared.and_then(|text| storage::decode(text).ok()).as_ref().map(Record::version);
        self.needs_sharing = self.record.version() > version.unwrap_or_default();
        let newer = shared.filter(|_| version > Some(self.record.version())).and_then(|text| parse(name, text).ok());
        let Some((record, certificate)) = newer else { return false };
        if let Some(new) = certificate.as_ref().filter(|_| record.version().0 != self.record.version().0) {
            info!(
                "loaded the fleet's certificate for {name} from Redis, valid until {}",
                new.validity.end.to_display_string()
            );
        }
        (self.record, self.certificate, self.max_wait, self.needs_saving) = (record, certificate, None, true);
        true
    }

    pub fn is_busy(&self) -> bool {
        self.job.is_some()
    }

    /// Whether visitors are refused for want of a certificate, or soon will be.
    pub fn is_urgent(&self, now: Timestamp) -> bool {
        self.served().is_none_or(|certificate| now >= certificate.validity.last_part(6))
    }

    pub fn start(&mut self, name: &str, task: Task, client: Arc<Client>) -> io::Result<()> {
        let (name, Record { method, pending, issued, failures, .. }) = (name.to_owned(), self.record.clone());
        let id = self.certificate.as_ref().and_then(Certificate::id);
        // Every third attempt names no certificate to replace, in case that is what the authority fails on.
        let names_old =
            issued.is_some_and(|issued| issued.window.is_some()) && failures.is_none_or(|own| own.count % 3 != 2);
        let job = move || match (task, pending) {
            (Task::Order, None) => {
                info!("ordering a certificate for {name} from {}", client.authority.directory);
                client
                    .begin_order(&name, method, id.filter(|_| names_old))
                    .map_or_else(Outcome::Failed, Outcome::Validated)
            }
            (Task::Order, Some(pending)) => {
                client.finish_order(&name, pending).map_or_else(Outcome::Failed, Outcome::Issued)
            }
            (Task::CheckRenewalInfo, _) => Outcome::RenewalInfo(id.map_or(Ok(None), |id| client.renewal_info(&id))),
        };
        (self.job, self.max_wait) = (Some(thread::Builder::new().name("acme-order".into()).spawn(job)?), None);
        Ok(())
    }

    /// Records the result of the job, if it has ended.
    pub fn finish(&mut self, name: &str) -> Option<OrderOutcome> {
        let outcome = self.job.take_if(|job| job.is_finished())?.join();
        let outcome = outcome.unwrap_or_else(|_| {
            Outcome::Failed(Failure::new(Cause::Other, "the thread that was ordering the certificate crashed"))
        });
        let is_unavailable = matches!(outcome, Outcome::Failed(Failure { cause: Cause::Unavailable(_), .. }));
        let (now, chance) = (Timestamp::now(), rand::random());
        match outcome {
            Outcome::Validated(pending) => self.record.note_validation(pending, now),
            Outcome::Issued(NewCertificate { chain, key, parsed }) => {
                info!("got a certificate for {name}, valid until {}", parsed.validity.end.to_display_string());
                self.record.note_certificate(chain, key, parsed.validity, now);
                self.certificate = Some(parsed);
            }
            Outcome::Failed(failure) => {
                self.record.note_failure(failure.clone(), (now, chance));
                let retry_at = self.status().next_order.unwrap_or(now).to_display_string();
                warn!("cannot get a certificate for {name}, and will try again at {retry_at}: {failure}");
            }
            Outcome::RenewalInfo(answer) => {
                let (window, wait) = match answer {
                    Ok(Some(RenewalInfo { window, wait })) => (Some(window), wait),
                    Ok(None) => (None, CHECK_UNSUPPORTED),
                    Err(failure) => {
                        warn!("cannot ask the CA when to renew the certificate for {name}: {failure}");
                        (None, CHECK_RETRY)
                    }
                };
                if let Some(certificate) = &self.certificate {
                    self.record.note_renewal_info(window, wait, certificate.validity, (now, chance));
                }
            }
        }
        (self.needs_saving, self.needs_sharing) = (true, true);
        Some(if is_unavailable { OrderOutcome::Unavailable } else { OrderOutcome::Answered })
    }

    pub fn status(&self) -> NameStatus {
        let Record { issued, failures, .. } = &self.record;
        NameStatus {
            certificate: self.served().cloned(),
            next_order: issued
                .as_ref()
                .map(|issued| issued.renew_at)
                .max(failures.as_ref().map(|failures| failures.retry_at)),
            failures: failures.as_ref().map_or(0, |failures| failures.count),
            error: failures.as_ref().map(Failures::describe),
        }
    }
}
