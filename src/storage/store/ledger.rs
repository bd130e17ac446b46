//! The ledger: the latest version of each record that lasts until it is deleted. In a fleet, this is one node's copy.
//!
//! Each entry has a stamp and the higher stamp wins, and a deleted record keeps its entry. Any two copies can therefore
//! be merged, so any node can refill an empty Redis.

use std::collections::{BTreeMap, HashSet};

use rusqlite::{Params, Transaction, params};
use serde::{Deserialize, Serialize};

use super::{Result, Store, from_json, to_json};
use crate::storage::record::{Record, RecordKind};
use crate::util::signing::stable_hash;
use crate::util::time::Timestamp;

const SIGNING_KEY: &str = "signing-key";

/// Says which record is meant.
#[derive(Clone)]
pub enum Key {
    /// For a kind of which there can be many. All kinds take their ids from one sequence.
    Id(u64),
    /// For a record of which there is only one, such as a domain's status.
    Name(String),
}

impl Key {
    pub fn status(domain: u32) -> Self {
        Self::Name(format!("status-{domain}"))
    }
}

/// One change to the ledger.
#[derive(Clone)]
pub enum Edit {
    Put(Key, Record),
    Delete(Key),
}

/// One version of a record.
#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    /// Orders the versions. It is the time of the edit, unless an earlier version's is later.
    pub stamp: u64,
    pub id: Option<u64>,
    /// `None` once it has been deleted.
    pub record: Option<Record>,
}

/// Entries by name. A record with an id has a random name, because two nodes that have never met may have used the same
/// id.
pub type Ledger = BTreeMap<String, Entry>;

/// A record of the ledger that has not been deleted.
pub struct StoredRecord {
    /// Zero if its key is a name.
    pub id: u64,
    pub stamp: u64,
    pub record: Record,
}

impl Entry {
    fn supersedes(&self, other: Option<&Self>) -> bool {
        other.is_none_or(|other| {
            self.stamp > other.stamp || self.stamp == other.stamp && self.to_json() > other.to_json()
        })
    }

    pub fn to_json(&self) -> String {
        to_json(self)
    }

    fn live_id(&self) -> Option<u64> {
        self.id.filter(|_| self.record.is_some())
    }

    /// Changes the id. It gives the old and the new id, if they differ.
    fn move_to(&mut self, new: u64) -> Option<(u64, u64)> {
        let old = self.id.replace(new).filter(|old| *old != new)?;
        self.stamp = self.stamp.saturating_add(1);
        Some((old, new))
    }
}

fn insert(transaction: &Transaction<'_>, name: &str, entry: &Entry) -> Result<()> {
    let record = entry.record.as_ref();
    let kind = record.map(|record| <&str>::from(record.kind()));
    let row = params![name, entry.id.map(u64::cast_signed), entry.stamp.cast_signed(), record.map(to_json), kind];
    transaction.prepare_cached("INSERT OR REPLACE INTO ledger VALUES (?, ?, ?, ?, ?)")?.execute(row).map(drop)
}

impl Store {
    fn entries(&self, condition: &str, parameters: impl Params) -> Result<Ledger> {
        let statement = format!("SELECT name, id, stamp, record FROM ledger WHERE {condition}");
        let mut query = self.connection.prepare_cached(&statement)?;
        let rows = query.query_map(parameters, |row| {
            let id = row.get::<_, Option<i64>>(1)?.map(i64::cast_unsigned);
            let stamp = row.get::<_, i64>(2)?.cast_unsigned();
            Ok((row.get(0)?, Entry { stamp, id, record: from_json(row, 3)? }))
        });
        rows?.collect()
    }

    fn entry(&self, name: &str) -> Result<Option<Entry>> {
        Ok(self.entries("name = ?", [name])?.remove(name))
    }

    /// Gives the records of one kind or of all, in the order in which they were made.
    pub fn records(&self, kind: Option<RecordKind>) -> Result<Vec<StoredRecord>> {
        let entries = self.entries("kind = coalesce(?, kind)", [kind.map(<&str>::from)])?.into_values();
        let mut records: Vec<_> = entries
            .filter_map(|Entry { stamp, id, record }| {
                Some(StoredRecord { id: id.unwrap_or(0), stamp, record: record? })
            })
            .collect();
        records.sort_by_key(|stored| stored.id);
        Ok(records)
    }

    /// An id that no record has ever had, and above which none has had any.
    pub fn next_id(&self) -> Result<u64> {
        let query = "SELECT coalesce(max(id), 0) FROM ledger";
        self.connection.query_row(query, [], |row| row.get(0)).map(|last: i64| last.cast_unsigned() + 1)
    }

    /// Gives `None` if this node has never been in a fleet.
    pub fn fleet_key(&self) -> Result<Option<String>> {
        match self.entry(SIGNING_KEY)?.and_then(|entry| entry.record) {
            Some(Record::SigningKey { key }) => Ok(Some(key)),
            _ => Ok(None),
        }
    }

