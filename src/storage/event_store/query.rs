//! Queries on the event store. Text from a user is always bound as a parameter, and never put in the SQL.

use rusqlite::types::{Value as Sql, ValueRef};
use rusqlite::{Connection, Result, params_from_iter};
use serde_json::{Value, json};

use super::{Counts, Dimension, EventStore, minute};
use crate::util::time::Timestamp;

const TOP_ROWS: usize = 8;
/// Whether an event is the last of its request.
pub(super) const IS_LAST: &str = "id NOT IN superseded";

/// How a column, or an expression over columns, is compared with a value.
#[derive(Clone, Copy)]
pub enum Predicate {
    Is(&'static str),
    /// The same, ignoring ASCII case.
    IsAnyCase(&'static str),
    /// One of the columns, which have commas between them, contains the value, ignoring ASCII case.
    Contains(&'static str),
    /// The column matches a pattern in which `*` stands for any text.
    Matches(&'static str),
    HasTag,
    Below(&'static str),
    AtLeast(&'static str),
}

/// The conditions of a `WHERE` clause, all of which must hold, and their parameters.
#[derive(Clone, Default)]
pub struct Filter {
    pub(super) clauses: String,
    pub(super) parameters: Vec<Sql>,
}

impl Filter {
    /// Keeps the events that meet any of the predicates with any of the values. If `wanted` is false, it keeps the
    /// others.
    pub fn require(&mut self, wanted: bool, predicates: &[Predicate], values: &[Value]) {
        let mut alternatives = Vec::new();
        for (predicate, value) in
            predicates.iter().flat_map(|predicate| values.iter().map(move |value| (predicate, value)))
        {
            alternatives.push(match predicate {
                Predicate::Is(column) => format!("({column}) IS ?"),
                Predicate::IsAnyCase(column) => format!("({column}) = ? COLLATE NOCASE"),
                Predicate::Contains(column) => format!("contains(?, {column})"),
                Predicate::Matches(column) => format!("{column} GLOB replace(replace(?, '[', '[[]'), '?', '[?]')"),
                Predicate::HasTag => {
                    // The search rules out most events before their JSON is parsed.
                    self.parameters.push(value.to_string().into());
                    "(instr(tags, ?) AND EXISTS (SELECT 1 FROM json_each(tags) WHERE value = ?))".into()
                }
                Predicate::Below(column) => format!("{column} < ?"),
                Predicate::AtLeast(column) => format!("{column} >= ?"),
            });
            self.parameters.push(value.as_str().map_or(value.as_i64().into(), |text| text.to_owned().into()));
        }
        if !alternatives.is_empty() {
            self.clauses += &format!(" AND {} ({})", if wanted { "" } else { "NOT" }, alternatives.join(" OR "));
        }
    }

    /// Keeps only the last event of each request, which is the one that says what became of it.
    pub fn once_per_request(mut self) -> Self {
        self.clauses += &format!(" AND {IS_LAST}");
        self
    }

    pub fn with(mut self, predicate: Predicate, value: impl Into<Value>) -> Self {
        self.require(true, &[predicate], &[value.into()]);
        self
    }
}

impl EventStore {
    /// Runs a query, and gives each row as a JSON object. The filter is inserted after `WHERE` in the statement.
    pub(super) fn select(&self, statement: &str, filter: &Filter) -> Result<Vec<Value>> {
        self.read(|connection| Self::select_on(connection, statement, filter))
    }

    fn select_on(connection: &Connection, statement: &str, filter: &Filter) -> Result<Vec<Value>> {
        let mut query = connection.prepare(&statement.replace("WHERE", &format!("WHERE true{}", filter.clauses)))?;
        let names: Vec<_> = query.column_names().map(str::to_owned).collect();
        let rows = query.query_map(params_from_iter(&filter.parameters), |row| {
            let cells = names.iter().enumerate().map(|(at, name)| {
                let value = match (name.as_str(), row.get_ref(at)?) {
                    ("enforced", ValueRef::Integer(flag)) => json!(flag != 0),
                    ("time", ValueRef::Integer(micros)) => json!(micros / 1000),
                    (name, cell) if matches!(name, "tags" | "detections") || name.ends_with("_list") => {
                        serde_json::from_slice(cell.as_bytes().unwrap_or(b"[]")).unwrap_or_default()
                    }
                    (_, ValueRef::Integer(number)) => json!(number),
                    (_, cell) => json!(cell.as_str().ok()),
                };
                Ok((name, value))
            });
            cells.collect()
        });
        rows?.collect()
    }

    /// Gives a page of events, with `time` in milliseconds. Each expression in `extra_columns` has a comma before it.
    pub fn events(
        &self,
        extra_columns: &str,
        filter: &Filter,
        order: &str,
        limit: u64,
        offset: u64,
    ) -> Result<Vec<Value>> {
        // The page is chosen first, or the extra columns would be worked out for every event that is sorted.
        let page = format!("SELECT id FROM events WHERE ORDER BY {order}, id DESC LIMIT {limit} OFFSET {offset}");
        self.select(
            &format!(
                "SELECT events.*{extra_columns} FROM ({page}) CROSS JOIN events USING (id) ORDER BY {order}, id DESC"
            ),
            filter,
        )
    }

    /// Selects `columns`, which may be aggregates, and ends the statement with `rest`. A column whose name ends in
    /// `_list` is read as JSON.
    pub fn aggregate(&self, columns: &str, filter: &Filter, rest: &str) -> Result<Vec<Value>> {
        self.select(&format!("SELECT {columns} FROM events WHERE {rest}"), filter)
    }

    pub fn count(&self, filter: &Filter) -> Result<Value> {
        Ok(self.select("SELECT count(*) AS count FROM events WHERE", filter)?.remove(0)["count"].take())
    }

    /// The commonest values of each column, among the events that are not allows.
    pub fn top<const N: usize>(&self, columns: [&str; N], domain: &Filter, since: Timestamp) -> Result<[Value; N]> {
        let mut filter = domain.clone().with(Predicate::AtLeast("time"), since.0);
        filter.require(false, &[Predicate::Is("action")], &["allow".into()]);
        let tallies = self.tally(columns.map(|column| Dimension { column, is_per_request: false }), &filter)?;
        let to_json = |(name, counts): (String, Counts)| json!({"name": name, "count": counts.total()});
        Ok(tallies.map(|tally| tally.top(TOP_ROWS, Counts::total).into_iter().map(to_json).collect()))
    }

    /// Counts requests by verdict, for each interval of `step` minutes.
    pub fn traffic(&self, domain: &Filter, since: Timestamp, step: u64) -> Result<Vec<Value>> {
        let statement = format!(
            "SELECT minute / {step} * {step} * 60000 AS start, action, sum(count) AS count FROM totals WHERE AND rule_id = 0 GROUP BY 1, 2"
        );
        self.select(&statement, &domain.clone().with(Predicate::AtLeast("minute"), minute(since)))
    }

    /// Counts each rule's matches, under its latest name. The rule with the most comes first.
    pub fn hits(&self, domain: &Filter, since: Timestamp) -> Result<Vec<Value>> {
        let statement =
            "SELECT domain_id, rule_id, rule_name AS name, action, max(minute) AS last_minute, sum(count) AS count
            FROM totals WHERE AND rule_id != 0 GROUP BY 1, 2 ORDER BY count DESC";
        self.select(statement, &domain.clone().with(Predicate::AtLeast("minute"), minute(since)))
    }
}
