//! The events and the totals that the console shows, in a SQLite file of their own.
//! Losing it loses no rule, so trouble with it never stops the proxy.

mod backlog;
mod caller;
mod floods;
mod open;
mod query;
mod read_only;
mod readers;
mod tally;
mod traffic;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use rusqlite::types::Value as Sql;
use rusqlite::{Connection, Result, params, params_from_iter};
use serde_json::Value;

use crate::telemetry::{Repeats, Sample, TrafficCounts};
use crate::util::time::Timestamp;
use backlog::{Backlog, FloodSpan};
pub use caller::Caller;
pub use floods::StoredFlood;
pub use query::{Filter, Predicate};
pub use tally::{Counts, Dimension, Tally};
pub use traffic::TrafficBucket;

const FILE: &str = "events.db";
const MAX_SIZE_IN_MEMORY: usize = 16 << 20;

/// The event's JSON keys, each of which has a column. `time` is microseconds since the Unix epoch, and `tags` and
/// `detections` are JSON.
const COLUMNS: [&str; 18] = [
    "time",
    "reference_id",
    "domain",
    "domain_id",
    "rule_id",
    "rule_name",
    "phase",
    "action",
    "enforced",
    "client_ip",
    "country",
    "method",
    "host",
    "path",
    "status",
    "user_agent",
    "tags",
    "detections",
];

/// Identifies one of the proxy's counters: a domain's requests with one verdict, or one rule's matches.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct CountKey {
    pub domain: u32,
    pub action: &'static str,
    /// The rule's id and name, if this counts a rule's matches.
    pub rule: Option<(u64, String)>,
}

/// The database of sampled events and of totals by minute, which the console and the analytics endpoint query.
pub struct EventStore {
    inner: Mutex<Inner>,
    /// The file that it is on, or is meant to be on.
    path: Option<PathBuf>,
    idle_readers: Mutex<Vec<Connection>>,
    organization: OnceLock<readers::OrganizationLookup>,
    is_on_disk: AtomicBool,
}

/// What the proxy has gathered since the last write.
#[derive(Default)]
pub struct Batch {
    pub sample: Sample,
    /// The counters' totals since start-up.
    pub counts: HashMap<CountKey, u64>,
    pub traffic: Vec<(u32, TrafficCounts)>,
    pub floods: Vec<FloodSpan>,
}

struct Inner {
    connection: Connection,
    /// The counters as they were in the last batch.
    counts: HashMap<CountKey, u64>,
    backlog: Backlog,
    /// Why the last attempt at each failed.
    open_error: Option<String>,
    write_error: Option<String>,
}

impl EventStore {
    fn new(connection: Connection, path: Option<PathBuf>) -> Self {
        let backlog = Backlog::default();
        let inner = Inner { connection, counts: HashMap::new(), backlog, open_error: None, write_error: None };
        Self {
            inner: Mutex::new(inner),
            path,
            idle_readers: Mutex::default(),
            organization: OnceLock::new(),
            is_on_disk: false.into(),
        }
    }

    fn lock(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock()
    }

    /// Why the file lacks the latest events, if it does.
    pub fn error(&self) -> Option<String> {
        let inner = self.lock();
        inner.open_error.clone().or_else(|| inner.write_error.clone())
    }

    /// Writes a batch, and whatever earlier calls could not. It gives the number of events that were too many to keep
    /// for another try. The batch is gathered under the lock, so that two callers' counters stay in order.
    pub fn write(&self, gather: impl FnOnce() -> Batch, now: Timestamp) -> u64 {
        let inner = &mut *self.lock();
        let batch = gather();
        inner.backlog.advance(now);
        let lost = inner.backlog.add_sample(batch.sample);
        for (key, &total) in &batch.counts {
            // A counter that has fallen was reset.
            let increase = inner.counts.get(key).and_then(|before| total.checked_sub(*before)).unwrap_or(total);
            if increase > 0 {
                inner.backlog.add_total(key.clone(), increase);
            }
        }
        inner.counts = batch.counts;
        batch.traffic.into_iter().for_each(|(domain, counts)| inner.backlog.add_traffic(domain, counts));
        batch.floods.into_iter().for_each(|flood| inner.backlog.add_flood(flood));
        if !inner.backlog.is_empty() {
            let error = Self::write_backlog(&mut inner.connection, &inner.backlog, now).err();
            if error.is_none() {
                inner.backlog = Backlog::default();
            }
            inner.write_error = error.map(|error| error.to_string());
        }
        lost
    }

