//! Writes a schema as JSON Schema, for editors and for the OpenAPI description.

use serde_json::{Value, json};

use super::{Field, Schema};

/// What a JSON Schema describes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    /// The configuration file. Any scalar may be a string there, since it may have a unit or be a variable. So a file
    /// that matches may still fail `celwall check`.
    File,
    Request,
    /// A response has no limits, because a rule from the file may exceed them.
    Response,
}

impl Schema {
    pub fn to_json(&self, dialect: Dialect) -> Value {
        let is_file = dialect == Dialect::File;
        let mut schema = match self {
            Self::Text { .. } | Self::Address if is_file => json!({"$ref": "#/definitions/scalar"}),
            Self::Integer { min, max } if is_file => {
                json!({"type": ["integer", "string"], "minimum": min, "maximum": max})
            }
            Self::Boolean if is_file => json!({"type": ["boolean", "string"]}),
            Self::Choice(values) if is_file => {
                json!({"anyOf": [{"enum": values}, {"type": "string", "pattern": r"\$\{"}]})
            }
            Self::List { item, .. } if is_file && item.is_scalar() => {
                json!({"anyOf": [item.to_json(dialect), {"type": "array", "items": item.to_json(dialect)}]})
            }
            Self::Text { .. } | Self::Address | Self::Time => json!({"type": "string"}),
            Self::Integer { .. } => json!({"type": "integer"}),
            Self::Boolean => json!({"type": "boolean"}),
            Self::Choice(values) => {
                json!({"type": if values.iter().all(Value::is_string) { "string" } else { "integer" }})
            }
            Self::Any => json!({}),
            Self::Null => json!({"type": "null"}),
            Self::Nullable(inner) => or_null(inner.to_json(dialect)),
            Self::OrZero(inner) if dialect == Dialect::Request => {
                json!({"anyOf": [inner.to_json(dialect), {"const": inner.zero()}]})
            }
            Self::OrZero(inner) => inner.to_json(dialect),
            Self::AnyOf(schemas) => {
                json!({"anyOf": schemas.iter().map(|schema| schema.to_json(dialect)).collect::<Value>()})
            }
            Self::Reference(name) => json!({"$ref": format!("#/definitions/{name}")}),
            Self::Split { file, api } => if is_file { file } else { api }.to_json(dialect),
            Self::List { item, .. } => json!({"type": "array", "items": item.to_json(dialect)}),
            Self::Map(item) => json!({"type": "object", "additionalProperties": item.to_json(dialect)}),
            Self::Object(fields) | Self::OneOf(fields) | Self::ClosedObject(fields) => object(fields, dialect),
        };
        if dialect == Dialect::Request {
            for (name, limit) in self.limits().as_object().into_iter().flatten() {
                schema[name] = limit.clone();
            }
        }
        schema
    }

    /// The keywords for what the API asks of a value besides its type.
    fn limits(&self) -> Value {
        let bounds = |bounds: [(&str, usize); 2]| -> Value {
            bounds.into_iter().filter(|(_, bound)| ![0, usize::MAX].contains(bound)).collect()
        };
        match self {
            Self::Text { min, max, pattern } => {
                let mut limits = bounds([("minLength", *min), ("maxLength", *max)]);
                pattern.iter().for_each(|pattern| limits["pattern"] = pattern.as_str().into());
                limits
            }
            Self::Address => json!({"anyOf": [{"format": "ipv4"}, {"format": "ipv6"}]}),
            Self::Time => json!({"format": "date-time"}),
            Self::Integer { min, max } => json!({"minimum": min, "maximum": max}),
            Self::Choice(values) => json!({"enum": values}),
            Self::List { min, max, .. } => bounds([("minItems", *min), ("maxItems", *max)]),
            Self::OneOf(_) => json!({"minProperties": 1, "maxProperties": 1, "additionalProperties": false}),
            Self::ClosedObject(_) => json!({"minProperties": 1, "additionalProperties": false}),
            _ => json!({}),
        }
    }
}

fn or_null(schema: Value) -> Value {
    json!({"anyOf": [schema, {"type": "null"}]})
}

fn object(fields: &[Field], dialect: Dialect) -> Value {
    let properties: Value = fields.iter().map(|field| (field.name, field.to_json(dialect))).collect();
    let required: Value = fields.iter().filter(|field| field.required).map(|field| field.name).collect();
    let mut schema = json!({"type": "object", "properties": properties, "required": required});
    if dialect == Dialect::File {
        schema["additionalProperties"] = false.into();
    }
    schema
}

impl Field {
    pub fn to_json(&self, dialect: Dialect) -> Value {
        let schema = self.schema.to_json(dialect);
        // In a file, a key whose value is null counts as absent.
        let mut schema = if dialect == Dialect::File { or_null(schema) } else { schema };
        if let Some(default) = &self.default {
            schema["default"] = default.clone();
        }
        if !self.description.is_empty() {
            schema["description"] = self.description.into();
        }
        schema
    }
}
