//! Stores penalties, so that they survive a restart.

use super::{Result, Store, micros, timestamp, unreadable};
use crate::state::{Client, LIFT_RETENTION, Penalty};
use crate::util::time::Timestamp;

fn oldest_lift(now: Timestamp) -> i64 {
    micros(now) - LIFT_RETENTION.as_micros() as i64
}

impl Store {
    pub fn penalties(&self, now: Timestamp) -> Result<Vec<(Client, Penalty)>> {
        let mut query = self.connection.prepare(
            "SELECT domain_id, network, enforced, until, last_seen, rule_id, since, pardoned FROM penalties
                WHERE until > ? OR pardoned > ?",
        )?;
        let rows = query.query_map([micros(now), oldest_lift(now)], |row| {
            let network = row.get_ref(1)?.as_str()?.parse().map_err(|error| unreadable(1, error))?;
            let client = Client { domain: row.get(0)?, network, enforced: row.get(2)? };
            Ok((
                client,
                Penalty {
                    since: timestamp(row.get(6)?),
                    lifted_at: timestamp(row.get(7)?),
                    until: timestamp(row.get(3)?),
                    last_seen: timestamp(row.get(4)?),
                    rule_id: row.get::<_, i64>(5)?.cast_unsigned(),
                },
            ))
        });
        rows?.collect()
    }

    pub fn put_penalties(&self, penalties: &[(Client, Penalty)]) -> Result<()> {
        let statement = "INSERT OR REPLACE INTO penalties (domain_id, network, enforced, until, last_seen, rule_id, since, pardoned) VALUES (?, ?, ?, ?, ?, ?, ?, ?)";
        self.for_each(statement, penalties, |(client, penalty)| {
            (
                client.domain,
                client.network.to_string(),
                client.enforced,
                micros(penalty.until),
                micros(penalty.last_seen),
                penalty.rule_id.cast_signed(),
                micros(penalty.since),
                micros(penalty.lifted_at),
            )
        })
    }

    /// Deletes the penalties that have ended, and all but the `max` that end last. A recent lift is kept.
    pub fn prune_penalties(&self, now: Timestamp, max: usize) -> Result<()> {
        let statement = "DELETE FROM penalties WHERE until <= max(?, coalesce((SELECT until FROM penalties ORDER BY until DESC LIMIT 1 OFFSET ?), 0)) AND pardoned <= ?";
        self.connection.execute(statement, [micros(now), max as i64, oldest_lift(now)]).map(drop)
    }

    /// Deletes the penalties and lasting tags of these domains.
    pub fn forget_clients(&self, domains: &[u32]) -> Result<()> {
        self.for_each("DELETE FROM penalties WHERE domain_id = ?", domains, |domain| [*domain])?;
        self.for_each("DELETE FROM tags_v1 WHERE domain_id = ?", domains, |domain| [*domain])
    }

    /// Runs one statement for each item, in one transaction.
    fn for_each<T, P: rusqlite::Params>(
        &self,
        statement: &str,
        items: &[T],
        parameters: impl Fn(&T) -> P,
    ) -> Result<()> {
        let transaction = self.connection.unchecked_transaction()?;
        let mut statement = transaction.prepare(statement)?;
        items.iter().try_for_each(|item| statement.execute(parameters(item)).map(drop))?;
        drop(statement);
        transaction.commit()
    }
}
