//! Shares rules, counters and penalties through Redis among a fleet, which is a group of nodes that serve the same
//! domains. No request ever waits for Redis.

mod ledger;
mod messages;
mod replicator;

use std::time::Duration;

use redis::{Client, Connection, RedisResult};

pub use ledger::LedgerClient;
pub use replicator::{Replicator, SYNC_INTERVAL};

/// A Redis that takes longer than this is treated as down.
const TIMEOUT: Duration = Duration::from_secs(1);
/// The version of the data's format, which is part of every key.
const FORMAT: &str = "v1";

/// The Redis server that a fleet uses, and the prefix of its keys.
#[derive(Clone)]
pub struct Fleet {
    pub client: Client,
    pub prefix: String,
}

/// Why a change could not be shared with the fleet.
#[derive(Debug)]
pub enum FleetError {
    /// Redis cannot be used, and nothing was changed.
    Down(String),
    /// The change was sent and no answer came, so it may have taken effect.
    Unconfirmed(String),
    /// Another node changed the ledger first. The caller should catch up and try again.
    Conflict,
}

impl Fleet {
    /// Names the server and the prefix for logs, without the password.
    pub fn name(&self) -> String {
        format!("{} ({})", self.client.get_connection_info().addr(), self.prefix)
    }

    fn key(&self, name: &str) -> String {
        format!("{}:{FORMAT}:{name}", self.prefix)
    }

    fn connect(&self) -> RedisResult<Connection> {
        let connection = self.client.get_connection_with_timeout(TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        connection.set_write_timeout(Some(TIMEOUT))?;
        Ok(connection)
    }
}
