//! Creates or opens the store. A file that is damaged, or from a newer celwall, is never written to.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, ffi};

use super::{Error, Store};
use crate::storage::migrations;
use crate::util::time::Timestamp;

const FILE: &str = "celwall.db";
/// The letters `CELW`, which mark the file as ours.
const APPLICATION_ID: i32 = 0x4345_4C57;
const VERSION: i32 = 2;
/// How long to wait while `celwall export` or a backup is reading.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
/// Under a read-only root SQLite has no folder for the temporary files of a large query.
const TEMP_STORE: &str = "PRAGMA temp_store = MEMORY";
/// `FULL` would not sync the directory, and a power cut could then undo a commit.
const SYNCHRONOUS: &str = "PRAGMA synchronous = EXTRA";

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    Ok(connection)
}

fn io_failure(error: std::io::Error) -> Error {
    Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_IOERR), Some(error.to_string()))
}

impl Store {
    /// Creates a store that is lost when the process ends.
    pub fn in_memory() -> Result<Self, String> {
        let connection = Connection::open_in_memory().map_err(|error| error.to_string())?;
        let marks = format!("PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION}");
        let statements = [TEMP_STORE, &marks, include_str!("schema.sql")].join(";");
        connection.execute_batch(&statements).map_err(|error| error.to_string())?;
        Ok(Self { connection, unwritten_file: None, _lock: None })
    }

    /// Opens the store for the one process that may serve from `data_dir`.
    pub fn open(data_dir: &Path) -> Result<Self, String> {
        let cannot_write = |error: &dyn std::fmt::Display| {
            format!("cannot write to the data directory {}: {error}", data_dir.display())
        };
        // Creating a new file proves that the directory can be written to.
        let probe = data_dir.join(format!("probe-{}", std::process::id()));
        File::create(&probe).and_then(|_| fs::remove_file(&probe)).map_err(|error| cannot_write(&error))?;
        let lock = File::create(data_dir.join("lock")).map_err(|error| cannot_write(&error))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(format!(
                "another celwall process is using {}; give each process its own `data_dir`",
                data_dir.display()
            ));
        }
        let path = data_dir.join(FILE);
        if !path.exists() {
            Self::in_memory()?.write_file(&path).map_err(|error| cannot_write(&error))?;
        }
        let store = Self::open_existing(&path)?;
        if store.connection.is_readonly(rusqlite::MAIN_DB).unwrap_or(true) {
            return Err(format!("cannot write to {}", path.display()));
        }
        migrations::upgrade_lists(data_dir);
        Ok(Self { _lock: Some(lock), ..store })
    }

    /// Opens the store without its lock, so a server may be running. It gives `None` if there is no store yet.
    pub fn open_unlocked(data_dir: &Path) -> Result<Option<Self>, String> {
        let path = data_dir.join(FILE);
        let exists = path.try_exists().map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        exists.then(|| Self::open_existing(&path)).transpose()
    }

    fn open_existing(path: &Path) -> Result<Self, String> {
        let name = path.display();
        let damaged = |cause: &dyn std::fmt::Display| {
            format!(
                "{name} is damaged ({cause}) and has been left unchanged; \
                 restore it from a backup, or move it away to start without the rules stored in it"
            )
        };
        let connection = connect(path).map_err(|error| format!("cannot open {name}: {error}"))?;
        connection.execute_batch(TEMP_STORE).map_err(|error| damaged(&error))?;
        let number = |pragma| {
            connection.pragma_query_value(None, pragma, |row| row.get::<_, i32>(0)).map_err(|error| damaged(&error))
        };
        let version = match (number("application_id")?, number("user_version")?) {
            (APPLICATION_ID, version @ 1..=VERSION) => version,
            (APPLICATION_ID, newer) if newer > VERSION => {
                return Err(format!(
                    "{name} was written by a newer version of celwall (format {newer}; \
                     this version reads format {VERSION}) and has been left unchanged; upgrade celwall"
                ));
            }
            _ => return Err(damaged(&"it is not a celwall database")),
        };
        match connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get::<_, String>(0)) {
            Ok(finding) if finding == "ok" => {}
            Ok(finding) => return Err(damaged(&finding)),
            Err(error) => return Err(damaged(&error)),
        }
        if version < VERSION {
            // The file is replaced at the first change. So a command that only reads leaves it alone, and a server on a
            // full disk has its records all the same.
            let mut store = Self::in_memory()?;
            migrations::upgrade_store(&connection, &mut store).map_err(|error| damaged(&error))?;
            return Ok(Self { unwritten_file: Some(path.canonicalize().unwrap_or(path.to_owned())), ..store });
        }
        let store = Self { connection, unwritten_file: None, _lock: None };
        store.records(None).and(store.domains()).and(store.expiring(Timestamp(0))).map_err(|error| damaged(&error))?;
        store.connection.execute_batch(SYNCHRONOUS).map_err(|error| damaged(&error))?;
        Ok(store)
    }

    /// Does nothing if the store is on its file already, or is to have none.
    pub(super) fn move_to_file(&mut self) -> rusqlite::Result<()> {
        if let Some(path) = &self.unwritten_file {
            self.write_file(path)?;
            let connection = connect(path)?;
            connection.execute_batch(&[TEMP_STORE, SYNCHRONOUS].join(";"))?;
            self.connection = connection;
            self.unwritten_file = None;
        }
        Ok(())
    }

    /// Builds the file under another name and renames it, so that `path` has all of the old store or all of this one.
    fn write_file(&self, path: &Path) -> rusqlite::Result<()> {
        let temporary = path.with_extension("new");
        let file = File::create(&temporary).map_err(io_failure)?;
        if let Ok(old) = path.metadata() {
            // Only root can give a file away, but its group may be one of ours.
            _ = fchown(&file, Some(old.uid()), Some(old.gid())).or_else(|_| fchown(&file, None, Some(old.gid())));
            file.set_permissions(old.permissions()).map_err(io_failure)?;
        }
        let name = temporary.as_os_str().as_encoded_bytes();
        let written = self.connection.execute("VACUUM INTO CAST(? AS TEXT)", [name]);
        // Half a store would hold on to the last of the disk's space.
        written.and_then(|_| file.sync_all().map_err(io_failure)).inspect_err(|_| _ = fs::remove_file(&temporary))?;
        fs::rename(&temporary, path).map_err(io_failure)
    }
}
