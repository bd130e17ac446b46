//! Reads CEL values as lists, and converts them to JSON.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use cel::Value;
use chrono::SecondsFormat;
use serde_json::{Value as Json, json};

/// Gives a list's items. A single value counts as a list of one.
pub fn items(value: &Value) -> &[Value] {
    if let Value::List(items) = value { items } else { std::slice::from_ref(value) }
}

/// Types that JSON lacks, such as bytes and durations, follow protobuf's JSON mapping.
pub fn to_json(value: &Value) -> Json {
    match value {
        Value::Bool(value) => json!(value),
        Value::Int(value) => json!(value),
        Value::UInt(value) => json!(value),
        Value::Float(value) if value.is_finite() => json!(value),
        Value::Float(value) => json!(value.to_string().replace("inf", "Infinity")),
        Value::String(text) => json!(text),
        Value::Bytes(bytes) => json!(BASE64_STANDARD.encode(&**bytes)),
        Value::Duration(duration) => json!(format!("{}s", duration.as_seconds_f64())),
        Value::Timestamp(time) => json!(time.to_rfc3339_opts(SecondsFormat::AutoSi, true)),
        Value::List(items) => items.iter().map(to_json).collect(),
        Value::Map(map) => {
            let mut entries: Vec<_> = map.map.iter().collect();
            entries.sort_by_key(|(key, _)| *key);
            entries.into_iter().map(|(key, value)| (key.to_string(), to_json(value))).collect()
        }
        _ => Json::Null,
    }
}
