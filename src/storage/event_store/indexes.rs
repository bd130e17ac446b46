//! What is derived from the events to make queries fast. SQLite keeps all of it up to date, even under a release that
//! does not know of it, so the file stays in format 1.

use rusqlite::{Connection, Result};

/// `superseded_v1` lists the events that are not the last of their request.
const SCHEMA: &str = "
    CREATE INDEX events_by_client_v1 ON events (client_ip);
    CREATE TABLE superseded_v1 (id INTEGER PRIMARY KEY) STRICT;
    INSERT INTO superseded_v1 SELECT id FROM events INDEXED BY events_by_reference WHERE EXISTS (
        SELECT 1 FROM events AS later WHERE later.reference_id = events.reference_id AND later.id > events.id);
    CREATE TRIGGER add_superseded_v1 AFTER INSERT ON events BEGIN
        INSERT OR IGNORE INTO superseded_v1
            SELECT id FROM events WHERE reference_id = new.reference_id AND id < new.id ORDER BY id DESC LIMIT 1;
    END;
    CREATE TRIGGER delete_superseded_v1 AFTER DELETE ON events BEGIN
        DELETE FROM superseded_v1 WHERE id = old.id;
    END;";

fn exist(connection: &Connection) -> Result<bool> {
    connection.table_exists(None::<&str>, "superseded_v1")
}

pub(super) fn create(connection: &mut Connection) -> Result<()> {
    if exist(connection)? {
        return Ok(());
    }
    let transaction = connection.transaction()?;
    transaction.execute_batch(SCHEMA)?;
    transaction.commit()
}
