//! The endpoints that list, add and remove a domain's exemptions.

use axum::http::Method;
use serde_json::{Value, json};

use crate::admin::domains;
use crate::admin::error::ApiError;
use crate::admin::operation::{ApiRequest, Operation};
use crate::control::LiveConfig;
use crate::schema::Schema;

pub fn operations() -> [Operation; 3] {
    let path = "/domains/{domain_id}/exemptions";
    [
        Operation::new(Method::GET, path, "", list).returns(Schema::Null),
        Operation::new(Method::POST, path, "", add).request_body(Schema::Any).creates(Schema::Null),
        Operation::new(Method::DELETE, format!("{path}/{{exemption_id}}"), "", remove),
    ]
}

/// Those from the file have no id.
fn list(live_config: &mut LiveConfig, request: &ApiRequest) -> Result<Value, ApiError> {
    let domain = domains::from_request(live_config, request)?;
    let in_file = domain.exemptions.iter().map(|exemption| (None, exemption));
    let stored = live_config.stored_exemptions(domain).iter().map(|(id, exemption)| (Some(id), exemption));
    Ok(stored.chain(in_file).map(|(id, exemption)| json!({"id": id, "exemption": exemption.written})).collect())
}

fn add(live_config: &mut LiveConfig, request: &ApiRequest) -> Result<Value, ApiError> {
    let config = live_config.config.clone();
    let id = live_config.add_exemption(domains::in_config(&config, request)?, &request.body)?;
    Ok(json!({"id": id, "exemption": request.body}))
}

fn remove(live_config: &mut LiveConfig, request: &ApiRequest) -> Result<Value, ApiError> {
    let (domain, id) = (domains::from_request(live_config, request)?, request.number("exemption_id"));
    if !live_config.stored_exemptions(domain).contains_key(&id) {
        return Err(ApiError::not_found(format_args!("exemption {id}")));
    }
    live_config.delete_exemption(domain.id, id)?;
    Ok(Value::Null)
}
