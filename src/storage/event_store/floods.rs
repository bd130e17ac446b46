//! The spans of time in which domains were in flood mode.

use rusqlite::{Connection, Result, params};
use serde::Serialize;

use super::{EventStore, Filter, FloodSpan};
use crate::util::time::Timestamp;

/// Only this many of the latest are kept.
pub(super) const MAX_FLOODS: i64 = 10_000;

/// One span of flood mode, as the API shows it.
#[derive(Serialize)]
pub struct StoredFlood {
    #[serde(skip)]
    pub domain_id: u32,
    pub start_time: Timestamp,
    /// The store cannot tell whether a flood is still going on. The control plane then makes this `None`.
    pub end_time: Option<Timestamp>,
    pub cause: String,
}

/// Adds floods, or moves their ends.
pub(super) fn write<'a>(connection: &Connection, mut floods: impl Iterator<Item = &'a FloodSpan>) -> Result<()> {
    let statement = "INSERT INTO floods VALUES (?, ?, ?3, ?) ON CONFLICT DO UPDATE SET end_time = max(end_time, ?3)";
    floods.try_for_each(|(domain, start, end, cause)| {
        connection.execute(statement, params![domain, start.0.cast_signed(), end.0.cast_signed(), cause]).map(drop)
    })
}

impl EventStore {
    /// The latest comes first.
    pub fn floods(&self, filter: &Filter) -> Result<Vec<StoredFlood>> {
        let rows = self.select("SELECT * FROM floods WHERE ORDER BY start_time DESC", filter)?;
        let floods = rows.iter().map(|row| {
            let number = |name: &str| row[name].as_u64().unwrap_or(0);
            StoredFlood {
                domain_id: number("domain_id") as u32,
                start_time: Timestamp(number("start_time")),
                end_time: Some(Timestamp(number("end_time"))),
                cause: row["cause"].as_str().unwrap_or_default().to_owned(),
            }
        });
        Ok(floods.collect())
    }
}
