//! Writes a schema as JSON Schema, for the OpenAPI description.

use serde_json::{Value, json};

use super::{Field, Schema};

impl Schema {
    /// Gives the JSON Schema. A response is described without `limits`, because a rule from the file may exceed them.
    pub fn schema(&self, limits: bool) -> Value {
        let bounds = |names: [&str; 2], min: usize, max: usize| {
            [(names[0], min), (names[1], max)]
                .into_iter()
                .filter(|(_, bound)| ![0, usize::MAX].contains(bound))
                .collect::<Value>()
        };
        let (mut schema, constraints) = match self {
            Self::Text { min, max, pattern } => {
                let mut constraints = bounds(["minLength", "maxLength"], *min, *max);
                pattern.iter().for_each(|pattern| constraints["pattern"] = pattern.as_str().into());
                (json!({"type": "string"}), constraints)
            }
            Self::Address => (json!({"type": "string"}), json!({"anyOf": [{"format": "ipv4"}, {"format": "ipv6"}]})),
            Self::Time => (json!({"type": "string"}), json!({"format": "date-time"})),
            Self::Integer { min, max } => (json!({"type": "integer"}), json!({"minimum": min, "maximum": max})),
            Self::Boolean => (json!({"type": "boolean"}), json!({})),
            Self::Any => (json!({}), json!({})),
            Self::Nullable(inner) => (json!({"anyOf": [inner.schema(limits), {"type": "null"}]}), json!({})),
            Self::OrZero(inner) if limits => {
                (json!({"anyOf": [inner.schema(limits), {"const": inner.zero()}]}), json!({}))
            }
            Self::OrZero(inner) => (inner.schema(limits), json!({})),
            Self::Null => (json!({"type": "null"}), json!({})),
            Self::Choice(values) => (
                json!({"type": if values.iter().all(Value::is_string) { "string" } else { "integer" }}),
                json!({"enum": values}),
            ),
            Self::List { item, min, max } => {
                (json!({"type": "array", "items": item.schema(limits)}), bounds(["minItems", "maxItems"], *min, *max))
            }
            Self::Map(item) => (json!({"type": "object", "additionalProperties": item.schema(limits)}), json!({})),
            Self::Object(fields) | Self::OneOf(fields) | Self::ClosedObject(fields) => {
                let properties: Value = fields.iter().map(|field| (field.name, field.schema(limits))).collect();
                let needed: Vec<_> = fields.iter().filter(|field| field.required).map(|field| field.name).collect();
                let constraints = match self {
                    Self::OneOf(_) => json!({"minProperties": 1, "maxProperties": 1, "additionalProperties": false}),
                    Self::ClosedObject(_) => json!({"minProperties": 1, "additionalProperties": false}),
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
