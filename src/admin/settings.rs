//! The endpoints for a domain's `api` and `ddos` settings.

use axum::http::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::domains;
use super::error::ApiError;
use super::operation::{ApiRequest, Operation};
use crate::config::{ApiKeys, DomainPlan, api_url};
use crate::control::LiveConfig;
use crate::schema::{Field, Schema, Section, count, integer, optional, required};
use crate::state::FloodSettings;
use crate::storage::record::{ApiSettings, SettingChange};

const PATH: &str = "/domains/{domain_id}/settings";

/// The keys of `ddos` that the API has, which are those with a range of the vendor's, and that range.
fn thresholds() -> impl Iterator<Item = (&'static Field, i64, i64)> {
    FloodSettings::keys().iter().filter_map(|key| match *key.schema.of_api() {
        Schema::Integer { min, max } => Some((key, min, max)),
        _ => None,
    })
}

pub fn operations() -> Vec<Operation> {
    let api = || ApiKeys::keys().iter().cloned().map(Field::in_update);
    let ddos = |schema: Schema| {
        thresholds().map(|(key, ..)| optional(key.name, schema.clone()).about(key.description)).collect()
    };
    let settings = Schema::Object(vec![
        required("api", Schema::Object(api().map(|key| Field { required: true, ..key }).collect())),
        required("ddos", Schema::Object(ddos(count()))),
    ]);
    let changes = Schema::ClosedObject(vec![
        optional("api", Schema::ClosedObject(api().collect())),
        optional("ddos", Schema::ClosedObject(ddos(integer(0, u32::MAX.into())))),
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
    let thresholds = thresholds().filter_map(|(key, ..)| Some((key.name, flood.get(key.name)?.clone())));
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
    for (&Field { name, .. }, min, max) in thresholds() {
        let Some(value) = given[name].as_i64().filter(|value| *value != 0) else { continue };
        // Terraform sends back what it has read, and the file is not held to the vendor's range.
        if !(min..=max).contains(&value) && settings[name] != value {
            let detail = format!("must be a whole number from {min} to {max}");
            return Err(ApiError::in_body(["ddos".into(), name.into()], detail));
        }
        (settings[name], is_on) = (value.into(), true);
    }
    Ok(FloodSettings::deserialize(settings).ok().filter(|_| is_on))
}
