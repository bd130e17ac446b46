//! Schemas of JSON values. One schema validates requests, is published in the OpenAPI description, and gives the API's
//! types to a loosely typed rule from a file.

mod coerce;
mod json_schema;
mod validate;

use regex::Regex;
use serde_json::Value;

pub use validate::Validator;

/// The type of a JSON value, and the limits on it.
#[derive(Clone)]
pub enum Schema {
    Text {
        min: usize,
        max: usize,
        pattern: Option<Regex>,
    },
    Address,
    /// An ISO 8601 time. The handler reads it, and takes more forms than the description names.
    Time,
    Integer {
        min: i64,
        max: i64,
    },
    Boolean,
    Choice(Vec<Value>),
    List {
        item: Box<Schema>,
        min: usize,
        max: usize,
    },
    /// An object with these fields. Other keys are ignored, unless they look like a misspelt field.
    Object(Vec<Field>),
    /// An object with exactly one of these fields.
    OneOf(Vec<Field>),
    /// An object with some of these fields, and no other key.
    ClosedObject(Vec<Field>),
    /// An object with any keys, whose values all have this schema.
    Map(Box<Schema>),
    /// Any value. The handler has to validate it.
    Any,
    /// A value of this schema, or null. In a request, a field of any other schema is left out if it is null.
    Nullable(Box<Schema>),
    /// A value of this schema, or the empty text or zero that a Go client sends for a field that is not set.
    OrZero(Box<Schema>),
    /// A value that is always null.
    Null,
}

/// A named member of an object, or a path or query parameter.
#[derive(Clone)]
pub struct Field {
    pub name: &'static str,
    pub schema: Schema,
    pub required: bool,
    pub default: Option<Value>,
}

pub fn required(name: &'static str, schema: Schema) -> Field {
    Field { name, schema, required: true, default: None }
}

pub fn optional(name: &'static str, schema: Schema) -> Field {
    Field { required: false, ..required(name, schema) }
}

pub fn defaulted(name: &'static str, schema: Schema, default: impl Into<Value>) -> Field {
    Field { default: Some(default.into()), ..optional(name, schema) }
}

pub fn text(min: usize, max: usize) -> Schema {
    Schema::Text { min, max, pattern: None }
}

pub fn any_text() -> Schema {
    text(0, usize::MAX)
}

pub fn matching(min: usize, max: usize, pattern: &str) -> Schema {
    Schema::Text { min, max, pattern: Some(Regex::new(pattern).expect("the contract's patterns are constant")) }
}

pub fn integer(min: i64, max: i64) -> Schema {
    Schema::Integer { min, max }
}

pub fn choice<T: Into<Value>>(values: impl IntoIterator<Item = T>) -> Schema {
    Schema::Choice(values.into_iter().map(Into::into).collect())
}

pub fn count() -> Schema {
    integer(0, i64::MAX)
}

pub fn nullable(schema: Schema) -> Schema {
    Schema::Nullable(schema.into())
}

pub fn or_zero(schema: Schema) -> Schema {
    Schema::OrZero(schema.into())
}

/// An object in a response. `texts` and `counts` are the names of such fields, with spaces between.
pub fn record(
    texts: &'static str,
    counts: &'static str,
    others: impl IntoIterator<Item = (&'static str, Schema)>,
) -> Schema {
    let typed = |names: &'static str, schema: Schema| names.split_whitespace().map(move |name| (name, schema.clone()));
    let fields = typed(texts, any_text()).chain(typed(counts, count())).chain(others);
    Schema::Object(fields.map(|(name, schema)| required(name, schema)).collect())
}

pub fn list_of(item: Schema) -> Schema {
    list(item, 0, usize::MAX)
}

pub fn list(item: Schema, min: usize, max: usize) -> Schema {
    Schema::List { item: item.into(), min, max }
}