    fn write_backlog(connection: &mut Connection, backlog: &Backlog, now: Timestamp) -> Result<()> {
        let sample = &backlog.sample;
        let transaction = connection.transaction()?;
        let mut insert = transaction.prepare(&format!(
            "INSERT INTO events (weight, {}) VALUES (1{})",
            COLUMNS.join(", "),
            ", ?".repeat(COLUMNS.len())
        ))?;
        for line in &sample.events {
            let event: Value = serde_json::from_slice(line).unwrap_or_default();
            let values: [Sql; _] = COLUMNS.map(|column| match &event[column] {
                Value::String(text) if column == "time" => Timestamp::parse(text).unwrap_or(now).0.cast_signed().into(),
                Value::String(text) => text.clone().into(),
                Value::Bool(flag) => (*flag).into(),
                list @ Value::Array(_) => list.to_string().into(),
                number => number.as_i64().into(),
            });
            insert.execute(params_from_iter(values))?;
        }
        let mut repeat =
            transaction.prepare("UPDATE events SET weight = weight + ? WHERE reference_id = ? AND rule_id = ?")?;
        for Repeats { reference_id, rule_id, count } in &sample.repeats {
            repeat.execute(params![count.cast_signed(), reference_id, rule_id.cast_signed()])?;
        }
        let mut add = transaction.prepare("INSERT INTO totals VALUES (?, ?, ?, ?, ?5, ?6) ON CONFLICT DO UPDATE SET rule_name = ?5, count = count + ?6")?;
        for ((minute, key), increase) in &backlog.totals {
            let (id, name) = key.rule.as_ref().map_or((0, ""), |(id, name)| (*id, name));
            add.execute(params![minute, key.domain, id.cast_signed(), key.action, name, increase.cast_signed()])?;
        }
        drop((insert, repeat, add));
        traffic::write(&transaction, &backlog.traffic)?;
        floods::write(&transaction, backlog.floods.values())?;
        transaction.commit()
    }

    /// Deletes what is older than `age`, and then the oldest rows until the rest fit in `size` bytes. Totals may take a
    /// tenth of that.
    pub fn prune(&self, size: usize, age: Duration, now: Timestamp) -> Result<()> {
        let connection = &self.lock().connection;
        let size = if self.is_on_disk() { size } else { size.min(MAX_SIZE_IN_MEMORY) } as i64;
        let cutoff = Timestamp(now.0.saturating_sub(age.as_micros() as u64));
        connection.execute("DELETE FROM events WHERE time < ?", [cutoff.0.cast_signed()])?;
        connection.execute("DELETE FROM totals WHERE minute < ?", [minute(cutoff)])?;
        let floods = "DELETE FROM floods WHERE end_time < ?
            OR start_time <= (SELECT start_time FROM floods ORDER BY start_time DESC LIMIT 1 OFFSET ?)";
        connection.execute(floods, [cutoff.0.cast_signed(), floods::MAX_FLOODS])?;
        let traffic = "DELETE FROM traffic WHERE minute < coalesce((SELECT min(minute) FROM totals), ?)";
        connection.execute(traffic, [minute(now)])?;
        let used = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        // An allowance shrinks as its events are deleted.
        let allowance = "SELECT CAST(total(bytes * max(last_id + 1.0 - (SELECT min(id) FROM events), 0)
            / (last_id + 1 - first_id)) AS INTEGER) FROM size_allowances";
        let bytes = |query| connection.query_row(query, [], |row| row.get::<_, i64>(0));
        while bytes(used)? - bytes(allowance)? > size {
            let totals =
                "DELETE FROM totals WHERE minute <= (SELECT minute FROM totals ORDER BY minute DESC LIMIT 1 OFFSET ?)";
            let events = "DELETE FROM events WHERE id IN (SELECT id FROM events ORDER BY id LIMIT ?)";
            let totals = connection.execute(totals, [size / 10 / 100])? + connection.execute(traffic, [minute(now)])?;
            if totals + connection.execute(events, [size / 20 / 500])? == 0 {
                break;
            }
        }
        let freed =
            connection.prepare("PRAGMA incremental_vacuum")?.query_map([], |_| Ok(()))?.collect::<Result<Vec<_>>>()?;
        // A query can keep a checkpoint from completing, so it is repeated while the file is too large.
        let file = self.path.as_ref().and_then(|path| path.metadata().ok());
        let limit = size.saturating_add(bytes(allowance)?).unsigned_abs();
        if freed.is_empty() && file.is_none_or(|file| file.len() <= limit) {
            return Ok(());
        }
        // The file shrinks only at a checkpoint, and on a quiet site none comes by itself.
        connection.query_row("PRAGMA wal_checkpoint", [], |_| Ok(()))
    }
}

fn minute(time: Timestamp) -> i64 {
    (time.seconds() / 60).cast_signed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_file_shrinks_though_only_a_little_is_pruned() {
        let folder = tempfile::tempdir().unwrap();
        let (event_store, now) = (EventStore::open(Some(folder.path())).unwrap(), Timestamp::now());
        let size = || std::fs::metadata(folder.path().join(FILE)).unwrap().len() as usize;
        let event = format!(r#"{{"path": "{}"}}"#, "a".repeat(1000)).into_bytes();
        let sample = Sample { events: vec![event; 1000], repeats: Vec::new() };
        event_store.write(|| Batch { sample, ..Batch::default() }, now);
        let limit = size() - 1;
        event_store.prune(limit, Duration::from_secs(60), now).unwrap();
        assert!((limit / 2..=limit).contains(&size()), "{} of {limit}", size());
    }
}
