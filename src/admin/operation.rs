//! How an API operation is declared. Routing, validation and the OpenAPI description are all derived from it.

use axum::http::{Method, StatusCode};
use serde_json::{Map, Value};

use super::error::ApiError;
use crate::control::{ControlPlane, LiveConfig, MAX_ATTEMPTS};
use crate::schema::{Field, Schema, integer, required};

/// A request that has passed validation, with its defaults filled in.
pub struct ApiRequest {
    /// The path and query parameters, by name.
    pub parameters: Map<String, Value>,
    pub body: Value,
    /// The fields of the body that the client left out, and that hold their defaults.
    pub defaulted: Vec<String>,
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

/// One method on one path of the API: the schemas of its request and response, and its handler.
pub struct Operation {
    pub method: Method,
    /// The path after the prefix, such as `/waap/v1`, with `{name}` for a parameter.
    pub path: String,
    pub summary: String,
    /// A parameter in the path that no other operation has.
    own_path_parameter: Option<Field>,
    pub query: Vec<Field>,
    /// Whether an unknown parameter is refused. The vendor ignores one.
    pub is_query_closed: bool,
    pub body: Option<Schema>,
    pub response: Option<Schema>,
    pub status: StatusCode,
    /// The one version of the API that has it. Most operations are in both.
    only_version: Option<&'static str>,
    /// Whether version 1 answers with a body although this is a change.
    answers_in_v1: bool,
    pub handler: Box<Handler>,
}

/// The path prefixes of the API's two versions.
pub const VERSIONS: [&str; 2] = ["/waap/v1", "/waap/v2"];

impl Operation {
    /// An operation whose handler runs with the [`LiveConfig`] locked.
    pub fn new(
        method: Method,
        path: impl Into<String>,
        summary: impl Into<String>,
        handler: impl Fn(&mut LiveConfig, &ApiRequest) -> Result<Value, ApiError> + Send + Sync + 'static,
    ) -> Self {
        let is_read_only = method == Method::GET;
        Self::unlocked(method, path, summary, move |control, request| {
            with_live_config(control, is_read_only, |live_config| handler(live_config, request))
        })
    }

    /// An operation that does not take the [`LiveConfig`]'s lock, and so delays no change.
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
            own_path_parameter: None,
            query: Vec::new(),
            is_query_closed: false,
            body: None,
            response: None,
            status: StatusCode::OK,
            only_version: None,
            answers_in_v1: false,
            handler: Box::new(handler),
        }
    }

    pub fn path_parameter(self, field: Field) -> Self {
        Self { own_path_parameter: Some(field), ..self }
    }

    pub fn query(self, query: Vec<Field>) -> Self {
        Self { query, ..self }
    }

    pub fn closed_query(self, query: Vec<Field>) -> Self {
        Self { query, is_query_closed: true, ..self }
    }

    pub fn request_body(self, body: Schema) -> Self {
        Self { body: Some(body), ..self }
    }

    pub fn returns(self, response: Schema) -> Self {
        Self { response: Some(response), ..self }
    }

    /// Like `returns`, for a change that both versions answer with a body.
    pub fn always_returns(self, response: Schema) -> Self {
        Self { answers_in_v1: true, ..self.returns(response) }
    }

    pub fn only_in(self, version: &'static str) -> Self {
        Self { only_version: Some(version), ..self }
    }

    pub fn is_in(&self, version: &str) -> bool {
        self.only_version.is_none_or(|only| only == version)
    }

    pub fn creates(self, response: Schema) -> Self {
        Self { status: StatusCode::CREATED, ..self.returns(response) }
    }

    /// The status and the body's schema of a successful response. Version 1 answers an update with 204.
    pub fn success(&self, version: &str) -> (StatusCode, Option<&Schema>) {
        let is_change = self.method != Method::GET && self.status != StatusCode::CREATED;
        match self.response.as_ref().filter(|_| !is_change || self.answers_in_v1 || version != VERSIONS[0]) {
            Some(response) => (self.status, Some(response)),
            None => (StatusCode::NO_CONTENT, None),
        }
    }

    pub fn path_parameters(&self) -> Vec<Field> {
        let all = [
            required("domain_id", integer(1, i64::MAX)),
            required("rule_id", integer(1, i64::MAX)),
            required("exemption_id", integer(1, i64::MAX)),
            required("set_id", integer(1, i64::MAX)),
            required("request_id", crate::schema::any_text()),
            required("policy_id", crate::schema::any_text()),
            required("action", crate::schema::choice(["enable", "disable"])),
        ];
        all.into_iter()
            .chain(self.own_path_parameter.clone())
            .filter(|field| self.path.contains(&format!("{{{}}}", field.name)))
            .collect()
    }
}

/// Runs `work` on the fleet's latest rules, and retries it if another node changes them first. While Redis is down, a
/// read-only operation uses the last known rules.
fn with_live_config(
    control: &ControlPlane,
    is_read_only: bool,
    work: impl Fn(&mut LiveConfig) -> Result<Value, ApiError>,
) -> Result<Value, ApiError> {
    let (mut live_config, mut attempts) = (control.lock(), 1..MAX_ATTEMPTS);
    loop {
        live_config.catch_up().or_else(|error| if is_read_only { Ok(()) } else { Err(error) })?;
        match work(&mut live_config) {
            Err(error) if error.is_conflict && attempts.next().is_some() => {}
            outcome => return outcome,
        }
    }
}
