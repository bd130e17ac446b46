//! The names that one authority issues for: it starts the jobs that are due, and stores and shares their results.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use redis::RedisResult;
use tracing::warn;

use super::client::Client;
use super::entry::{Entry, OrderOutcome};
use super::record::Task;
use super::storage::{self, Storage};
use super::{NameStatus, Settings};
use crate::telemetry::LogThrottle;
use crate::util::time::Timestamp;

/// How many jobs run at once. Names that have been failing get only half of them.
const MAX_JOBS: usize = 16;
/// Once that many orders in a row have found the authority down or limiting our rate, only one job starts this often.
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// How long after a node has died another takes over its orders.
const LEASE: Duration = Duration::from_secs(10);
/// How long Redis must have been down before a node orders an urgent certificate without it.
const REDIS_GRACE: Duration = Duration::from_secs(10);

pub struct Issuer {
    client: Arc<Client>,
    storage: Storage,
    entries: BTreeMap<String, Entry>,
    /// The revision of the fleet's records that was last compared with ours, if any was.
    merged_revision: Option<String>,
    redis_down_since: Option<Instant>,
    is_account_merged: bool,
    unavailable_in_a_row: usize,
    last_start: Instant,
    /// Whether the proxy has yet to see a change.
    has_changed: bool,
}

impl Issuer {
    pub fn new(client: Client, storage: Storage) -> Self {
        Self {
            client: client.into(),
            storage,
            entries: BTreeMap::new(),
            merged_revision: None,
            redis_down_since: None,
            is_account_merged: false,
            unavailable_in_a_row: 0,
            last_start: Instant::now(),
            has_changed: true,
        }
    }

    pub fn directory(&self) -> &str {
        &self.client.authority.directory
    }

    /// Takes new settings that have the same directory.
    pub fn configure(&mut self, Settings { authority, names }: &Settings) {
        if *authority != self.client.authority {
            let Client { responder, fleet, .. } = &*self.client;
            self.client = Client::new(authority.clone(), self.storage.clone(), responder.clone(), fleet.clone()).into();
            self.retry();
        }
        let mut old = std::mem::take(&mut self.entries);
        let entry =
            |name: &String| old.remove_entry(name).unwrap_or_else(|| (name.clone(), Entry::load(name, &self.storage)));
        self.entries = names.iter().map(entry).collect();
        (self.merged_revision, self.has_changed) = (None, true);
    }

    /// Takes in the results of jobs and the fleet's records.
    pub fn update(&mut self) {
        static REDIS_FAILURES: LogThrottle = LogThrottle::new();
        let mut finished = Vec::new();
        for (name, entry) in &mut self.entries {
            let Some(outcome) = entry.finish(name) else { continue };
            self.unavailable_in_a_row =
                if outcome == OrderOutcome::Unavailable { self.unavailable_in_a_row + 1 } else { 0 };
            self.has_changed = true;
            finished.push(name.clone());
        }
        match self.exchange(&finished) {
            Ok(()) => self.redis_down_since = None,
            Err(error) => {
                self.merged_revision = None;
                if self.redis_down_since.get_or_insert_with(Instant::now).elapsed() >= REDIS_GRACE
                    && REDIS_FAILURES.allows()
                {
                    warn!(%error, "cannot share certificates through Redis; \
                        until that works again, this node orders only the ones that it needs urgently");
                }
            }
        }
    }

    /// Writes whatever the disk lacks. It gives the last error, if a file is left for the next call.
    pub fn save(&mut self) -> Option<std::io::Error> {
        static FAILURES: LogThrottle = LogThrottle::new();
        let mut failure = self.client.save_account().err().map(|error| (storage::ACCOUNT, error));
        for (name, entry) in self.entries.iter_mut().filter(|(_, entry)| entry.needs_saving) {
            match self.storage.save(name, &entry.record) {
                Ok(()) => entry.needs_saving = false,
                Err(error) => failure = Some((name, error)),
            }
        }
        let (key, error) = failure?;
        if FAILURES.allows() {
            let path = self.storage.path(key);
            warn!(%error, "cannot write {}; celwall keeps trying, but a restart would lose it", path.display());
        }
        Some(error)
    }

    fn exchange(&mut self, finished: &[String]) -> RedisResult<()> {
        let Some(fleet) = self.client.fleet.clone() else { return Ok(()) };
        let (revision, answers) = fleet.poll()?;
        self.client.responder.set_fleet_answers(answers);
        if self.merged_revision.as_ref() != Some(&revision) {
            let shared = fleet.read(&self.entries.keys().map(String::as_str).collect::<Vec<_>>())?;
            for ((name, entry), shared) in self.entries.iter_mut().zip(shared) {
                self.has_changed |= entry.merge(name, shared.as_deref());
            }
            (self.merged_revision, self.is_account_merged) = (Some(revision), false);
        }
        self.is_account_merged = self.is_account_merged || self.client.synchronise_account();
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
        let (now, busy) = (Timestamp::now(), self.entries.values().filter(|entry| entry.is_busy()).count());
        let mut room = match self.unavailable_in_a_row {
            ..MAX_JOBS => MAX_JOBS.saturating_sub(busy),
            _ => usize::from(busy < MAX_JOBS && self.last_start.elapsed() >= PROBE_INTERVAL),
        };
        let mut room_for_failing = (MAX_JOBS / 2).saturating_sub(busy);
        let failures = |entry: &Entry| entry.record.failures.as_ref().map_or(0, |failures| failures.count);
        let mut due: Vec<_> = (self.entries.iter())
            .filter_map(|(name, entry)| {
                Some((entry.due(now)? != Task::Order, failures(entry), entry.record.pending.is_none(), name.clone()))
            })
            .collect();
        due.sort();
        for (_, failures, _, name) in due {
            if room > 0 && (failures == 0 || room_for_failing > 0) && self.try_start(&name, now).is_some() {
                (room, room_for_failing, self.last_start) =
                    (room - 1, room_for_failing.saturating_sub(1), Instant::now());
            }
        }
    }

    /// Starts the name's job, unless it is for another node to do.
    fn try_start(&mut self, name: &str, now: Timestamp) -> Option<()> {
        let entry = self.entries.get_mut(name)?;
        match (&self.client.fleet, self.redis_down_since) {
            (None, _) => {}
            (Some(_), Some(since)) => {
                (since.elapsed() >= REDIS_GRACE && entry.due(now)? == Task::Order && entry.is_urgent(now))
                    .then_some(())?
            }
            (Some(fleet), None) => {
                fleet.lease(name, LEASE).ok()?.then_some(())?;
                // Another node may have finished this very job since the last exchange.
                self.has_changed |= entry.merge(name, fleet.read(&[name]).ok()?.pop()?.as_deref());
                if entry.due(now).is_none() {
                    fleet.release(name);
                }
            }
        }
        // If no thread can be started, the job stays due.
        entry.start(name, entry.due(now)?, self.client.clone()).ok()
    }

    /// Tries the failed names again now.
    pub fn retry(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.max_wait = Some(Duration::ZERO));
    }

    /// Every name's status, if any has changed since the last call.
    pub fn take_changes(&mut self) -> Option<BTreeMap<String, NameStatus>> {
        let now = Timestamp::now();
        self.entries.values_mut().for_each(|entry| self.has_changed |= entry.choose_certificate(now));
        let statuses = || self.entries.iter().map(|(name, entry)| (name.clone(), entry.status())).collect();
        std::mem::take(&mut self.has_changed).then(statuses)
    }
}
