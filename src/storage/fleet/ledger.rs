//! Reads and appends to the fleet's ledger, which `store/ledger.rs` describes. It is a single Redis hash, so Redis
//! either has all of it or none. The domain registry is a key beside it.

use std::collections::HashMap;

use redis::{RedisError, RedisResult, cmd, pipe};

use super::connection::Connection;
use super::fault::{fault_of, words_of};
use super::messages::{self, Batch};
use super::{Fleet, FleetError, random_id};
use crate::state::{Client, Penalty, State};
use crate::storage::record::Record;
use crate::storage::store::{DomainRegistry, Ledger};
use crate::telemetry::node_status::Fault;
use crate::util::time::Timestamp;

/// How many revisions `append.lua` keeps a log of.
const LOGGED_REVISIONS: u64 = 100;
/// How long a change waits to reach a replica, if Sentinel is used.
const REPLICA_WAIT_MS: u64 = 200;
/// Sets a key unless it has changed since the caller read it.
const COMPARE_AND_SET: &str =
    "if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end redis.call('SET', KEYS[1], ARGV[2]) return 1";

/// The fleet's domain registry, as it was read.
pub struct SharedDomains {
    pub registry: DomainRegistry,
    json: String,
}

/// A version of the ledger. The revision counts changes, and the epoch is new whenever the ledger starts empty.
#[derive(Clone, PartialEq)]
pub struct Position {
    epoch: String,
    revision: u64,
}

/// The result of reading the ledger: its entries, and the position that they bring the reader to.
pub struct LedgerUpdate {
    pub entries: Ledger,
    /// Whether these are all of the entries, and not only those that have changed.
    pub is_full: bool,
    pub position: Position,
}

/// This node's connection to the ledger, and how far it has read.
pub struct LedgerClient {
    pub fleet: Fleet,
    connection: Option<Connection>,
    /// The fleet's generation when the ledger was last read.
    generation: u64,
    /// This is `None` until this node's ledger and the fleet's are known to be the same.
    pub position: Option<Position>,
}

impl LedgerClient {
    pub fn new(fleet: Fleet) -> Self {
        Self { fleet, connection: None, generation: 0, position: None }
    }

    /// For use before the replicator, which otherwise finds the master, has started.
    pub fn connect(fleet: Fleet) -> RedisResult<Self> {
        let connection = Some(fleet.reconnect()?);
        Ok(Self { generation: fleet.generation(), fleet, connection, position: None })
    }

    /// Redis may come back from a failure with an older ledger, so an error makes the next read a full one.
    fn call<T>(&mut self, call: impl FnOnce(&mut Connection) -> RedisResult<T>) -> RedisResult<T> {
        let outcome = self.connection.take().map_or_else(|| self.fleet.connect(), Ok).and_then(|mut connection| {
            let value = call(&mut connection)?;
            self.connection = Some(connection);
            Ok(value)
        });
        self.position.take_if(|_| outcome.is_err());
        outcome
    }

    /// Runs a call that changes nothing, and so may be repeated. It is given this node's position.
    fn query<T>(
        &mut self,
        query: impl Fn(&mut Connection, Option<&Position>) -> RedisResult<T>,
    ) -> Result<T, FleetError> {
        let generation = self.fleet.generation();
        if std::mem::replace(&mut self.generation, generation) != generation {
            (self.connection, self.position) = (None, None);
        }
        let was_connected = self.connection.is_some();
        let mut attempt = || {
            let known = self.position.clone();
            self.call(|connection| query(connection, known.as_ref()))
        };
        // A connection that sat idle may have been closed.
        let outcome =
            attempt().or_else(|error| if was_connected && !error.is_timeout() { attempt() } else { Err(error) });
        outcome.map_err(|error| unusable(&error))
    }

    pub fn read(&mut self) -> Result<LedgerUpdate, FleetError> {
        let key = self.fleet.key("ledger");
        self.query(|connection, known| read(connection, &key, known))
    }

    pub fn read_domains(&mut self) -> Result<SharedDomains, FleetError> {
        let key = self.fleet.key("domains");
        self.query(|connection, _| {
            let json: Option<String> = cmd("GET").arg(&key).query(connection)?;
            let registry = json.as_deref().map(parsed).transpose()?;
            Ok(SharedDomains { registry: registry.unwrap_or_default(), json: json.unwrap_or_default() })
        })
    }

    /// It gives false if another node has changed the registry since `old` was read.
    pub fn replace_domains(&mut self, old: &SharedDomains, new: &DomainRegistry) -> Result<bool, FleetError> {
        let mut call = cmd("EVAL");
        call.arg(COMPARE_AND_SET).arg(1).arg(self.fleet.key("domains")).arg(&old.json).arg(new.to_json());
        self.call(|connection| call.query(connection)).map_err(|error| unusable(&error))
    }

