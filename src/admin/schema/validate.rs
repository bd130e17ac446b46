//! Validates a JSON value against a schema.

use serde_json::{Map, Value};

use super::{Field, Schema};
use crate::admin::error::FieldError;
use crate::{address, suggest};

const MAX_ERRORS: usize = 50;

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
}
