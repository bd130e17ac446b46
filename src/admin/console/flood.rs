//! The endpoints of the console's card for flood mode.

use axum::http::Method;
use serde_json::{Value, json};

use super::views::in_domain;
use crate::admin::domains;
use crate::admin::error::ApiError;
use crate::admin::operation::{ApiRequest, Operation};
use crate::control::ControlPlane;
use crate::schema::{Schema, required};
use crate::storage::record::SettingChange;

const PATH: &str = "/domains/{domain_id}/flood";
const MAX_SHOWN: usize = 5;

pub fn operations() -> [Operation; 3] {
    [
        Operation::unlocked(Method::GET, PATH, "", describe).returns(Schema::Null),
        Operation::new(Method::PUT, PATH, "", |live_config, request| {
            let config = live_config.config.clone();
            live_config.switch_flood_mode(domains::in_config(&config, request)?, request.body["is_on"] == true)?;
            Ok(Value::Null)
        })
        .request_body(Schema::Object(vec![required("is_on", Schema::Boolean)])),
        // The vendor's API has no way to take its thresholds back.
        Operation::new(Method::DELETE, format!("{PATH}/settings"), "", |live_config, request| {
            let config = live_config.config.clone();
            let domain = domains::in_config(&config, request)?;
            live_config.change_settings(domain, &[SettingChange::ddos(domain, domain.flood)])?;
            Ok(Value::Null)
        }),
    ]
}

fn describe(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let mut floods = control.floods(&in_domain(request.get("domain_id"))).map_err(ApiError::unreadable)?;
    floods.truncate(MAX_SHOWN);
    let live_config = control.lock();
    let plan = live_config.plan(domains::from_request(&live_config, request)?);
    let is_detected = control.gateway.current_floods().iter().any(|flood| flood.domain_id == plan.domain.id);
    Ok(json!({
        "is_on": plan.is_flood_forced || is_detected,
        "is_forced": plan.is_flood_forced,
        "settings": plan.flood,
        "has_api_settings": plan.flood != plan.domain.flood,
        "floods": floods,
    }))
}
