//! The form of a JSON value. One description checks requests, writes the
//! OpenAPI schema, and gives a file's loosely typed rule the API's types.

mod coerce;
mod json_schema;
mod validate;

use regex::Regex;
use serde_json::Value;

pub use validate::Checker;

#[derive(Clone)]
pub enum Schema {
    Text {
        shortest: usize,
        longest: usize,
        pattern: Option<Regex>,
    },
    Address,
    Integer {
        least: i64,
        most: i64,
    },
    Boolean,
    Choice(Vec<Value>),
    List {
        item: Box<Schema>,
        fewest: usize,
        most: usize,
    },
    Object(Vec<Field>),
    /// An object that holds exactly one of these.
    OneOf(Vec<Field>),
    /// An object that holds some of these, and nothing else.
    AnyOf(Vec<Field>),
    /// An object whose keys are the caller's own.
    Map(Box<Schema>),
    /// Whoever takes it checks it.
    Any,
    /// Only ever null.
    Null,
}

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

pub fn text(shortest: usize, longest: usize) -> Schema {
    Schema::Text { shortest, longest, pattern: None }
}

pub fn any_text() -> Schema {
    text(0, usize::MAX)
}

pub fn matching(shortest: usize, longest: usize, pattern: &str) -> Schema {
    Schema::Text {
        shortest,
        longest,
        pattern: Some(Regex::new(pattern).expect("the contract's patterns are constant")),
    }
}

pub fn integer(least: i64, most: i64) -> Schema {
    Schema::Integer { least, most }
}

pub fn choice<T: Into<Value>>(values: impl IntoIterator<Item = T>) -> Schema {
    Schema::Choice(values.into_iter().map(Into::into).collect())
}

pub fn list(item: Schema, fewest: usize, most: usize) -> Schema {
    Schema::List { item: item.into(), fewest, most }
}
