//! Creates or opens the store. A file that is damaged, or from a newer celwall, is never written to.

use std::fs::{self, File, TryLockError};
use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, OpenFlags};

use super::{Store, lasting_tags};
use crate::util::time::Timestamp;

const FILE: &str = "celwall.db";
/// The letters `CELW`, which mark the file as ours.
const APPLICATION_ID: i32 = 0x4345_4C57;
const VERSION: i32 = 1;
/// How long to wait while `celwall export` or a backup is reading.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

/// Times are microseconds since the Unix epoch. `AUTOINCREMENT` remembers the ids of deleted rules.
const SCHEMA: &str = "
    CREATE TABLE rules (id INTEGER PRIMARY KEY AUTOINCREMENT, domain_id INTEGER NOT NULL, body TEXT NOT NULL) STRICT;
    CREATE TABLE domains (id INTEGER PRIMARY KEY, first_seen INTEGER NOT NULL, file_status TEXT, status TEXT) STRICT;
    CREATE TABLE ledger (name TEXT PRIMARY KEY, rule_id INTEGER, entry TEXT NOT NULL) STRICT;
    CREATE INDEX ledger_by_rule ON ledger (rule_id);
    CREATE TABLE penalties (
        domain_id INTEGER NOT NULL, network TEXT NOT NULL, enforced INTEGER NOT NULL, since INTEGER NOT NULL,
        until INTEGER NOT NULL, last_seen INTEGER NOT NULL, rule_id INTEGER NOT NULL, pardoned INTEGER NOT NULL,
        PRIMARY KEY (domain_id, network, enforced)
    ) STRICT, WITHOUT ROWID;";

fn initialise(connection: &Connection) -> rusqlite::Result<()> {
    connection.execute_batch(&format!(
        "BEGIN; {SCHEMA} {} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION}; COMMIT;",
        lasting_tags::SCHEMA
    ))
}

impl Store {
    /// Creates a store that is lost when the process ends.
    pub fn in_memory() -> Result<Self, String> {
        let connection =
            Connection::open_in_memory().and_then(|connection| initialise(&connection).map(|()| connection));
        Ok(Self { connection: connection.map_err(|error| error.to_string())?, _lock: None })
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
            create(&path).map_err(|error| cannot_write(&error))?;
        }
        let store = Self::open_existing(&path)?;
        if store.connection.is_readonly(rusqlite::MAIN_DB).unwrap_or(true) {
            return Err(format!("cannot write to {}", path.display()));
        }
        store.connection.execute_batch(lasting_tags::SCHEMA).map_err(|error| cannot_write(&error))?;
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
        let connection =
            Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX);
        let store =
            Self { connection: connection.map_err(|error| format!("cannot open {name}: {error}"))?, _lock: None };
        store.connection.busy_timeout(BUSY_TIMEOUT).map_err(|error| damaged(&error))?;
        // Under a read-only root SQLite has no folder for the temporary files of a large query.
        store.connection.pragma_update(None, "temp_store", "MEMORY").map_err(|error| damaged(&error))?;
        let number = |pragma| {
            store
                .connection
                .pragma_query_value(None, pragma, |row| row.get::<_, i32>(0))
                .map_err(|error| damaged(&error))
        };
        match (number("application_id")?, number("user_version")?) {
            (APPLICATION_ID, VERSION) => store.verify().map_err(|cause| damaged(&cause))?,
            (APPLICATION_ID, newer) if newer > VERSION => {
                return Err(format!(
                    "{name} was written by a newer version of celwall (format {newer}; \
                     this version reads format {VERSION}) and has been left unchanged; upgrade celwall"
                ));
            }
            _ => return Err(damaged(&"it is not a celwall database")),
        }
        Ok(store)
    }

    fn verify(&self) -> Result<(), Box<dyn std::error::Error>> {
        let finding: String = self.connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        if finding != "ok" {
            return Err(finding.into());
        }
        self.rule_rows("").and(self.domains()).and(self.ledger()).and(self.penalties(Timestamp(0)))?;
        self.lasting_tags(Timestamp(0))?;
        // `FULL` would not sync the directory, and a power cut could then undo a commit.
        Ok(self.connection.pragma_update(None, "synchronous", "EXTRA")?)
    }
}

/// Builds the file under another name and renames it, so that an empty store can only mean damage.
fn create(path: &Path) -> Result<(), Box<dyn std::error::Error>> {
    let temporary = path.with_extension("new");
    File::create(&temporary)?;
    initialise(&Connection::open(&temporary)?)?;
    Ok(fs::rename(temporary, path)?)
}
