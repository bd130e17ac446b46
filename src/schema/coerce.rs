//! Converts untyped text, from a query or a configuration file, to the JSON types that a schema names.

use serde_json::{Value, json};

use super::{Field, Schema};
use crate::document::{self, Node};
use crate::util::time;

/// An object with just the field `name`, which was written without its options. `bare` is what stands in their place.
fn with_defaults(fields: &[Field], name: &str, bare: &Node) -> Value {
    let options = fields.iter().find(|field| field.name == name).map(|field| field.schema.coerce_node(bare));
    json!({name: options.unwrap_or(json!({}))})
}

impl Schema {
    /// Converts text to this schema's type. Text that cannot be converted stays a string.
    pub fn coerce_text(&self, text: &str) -> Value {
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

    /// Converts a node of a configuration file, which has already been checked, to this schema's types.
    pub fn coerce_node(&self, node: &Node) -> Value {
        use document::Value::{Map as Entries, Null, Text};
        match (self, &node.value) {
            (Self::OrZero(inner) | Self::Split { api: inner, .. }, _) => inner.coerce_node(node),
            (Self::List { item, .. }, _) => node.one_or_many().iter().map(|each| item.coerce_node(each)).collect(),
            (Self::Map(item), Entries(entries)) => {
                entries.iter().map(|entry| (&entry.key, item.coerce_node(&entry.node))).collect()
            }
            (Self::OneOf(fields), Text(name)) => with_defaults(fields, name, node),
            (Self::OneOf(fields), Entries(entries)) if entries.len() == 1 && matches!(entries[0].node.value, Null) => {
                with_defaults(fields, &entries[0].key, &entries[0].node)
            }
            (Self::Object(fields) | Self::OneOf(fields) | Self::ClosedObject(fields), _) => {
                let given = |field: &Field| {
                    node.peek(field.name)
                        .filter(|inner| !matches!(inner.value, Null))
                        .map(|inner| field.schema.coerce_node(inner))
                };
                fields.iter().filter_map(|field| Some((field.name, given(field).or(field.default.clone())?))).collect()
            }
            // A file may give seconds as `10m`.
            (Self::Integer { .. }, Text(text)) => {
                time::parse_duration(text).map_or_else(|_| self.coerce_text(text), |time| time.as_secs().into())
            }
            (_, Text(text)) => self.coerce_text(text),
            _ => Value::Null,
        }
    }
}
