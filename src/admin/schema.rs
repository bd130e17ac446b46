//! The form of a JSON value. One description checks requests, writes the
//! OpenAPI schema, and gives a file's loosely typed rule the API's types.

use regex::Regex;
use serde_json::{Map, Value, json};

use super::error::FieldError;
use crate::document::{self, Node};
use crate::{address, suggest, time};

const MAX_ERRORS: usize = 50;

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

fn within(count: usize, least: usize, most: usize, unit: &str) -> Result<(), String> {
    match count {
        _ if count < least => Err(format!("must have at least {least} {unit}{}", if least == 1 { "" } else { "s" })),
        _ if count > most => Err(format!("must have at most {most} {unit}{}", if most == 1 { "" } else { "s" })),
        _ => Ok(()),
    }
}

/// Checks values, and keeps the place and the reason of each fault.
pub struct Checker {
    path: Vec<Value>,
    pub errors: Vec<FieldError>,
}

impl Checker {
    pub fn new() -> Self {
        Self { path: Vec::new(), errors: Vec::new() }
    }

    fn at<T>(&mut self, step: impl Into<Value>, check: impl FnOnce(&mut Self) -> Result<T, String>) -> Option<T> {
        self.path.push(step.into());
        let checked = check(self).map_err(|detail| {
            if self.errors.len() < MAX_ERRORS {
                self.errors.push(FieldError { loc: self.path.clone(), detail });
            }
        });
        self.path.pop();
        checked.ok()
    }

    /// The value with its defaults filled in, and without its nulls and unknown keys.
    pub fn check(&mut self, step: impl Into<Value>, schema: &Schema, value: &Value) -> Value {
        self.at(step, |this| this.clean(schema, value)).unwrap_or_default()
    }

    fn clean(&mut self, schema: &Schema, value: &Value) -> Result<Value, String> {
        match (schema, value) {
            (Schema::Text { shortest, longest, pattern }, Value::String(text)) => {
                within(text.chars().count(), *shortest, *longest, "character")?;
                if let Some(pattern) = pattern.as_ref().filter(|pattern| !pattern.is_match(text)) {
                    return Err(format!("must match the pattern {pattern}"));
                }
            }
            (Schema::Address, Value::String(text)) if address::parse(text).is_some() => {}
            (Schema::Integer { least, most }, _)
                if value.as_i64().is_some_and(|number| (*least..=*most).contains(&number)) => {}
            (Schema::Boolean, Value::Bool(_)) | (Schema::Any, _) => {}
            (Schema::Choice(values), _) if values.contains(value) => {}
            (Schema::List { item, fewest, most }, Value::Array(items)) => {
                within(items.len(), *fewest, *most, "item")?;
                return Ok(items.iter().enumerate().map(|(index, each)| self.check(index, item, each)).collect());
            }
            (Schema::Map(item), Value::Object(map)) => {
                return Ok(map.iter().map(|(key, each)| (key, self.check(&**key, item, each))).collect());
            }
            (Schema::Object(fields), Value::Object(map)) => return Ok(self.fields(fields, map, false).into()),
            (Schema::AnyOf(fields), Value::Object(map)) => return Ok(self.fields(fields, map, true).into()),
            (Schema::OneOf(fields), Value::Object(map)) => {
                let chosen = self.fields(fields, map, true);
                return if chosen.len() == 1 {
                    Ok(chosen.into())
                } else {
                    Err(format!("must have exactly one of: {}", names(fields).join(", ")))
                };
            }
            _ => return Err(format!("must be {}", schema.expectation())),
        }
        Ok(value.clone())
    }

    fn fields(&mut self, fields: &[Field], map: &Map<String, Value>, is_closed: bool) -> Map<String, Value> {
        let known = names(fields);
        for key in
            map.iter().filter(|(key, value)| !value.is_null() && !known.contains(&key.as_str())).map(|(key, _)| key)
        {
            // The vendor ignores unknown keys. A misspelt `negation` would invert a rule, so a near miss is refused.
            let is_slip = suggest::nearest(key, known.iter().copied()).is_some_and(|meant| !map.contains_key(meant));
            if is_closed || is_slip {
                self.at::<()>(&**key, |_| Err(format!("is unknown; {}", suggest::advice(key, known.iter().copied()))));
            }
        }
        let values = fields.iter().filter_map(|field| match map.get(field.name).filter(|value| !value.is_null()) {
            Some(value) => Some((field.name.to_owned(), self.check(field.name, &field.schema, value))),
            None if field.required => self.at(field.name, |_| Err("is required".into())),
            None => Some((field.name.to_owned(), field.default.clone()?)),
        });
        values.collect()
    }
}

fn names(fields: &[Field]) -> Vec<&'static str> {
    fields.iter().map(|field| field.name).collect()
}

