//! Writes a schema as JSON Schema, for the OpenAPI description.

use serde_json::{Value, json};

use super::{Field, Schema};

impl Schema {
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
