//! What nodes share through Redis. No request ever waits for it.

mod ledger;
mod messages;
mod replicator;

use std::time::Duration;

use redis::{Client, Connection, RedisResult};

pub use ledger::LedgerClient;
pub use replicator::{Replicator, SYNC_INTERVAL};

/// A Redis that takes longer than this is treated as down.
const TIMEOUT: Duration = Duration::from_secs(1);
const FORMAT: &str = "v1";

#[derive(Clone)]
pub struct Fleet {
    pub client: Client,
    pub prefix: String,
}

/// Why the fleet could not be told.
#[derive(Debug)]
pub enum FleetError {
    Down(String),
    /// It was sent, and no answer came.
    Unconfirmed(String),
    /// Another node changed something first. Catching up and trying again will do.
    Conflict,
}

impl Fleet {
    /// It holds no password.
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
