//! Describes values, for the configuration file and for the API.
//!
//! A key is declared once, in a [`section!`], with a [`Reader`] that holds its [`Schema`]. From that
//! come the struct that a file is read into, the file's JSON Schema, and the API's validation and OpenAPI description.

mod coerce;
mod context;
mod environment;
mod json_schema;
pub mod read;
mod reader;
mod section;
mod validate;

use regex::Regex;
use serde_json::Value;

pub use context::Context;
pub use environment::expand;
pub use json_schema::Dialect;
pub use reader::{Key, Reader};
pub(crate) use section::section;
pub use section::{Section, open};
pub use validate::{FieldError, Validator};

/// The type of a value, and the limits on it. The lengths and the pattern hold only in the API, and a file is always
/// refused a key that its object lacks.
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
    /// A value of any of these schemas. Only files have it.
    AnyOf(Vec<Schema>),
    /// One of the definitions of the file's JSON Schema.
    Reference(&'static str),
    /// A value that is written one way in a file, and another way in the API.
    Split {
        file: Box<Schema>,
        api: Box<Schema>,
    },
}

impl Schema {
    /// Keeps this schema for files, and gives the API another.
    pub fn in_api(self, api: Self) -> Self {
        Self::Split { file: self.into(), api: api.into() }
    }

    /// A list, or in a file also a single item.
    pub fn one_or_many(self) -> Self {
        if self.is_scalar() { list_of(self) } else { Self::AnyOf(vec![self.clone(), list_of(self)]) }
    }

    /// In a file, a scalar can stand for any list of one.
    fn is_scalar(&self) -> bool {
        !matches!(self, Self::Object(_) | Self::Reference(_))
    }

    /// The schema that the API holds a value to.
    pub fn of_api(&self) -> &Self {
        if let Self::Split { api, .. } = self { api } else { self }
    }
}

/// A named member of an object, or a path or query parameter.
#[derive(Clone)]
pub struct Field {
    pub name: &'static str,
    pub schema: Schema,
    pub required: bool,
    pub default: Option<Value>,
    pub description: &'static str,
}

impl Field {
    pub fn about(self, description: &'static str) -> Self {
        Self { description, ..self }
    }

    /// The field in an update, where leaving it out keeps its value.
    pub fn in_update(self) -> Self {
        Self { required: false, default: None, ..self }
    }
}

pub fn required(name: &'static str, schema: Schema) -> Field {
    Field { name, schema, required: true, default: None, description: "" }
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
    Schema::Text { min, max, pattern: Some(Regex::new(pattern).expect("the patterns are constant")) }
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

pub fn any_texts() -> Schema {
    list_of(any_text())
}

pub fn list_of(item: Schema) -> Schema {
    list(item, 0, usize::MAX)
}

pub fn list(item: Schema, min: usize, max: usize) -> Schema {
    Schema::List { item: item.into(), min, max }
}
