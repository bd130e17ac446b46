//! The domains' traffic by the minute.

use std::collections::{BTreeMap, HashMap};

use rusqlite::{Connection, Result, params_from_iter};
use strum::VariantArray;

use super::{EventStore, Filter, Predicate, minute};
use crate::telemetry::{Measure, TrafficCounts};
use crate::util::time::Timestamp;

/// How many minutes are averaged for a domain's usual rate.
const USUAL_MINUTES: i64 = 60;

/// The traffic in one span of time.
#[derive(Default)]
pub struct TrafficBucket {
    /// Requests by their verdict.
    pub verdicts: HashMap<String, u64>,
    measures: TrafficCounts,
}

impl TrafficBucket {
    pub fn get(&self, measure: Measure) -> u64 {
        self.measures[measure as usize]
    }
}

/// Writes something for each measure's column, with commas between.
fn each_column(write: impl Fn(&str) -> String) -> String {
    Measure::VARIANTS.iter().map(|measure| write(measure.into())).collect::<Vec<_>>().join(", ")
}

pub(super) fn schema() -> String {
    format!(
        "CREATE TABLE traffic (minute INTEGER, domain_id INTEGER, {}, PRIMARY KEY (minute, domain_id)) STRICT, WITHOUT ROWID;",
        each_column(|name| format!("{name} INTEGER"))
    )
}

/// The clause that makes an `INSERT` add to the counts that are there.
pub(super) fn add_on_conflict() -> String {
    format!("ON CONFLICT DO UPDATE SET {}", each_column(|name| format!("{name} = {name} + excluded.{name}")))
}

/// Adds counts, each of which is under its minute and its domain.
pub(super) fn write(connection: &Connection, counts: &HashMap<(i64, u32), TrafficCounts>) -> Result<()> {
    let mut add = connection.prepare(&format!(
        "INSERT INTO traffic (minute, domain_id, {}) VALUES (?, ?, {}) {}",
        each_column(str::to_owned),
        each_column(|_| "?".into()),
        add_on_conflict(),
    ))?;
    for ((minute, domain), counts) in counts {
        let key = [*minute, (*domain).into()];
        add.execute(params_from_iter(key.into_iter().chain(counts.map(u64::cast_signed))))?;
    }
    Ok(())
}

impl EventStore {
    /// The traffic from `start` to `end`, in buckets of `step` minutes. Each is under its start in seconds, and one with
    /// no traffic is left out.
    pub fn traffic_buckets(
        &self,
        domains: &Filter,
        [start, end]: [Timestamp; 2],
        step: u64,
    ) -> Result<BTreeMap<u64, TrafficBucket>> {
        let (filter, mut buckets) =
            (domains.clone().with(Predicate::Below("minute"), minute(end) + 1), BTreeMap::<_, TrafficBucket>::new());
        let number = |value: &serde_json::Value| value.as_u64().unwrap_or(0);
        for row in self.traffic(&filter, start, step)? {
            let action = row["action"].as_str().unwrap_or_default().to_owned();
            buckets.entry(number(&row["start"]) / 1000).or_default().verdicts.insert(action, number(&row["count"]));
        }
        let sums = each_column(|name| format!("sum({name}) AS {name}"));
        let statement = format!("SELECT minute / {step} * {step} * 60 AS start, {sums} FROM traffic WHERE GROUP BY 1");
        for row in self.select(&statement, &filter.with(Predicate::AtLeast("minute"), minute(start)))? {
            let measures = std::array::from_fn(|at| number(&row[<&str>::from(Measure::VARIANTS[at])]));
            buckets.entry(number(&row["start"])).or_default().measures = measures;
        }
        Ok(buckets)
    }

    /// Each domain's requests a second in the last hour, while it had any. Those that flood mode refused are left out.
    pub fn usual_rates(&self, now: Timestamp) -> Result<HashMap<u32, f64>> {
        // The first and the last minute are only partly covered.
        let statement = "SELECT domain_id, max(sum(count), 0) / 60.0 / max(count(DISTINCT minute) - 1, 1) FROM (
                SELECT domain_id, minute, count FROM totals WHERE minute >= ?1 AND rule_id = 0
                UNION ALL SELECT domain_id, minute, -ddos_blocked FROM traffic WHERE minute >= ?1
            ) GROUP BY 1";
        self.read(|connection| {
            let mut query = connection.prepare(statement)?;
            query.query_map([minute(now) - USUAL_MINUTES], |row| Ok((row.get(0)?, row.get(1)?)))?.collect()
        })
    }
}
