//! Validates a JSON value against a schema.

use serde::Serialize;
use serde_json::{Map, Value};

use super::{Field, Schema};
use crate::util::address;
use crate::util::suggest;

const MAX_ERRORS: usize = 50;

/// What is wrong with one field of a request.
#[derive(Debug, Serialize)]
pub struct FieldError {
    /// The path to the field, such as `["body", "conditions", 0, "ip"]`.
    pub loc: Vec<Value>,
    pub detail: String,
}

fn check_length(count: usize, min: usize, max: usize, unit: &str) -> Result<(), String> {
    match count {
        _ if count < min => Err(format!("must have at least {min} {unit}{}", if min == 1 { "" } else { "s" })),
        _ if count > max => Err(format!("must have at most {max} {unit}{}", if max == 1 { "" } else { "s" })),
        _ => Ok(()),
    }
}

/// Validates values, and collects the path and the reason of each error.
pub struct Validator {
    path: Vec<Value>,
    pub errors: Vec<FieldError>,
}

impl Validator {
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

    /// Validates `value`, and gives it with its defaults filled in and its nulls and unknown keys removed.
    pub fn check(&mut self, step: impl Into<Value>, schema: &Schema, value: &Value) -> Value {
        self.at(step, |this| this.validate(schema, value)).unwrap_or_default()
    }

    fn validate(&mut self, schema: &Schema, value: &Value) -> Result<Value, String> {
        match (schema, value) {
            (Schema::Text { min, max, pattern }, Value::String(text)) => {
                check_length(text.chars().count(), *min, *max, "character")?;
                if let Some(pattern) = pattern.as_ref().filter(|pattern| !pattern.is_match(text)) {
                    return Err(format!("must match the pattern {pattern}"));
                }
            }
            (Schema::Address, Value::String(text)) if address::parse(text).is_some() => {}
            (Schema::Integer { min, max }, _)
                if value.as_i64().is_some_and(|number| (*min..=*max).contains(&number)) => {}
            (Schema::Boolean, Value::Bool(_)) | (Schema::Time, Value::String(_)) | (Schema::Any, _) => {}
            (Schema::Nullable(_), Value::Null) => {}
            (Schema::OrZero(inner), _) if *value == inner.zero() => {}
            (Schema::Nullable(inner) | Schema::OrZero(inner) | Schema::Split { api: inner, .. }, _) => {
                return self.validate(inner, value);
            }
            (Schema::Choice(values), _) if values.contains(value) => {}
            (Schema::List { item, min, max }, Value::Array(items)) => {
                check_length(items.len(), *min, *max, "item")?;
                return Ok(items.iter().enumerate().map(|(index, each)| self.check(index, item, each)).collect());
            }
            (Schema::Map(item), Value::Object(map)) => {
                return Ok(map.iter().map(|(key, each)| (key, self.check(&**key, item, each))).collect());
            }
            (Schema::Object(fields), Value::Object(map)) => return Ok(self.fields(fields, map, false).into()),
            (Schema::ClosedObject(fields), Value::Object(map)) => return Ok(self.fields(fields, map, true).into()),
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
            // The vendor ignores unknown keys. A misspelt `negation` would invert a rule, so a likely typo is refused.
            let is_typo = suggest::nearest(key, known.iter().copied()).is_some_and(|meant| !map.contains_key(meant));
            if is_closed || is_typo {
                self.at::<()>(&**key, |_| Err(format!("is unknown; {}", suggest::advice(key, known.iter().copied()))));
            }
        }
        let values =
            fields.iter().filter_map(|field| match map.get(field.name).filter(|value| field.is_given(value)) {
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

impl Field {
    fn is_given(&self, value: &Value) -> bool {
        !value.is_null() || matches!(self.schema, Schema::Nullable(_))
    }
}

impl Schema {
    /// Go's zero value for the type.
    pub(super) fn zero(&self) -> Value {
        if matches!(self, Self::Text { .. }) { "".into() } else { 0.into() }
    }

    fn expectation(&self) -> String {
        match self {
            Self::Text { .. } | Self::Time => "a string".into(),
            Self::Address => "an IPv4 or IPv6 address".into(),
            Self::Integer { min, max: i64::MAX } => format!("a whole number, at least {min}"),
            Self::Integer { min, max } => format!("a whole number from {min} to {max}"),
            Self::Boolean => "true or false".into(),
            Self::Choice(values) => format!("one of {}", Value::from(values.clone())),
            Self::List { .. } => "a list".into(),
            Self::Object(_) | Self::OneOf(_) | Self::ClosedObject(_) | Self::Map(_) => "an object".into(),
            Self::Nullable(inner) | Self::OrZero(inner) | Self::Split { api: inner, .. } => inner.expectation(),
            Self::Any | Self::AnyOf(_) | Self::Reference(_) => "a value".into(),
            Self::Null => "null".into(),
        }
    }
}
