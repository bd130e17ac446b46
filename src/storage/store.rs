//! The SQLite file that keeps what has been changed through the API and the console, and the clients' penalties and
//! lasting tags, across restarts. A change is on disk before its method returns.

mod documents;
mod domain_registry;
mod lasting_tags;
mod ledger;
mod open;
mod penalties;

use std::fs::File;

use rusqlite::{Connection, params};
use serde_json::Value;

use crate::util::time::Timestamp;
pub use documents::{DocumentKind, NO_DOMAIN};
pub use domain_registry::{DomainIdentity, DomainRegistry, ServedDomain, Site};
pub use ledger::{Edit, Ledger};
pub use rusqlite::Error;

/// The result of a query on the store.
pub type Result<T> = rusqlite::Result<T>;

/// An open connection to the store's SQLite file.
pub struct Store {
    connection: Connection,
    /// The lock file, which keeps a second server out of the data directory while it is open.
    _lock: Option<File>,
}

/// A rule that was made through the API. Its body is the rule as it would be written in a file.
#[derive(Clone, Debug)]
pub struct StoredRule {
    pub id: u64,
    pub domain: u32,
    pub body: Value,
}

/// What is stored about a domain, apart from its rules.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredDomain {
    pub id: u32,
    pub first_seen: Timestamp,
    /// The file's status when the API last changed it, and the status that the API set. Once an edit of the file has
    /// cancelled the change, both are the file's new status.
    pub status_change: Option<(String, String)>,
}

fn micros(time: Timestamp) -> i64 {
    time.0.cast_signed()
}

fn timestamp(micros: i64) -> Timestamp {
    Timestamp(micros.cast_unsigned())
}

fn unreadable(column: usize, cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::FromSqlConversionFailure(column, rusqlite::types::Type::Text, cause.into())
}

/// Words a failed write for an operator. SQLite says only "disk I/O error" when a quota or a file's size limit is hit.
pub fn describe(error: &Error) -> String {
    match error.sqlite_error_code() {
        Some(rusqlite::ErrorCode::SystemIoFailure) => format!("{error}: the disk may be full, over a quota or failing"),
        _ => error.to_string(),
    }
}

impl Store {
    /// Gives every rule, in the order in which they were made.
    pub fn rules(&self) -> Result<Vec<StoredRule>> {
        self.rule_rows(&format!("WHERE domain_id < {}", documents::DOMAIN_FLAG))
    }

    /// The rows of the rules table that `filter`, a `WHERE` clause or nothing, selects. Documents are rows of it too.
    fn rule_rows(&self, filter: &str) -> Result<Vec<StoredRule>> {
        let mut query =
            self.connection.prepare(&format!("SELECT id, domain_id, body FROM rules {filter} ORDER BY id"))?;
        let rows = query.query_map([], |row| {
            let body: serde_json::Map<_, _> =
                serde_json::from_str(row.get_ref(2)?.as_str()?).map_err(|error| unreadable(2, error))?;
            Ok(StoredRule { id: row.get::<_, i64>(0)?.cast_unsigned(), domain: row.get(1)?, body: body.into() })
        });
        rows?.collect()
    }

    /// The highest id that any rule has ever had.
    pub fn last_rule_id(&self) -> Result<u64> {
        let query = "SELECT max(coalesce((SELECT seq FROM sqlite_sequence WHERE name = 'rules'), 0), coalesce((SELECT max(rule_id) FROM ledger), 0))";
        self.connection.query_row(query, [], |row| row.get(0)).map(i64::cast_unsigned)
    }

    /// Applies the edits in one transaction.
    pub fn write(&self, edits: &[Edit]) -> Result<()> {
        let transaction = self.connection.unchecked_transaction()?;
        edits.iter().try_for_each(|edit| self.apply_edit(edit))?;
        transaction.commit()
    }

    fn apply_edit(&self, edit: &Edit) -> Result<()> {
        let changed = match edit {
            Edit::Rule { id, domain, body: Some(body) } => {
                let statement = "INSERT OR REPLACE INTO rules (id, domain_id, body) VALUES (?, ?, ?)";
                self.connection.execute(statement, params![id.cast_signed(), domain, body.to_string()])
            }
            Edit::Rule { id, .. } => self.connection.execute("DELETE FROM rules WHERE id = ?", [id.cast_signed()]),
            Edit::Status { domain, change } => {
                let statement = "INSERT INTO domains (id, first_seen, file_status, status) VALUES (?1, ?2, ?3, ?4)
                    ON CONFLICT DO UPDATE SET file_status = ?3, status = ?4";
                let (from, to) = change.clone().unzip();
                self.connection.execute(statement, params![domain, micros(Timestamp::now()), from, to])
            }
            Edit::SigningKey { .. } => Ok(0),
        };
        changed.map(drop)
    }

    pub fn domains(&self) -> Result<Vec<StoredDomain>> {
        let mut query = self.connection.prepare("SELECT id, first_seen, file_status, status FROM domains")?;
        let rows = query.query_map([], |row| {
            let status_change = row.get::<_, Option<String>>(2)?.zip(row.get(3)?);
            Ok(StoredDomain { id: row.get(0)?, first_seen: timestamp(row.get(1)?), status_change })
        });
        rows?.collect()
    }

    /// Stores the domains in one transaction, since each transaction waits for the disk.
    pub fn put_domains(&self, domains: &[&StoredDomain]) -> Result<()> {
        let transaction = self.connection.unchecked_transaction()?;
        let statement = "INSERT OR REPLACE INTO domains (id, first_seen, file_status, status) VALUES (?, ?, ?, ?)";
        for domain in domains {
            let (from, to) = domain.status_change.clone().unzip();
            transaction.execute(statement, params![domain.id, micros(domain.first_seen), from, to])?;
        }
        transaction.commit()
    }
}
