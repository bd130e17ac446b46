//! One route of the API: what it takes, what it answers, and the function that
//! does it. Routing, checking and the OpenAPI description all read this.

use axum::http::{Method, StatusCode};
use serde_json::{Map, Value};

use super::error::ApiError;
use super::schema::{Field, Schema, integer, required};
use crate::control::{ControlPlane, LiveConfig, MAX_ATTEMPTS};

/// A request that has passed its checks.
pub struct ApiRequest {
    /// The path's parameters and the query's, by name.
    pub parameters: Map<String, Value>,
    pub body: Value,
}

impl ApiRequest {
    pub fn get(&self, name: &str) -> &Value {
        self.parameters.get(name).unwrap_or(&Value::Null)
    }

    pub fn number(&self, name: &str) -> u64 {
        self.get(name).as_u64().unwrap_or(0)
    }
}

type Handler = dyn Fn(&ControlPlane, &ApiRequest) -> Result<Value, ApiError> + Send + Sync;

pub struct Operation {
    pub method: Method,
    /// After `/waap/v1` or `/waap/v2`, with `{name}` for a parameter.
    pub path: String,
    pub summary: String,
    pub query: Vec<Field>,
    /// Whether an unknown parameter is refused. The vendor ignores one.
    pub is_query_closed: bool,
    pub body: Option<Schema>,
    pub reply: Option<Schema>,
    pub status: StatusCode,
    pub handler: Box<Handler>,
}

pub const VERSIONS: [&str; 2] = ["/waap/v1", "/waap/v2"];

impl Operation {
    pub fn new(
        method: Method,
        path: impl Into<String>,
        summary: impl Into<String>,
        handler: impl Fn(&mut LiveConfig, &ApiRequest) -> Result<Value, ApiError> + Send + Sync + 'static,
    ) -> Self {
        let only_reads = method == Method::GET;
        Self::unlocked(method, path, summary, move |control, request| {
            perform(control, only_reads, |live_config| handler(live_config, request))
        })
    }

    /// One that needs no catalogue, and so holds up no change.
    pub fn unlocked(
        method: Method,
        path: impl Into<String>,
        summary: impl Into<String>,
        handler: impl Fn(&ControlPlane, &ApiRequest) -> Result<Value, ApiError> + Send + Sync + 'static,
    ) -> Self {
        let (path, summary) = (path.into(), summary.into());
        Self {
            method,
            path,
            summary,
            query: Vec::new(),
            is_query_closed: false,
            body: None,
            reply: None,
            status: StatusCode::OK,
            handler: Box::new(handler),
        }
    }

    pub fn query(self, query: Vec<Field>) -> Self {
        Self { query, ..self }
    }

    pub fn closed_query(self, query: Vec<Field>) -> Self {
        Self { query, is_query_closed: true, ..self }
    }

    pub fn takes(self, body: Schema) -> Self {
        Self { body: Some(body), ..self }
    }

    pub fn gives(self, reply: Schema) -> Self {
        Self { reply: Some(reply), ..self }
    }

    pub fn creates(self, reply: Schema) -> Self {
        Self { status: StatusCode::CREATED, ..self.gives(reply) }
    }

    /// The status and the body of success. The first generation answers a change with 204.
    pub fn success(&self, version: &str) -> (StatusCode, Option<&Schema>) {
        let is_change = self.method != Method::GET && self.status != StatusCode::CREATED;
        match self.reply.as_ref().filter(|_| !is_change || version != VERSIONS[0]) {
            Some(reply) => (self.status, Some(reply)),
            None => (StatusCode::NO_CONTENT, None),
        }
    }

    pub fn path_parameters(&self) -> Vec<Field> {
        let all = [
            required("domain_id", integer(1, i64::MAX)),
            required("rule_id", integer(1, i64::MAX)),
            required("action", super::schema::choice(["enable", "disable"])),
        ];
        all.into_iter().filter(|field| self.path.contains(&format!("{{{}}}", field.name))).collect()
    }
}

/// In a fleet it works on the latest rules. While Redis is down, what only reads works on the last known.
fn perform(
    control: &ControlPlane,
    only_reads: bool,
    work: impl Fn(&mut LiveConfig) -> Result<Value, ApiError>,
) -> Result<Value, ApiError> {
    let (mut live_config, mut attempts) = (control.lock(), 1..MAX_ATTEMPTS);
    loop {
        live_config.catch_up().or_else(|error| if only_reads { Ok(()) } else { Err(error) })?;
        match work(&mut live_config) {
            Err(error) if error.is_conflict && attempts.next().is_some() => {}
            outcome => return outcome,
        }
    }
}
