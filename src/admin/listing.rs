//! Filtering, ordering and paging, which all of the API's lists share.

use std::cmp::Ordering;

use serde_json::{Value, json};

use super::operation::ApiRequest;
use crate::schema::{Field, Schema, choice, defaulted, integer, list, optional, record};
use crate::util::wildcard;

/// A list's query parameters: its `filters`, an ordering by one of `keys`, and paging.
pub fn query(mut filters: Vec<Field>, keys: &[&str]) -> Vec<Field> {
    let orderings = keys.iter().flat_map(|key| [(*key).to_owned(), format!("-{key}")]);
    filters.push(optional("ordering", choice(orderings)));
    [filters, paging(100)].concat()
}

pub fn paging(default_limit: u64) -> Vec<Field> {
    vec![defaulted("limit", integer(0, 100), default_limit), defaulted("offset", integer(0, 100_000), 0)]
}

pub fn page_of(item: Schema) -> Schema {
    record("", "limit offset count", [("results", list(item, 0, 100))])
}

fn compare(left: &Value, right: &Value) -> Ordering {
    match (left, right) {
        (Value::String(left), Value::String(right)) => left.to_lowercase().cmp(&right.to_lowercase()),
        _ => (left.as_u64(), left.as_bool()).cmp(&(right.as_u64(), right.as_bool())),
    }
}

/// One page of `items`. `key` gives an item's value for a filter or an ordering, or `None` if that name is neither.
pub fn page<T>(
    request: &ApiRequest,
    mut items: Vec<T>,
    key: impl Fn(&T, &str) -> Option<Value>,
    to_json: impl Fn(&T) -> Value,
) -> Value {
    for (name, wanted) in &request.parameters {
        items.retain(|item| match (key(item, name), wanted) {
            (None, _) => true,
            (Some(Value::String(text)), Value::String(pattern)) => {
                wildcard::matches(&pattern.to_lowercase(), &text.to_lowercase())
            }
            (Some(value), Value::Array(choices)) => choices.contains(&value),
            (Some(value), wanted) => value == *wanted,
        });
    }
    if let Some(ordering) = request.get("ordering").as_str() {
        let mut keyed: Vec<_> = items
            .into_iter()
            .map(|item| (key(&item, ordering.trim_start_matches('-')).unwrap_or_default(), item))
            .collect();
        keyed.sort_by(|(a, _), (b, _)| if ordering.starts_with('-') { compare(b, a) } else { compare(a, b) });
        items = keyed.into_iter().map(|(_, item)| item).collect();
    }
    let (limit, offset) = (request.number("limit"), request.number("offset"));
    let results: Vec<_> = items.iter().skip(offset as usize).take(limit as usize).map(to_json).collect();
    json!({"limit": limit, "offset": offset, "count": items.len(), "results": results})
}
