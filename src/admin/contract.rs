//! The limits that the vendor's API puts on a rule's fields. A file is not held to them.

use serde_json::{Value, json};

use super::schema::{
    Field, Schema, any_text, choice, defaulted, integer, list, matching, optional, or_zero, required, text,
};
use crate::expr::Phase;
use crate::rule::{ActionKind, BLOCK_STATUSES, Kind, TagScope};

const METHODS: [&str; 9] = ["CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT", "TRACE"];
const OWNER_TYPES: [&str; 8] =
    ["COMMERCIAL", "EDUCATIONAL", "GOVERNMENT", "HOSTING_SERVICES", "ISP", "MOBILE_NETWORK", "NETWORK", "RESERVED"];

pub fn phase() -> Schema {
    choice(Phase::NAMED.map(|(name, _)| name))
}

/// The actions that a rule of this kind may have, each with its options.
pub fn actions(kind: Kind) -> Vec<Field> {
    let allowed =
        |action: &ActionKind| kind != Kind::Firewall || matches!(action, ActionKind::Allow | ActionKind::Block);
    ActionKind::all().filter(allowed).map(|action| optional(action.name(), Schema::Object(options(action).0))).collect()
}

/// An action's options, and an example of them for the console's editor. The example is null if there are no options,
/// or if the editor has controls of its own for them.
pub fn options(action: ActionKind) -> (Vec<Field>, Value) {
    let duration = || matching(1, 10, "^(0|[1-9][0-9]*)[smhd]?$");
    match action {
        ActionKind::Allow | ActionKind::Captcha | ActionKind::Handshake | ActionKind::Monitor => {
            (Vec::new(), Value::Null)
        }
        ActionKind::Block => {
            let status = defaulted("status_code", or_zero(choice(BLOCK_STATUSES)), 403);
            (vec![status, optional("action_duration", or_zero(duration()))], Value::Null)
        }
        ActionKind::Tag => {
            let scope = optional("scope", choice(TagScope::NAMED.map(|(name, _)| name)));
            (vec![required("tags", list(text(1, 100), 1, 5)), optional("duration", duration()), scope], Value::Null)
        }
        ActionKind::Headers => (
            vec![optional("set", Schema::Map(any_text().into())), optional("remove", list(any_text(), 0, 100))],
            json!({"set": {"Name": "value"}}),
        ),
        ActionKind::Redact => (
            vec![required("pattern", text(1, 16 << 10)), optional("with", text(0, 256))],
            json!({"pattern": r"secret-\w+", "with": "***"}),
        ),
    }
}

fn conditions(kind: Kind) -> Vec<Field> {
    let negatable = |name, fields: &[Field]| {
        optional(name, Schema::Object([fields, &[defaulted("negation", Schema::Boolean, false)]].concat()))
    };
    let mut conditions = vec![
        negatable("ip", &[required("ip_address", Schema::Address)]),
        negatable("ip_range", &[required("lower_bound", Schema::Address), required("upper_bound", Schema::Address)]),
    ];
    if kind == Kind::Firewall {
        return conditions;
    }
    let match_type = |choices: &[&str]| defaulted("match_type", choice(choices.iter().copied()), "Contains");
    let header = [
        required("header", matching(1, 50, "^[a-zA-Z0-9-]+$")),
        // Printable ASCII, but for the comma and the backslash.
        required("value", matching(1, 100, r"^[ -+\--\[\]-~]+$")),
        match_type(&["Exact", "Contains"]),
    ];
    let own_tag = matching(1, 50, "^[a-zA-Z][ a-zA-Z0-9]*$");
    let ja4 = matching(36, 36, "^[tqTQ][0-9]{2}[diDI][0-9]{4}[a-zA-Z0-9_]{2}_[a-fA-F0-9]{12}_[a-fA-F0-9]{12}$");
    let rate = [
        required("path_pattern", text(1, 500)),
        required("requests", integer(20, u32::MAX.into())),
        required("time", integer(1, 3600)),
        optional("ips", list(Schema::Address, 0, 10)),
        optional("http_methods", list(choice(METHODS), 0, 100)),
        optional("user_defined_tag", own_tag.clone()),
    ];
    conditions.extend([
        negatable("url", &[required("url", text(1, 500)), match_type(&["Exact", "Contains", "Regex"])]),
        negatable("user_agent", &[required("user_agent", text(0, 300)), match_type(&["Exact", "Contains"])]),
        negatable("header", &header),
        negatable("header_exists", &header[..1]),
        negatable("response_header", &header),
        negatable("response_header_exists", &header[..1]),
        negatable("http_method", &[required("http_method", choice(METHODS))]),
        negatable("file_extension", &[required("file_extension", list(matching(1, 10, "[a-z0-9]+$"), 1, 20))]),
        negatable("content_type", &[required("content_type", list(text(1, 50), 1, 10))]),
        negatable("country", &[required("country_code", list(matching(2, 2, "^[a-zA-Z0-9_]{2}$"), 1, 100))]),
        negatable("organization", &[required("organization", text(0, 100))]),
        negatable("asn", &[required("asns", list(integer(1, u32::MAX.into()), 1, 100))]),
        optional("request_rate", Schema::Object(rate.into())),
        negatable("owner_types", &[defaulted("owner_types", list(choice(OWNER_TYPES), 1, 100), json!(["COMMERCIAL"]))]),
        negatable("tags", &[required("tags", list(text(1, 100), 1, 5))]),
        negatable("session_request_count", &[required("request_count", integer(1, u32::MAX.into()))]),
        negatable("user_defined_tags", &[required("tags", list(own_tag, 1, 10))]),
        negatable("ja3", &[required("ja3_fingerprints", list(matching(32, 32, "^[a-fA-F0-9]+$"), 1, 10))]),
        negatable("ja4", &[required("ja4_fingerprints", list(ja4, 1, 10))]),
    ]);
    conditions
}

/// The fields of a new rule.
pub fn rule(kind: Kind) -> Vec<Field> {
    let enabled = match kind {
        // The vendor's examples of advanced rules leave it out.
        Kind::Advanced => defaulted("enabled", Schema::Boolean, false),
        Kind::Custom | Kind::Firewall => required("enabled", Schema::Boolean),
    };
    let mut fields = vec![
        required("name", matching(1, 100, r#"^[A-Za-z0-9\s.:'";<>?&|\\]+$"#)),
        optional("description", text(0, 100)),
        enabled,
        required("action", Schema::OneOf(actions(kind))),
    ];
    fields.extend(match kind {
        Kind::Advanced => vec![required("source", text(1, usize::MAX)), optional("phase", phase())],
        Kind::Custom => vec![required("conditions", list(Schema::ClosedObject(conditions(kind)), 1, 5))],
        Kind::Firewall => vec![required("conditions", list(Schema::OneOf(conditions(kind)), 1, 1))],
    });
    fields
}
