//! Stores the records that expire, such as penalties, so that they survive a restart.

use rusqlite::{Transaction, params};
use strum::VariantArray;

use super::{Result, Store, from_json, micros, to_json};
use crate::storage::record::{Expiry, Record, RecordKind};
use crate::util::time::Timestamp;

fn insert(transaction: &Transaction<'_>, records: &[Record]) -> Result<()> {
    let mut statement = transaction.prepare("INSERT OR REPLACE INTO expiring VALUES (?, ?, ?, ?, ?, ?)")?;
    for record in records {
        let Some(Expiry { domain, name, until, keep_until }) = record.expiry() else { continue };
        let kind = <&str>::from(record.kind());
        statement.execute(params![kind, domain, name, micros(until), micros(keep_until), to_json(record)])?;
    }
    Ok(())
}

impl Store {
    /// Gives the records that are still worth keeping.
    pub fn expiring(&self, now: Timestamp) -> Result<Vec<Record>> {
        let mut query = self.connection.prepare("SELECT record FROM expiring WHERE keep_until > ?")?;
        query.query_map([micros(now)], |row| from_json(row, 0))?.collect()
    }

    /// Stores the records in one transaction. To delete one, store it as having ended.
    pub fn put_expiring(&mut self, records: &[Record]) -> Result<()> {
        let transaction = self.transaction()?;
        insert(&transaction, records)?;
        transaction.commit()
    }

    /// Makes these the only stored records that expire, in one transaction.
    pub fn replace_expiring(&mut self, records: &[Record]) -> Result<()> {
        let transaction = self.transaction()?;
        transaction.execute("DELETE FROM expiring", [])?;
        insert(&transaction, records)?;
        transaction.commit()
    }

    /// Deletes the records that have expired, and of each kind all but the `max` that expire last.
    pub fn prune_expiring(&mut self, now: Timestamp, max: usize) -> Result<()> {
        let statement = "DELETE FROM expiring WHERE kind = ?1 AND keep_until <= max(?2, coalesce(
            (SELECT keep_until FROM expiring WHERE kind = ?1 ORDER BY keep_until DESC LIMIT 1 OFFSET ?3), 0))";
        let transaction = self.transaction()?;
        for kind in RecordKind::VARIANTS {
            transaction.execute(statement, params![<&str>::from(kind), micros(now), max as i64])?;
        }
        transaction.commit()
    }

    /// Deletes these domains' records that expire.
    pub fn delete_expiring(&mut self, domains: &[u32]) -> Result<()> {
        let transaction = self.transaction()?;
        let statement = "DELETE FROM expiring WHERE domain_id IN (SELECT value FROM json_each(?))";
        transaction.execute(statement, [to_json(&domains)])?;
        transaction.commit()
    }
}
