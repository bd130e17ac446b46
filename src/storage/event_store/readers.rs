//! The connections that queries run on. Each query of a file has its own, so it waits for no other and for no write.

use std::net::IpAddr;
use std::sync::Arc;

use rusqlite::functions::FunctionFlags;
use rusqlite::{Connection, OpenFlags, Result};

use super::{EventStore, caller};
use crate::facts::user_agent::UserAgent;
use crate::util::address;

const MAX_IDLE: usize = 4;
/// How many of SQLite's instructions run between two looks at whether the caller has left.
const CHECK_INTERVAL: i32 = 10_000;

pub(super) type OrganizationLookup = Arc<dyn Fn(IpAddr) -> String + Send + Sync>;

impl EventStore {
    /// Lets queries use what is not stored with an event: `organization(client_ip)`, `agent_client(user_agent)` and
    /// `agent_device(user_agent)`.
    pub fn define_functions(&self, organization: impl Fn(IpAddr) -> String + Send + Sync + 'static) -> Result<()> {
        define_functions(&self.lock().connection, self.organization.get_or_init(|| Arc::new(organization)).clone())
    }

    /// Runs a query until it ends or its [`Caller`](caller::Caller) leaves.
    pub(super) fn read<T>(&self, query: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        // A database in memory has one connection, and is too small to hold it for long.
        let Some(path) = self.path.as_ref().filter(|_| self.is_on_disk()) else {
            return query(&self.lock().connection);
        };
        let idle = || self.idle_readers.lock();
        let reused = idle().pop();
        let connection = match reused {
            Some(connection) => connection,
            None => {
                let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
                let mut connection = Connection::open_with_flags(path, flags)?;
                connection.execute_batch("PRAGMA temp_store = MEMORY")?;
                connection.progress_handler(CHECK_INTERVAL, Some(caller::has_left))?;
                self.organization.get().map_or(Ok(()), |lookup| define_functions(&connection, lookup.clone()))?;
                connection
            }
        };
        let result = query(&connection);
        let mut idle = idle();
        if idle.len() < MAX_IDLE {
            idle.push(connection);
        }
        result
    }
}

fn define_functions(connection: &Connection, organization: OrganizationLookup) -> Result<()> {
    define(connection, "organization", move |ip| address::parse(ip).map(&*organization).unwrap_or_default())?;
    define(connection, "agent_client", |agent| UserAgent::parse(agent).client.to_string())?;
    define(connection, "agent_device", |agent| UserAgent::parse(agent).device.to_string())?;
    // `LIKE` stops at a NUL, and `lower` copies its text.
    connection.create_scalar_function("contains", -1, FunctionFlags::SQLITE_UTF8, |call| {
        let mut texts = (0..call.len()).map(|at| call.get_raw(at).as_bytes().unwrap_or_default());
        let part = texts.next().unwrap_or_default();
        Ok(texts.any(|text| contains_any_case(text, part)))
    })
}

fn contains_any_case(text: &[u8], part: &[u8]) -> bool {
    let Some(first) = part.first() else { return true };
    let mut starts = memchr::memchr2_iter(first.to_ascii_lowercase(), first.to_ascii_uppercase(), text);
    starts.any(|at| text[at..].get(..part.len()).is_some_and(|found| found.eq_ignore_ascii_case(part)))
}

fn define(connection: &Connection, name: &str, function: impl Fn(&str) -> String + Send + 'static) -> Result<()> {
    connection.create_scalar_function(name, 1, FunctionFlags::SQLITE_UTF8, move |call| {
        Ok(function(call.get_raw(0).as_str().unwrap_or_default()))
    })
}
