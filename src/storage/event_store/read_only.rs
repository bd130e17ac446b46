//! Reads the events of a data directory from outside the server, and changes nothing there.

use std::collections::BTreeMap;
use std::error::Error;
use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, OpenFlags};
use serde_json::Value;

use super::open::{VERSION, version_of};
use super::{EventStore, FILE, Filter, Predicate};
use crate::storage::migrations;

const BATCH_SIZE: u64 = 1000;

impl EventStore {
    /// Calls `visit` with each stored event, oldest first. A server may be running.
    pub fn read_all(data_dir: &Path, visit: impl FnMut(Value)) -> Result<(), String> {
        let path = data_dir.join(FILE);
        if !path.exists() {
            return Err(format!(
                "{} contains no events; pass --data-dir if the server uses another data directory, \
                 or --events to read a log",
                data_dir.display()
            ));
        }
        read_file(&path, visit).map_err(|error| format!("cannot read {}: {error}", path.display()))
    }

    /// The domain's name in the latest event of each id, unless a later event has that name with another id.
    pub fn read_domain_names(data_dir: &Path) -> Result<BTreeMap<u32, String>, Box<dyn Error>> {
        let connection = open(&data_dir.join(FILE))?;
        let mut query = connection.prepare("SELECT domain_id, domain FROM events GROUP BY 1, 2 ORDER BY max(id)")?;
        let mut names = BTreeMap::new();
        for row in query.query_map([], |row| Ok((row.get(0)?, row.get::<_, String>(1)?)))? {
            let (id, name) = row?;
            names.retain(|_, earlier| *earlier != name);
            names.insert(id, name);
        }
        Ok(names)
    }
}

fn open(path: &Path) -> Result<Connection, Box<dyn Error>> {
    // SQLite would create the write-ahead log even to read. If there is none, no server has the file open.
    let is_immutable = !path.with_extension("db-wal").exists();
    let uri = format!(
        "file:{}?immutable={is_immutable}",
        percent_encode(path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC)
    );
    let connection = Connection::open_with_flags(uri, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI)?;
    if version_of(&connection)? < VERSION {
        migrations::view_events(&connection)?;
    }
    Ok(connection)
}

fn read_file(path: &Path, mut visit: impl FnMut(Value)) -> Result<(), Box<dyn Error>> {
    let connection = open(path)?;
    let event_store = EventStore::new(connection, None);
    let mut next_id = 0;
    loop {
        let batch =
            event_store.events("", &Filter::default().with(Predicate::AtLeast("id"), next_id), "id", BATCH_SIZE, 0)?;
        let Some(last_id) = batch.last().and_then(|event| event["id"].as_i64()) else { return Ok(()) };
        let is_last_batch = batch.len() < BATCH_SIZE as usize;
        batch.into_iter().for_each(&mut visit);
        if is_last_batch {
            return Ok(());
        }
        next_id = last_id + 1;
    }
}
