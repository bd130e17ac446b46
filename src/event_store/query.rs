//! Queries on the event store. Text from a user is always bound as a parameter, and never put in the SQL.

use std::net::IpAddr;

use rusqlite::functions::FunctionFlags;
use rusqlite::types::{Value as Sql, ValueRef};
use rusqlite::{Result, params_from_iter};
use serde_json::{Value, json};

use super::{EventStore, minute};
use crate::address;
use crate::facts::user_agent::UserAgent;
use crate::time::Timestamp;

const TOP_ROWS: usize = 8;

/// How a column, or an expression over columns, is compared with a value.
#[derive(Clone, Copy)]
pub enum Predicate {
    Is(&'static str),
    /// The same, ignoring ASCII case.
    IsAnyCase(&'static str),
    /// The column contains the value, ignoring ASCII case.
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
    clauses: String,
    parameters: Vec<Sql>,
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
                Predicate::IsAnyCase(column) => format!("lower({column}) = lower(?)"),
                Predicate::Contains(column) => format!("instr(lower({column}), lower(?)) > 0"),
                Predicate::Matches(column) => format!("{column} GLOB replace(replace(?, '[', '[[]'), '?', '[?]')"),
                Predicate::HasTag => "EXISTS (SELECT 1 FROM json_each(tags) WHERE value = ?)".into(),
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
        self.clauses += " AND NOT EXISTS (SELECT 1 FROM events AS later WHERE later.reference_id = events.reference_id AND later.id > events.id)";
        self
    }

    pub fn with(mut self, predicate: Predicate, value: impl Into<Value>) -> Self {
        self.require(true, &[predicate], &[value.into()]);
        self
    }
}

impl EventStore {
    /// Lets queries use what is not stored with an event: `organization(client_ip)`, `agent_client(user_agent)` and
    /// `agent_device(user_agent)`.
    pub fn define_functions(&self, organization: impl Fn(IpAddr) -> String + Send + 'static) -> Result<()> {
        self.define_function("organization", move |ip| address::parse(ip).map(&organization).unwrap_or_default())?;
        self.define_function("agent_client", |agent| UserAgent::parse(agent).client.to_string())?;
        self.define_function("agent_device", |agent| UserAgent::parse(agent).device.to_string())
    }

    fn define_function(&self, name: &str, function: impl Fn(&str) -> String + Send + 'static) -> Result<()> {
        self.lock().connection.create_scalar_function(name, 1, FunctionFlags::SQLITE_UTF8, move |call| {
            Ok(function(call.get_raw(0).as_str().unwrap_or_default()))
        })
    }

    /// Runs a query, and gives each row as a JSON object. The filter is inserted after `WHERE` in the statement.
    pub(super) fn select(&self, statement: &str, filter: &Filter) -> Result<Vec<Value>> {
        let inner = self.lock();
        let mut query =
            inner.connection.prepare(&statement.replace("WHERE", &format!("WHERE true{}", filter.clauses)))?;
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
        self.select(
            &format!(
                "SELECT *{extra_columns} FROM events WHERE ORDER BY {order}, id DESC LIMIT {limit} OFFSET {offset}"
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

    /// The commonest values of a column, among the events that are not allows.
    pub fn top(&self, column: &'static str, domain: &Filter, since: Timestamp) -> Result<Vec<Value>> {
        let statement = format!(
            "SELECT {column} AS name, sum(weight) AS count FROM events WHERE AND action != 'allow' GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT {TOP_ROWS}"
        );
        self.select(&statement, &domain.clone().with(Predicate::AtLeast("time"), since.0))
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
