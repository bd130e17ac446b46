//! One route of the API: what it takes, what it answers, and the function that
//! does it. Routing, checking and the OpenAPI description all read this.

use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::{Map, Value};

use super::error::ApiError;
use super::schema::{Checker, Field, Schema, integer, required};
use crate::control::{ControlPlane, LiveConfig, MAX_ATTEMPTS};
use crate::facts::target::decode_form;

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

/// Names and their untyped values.
type Pairs = Vec<(String, String)>;

type Handler = dyn Fn(&ControlPlane, &ApiRequest) -> Result<Value, ApiError> + Send + Sync;

pub struct Operation {
    pub method: Method,
    /// After `/waap/v1` or `/waap/v2`, with `{name}` for a parameter.
    pub path: String,
    pub summary: String,
    pub query: Vec<Field>,
    /// Whether an unknown parameter is refused. The vendor ignores one.
    is_query_closed: bool,
    pub body: Option<Schema>,
    pub reply: Option<Schema>,
    pub status: StatusCode,
    handler: Box<Handler>,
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

    /// The texts of the path's parameters, if this is its route.
    fn capture(&self, path: &str) -> Option<Pairs> {
        let (wanted, given) = (self.path.split('/'), path.split('/'));
        let mut captured = Vec::new();
        for (wanted, given) in wanted.clone().zip(given.clone()) {
            match wanted.strip_prefix('{') {
                Some(name) => captured.push((name.trim_end_matches('}').to_owned(), given.to_owned())),
                None if wanted == given => {}
                None => return None,
            }
        }
        (wanted.count() == given.count()).then_some(captured)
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

/// Gives untyped pairs the types of the `fields` that they name.
fn typed(fields: &[Field], pairs: Pairs) -> Value {
    let mut map = Map::new();
    for (name, text) in pairs {
        match fields.iter().find(|field| field.name == name).map(|field| &field.schema) {
            Some(Schema::List { item, .. }) => {
                let items = map.entry(name).or_insert(Value::Array(Vec::new())).as_array_mut();
                items.into_iter().for_each(|items| {
                    items.extend(
                        text.split(|c| c == ',' && !matches!(**item, Schema::Text { .. })).map(|part| item.read(part)),
                    )
                });
            }
            schema => drop(map.insert(name, schema.map_or(text.as_str().into(), |schema| schema.read(&text)))),
        }
    }
    map.into()
}

pub fn json_response(status: StatusCode, body: &Value) -> Response {
    (status, [(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")], format!("{body}\n")).into_response()
}

fn route<'a>(
    operations: &'a [Operation],
    prefixes: &[&'static str],
    head: &Parts,
) -> Result<(&'a Operation, &'static str, Pairs), ApiError> {
    let no_route = || ApiError::not_found("such route; /openapi.json lists them all");
    let path = head.uri.path().trim_end_matches('/');
    let (version, rest) =
        prefixes.iter().find_map(|&version| Some((version, path.strip_prefix(version)?))).ok_or_else(no_route)?;
    let mut routes: Vec<_> =
        operations.iter().filter_map(|operation| Some((operation, version, operation.capture(rest)?))).collect();
    // `bulk_delete` is not a rule's id.
    let fewest = routes.iter().map(|route| route.2.len()).min().ok_or_else(no_route)?;
    routes.retain(|route| route.2.len() == fewest);
    let allowed = routes.iter().map(|route| route.0.method.as_str()).collect::<Vec<_>>().join(", ");
    routes.into_iter().find(|route| route.0.method == head.method).ok_or_else(|| {
        let mut error = ApiError::new(StatusCode::METHOD_NOT_ALLOWED, format!("This route takes {allowed}."));
        error.allow = Some(allowed);
        error
    })
}

pub fn dispatch(
    operations: &[Operation],
    prefixes: &[&'static str],
    control: &ControlPlane,
    head: &Parts,
    body: &[u8],
) -> Result<Response, ApiError> {
    let (operation, version, captured) = route(operations, prefixes, head)?;
    let pairs = head.uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
    let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let query = pairs.map(|(name, text)| (decode_form(name), decode_form(text))).collect();

    let (mut checker, mut parameters) = (Checker::new(), Map::new());
    for (location, fields, pairs) in
        [("path", operation.path_parameters(), captured), ("query", operation.query.clone(), query)]
    {
        let (given, schema) =
            (typed(&fields, pairs), if operation.is_query_closed { Schema::AnyOf } else { Schema::Object });
        if let Value::Object(checked) = checker.check(location, &schema(fields), &given) {
            parameters.extend(checked);
        }
    }
    let body = match &operation.body {
        Some(schema) => {
            let given = serde_json::from_slice(body)
                .map_err(|error| ApiError::new(StatusCode::BAD_REQUEST, format!("The body is not JSON: {error}.")))?;
            checker.check("body", schema, &given)
        }
        None => Value::Null,
    };
    if !checker.errors.is_empty() {
        return Err(ApiError::invalid(checker.errors));
    }
    let reply = (operation.handler)(control, &ApiRequest { parameters, body })?;
    Ok(match operation.success(version) {
        (status, Some(_)) => json_response(status, &reply),
        (status, None) => status.into_response(),
    })
}
