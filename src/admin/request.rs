//! Checks a request's parameters and body against its operation's schemas.

use axum::http::StatusCode;
use serde_json::{Map, Value};

use super::error::ApiError;
use super::operation::{ApiRequest, Operation};
use crate::facts::target::decode_form;
use crate::schema::{Field, Schema, Validator};

/// The names and untyped values of a path's or a query's parameters.
pub type Pairs = Vec<(String, String)>;

/// Gives the request as its handler takes it, or an error that lists every invalid field.
pub fn parse(operation: &Operation, path: Pairs, query: &str, body: &[u8]) -> Result<ApiRequest, ApiError> {
    let pairs = query.split('&').filter(|pair| !pair.is_empty());
    let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let query = pairs.map(|(name, text)| (decode_form(name), decode_form(text))).collect();

    let (mut validator, mut parameters) = (Validator::new(), Map::new());
    for (location, fields, pairs) in
        [("path", operation.path_parameters(), path), ("query", operation.query.clone(), query)]
    {
        let (given, schema) = (
            coerce_pairs(&fields, pairs),
            if operation.is_query_closed { Schema::ClosedObject } else { Schema::Object },
        );
        if let Value::Object(checked) = validator.check(location, &schema(fields), &given) {
            parameters.extend(checked);
        }
    }
    let given = match operation.body {
        Some(_) => serde_json::from_slice(body).map_err(|error| {
            ApiError::new(StatusCode::BAD_REQUEST, format!("The request body is not valid JSON: {error}."))
        })?,
        None => Value::Null,
    };
    let body = operation.body.as_ref().map_or(Value::Null, |schema| validator.check("body", schema, &given));
    if !validator.errors.is_empty() {
        return Err(ApiError::invalid(validator.errors));
    }
    let fields = body.as_object().into_iter().flatten();
    let filled_in = fields.filter(|(name, value)| given[name].is_null() && !value.is_null());
    let defaulted = filled_in.map(|(name, _)| name.clone()).collect();
    Ok(ApiRequest { parameters, body, defaulted })
}

/// Gives untyped pairs the types of the `fields` that they name.
fn coerce_pairs(fields: &[Field], pairs: Pairs) -> Value {
    let mut map = Map::new();
    for (name, text) in pairs {
        match fields.iter().find(|field| field.name == name).map(|field| &field.schema) {
            Some(Schema::List { item, .. }) => {
                let items = map.entry(name).or_insert(Value::Array(Vec::new())).as_array_mut();
                items.into_iter().for_each(|items| {
                    items.extend(
                        text.split(|c| c == ',' && !matches!(**item, Schema::Text { .. }))
                            .map(|part| item.coerce_text(part)),
                    )
                });
            }
            schema => drop(map.insert(name, schema.map_or(text.as_str().into(), |schema| schema.coerce_text(&text)))),
        }
    }
    map.into()
}