impl Schema {
    fn expectation(&self) -> String {
        match self {
            Self::Text { .. } => "a string".into(),
            Self::Address => "an IPv4 or IPv6 address".into(),
            Self::Integer { least, most: i64::MAX } => format!("a whole number, at least {least}"),
            Self::Integer { least, most } => format!("a whole number from {least} to {most}"),
            Self::Boolean => "true or false".into(),
            Self::Choice(values) => format!("one of {}", Value::from(values.clone())),
            Self::List { .. } => "a list".into(),
            Self::Object(_) | Self::OneOf(_) | Self::AnyOf(_) | Self::Map(_) => "an object".into(),
            Self::Any => "a value".into(),
            Self::Null => "null".into(),
        }
    }

    /// The value that untyped text, from a query or a file, stands for. Text that stands for none stays text.
    pub fn read(&self, text: &str) -> Value {
        let word = text.trim();
        let typed = match self {
            Self::Integer { .. } => word.trim_end_matches(".0").parse::<i64>().ok().map(Value::from),
            Self::Boolean => document::parse_boolean(word)
                .or(match word {
                    "1" => Some(true),
                    "0" => Some(false),
                    _ => None,
                })
                .map(Value::from),
            Self::Choice(values) => {
                values.iter().find(|value| value.to_string().trim_matches('"').eq_ignore_ascii_case(word)).cloned()
            }
            _ => None,
        };
        typed.unwrap_or_else(|| text.into())
    }

    /// A node that has been read without error, in this shape's types.
    pub fn present(&self, node: &Node) -> Value {
        use document::Value::{Map as Entries, Null, Text};
        match (self, &node.value) {
            (Self::List { item, .. }, _) => node.one_or_many().iter().map(|each| item.present(each)).collect(),
            (Self::Map(item), Entries(entries)) => {
                entries.iter().map(|entry| (&entry.key, item.present(&entry.node))).collect()
            }
            (Self::OneOf(_), Text(name)) => json!({name: {}}),
            (Self::OneOf(_), Entries(entries)) if entries.len() == 1 && matches!(entries[0].node.value, Null) => {
                json!({&entries[0].key: {}})
            }
            (Self::Object(fields) | Self::OneOf(fields) | Self::AnyOf(fields), _) => {
                let given = |field: &Field| {
                    node.peek(field.name)
                        .filter(|inner| !matches!(inner.value, Null))
                        .map(|inner| field.schema.present(inner))
                };
                fields.iter().filter_map(|field| Some((field.name, given(field).or(field.default.clone())?))).collect()
            }
            // A file may give seconds as `10m`.
            (Self::Integer { .. }, Text(text)) => {
                time::parse_duration(text).map_or_else(|_| self.read(text), |time| time.as_secs().into())
            }
            (_, Text(text)) => self.read(text),
            _ => Value::Null,
        }
    }

    /// As JSON Schema. A reply has no `limits`, since a rule from the file is not held to them.
    pub fn schema(&self, limits: bool) -> Value {
        let bounds = |names: [&str; 2], least: usize, most: usize| {
            [(names[0], least), (names[1], most)]
                .into_iter()
                .filter(|(_, bound)| ![0, usize::MAX].contains(bound))
                .collect::<Value>()
        };
        let (mut schema, constraints) = match self {
            Self::Text { shortest, longest, pattern } => {
                let mut constraints = bounds(["minLength", "maxLength"], *shortest, *longest);
                pattern.iter().for_each(|pattern| constraints["pattern"] = pattern.as_str().into());
                (json!({"type": "string"}), constraints)
            }
            Self::Address => (json!({"type": "string"}), json!({"anyOf": [{"format": "ipv4"}, {"format": "ipv6"}]})),
            Self::Integer { least, most } => (json!({"type": "integer"}), json!({"minimum": least, "maximum": most})),
            Self::Boolean => (json!({"type": "boolean"}), json!({})),
            Self::Any => (json!({}), json!({})),
            Self::Null => (json!({"type": "null"}), json!({})),
            Self::Choice(values) => (
                json!({"type": if values.iter().all(Value::is_string) { "string" } else { "integer" }}),
                json!({"enum": values}),
            ),
            Self::List { item, fewest, most } => (
                json!({"type": "array", "items": item.schema(limits)}),
                bounds(["minItems", "maxItems"], *fewest, *most),
            ),
            Self::Map(item) => (json!({"type": "object", "additionalProperties": item.schema(limits)}), json!({})),
            Self::Object(fields) | Self::OneOf(fields) | Self::AnyOf(fields) => {
                let properties: Value = fields.iter().map(|field| (field.name, field.schema(limits))).collect();
                let needed: Vec<_> = fields.iter().filter(|field| field.required).map(|field| field.name).collect();
                let constraints = match self {
                    Self::OneOf(_) => json!({"minProperties": 1, "maxProperties": 1, "additionalProperties": false}),
                    Self::AnyOf(_) => json!({"minProperties": 1, "additionalProperties": false}),
                    _ => json!({}),
                };
                (json!({"type": "object", "properties": properties, "required": needed}), constraints)
            }
        };
        for (name, value) in constraints.as_object().into_iter().flatten().filter(|_| limits) {
            schema[name] = value.clone();
        }
        schema
    }
}

impl Field {
    pub fn schema(&self, limits: bool) -> Value {
        let mut schema = self.schema.schema(limits);
        self.default.iter().for_each(|default| schema["default"] = default.clone());
        schema
    }
}