    /// Turns edits into entries that supersede the stored ones. It stores nothing.
    pub fn stamp(&self, edits: Vec<Edit>) -> Result<Ledger> {
        let stamped = edits.into_iter().map(|edit| {
            let (key, record) = match edit {
                Edit::Put(key, record) => (key, Some(record)),
                Edit::Delete(key) => (key, None),
            };
            let (name, id) = match key {
                Key::Name(name) => (name, None),
                Key::Id(id) => {
                    let live = self.entries("id = ? AND record IS NOT NULL", [id.cast_signed()])?.into_keys().next();
                    (live.unwrap_or_else(|| format!("{:032x}", rand::random::<u128>())), Some(id))
                }
            };
            let earliest = self.entry(&name)?.map_or(0, |previous| previous.stamp.saturating_add(1));
            Ok((name, Entry { stamp: Timestamp::now().0.max(earliest), id, record }))
        });
        stamped.collect()
    }

    /// Stores the entries that supersede this node's, in one transaction. It gives whether there were any.
    pub fn merge_entries(&mut self, entries: &Ledger) -> Result<bool> {
        let mut newer = Vec::new();
        for (name, entry) in entries {
            if entry.supersedes(self.entry(name)?.as_ref()) {
                newer.push((name, entry));
            }
        }
        if newer.is_empty() {
            return Ok(false);
        }
        let transaction = self.transaction()?;
        newer.into_iter().try_for_each(|(name, entry)| insert(&transaction, name, entry))?;
        transaction.commit().map(|()| true)
    }

    /// Applies the edits on this node alone, in one transaction.
    pub fn write(&mut self, edits: Vec<Edit>) -> Result<()> {
        self.merge_entries(&self.stamp(edits)?).map(drop)
    }

    /// Readies the ledger of a node that has never been in a fleet, and offers `own_key` as the fleet's.
    pub fn prepare_to_join(&mut self, own_key: &str) -> Result<()> {
        if self.fleet_key()?.is_some() {
            return Ok(());
        }
        let uncancelled = "id IS NOT NULL OR record IS NOT NULL
            AND NOT EXISTS (SELECT 1 FROM domains WHERE name = 'status-' || domains.id AND cancelled_status = stamp)";
        let entries = self.entries(uncancelled, [])?;
        let transaction = self.transaction()?;
        transaction.execute_batch("DELETE FROM ledger; UPDATE domains SET cancelled_status = NULL")?;
        for (name, entry) in entries {
            // The fleet's edits win. Names come from the content, so that nodes with the same rule bring only one.
            // An entry whose stamp is already 0 has such a name.
            let has_random_name = entry.id.is_some() && entry.stamp > 0;
            let entry = Entry { stamp: 0, ..entry };
            let name =
                if has_random_name { format!("{:032x}", stable_hash(&[entry.to_json().as_bytes()])) } else { name };
            insert(&transaction, &name, &entry)?;
        }
        // This stamp falls with time, so the oldest key wins and a new node cannot invalidate every visitor's pass.
        let record = Some(Record::SigningKey { key: own_key.to_owned() });
        insert(&transaction, SIGNING_KEY, &Entry { stamp: (1 << 53) - Timestamp::now().0, id: None, record })?;
        transaction.commit()
    }

    /// Gives the entries that the fleet lacks, and the old and new id of each record that is renumbered because the fleet
    /// uses its id for another. No record is given one of the `file_ids`.
    pub fn missing_from(&self, fleet: &Ledger, file_ids: &HashSet<u64>) -> Result<(Ledger, Vec<(u64, u64)>)> {
        let mut newer = self.entries("true", [])?;
        newer.retain(|name, entry| entry.supersedes(fleet.get(name)));
        let others = fleet.iter().filter(|(name, entry)| entry.live_id().is_some() || !newer.contains_key(*name));
        let taken: HashSet<_> = others.filter_map(|(_, entry)| entry.id).collect();
        let mut last = fleet.values().filter_map(|entry| entry.id).fold(self.next_id()? - 1, u64::max);
        let (mut new_records, mut moves) = (Vec::new(), Vec::new());
        for (name, entry) in newer.iter_mut().filter(|(_, entry)| entry.live_id().is_some()) {
            match fleet.get(name).and_then(Entry::live_id) {
                // Another node may have moved it while this one was away.
                Some(id) => moves.extend(entry.move_to(id)),
                None => new_records.push(entry),
            }
        }
        new_records.sort_by_key(|entry| entry.id);
        // Once one has moved, those after it do too, since the order of rules is that of their ids.
        for entry in new_records.into_iter().skip_while(|entry| entry.id.is_none_or(|id| !taken.contains(&id))) {
            last += 1;
            while file_ids.contains(&last) {
                last += 1;
            }
            moves.extend(entry.move_to(last));
        }
        Ok((newer, moves))
    }
}
