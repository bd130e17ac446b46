//! The endpoints for a domain's `api` and `ddos` settings.

use std::ops::RangeInclusive;

use axum::http::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::domains;
use super::error::ApiError;
use super::operation::{ApiRequest, Operation};
use super::schema::{Schema, count, integer, list, optional, required, text};
use crate::config::{DomainPlan, api_url};
use crate::control::LiveConfig;
use crate::state::FloodSettings;
use crate::storage::record::{ApiSettings, SettingChange};

const PATH: &str = "/domains/{domain_id}/settings";

/// Each threshold, and the vendor's range for it.
const THRESHOLDS: [(&str, RangeInclusive<u64>); 3] =
    [("global_threshold", 250..=50_000), ("burst_threshold", 30..=10_000), ("sub_second_threshold", 25..=1000)];

pub fn operations() -> Vec<Operation> {
    let urls = || list(text(1, 1024), 0, 100);
    let thresholds = |schema: Schema| THRESHOLDS.map(|(name, _)| optional(name, schema.clone())).into();
    let settings = Schema::Object(vec![
        required("api", Schema::Object(vec![required("is_api", Schema::Boolean), required("api_urls", urls())])),
        required("ddos", Schema::Object(thresholds(count()))),
    ]);
    let changes = Schema::ClosedObject(vec![
        optional("api", Schema::ClosedObject(vec![optional("is_api", Schema::Boolean), optional("api_urls", urls())])),
        optional("ddos", Schema::ClosedObject(thresholds(integer(0, u32::MAX.into())))),
    ]);
    vec![
        Operation::new(Method::GET, PATH, "Get a domain's settings", |live_config, request| {
            Ok(to_json(&live_config.plan(domains::from_request(live_config, request)?)))
        })
        .returns(settings.clone()),
        Operation::new(Method::PATCH, PATH, "Update a domain's settings", update)
            .request_body(changes)
            .returns(settings),
    ]
}

/// `ddos` is empty while flood mode cannot start by itself.
fn to_json(plan: &DomainPlan<'_>) -> Value {
    let flood = json!(plan.flood);
    let thresholds = THRESHOLDS.iter().filter_map(|(name, _)| Some((*name, flood.get(name)?.clone())));
    json!({"api": ApiSettings::from(&plan.paths), "ddos": thresholds.collect::<Value>()})
}

fn update(live_config: &mut LiveConfig, request: &ApiRequest) -> Result<Value, ApiError> {
    let config = live_config.config.clone();
    let domain = domains::in_config(&config, request)?;
    let (plan, mut changes) = (live_config.plan(domain), Vec::new());
    if let Some(given) = request.body.get("api") {
        changes.push(SettingChange::api(domain, changed_api((&plan.paths).into(), given)?));
    }
    if let Some(given) = request.body.get("ddos") {
        changes.push(SettingChange::ddos(domain, changed_ddos(plan.flood, given)?));
    }
    live_config.change_settings(domain, &changes)?;
    Ok(to_json(&live_config.plan(domain)))
}

fn changed_api(current: ApiSettings, given: &Value) -> Result<ApiSettings, ApiError> {
    let api_urls = Vec::<String>::deserialize(&given["api_urls"]).unwrap_or(current.api_urls);
    for (index, url) in api_urls.iter().enumerate() {
        api_url(url).map_err(|reason| ApiError::in_body(["api".into(), "api_urls".into(), index.into()], reason))?;
    }
    Ok(ApiSettings { is_api: given["is_api"].as_bool().unwrap_or(current.is_api), api_urls })
}

/// Giving any threshold turns detection on, with the defaults for the others. Terraform sends zero for one that is not set.
fn changed_ddos(current: Option<FloodSettings>, given: &Value) -> Result<Option<FloodSettings>, ApiError> {
    let (mut settings, mut is_on) = (json!(current.unwrap_or_default()), current.is_some());
    for (name, range) in THRESHOLDS {
        let Some(value) = given[name].as_u64().filter(|value| *value != 0) else { continue };
        // Terraform sends back what it has read, and the file is not held to the vendor's range.
        if !range.contains(&value) && settings[name] != value {
            let detail = format!("must be a whole number from {} to {}", range.start(), range.end());
            return Err(ApiError::in_body(["ddos".into(), name.into()], detail));
        }
        (settings[name], is_on) = (value.into(), true);
    }
    Ok(FloodSettings::deserialize(settings).ok().filter(|_| is_on))
}
