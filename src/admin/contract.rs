//! Which of a rule's keys the vendor's API has for each kind of rule. Their limits are declared with the keys.

use crate::rule::{self, Kind, RuleKeys};
use crate::schema::{Field, Schema, Section, list};

/// The actions that a rule of this kind may have, each with its options.
pub fn actions(kind: Kind) -> Vec<Field> {
    let mut actions = rule::action_keys();
    actions.retain(|action| kind != Kind::Firewall || rule::FIREWALL_ACTIONS.contains(&action.name));
    actions
}

/// The fields of a new rule.
pub fn rule(kind: Kind) -> Vec<Field> {
    let field = |key: Field| match (key.name, kind) {
        // The vendor's examples of advanced rules leave it out.
        ("enabled", Kind::Advanced) => Some(Field { default: Some(false.into()), ..key }),
        ("enabled", _) => Some(Field { required: true, default: None, ..key }),
        ("action", _) => Some(Field { schema: Schema::OneOf(actions(kind)), ..key }),
        ("name" | "description", _) | ("phase", Kind::Advanced) => Some(key),
        ("source", Kind::Advanced) | ("conditions", Kind::Custom) => Some(Field { required: true, ..key }),
        ("conditions", Kind::Firewall) => {
            let conditions = rule::CONDITION_KEYS.iter().filter(|key| rule::FIREWALL_CONDITIONS.contains(&key.name));
            Some(Field { required: true, schema: list(Schema::OneOf(conditions.cloned().collect()), 1, 1), ..key })
        }
        _ => None,
    };
    RuleKeys::keys().iter().cloned().filter_map(field).collect()
}
