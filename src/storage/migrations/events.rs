//! `events.db`.

use rusqlite::{Connection, Result};

/// An event's detections, each with a `reason`. 0.1 stored none.
const DETECTIONS: &str = r#"iif(detections LIKE '[{%' AND detections NOT LIKE '%"reason":%',
    (SELECT json_group_array(json_insert(value, '$.reason', '')) FROM json_each(detections)), detections)"#;

/// Upgrades the file in place, in one transaction.
pub fn upgrade_events(connection: &Connection) -> Result<()> {
    let transaction = connection.unchecked_transaction()?;
    transaction.execute_batch(&include_str!("events.sql").replace("$DETECTIONS", DETECTIONS))?;
    transaction.commit()
}

/// Lets a connection that must not write read the events as if they had been upgraded.
pub fn view_events(connection: &Connection) -> Result<()> {
    connection.execute_batch(&format!(
        "PRAGMA temp_store = MEMORY;
        CREATE TEMP VIEW events AS SELECT id, weight, time, reference_id, domain, domain_id, rule_id, rule_name, phase,
            action, enforced, client_ip, country, method, host, path, status, user_agent, tags, {DETECTIONS} AS detections
            FROM main.events"
    ))
}
