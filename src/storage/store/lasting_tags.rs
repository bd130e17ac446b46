//! Stores lasting tags, so that they survive a restart.
//!
//! Their table is added to a store that lacks it. Version 0.1 ignores the table, so the store's format stays 1.

use std::net::IpAddr;

use rusqlite::params;

use super::{Result, Store, micros, timestamp, unreadable};
use crate::state::{LastingTag, TagOwner};
use crate::util::time::Timestamp;

/// `session` is the session's id, and empty for a tag on an address. `owner` is empty for a tag on a session.
pub(super) const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS tags_v1 (
        domain_id INTEGER NOT NULL, owner TEXT NOT NULL, session BLOB NOT NULL, name TEXT NOT NULL,
        network TEXT NOT NULL, since INTEGER NOT NULL, until INTEGER NOT NULL, rule_id INTEGER NOT NULL,
        PRIMARY KEY (domain_id, owner, session, name)
    ) STRICT, WITHOUT ROWID;";

impl Store {
    /// Gives the tags that have not ended.
    pub fn lasting_tags(&self, now: Timestamp) -> Result<Vec<LastingTag>> {
        if !self.connection.table_exists(None, "tags_v1")? {
            return Ok(Vec::new());
        }
        let mut query = self
            .connection
            .prepare("SELECT domain_id, session, name, network, since, until, rule_id FROM tags_v1 WHERE until > ?")?;
        let rows = query.query_map([micros(now)], |row| {
            let network: IpAddr = row.get_ref(3)?.as_str()?.parse().map_err(|error| unreadable(3, error))?;
            Ok(LastingTag {
                domain: row.get(0)?,
                owner: row.get_ref(1)?.as_blob()?.try_into().map_or(TagOwner::Address(network), TagOwner::Session),
                name: row.get_ref(2)?.as_str()?.into(),
                network,
                since: timestamp(row.get(4)?),
                until: timestamp(row.get(5)?),
                rule_id: row.get::<_, i64>(6)?.cast_unsigned(),
            })
        });
        rows?.collect()
    }

    /// Stores the tags in one transaction. A deleted tag is stored as one that has ended.
    pub fn put_lasting_tags(&self, tags: &[LastingTag]) -> Result<()> {
        let transaction = self.connection.unchecked_transaction()?;
        self.insert_tags(tags)?;
        transaction.commit()
    }

    /// Makes these the only stored tags, in one transaction.
    pub fn replace_lasting_tags(&self, tags: &[LastingTag]) -> Result<()> {
        let transaction = self.connection.unchecked_transaction()?;
        transaction.execute("DELETE FROM tags_v1", [])?;
        self.insert_tags(tags)?;
        transaction.commit()
    }

    fn insert_tags(&self, tags: &[LastingTag]) -> Result<()> {
        let mut statement =
            self.connection.prepare("INSERT OR REPLACE INTO tags_v1 VALUES (?, ?, ?, ?, ?, ?, ?, ?)")?;
        for tag in tags {
            let (owner, session) = match &tag.owner {
                TagOwner::Address(network) => (network.to_string(), &[][..]),
                TagOwner::Session(id) => (String::new(), &id[..]),
            };
            let (network, since, until) = (tag.network.to_string(), micros(tag.since), micros(tag.until));
            let rule_id = tag.rule_id.cast_signed();
            statement.execute(params![tag.domain, owner, session, &*tag.name, network, since, until, rule_id])?;
        }
        Ok(())
    }

    /// Deletes the tags that have ended, and all but the `max` that end last.
    pub fn prune_lasting_tags(&self, now: Timestamp, max: usize) -> Result<()> {
        let statement = "DELETE FROM tags_v1
            WHERE until <= max(?, coalesce((SELECT until FROM tags_v1 ORDER BY until DESC LIMIT 1 OFFSET ?), 0))";
        self.connection.execute(statement, [micros(now), max as i64]).map(drop)
    }
}
