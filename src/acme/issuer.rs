//! The names that one authority issues for: it starts the jobs that are due, and stores and shares their results.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use redis::RedisResult;
use tracing::warn;

use super::client::Client;
use super::entry::Entry;
use super::record::Task;
use super::responder::Responder;
use super::storage::{self, Storage};
use super::{Authority, NameStatus, Settings};
use crate::fleet::CertificateExchange;
use crate::telemetry::LogThrottle;
use crate::time::Timestamp;

/// How many jobs run at once. Names that have been failing get only half of them.
const MAX_JOBS: usize = 16;
/// How long after a node has died another takes over its orders.
const LEASE: Duration = Duration::from_secs(10);
/// How long Redis must have been down before a node orders an urgent certificate without it.
const REDIS_GRACE: Duration = Duration::from_secs(10);

pub struct Issuer {
    client: Arc<Client>,
    storage: Storage,
    responder: Arc<Responder>,
    fleet: Option<Arc<CertificateExchange>>,
    entries: BTreeMap<String, Entry>,
    /// The revision of the fleet's records that was last compared with ours, if any was.
    merged_revision: Option<String>,
    redis_down_since: Option<Instant>,
    pub retry_requested_at: Timestamp,
    /// Whether the proxy has yet to see a change.
    has_changed: bool,
}

impl Issuer {
    pub fn new(
        authority: &Authority,
        storage: Storage,
        responder: Arc<Responder>,
        fleet: Option<Arc<CertificateExchange>>,
    ) -> Self {
        Self {
            client: Client::new(authority.clone(), storage.clone(), responder.clone(), fleet.clone()).into(),
            storage,
            responder,
            fleet,
            entries: BTreeMap::new(),
            merged_revision: None,
            redis_down_since: None,
            retry_requested_at: Timestamp::now(),
            has_changed: true,
        }
    }

    pub fn directory(&self) -> &str {
        &self.client.authority.directory
    }

    /// Takes new settings that have the same directory.
    pub fn configure(&mut self, Settings { authority, names }: &Settings) {
        if *authority != self.client.authority {
            let client =
                Client::new(authority.clone(), self.storage.clone(), self.responder.clone(), self.fleet.clone());
            (self.client, self.retry_requested_at) = (client.into(), Timestamp::now());
        }
        let mut old = std::mem::take(&mut self.entries);
        let entry =
            |name: &String| old.remove_entry(name).unwrap_or_else(|| (name.clone(), Entry::load(name, &self.storage)));
        self.entries = names.iter().map(entry).collect();
        (self.merged_revision, self.has_changed) = (None, true);
    }

    /// Takes in the results of jobs and the fleet's news, and stores them.
    pub fn update(&mut self) {
        static REDIS_FAILURES: LogThrottle = LogThrottle::new();
        static DISK_FAILURES: LogThrottle = LogThrottle::new();
        let finished: Vec<_> =
            self.entries.iter_mut().filter_map(|(name, entry)| entry.finish(name).then(|| name.clone())).collect();
        self.has_changed |= !finished.is_empty();
        match self.exchange(&finished) {
            Ok(()) => self.redis_down_since = None,
            Err(error) => {
                self.merged_revision = None;
                if self.redis_down_since.get_or_insert_with(Instant::now).elapsed() >= REDIS_GRACE
                    && REDIS_FAILURES.allows()
                {
                    warn!(%error, "cannot share certificates through Redis; only those that are urgent are ordered");
                }
            }
        }
        for (name, entry) in self.entries.iter_mut().filter(|(_, entry)| entry.needs_saving) {
            match self.storage.save(name, &entry.record) {
                Ok(()) => entry.needs_saving = false,
                Err(error) if DISK_FAILURES.allows() => {
                    warn!(%error, "cannot write {}; a restart would order it again", self.storage.path(name).display())
                }
                Err(_) => {}
            }
        }
    }

    fn exchange(&mut self, finished: &[String]) -> RedisResult<()> {
        let Some(fleet) = self.fleet.clone() else { return Ok(()) };
        let (revision, answers) = fleet.poll()?;
        self.responder.set_fleet_answers(answers);
        if self.merged_revision.as_ref() != Some(&revision) {
            let shared = fleet.read(&self.entries.keys().map(String::as_str).collect::<Vec<_>>())?;
            for ((name, entry), shared) in self.entries.iter_mut().zip(shared) {
                self.has_changed |= entry.merge(name, shared.as_deref());
            }
            self.merged_revision = Some(revision);
        }
        for (name, entry) in &mut self.entries {
            if entry.needs_sharing {
                fleet.write(name, &storage::encode(&entry.record))?;
                entry.needs_sharing = false;
            }
            if entry.is_busy() {
                fleet.lease(name, LEASE)?;
            }
        }
        // This comes after the records, or the next node would find the order still due.
        finished.iter().for_each(|name| fleet.release(name));
        Ok(())
    }

    pub fn start_due_jobs(&mut self) {
        let (now, requested_at) = (Timestamp::now(), self.retry_requested_at);
        let is_failing = |entry: &Entry| entry.record.failures.is_some();
        let mut busy = self.entries.values().filter(|entry| entry.is_busy()).count();
        let idle = self.entries.iter_mut().filter(|(_, entry)| !entry.is_busy());
        let mut due: Vec<_> =
            idle.filter_map(|(name, entry)| Some((entry.record.due(now, requested_at)?, name, entry))).collect();
        due.sort_by_key(|(task, _, entry)| {
            (*task != Task::Order, entry.record.failures.as_ref().map(|failures| failures.count))
        });
        for (mut task, name, entry) in due {
            if busy >= if is_failing(entry) { MAX_JOBS / 2 } else { MAX_JOBS } {
                continue;
            }
            match (&self.fleet, self.redis_down_since) {
                (None, _) => {}
                (Some(_), Some(since))
                    if since.elapsed() >= REDIS_GRACE && task == Task::Order && entry.is_urgent(now) => {}
                (Some(_), Some(_)) => continue,
                (Some(fleet), None) => {
                    if !fleet.lease(name, LEASE).unwrap_or(false) {
                        continue;
                    }
                    // Another node may have finished this very job since the last exchange.
                    let Ok(mut shared) = fleet.read(&[name]) else { return };
                    self.has_changed |= entry.merge(name, shared.pop().flatten().as_deref());
                    let Some(still_due) = entry.record.due(now, requested_at) else {
                        fleet.release(name);
                        continue;
                    };
                    task = still_due;
                }
            }
            // If no thread can be started, the job stays due.
            busy += usize::from(entry.start(name, task, self.client.clone()).is_ok());
        }
    }

    /// Every name's status, if any has changed since the last call.
    pub fn take_changes(&mut self) -> Option<BTreeMap<String, NameStatus>> {
        let statuses = || self.entries.iter().map(|(name, entry)| (name.clone(), entry.status())).collect();
        std::mem::take(&mut self.has_changed).then(statuses)
    }
}
