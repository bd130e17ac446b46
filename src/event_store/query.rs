//! Questions to the journal. A caller's text only ever travels as a parameter.

use rusqlite::types::{Value as Sql, ValueRef};
use rusqlite::{Result, params_from_iter};
use serde_json::{Value, json};

use super::{EventStore, minute};
use crate::time::Timestamp;

const TOP: usize = 8;

/// How a column, or an expression over columns, is compared with a value.
#[derive(Clone, Copy)]
pub enum Test {
    Is(&'static str),
    /// In any ASCII case.
    Contains(&'static str),
    /// With `*` for anything.
    Matches(&'static str),
    HasTag,
    Below(&'static str),
    AtLeast(&'static str),
}

#[derive(Clone, Default)]
pub struct Filter {
    clauses: String,
    parameters: Vec<Sql>,
}

impl Filter {
    /// Keeps the events that meet any of the tests with any of the values, or if not `wanted`, the others.
    pub fn require(&mut self, wanted: bool, tests: &[Test], values: &[Value]) {
        let mut choices = Vec::new();
        for (test, value) in tests.iter().flat_map(|test| values.iter().map(move |value| (test, value))) {
            choices.push(match test {
                Test::Is(column) => format!("({column}) IS ?"),
                Test::Contains(column) => format!("instr(lower({column}), lower(?)) > 0"),
                Test::Matches(column) => format!("{column} GLOB replace(replace(?, '[', '[[]'), '?', '[?]')"),
                Test::HasTag => "EXISTS (SELECT 1 FROM json_each(tags) WHERE value = ?)".into(),
                Test::Below(column) => format!("{column} < ?"),
                Test::AtLeast(column) => format!("{column} >= ?"),
            });
            self.parameters.push(value.as_str().map_or(value.as_i64().into(), |text| text.to_owned().into()));
        }
        if !choices.is_empty() {
            self.clauses += &format!(" AND {} ({})", if wanted { "" } else { "NOT" }, choices.join(" OR "));
        }
    }

    pub fn with(mut self, test: Test, value: impl Into<Value>) -> Self {
        self.require(true, &[test], &[value.into()]);
        self
    }
}

impl EventStore {
    /// Rows as objects. `WHERE` in the statement stands for the filter.
    fn select(&self, statement: &str, filter: &Filter) -> Result<Vec<Value>> {
        let inner = self.lock();
        let mut query =
            inner.connection.prepare(&statement.replace("WHERE", &format!("WHERE true{}", filter.clauses)))?;
        let names: Vec<_> = query.column_names().map(str::to_owned).collect();
        let rows = query.query_map(params_from_iter(&filter.parameters), |row| {
            let cells = names.iter().enumerate().map(|(at, name)| {
                let value = match (name.as_str(), row.get_ref(at)?) {
                    ("enforced", ValueRef::Integer(flag)) => json!(flag != 0),
                    ("time", ValueRef::Integer(micros)) => json!(micros / 1000),
                    ("tags" | "detections", cell) => {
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

    /// `time` is in milliseconds here. `more` is further expressions to select, each with a comma before it.
    pub fn events(&self, more: &str, filter: &Filter, order: &str, limit: u64, offset: u64) -> Result<Vec<Value>> {
        self.select(
            &format!("SELECT *{more} FROM events WHERE ORDER BY {order}, id DESC LIMIT {limit} OFFSET {offset}"),
            filter,
        )
    }

    pub fn count(&self, filter: &Filter) -> Result<Value> {
        Ok(self.select("SELECT count(*) AS count FROM events WHERE", filter)?.remove(0)["count"].take())
    }

    /// The commonest values of a column, among the events that are not allows.
    pub fn top(&self, column: &'static str, domain: &Filter, since: Timestamp) -> Result<Vec<Value>> {
        let statement = format!(
            "SELECT {column} AS name, sum(weight) AS count FROM events WHERE AND action != 'allow' GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT {TOP}"
        );
        self.select(&statement, &domain.clone().with(Test::AtLeast("time"), since.0))
    }

    /// Requests by verdict, for each stretch of `step` minutes.
    pub fn traffic(&self, domain: &Filter, since: Timestamp, step: u64) -> Result<Vec<Value>> {
        let statement = format!(
            "SELECT minute / {step} * {step} * 60000 AS start, action, sum(count) AS count FROM totals WHERE AND rule_id = 0 GROUP BY 1, 2"
        );
        self.select(&statement, &domain.clone().with(Test::AtLeast("minute"), minute(since)))
    }

    /// Each rule's matches, most first, under its latest name.
    pub fn hits(&self, domain: &Filter, since: Timestamp) -> Result<Vec<Value>> {
        let statement =
            "SELECT domain_id, rule_id, rule_name AS name, action, max(minute) AS last_minute, sum(count) AS count
            FROM totals WHERE AND rule_id != 0 GROUP BY 1, 2 ORDER BY count DESC";
        self.select(statement, &domain.clone().with(Test::AtLeast("minute"), minute(since)))
    }
}
