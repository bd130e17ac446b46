//! The `clients/me` and `organizations` endpoints.

use axum::http::Method;
use serde_json::{Value, json};

use super::error::ApiError;
use super::listing;
use super::operation::{ApiRequest, Operation};
use crate::control::{LiveConfig, MAX_PAGE_SETS};
use crate::facts::geo::Geo;
use crate::schema::{Schema, any_text, list_of, optional, record, required, text};

/// Terraform calls the API discovery routes if this names `api-discovery`.
const FEATURES: [&str; 6] =
    ["advanced-rules", "custom-rules", "firewall-rules", "custom-page-sets", "ddos", "ip-reputation"];

pub fn operations() -> Vec<Operation> {
    let account = [
        ("id", Schema::Null),
        ("service", Schema::Object(vec![required("enabled", Schema::Boolean)])),
        ("features", list_of(any_text())),
        ("quotas", Schema::Map(record("", "current allowed", []).into())),
    ];
    vec![
        Operation::new(Method::GET, "/clients/me", "Get the features and the quotas", |live_config, _| {
            overview(live_config)
        })
        .returns(record("", "", account)),
        Operation::unlocked(Method::GET, "/organizations", "List the built-in organisations", |_, request| {
            Ok(organizations(request))
        })
        .query(listing::query(vec![optional("name", text(0, 200))], &["name", "id"]))
        .returns(listing::page_of(record("name", "id", []))),
    ]
}

/// There are no accounts, so there is no id.
fn overview(live_config: &LiveConfig) -> Result<Value, ApiError> {
    let quotas = json!({"custom_page_sets": {"current": live_config.page_sets()?.len(), "allowed": MAX_PAGE_SETS}});
    Ok(json!({"id": null, "service": {"enabled": true}, "features": FEATURES, "quotas": quotas}))
}

/// An organisation's id is the number of its autonomous system.
fn organizations(request: &ApiRequest) -> Value {
    let key = |(id, name): &(u32, &str), key: &str| match key {
        "id" => Some(json!(id)),
        "name" => Some(json!(name)),
        _ => None,
    };
    listing::page(request, Geo::built_in_organisations().collect(), key, |(id, name)| json!({"id": id, "name": name}))
}
