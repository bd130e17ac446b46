//! The SQLite file that keeps this node's [records](super::record) and its domains' ids across restarts. A change is on
//! disk before its method returns.

mod domain_registry;
mod expiring;
mod ledger;
mod open;

use std::fs::File;
use std::path::PathBuf;

use rusqlite::{Connection, Row, Transaction, params};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::util::time::Timestamp;
pub use domain_registry::{DomainIdentity, DomainRegistry, ServedDomain, Site};
pub use ledger::{Edit, Entry, Key, Ledger, StoredRecord};
pub use rusqlite::Error;

/// The result of a query on the store.
pub type Result<T> = rusqlite::Result<T>;

/// An open connection to the store's SQLite file.
pub struct Store {
    connection: Connection,
    /// A file in an old format, which has been migrated into memory. It is replaced before the first change.
    unwritten_file: Option<PathBuf>,
    /// The lock file, which keeps a second server out of the data directory while it is open.
    _lock: Option<File>,
}

/// What this node has noted about a domain. It is not shared with the fleet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredDomain {
    pub id: u32,
    pub first_seen: Timestamp,
    /// The stamp of the status record that an edit of this node's file has cancelled. The record stays, because it
    /// still holds on the nodes that have the old file.
    pub cancelled_status: Option<u64>,
}

fn micros(time: Timestamp) -> i64 {
    time.0.cast_signed()
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

/// Reads a column of JSON. SQL's null is read as JSON's.
pub(super) fn from_json<T: DeserializeOwned>(row: &Row<'_>, column: usize) -> Result<T> {
    serde_json::from_str(row.get_ref(column)?.as_str_or_null()?.unwrap_or("null"))
        .map_err(|error| Error::FromSqlConversionFailure(column, rusqlite::types::Type::Text, error.into()))
}

/// Words a failed write for an operator. SQLite says only "disk I/O error" when a quota or a file's size limit is hit.
pub fn describe(error: &Error) -> String {
    match error.sqlite_error_code() {
        Some(rusqlite::ErrorCode::SystemIoFailure) => format!("{error}: the disk may be full, over a quota or failing"),
        _ => error.to_string(),
    }
}

impl Store {
    /// Every change starts here.
    fn transaction(&mut self) -> Result<Transaction<'_>> {
        self.move_to_file()?;
        self.connection.transaction()
    }

    pub fn domains(&self) -> Result<Vec<StoredDomain>> {
        let mut query = self.connection.prepare("SELECT id, first_seen, cancelled_status FROM domains")?;
        let rows = query.query_map([], |row| {
            Ok(StoredDomain {
                id: row.get(0)?,
                first_seen: Timestamp(row.get::<_, i64>(1)?.cast_unsigned()),
                cancelled_status: row.get::<_, Option<i64>>(2)?.map(i64::cast_unsigned),
            })
        });
        rows?.collect()
    }

    /// Stores the domains in one transaction, since each transaction waits for the disk.
    pub fn put_domains(&mut self, domains: &[&StoredDomain]) -> Result<()> {
        let transaction = self.transaction()?;
        for domain in domains {
            let row = params![domain.id, micros(domain.first_seen), domain.cancelled_status.map(u64::cast_signed)];
            transaction.execute("INSERT OR REPLACE INTO domains VALUES (?, ?, ?)", row)?;
        }
        transaction.commit()
    }
}
