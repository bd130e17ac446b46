//! The kinds of condition and their keys, with the vendor's limits.

use std::sync::LazyLock;

use serde_json::json;

use super::{MATCH_TYPES, MatchType};
use crate::schema::{Field, Schema, any_text, choice, defaulted, integer, list, matching, optional, required, text};

const METHODS: [&str; 9] = ["CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT", "TRACE"];
const OWNER_TYPES: [&str; 8] =
    ["COMMERCIAL", "EDUCATIONAL", "GOVERNMENT", "HOSTING_SERVICES", "ISP", "MOBILE_NETWORK", "NETWORK", "RESERVED"];

/// Each kind of condition, as a key whose value is an object. That object's first key is the main one.
pub static KEYS: LazyLock<Vec<Field>> = LazyLock::new(|| {
    let header = [
        required("header", matching(1, 50, "^[a-zA-Z0-9-]+$")),
        // Printable ASCII, but for the comma and the backslash.
        required("value", matching(1, 100, r"^[ -+\--\[\]-~]+$")),
        match_type(&MATCH_TYPES[..2]),
    ];
    let own_tag = matching(1, 50, "^[a-zA-Z][ a-zA-Z0-9]*$");
    let ja4 = matching(36, 36, "^[tqTQ][0-9]{2}[diDI][0-9]{4}[a-zA-Z0-9_]{2}_[a-fA-F0-9]{12}_[a-fA-F0-9]{12}$");
    let count = || integer(1, u32::MAX.into());
    let method = || any_text().in_api(choice(METHODS));
    let owner_types = list(any_text().in_api(choice(OWNER_TYPES)), 1, 100);
    let rate = [
        required("path_pattern", text(1, 500)),
        required("requests", count().in_api(integer(20, u32::MAX.into()))),
        required("time", Schema::Reference("duration").in_api(integer(1, 3600))),
        optional("ips", list(Schema::Address, 0, 10)),
        optional("http_methods", list(method(), 0, 100)),
        optional("user_defined_tag", own_tag.clone()),
    ];
    vec![
        negatable("ip", &[required("ip_address", Schema::Address)]),
        negatable("ip_range", &[required("lower_bound", Schema::Address), required("upper_bound", Schema::Address)]),
        negatable("url", &[required("url", text(1, 500)), match_type(&MATCH_TYPES)]),
        negatable("user_agent", &[required("user_agent", text(0, 300)), match_type(&MATCH_TYPES[..2])]),
        negatable("header", &header),
        negatable("header_exists", &header[..1]),
        negatable("response_header", &header),
        negatable("response_header_exists", &header[..1]),
        negatable("http_method", &[required("http_method", method())]),
        negatable("file_extension", &[required("file_extension", list(matching(1, 10, "[a-z0-9]+$"), 1, 20))]),
        negatable("content_type", &[required("content_type", list(text(1, 50), 1, 10))]),
        negatable("country", &[required("country_code", list(matching(2, 2, "^[a-zA-Z0-9_]{2}$"), 1, 100))]),
        negatable("organization", &[required("organization", text(0, 100))]),
        negatable("asn", &[required("asns", list(count(), 1, 100))]),
        optional("request_rate", Schema::Object(rate.into())),
        negatable("owner_types", &[defaulted("owner_types", owner_types, json!(["COMMERCIAL"]))]),
        negatable("tags", &[required("tags", list(text(1, 100), 1, 5))]),
        negatable("session_request_count", &[required("request_count", count())]),
        negatable("user_defined_tags", &[required("tags", list(own_tag, 1, 10))]),
        negatable("ja3", &[required("ja3_fingerprints", list(matching(32, 32, "^[a-fA-F0-9]+$"), 1, 10))]),
        negatable("ja4", &[required("ja4_fingerprints", list(ja4, 1, 10))]),
    ]
});

fn negatable(name: &'static str, keys: &[Field]) -> Field {
    let negation = defaulted("negation", Schema::Boolean, false).about("Inverts the condition.");
    optional(name, Schema::Object([keys, &[negation]].concat()))
}

fn match_type(types: &[(&str, MatchType)]) -> Field {
    defaulted("match_type", choice(types.iter().map(|(name, _)| *name)), "Contains")
}
