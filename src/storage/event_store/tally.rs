//! Counts events by several columns in one pass. SQLite's `GROUP BY` would sort all of them once for each column.

use foldhash::HashMap;
use rusqlite::{Result, params_from_iter};

use super::{EventStore, Filter};

/// The events that share one value, by decision. A stored event may stand for several.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub blocked: u64,
    pub monitored: u64,
    pub allowed: u64,
}

impl Counts {
    pub fn total(&self) -> u64 {
        self.blocked + self.monitored + self.allowed
    }
}

/// A column or an expression to count by.
#[derive(Clone, Copy)]
pub struct Dimension<'a> {
    pub column: &'a str,
    /// Whether only the last event of each request counts.
    pub is_per_request: bool,
}

/// The counts for each value of one dimension.
#[derive(Default)]
pub struct Tally(HashMap<Box<[u8]>, Counts>);

impl Tally {
    pub fn values(&self) -> usize {
        self.0.len()
    }

    pub fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        self.0.retain(|name, _| keep(&String::from_utf8_lossy(name)));
    }

    /// The first `limit` values, by falling `rank` and then by name.
    pub fn top(&self, limit: usize, rank: impl Fn(&Counts) -> u64) -> Vec<(String, Counts)> {
        let mut rows: Vec<_> = self.0.iter().map(|(name, counts)| (!rank(counts), &**name, counts)).collect();
        if limit < rows.len() {
            rows.select_nth_unstable_by_key(limit, |row| (row.0, row.1));
            rows.truncate(limit);
        }
        rows.sort_unstable_by_key(|row| (row.0, row.1));
        rows.into_iter().map(|(_, name, counts)| (String::from_utf8_lossy(name).into_owned(), *counts)).collect()
    }

    /// Merges the values that `group` gives the same name, and calls it once for each.
    pub fn grouped(&self, group: impl Fn(&str) -> String) -> Self {
        let mut groups = Self::default();
        for (name, counts) in &self.0 {
            groups.add(group(&String::from_utf8_lossy(name)).as_bytes(), counts);
        }
        groups
    }

    fn add(&mut self, name: &[u8], more: &Counts) {
        match self.0.get_mut(name) {
            Some(counts) => {
                counts.blocked += more.blocked;
                counts.monitored += more.monitored;
                counts.allowed += more.allowed;
            }
            None => drop(self.0.insert(name.into(), *more)),
        }
    }
}

impl EventStore {
    pub fn tally<const N: usize>(&self, dimensions: [Dimension<'_>; N], filter: &Filter) -> Result<[Tally; N]> {
        let columns = dimensions.map(|dimension| dimension.column).join(", ");
        let is_last = if dimensions.iter().any(|by| by.is_per_request) { super::query::IS_LAST } else { "true" };
        let statement = format!(
            "SELECT {columns}, weight, CASE WHEN NOT enforced THEN 0 WHEN action = 'allow' THEN 1 ELSE 2 END, {is_last}
            FROM events WHERE true{}",
            filter.clauses
        );
        self.read(|connection| {
            let mut tallies: [Tally; N] = std::array::from_fn(|_| Tally::default());
            let mut query = connection.prepare(&statement)?;
            let mut rows = query.query(params_from_iter(&filter.parameters))?;
            while let Some(row) = rows.next()? {
                let number = |at| row.get_ref(at).map(|cell| cell.as_i64().unwrap_or(0).unsigned_abs());
                let mut counts = Counts::default();
                *match number(N + 1)? {
                    0 => &mut counts.monitored,
                    1 => &mut counts.allowed,
                    _ => &mut counts.blocked,
                } = number(N)?;
                let is_last = number(N + 2)? != 0;
                for (at, tally) in tallies.iter_mut().enumerate() {
                    if is_last || !dimensions[at].is_per_request {
                        tally.add(row.get_ref(at)?.as_bytes().unwrap_or_default(), &counts);
                    }
                }
            }
            Ok(tallies)
        })
    }
}
