//! Creates or opens the event store. While its file cannot be used, the store is in memory.

use std::error::Error;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use rusqlite::Connection;

use super::{COLUMNS, EventStore, FILE, traffic};
use crate::storage::{migrations, store};

/// The letters `CELE`, which mark the file as ours.
const APPLICATION_ID: i32 = 0x4345_4C45;
pub(super) const VERSION: i32 = 2;

fn pragma(connection: &Connection, name: &str) -> rusqlite::Result<i32> {
    connection.pragma_query_value(None, name, |row| row.get(0))
}

/// Gives the file's format, unless this version cannot read it.
pub(super) fn version_of(connection: &Connection) -> Result<i32, Box<dyn Error>> {
    match (pragma(connection, "application_id")?, pragma(connection, "user_version")?) {
        (APPLICATION_ID, version @ 1..=VERSION) => Ok(version),
        (APPLICATION_ID, newer) if newer > VERSION => Err(format!(
            "it was written by a newer version of celwall (format {newer}; this version reads format {VERSION})"
        )
        .into()),
        _ => Err("it is not a celwall database".into()),
    }
}

fn prepare(connection: Connection) -> Result<Connection, Box<dyn Error>> {
    if pragma(&connection, "page_count")? == 0 {
        connection.execute_batch(&format!(
            "PRAGMA auto_vacuum = INCREMENTAL;
            BEGIN; {} {} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION}; COMMIT;",
            include_str!("schema.sql"),
            traffic::schema()
        ))?;
    }
    let version = version_of(&connection)?;
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY;
        PRAGMA wal_autocheckpoint = 128; PRAGMA journal_size_limit = 1048576;",
    )?;
    if version < VERSION {
        migrations::upgrade_events(&connection)?;
    }
    // A read opens the write-ahead log, so that its files are there before the disk can fill up.
    pragma(&connection, "page_count")?;
    Ok(connection)
}

/// Adds all that `memory` holds to the file, in one transaction.
fn copy(memory: &mut Connection, path: &Path) -> rusqlite::Result<()> {
    let columns = COLUMNS.join(", ");
    let statements = format!(
        "INSERT INTO file.events (weight, {columns}) SELECT weight, {columns} FROM main.events ORDER BY id;
        INSERT INTO file.totals SELECT * FROM main.totals WHERE true ON CONFLICT DO UPDATE SET count = count + excluded.count;
        INSERT INTO file.traffic SELECT * FROM main.traffic WHERE true {};
        INSERT OR REPLACE INTO file.floods SELECT * FROM main.floods;",
        traffic::add_on_conflict()
    );
    memory.execute("ATTACH CAST(? AS TEXT) AS file", [path.as_os_str().as_encoded_bytes()])?;
    let copied = memory.transaction().and_then(|transaction| {
        transaction.execute_batch(&statements)?;
        transaction.commit()
    });
    copied.inspect_err(|_| _ = memory.execute("DETACH file", []))
}

impl EventStore {
    /// Without a `data_dir` it stays in memory.
    pub fn open(data_dir: Option<&Path>) -> Result<Self, String> {
        let memory = Connection::open_in_memory().map_err(Into::into).and_then(prepare);
        let store = Self::new(memory.map_err(|error| error.to_string())?, data_dir.map(|folder| folder.join(FILE)));
        store.move_to_file();
        Ok(store)
    }

    /// Tries to open the file, unless that has been done, and moves there what has been kept in memory. A failure shows
    /// in [`error`](Self::error). It can take seconds, and only one thread may call it.
    pub fn move_to_file(&self) {
        let Some(path) = self.path.as_ref().filter(|_| !self.is_on_disk()) else { return };
        let opened = Connection::open(path).map_err(Into::into).and_then(prepare).and_then(|file| {
            let mut inner = self.lock();
            copy(&mut inner.connection, path)?;
            inner.connection = file;
            self.is_on_disk.store(true, SeqCst);
            Ok(())
        });
        self.lock().open_error = opened.err().map(|error| {
            let cause = error.downcast_ref().map_or_else(|| error.to_string(), store::describe);
            format!("cannot use {}: {cause}; it is left unchanged, and events are kept in memory only", path.display())
        });
    }

    pub fn is_on_disk(&self) -> bool {
        self.is_on_disk.load(SeqCst)
    }
}
