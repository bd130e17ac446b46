//! Generates the OpenAPI description from the table of operations.

use serde_json::{Value, json};

use super::operation::{Operation, VERSIONS};
use crate::schema::{Dialect, Field};

fn parameter(field: &Field, location: &str) -> Value {
    json!({"name": field.name, "in": location, "required": field.required, "schema": field.to_json(Dialect::Request)})
}

fn describe_one(operation: &Operation, version: &str) -> Value {
    let (in_path, in_query) = (operation.path_parameters(), &operation.query);
    let parameters: Value = in_path
        .iter()
        .map(|field| parameter(field, "path"))
        .chain(in_query.iter().map(|field| parameter(field, "query")))
        .collect();
    let (status, response) = operation.success(version);
    let mut success = json!({"description": status.canonical_reason()});
    if let Some(response) = response {
        success["content"] = json!({"application/json": {"schema": response.to_json(Dialect::Response)}});
    }
    let mut described = json!({
        "summary": operation.summary,
        "parameters": parameters,
        "responses": {status.as_str(): success, "414": {"description": "The URL is longer than 64 KiB"}, "default": {"$ref": "#/components/responses/Problem"}},
    });
    if let Some(body) = &operation.body {
        described["requestBody"] =
            json!({"required": true, "content": {"application/json": {"schema": body.to_json(Dialect::Request)}}});
    }
    described
}

pub fn describe(operations: &[Operation]) -> Value {
    let mut paths = json!({});
    for (version, operation) in VERSIONS.into_iter().flat_map(|version| {
        operations.iter().filter(move |operation| operation.is_in(version)).map(move |operation| (version, operation))
    }) {
        paths[format!("{version}{}", operation.path)][operation.method.as_str().to_lowercase()] =
            describe_one(operation, version);
    }
    let text = json!({"type": "string"});
    let field_error = json!({"type": "object", "required": ["loc", "detail"], "properties": {"loc": {"type": "array"}, "detail": text}});
    let problem = json!({
        "type": "object",
        "required": ["type", "title", "status", "detail"],
        "properties": {"type": text, "title": text, "status": {"type": "integer"}, "detail": text, "errors": {"type": "array", "items": field_error}},
    });
    json!({
        "openapi": "3.1.0",
        "info": {"title": "celwall management API", "version": env!("CARGO_PKG_VERSION")},
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer", "description": "The admin token. The scheme `APIKey` works too."}},
            "responses": {"Problem": {"description": "An error", "content": {"application/problem+json": {"schema": problem}}}},
        },
    })
}
