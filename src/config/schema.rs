//! Puts the declared keys together into the JSON Schema of the configuration file, for editors.

use serde_json::{Value, json};

use super::{PRESETS, PresetPolicy, tests};
use crate::rule::{CONDITION_KEYS, Mode, RuleKeys};
use crate::schema::read::one_of;
use crate::schema::{Dialect, Schema, Section};

pub fn schema() -> Value {
    let describe = |schema: Schema| schema.to_json(Dialect::File);
    let mut policies = describe(Schema::Map(one_of(Mode::NAMED).or_off().schema.into()));
    policies["propertyNames"] = json!({"examples": PresetPolicy::all().map(|policy| policy.slug).collect::<Value>()});
    let mut schema = describe(Schema::Object(super::KEYS.clone()));
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "celwall configuration".into();
    schema["patternProperties"] = json!({"^x-": {}});
    schema["definitions"] = json!({
        "scalar": {"type": ["string", "number", "boolean"]},
        "duration": {"type": ["integer", "string"], "description": "Seconds, or a number with ms, s, m, h or d."},
        "size": {"type": ["integer", "string"], "description": "Bytes, or a number with KiB, MiB or GiB."},
        "include": {"type": "string", "examples": PRESETS.each_ref().map(|preset| format!("preset:{}", preset.name))},
        "policies": policies,
        "rule": describe(RuleKeys::schema()),
        "condition": describe(Schema::Object(CONDITION_KEYS.clone())),
        "test": describe(Schema::Object(tests::KEYS.clone())),
        "step": describe(Schema::Object(tests::STEP_KEYS.clone())),
    });
    schema
}