    pub fn append(&mut self, after: &Position, entries: &Ledger) -> Result<Position, FleetError> {
        let mut call = cmd("EVAL");
        call.arg(include_str!("append.lua")).arg(1).arg(self.fleet.key("ledger")).arg(&after.epoch).arg(after.revision);
        call.arg(serde_json::Value::from_iter(entries.keys().cloned()).to_string());
        entries.iter().for_each(|(name, entry)| _ = call.arg(name).arg(entry.to_json()));
        let fleet = self.fleet.clone();
        let append = |connection: &mut Connection| {
            let is_appended = call.query(connection)?;
            // A change that no replica has received may have gone to a master that has just been replaced.
            if is_appended
                && fleet.has_sentinels()
                && cmd("WAIT").arg(1).arg(REPLICA_WAIT_MS).query::<u64>(connection)? == 0
            {
                fleet.poll_sentinel();
                fleet.check_master()?;
            }
            Ok(is_appended)
        };
        match self.call(append).map_err(|error| failed_write(&error))? {
            true => Ok(Position { revision: after.revision + 1, ..after.clone() }),
            false => Err(FleetError::Conflict),
        }
    }

    /// Lifts penalties on every node. The clients' counters are deleted in the same step, or another node's next batch
    /// would bring the old counts back.
    pub fn lift_penalties(&mut self, clients: &[Client], state: &State, now: Timestamp) -> Result<(), FleetError> {
        let (mut batch, mut call) = (Batch::default(), cmd("EVAL"));
        clients
            .iter()
            .for_each(|client| batch.add(&Record::Penalty { client: *client, penalty: Penalty::lifted(now) }));
        batch.cleared = state.counters_of(clients);
        batch.write_args(call.arg(messages::SCRIPT), &self.fleet, 0, 0, state);
        self.call(|connection| call.exec(connection)).map_err(|error| failed_write(&error))
    }
}

fn unusable(error: &RedisError) -> FleetError {
    FleetError::Down(format!("{} ({})", fault_of(error).message(), words_of(error)))
}

/// A full Redis refuses a script's first write, so that failure is known to have changed nothing.
fn failed_write(error: &RedisError) -> FleetError {
    if fault_of(error) == Fault::RedisFull { unusable(error) } else { FleetError::Unconfirmed(error.to_string()) }
}

fn parsed<T: serde::de::DeserializeOwned>(json: &str) -> RedisResult<T> {
    serde_json::from_str(json)
        .map_err(|error| std::io::Error::other(format!("the shared rules in Redis cannot be read: {error}")).into())
}

/// It writes only to start an empty ledger, so that a full Redis can be read.
fn read_position(connection: &mut Connection, key: &str) -> RedisResult<Position> {
    let mut get = cmd("HMGET");
    get.arg(key).arg("epoch").arg("revision");
    let (epoch, revision): (String, Option<u64>) = match get.query(connection)? {
        (Some(epoch), revision) => (epoch, revision),
        (None, _) => {
            let mut start = pipe();
            start.atomic().cmd("HSETNX").arg(key).arg("epoch").arg(random_id()).ignore();
            start.add_command(get).query::<(_,)>(connection)?.0
        }
    };
    Ok(Position { epoch, revision: revision.unwrap_or(0) })
}

fn read(connection: &mut Connection, key: &str, known: Option<&Position>) -> RedisResult<LedgerUpdate> {
    let position = read_position(connection, key)?;
    let behind = known
        .filter(|known| known.epoch == position.epoch)
        .and_then(|known| position.revision.checked_sub(known.revision));
    let fields: HashMap<String, String> = match behind {
        Some(0) => HashMap::new(),
        Some(behind @ ..LOGGED_REVISIONS) => {
            let logs: Vec<_> = (0..behind).map(|back| format!("log:{}", position.revision - back)).collect();
            let logs: Vec<String> = cmd("HMGET").arg(key).arg(logs).query(connection)?;
            let names = logs.iter().map(|log| parsed::<Vec<String>>(log)).collect::<RedisResult<Vec<_>>>()?;
            let names: Vec<_> = names.iter().flatten().map(|name| format!("entry:{name}")).collect();
            let entries: Vec<String> = cmd("HMGET").arg(key).arg(&names).query(connection)?;
            names.into_iter().zip(entries).collect()
        }
        _ => cmd("HGETALL").arg(key).query(connection)?,
    };
    let entries = fields.iter().filter_map(|(field, json)| Some((field.strip_prefix("entry:")?, json)));
    let entries = entries.map(|(name, json)| Ok((name.to_owned(), parsed(json)?))).collect::<RedisResult<_>>()?;
    Ok(LedgerUpdate { entries, is_full: behind.is_none_or(|behind| behind >= LOGGED_REVISIONS), position })
}
