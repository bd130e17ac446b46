//! Lists events, and gives the details of one request.

use axum::http::Method;
use serde_json::{Value, json};

use super::filters::{self, AGENT_CLIENT, DECISION, OPTIONAL_ACTION, ORGANIZATION};
use crate::admin::error::ApiError;
use crate::admin::listing;
use crate::admin::operation::{ApiRequest, Operation};
use crate::control::ControlPlane;
use crate::facts::tag_catalogue::DocumentedTag;
use crate::facts::user_agent::UserAgent;
use crate::schema::{Schema, any_text, list_of, record};
use crate::storage::event_store::{Filter, Predicate};
use crate::util::time::Timestamp;

const ORDERINGS: [(&str, &str); 7] = [
    ("request_time", "time"),
    ("client_ip", "client_ip"),
    ("country", "country"),
    ("method", "method"),
    ("path", "path"),
    ("rule_name", "rule_name"),
    ("status_code", "status"),
];

/// The fields that a summary or the details have under the same name as the event.
const SUMMARY_COPIES: &str = "action client_ip country decision domain method optional_action organization path reference_id \
    rule_name user_agent user_agent_client";
const DETAILS_COPIES: &str = "action decision domain method optional_action path reference_id rule_name";
/// The vendor requires these in the details, and an event does not record them.
const UNRECORDED: &str = "content_type http_version incident_id query_string request_type response_time scheme session_id session_request_count";

pub fn operations() -> Vec<Operation> {
    let texts = |names: &'static str| names.split_whitespace().map(|name| (name, any_text()));
    let summary =
        record("id result rule_id traffic_types", "domain_id request_time status_code", texts(SUMMARY_COPIES));
    let objects = ["user_agent", "network", "request_headers"].map(|name| (name, Schema::Map(Schema::Any.into())));
    let lists =
        ["traffic_types", "common_tags", "pattern_matched_tags", "detector"].map(|name| (name, list_of(Schema::Any)));
    let others = texts(DETAILS_COPIES).chain(texts(UNRECORDED)).chain(objects).chain(lists);
    let orderings = ORDERINGS.map(|(name, _)| name);
    let domain_filters = ["ip", "reference_id", "status_code", "security_rule_name", "countries", "actions"];
    vec![
        Operation::unlocked(Method::GET, "/analytics/requests", "List this node's events", list)
            .closed_query(listing::query(filters::full_query(), &orderings))
            .returns(listing::page_of(summary.clone())),
        Operation::unlocked(Method::GET, "/domains/{domain_id}/requests", "List a domain's events", list)
            .closed_query(listing::query(filters::query(&domain_filters), &orderings))
            .returns(listing::page_of(summary)),
        Operation::unlocked(
            Method::GET,
            "/domains/{domain_id}/requests/{request_id}/details",
            "Get the details of a request",
            details,
        )
        .returns(record("id request_time requested_domain result rule_id", "http_status_code", others)),
    ]
}

fn read_events(
    control: &ControlPlane,
    filter: &Filter,
    order: &str,
    limit: u64,
    offset: u64,
) -> Result<Vec<Value>, ApiError> {
    let extra_columns = format!(
        ", {DECISION} AS decision, {OPTIONAL_ACTION} AS optional_action, {ORGANIZATION} AS organization, {AGENT_CLIENT} AS user_agent_client"
    );
    control.event_store.events(&extra_columns, filter, order, limit, offset).map_err(ApiError::unreadable)
}

/// What a summary and the details have in common, and the fields named in `copies`.
fn common_fields(event: &Value, copies: &str) -> Value {
    let result = match (event["decision"].as_str(), event["action"].as_str()) {
        (Some("blocked"), _) => "blocked",
        (_, Some("allow" | "monitor")) => "passed",
        _ => "suppressed",
    };
    let mut json = json!({"id": event["reference_id"], "rule_id": event["rule_id"].to_string(), "result": result});
    copies.split_whitespace().for_each(|key| json[key] = event[key].clone());
    json
}

fn extended(mut json: Value, more: Value) -> Value {
    if let (Some(fields), Value::Object(more)) = (json.as_object_mut(), more) {
        fields.extend(more);
    }
    json
}

fn list(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let (filter, ordering) =
        (filters::events(control, request)?, request.get("ordering").as_str().unwrap_or("-request_time"));
    let column = ORDERINGS
        .iter()
        .find(|(name, _)| *name == ordering.trim_start_matches('-'))
        .map_or("time", |(_, column)| column);
    let order = format!("{column} {}", if ordering.starts_with('-') { "DESC" } else { "ASC" });
    let (limit, offset) = (request.number("limit"), request.number("offset"));
    let results = read_events(control, &filter, &order, limit, offset)?.into_iter().map(|event| {
        let own = json!({
            "domain_id": event["domain_id"], "request_time": event["time"],
            "status_code": event["status"].as_u64().unwrap_or(0), "traffic_types": "",
        });
        extended(common_fields(&event, SUMMARY_COPIES), own)
    });
    let count = control.event_store.count(&filter).map_err(ApiError::unreadable)?;
    Ok(json!({"limit": limit, "offset": offset, "count": count, "results": results.collect::<Value>()}))
}

/// The request's last event says what became of it, and each of its events is listed under `detector`.
fn details(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let id = request.get("request_id").as_str().unwrap_or_default();
    let filter = filters::without_time_range(control, request)?.with(Predicate::Is("reference_id"), id);
    let events = read_events(control, &filter, "id DESC", 100, 0)?;
    let event =
        events.first().ok_or_else(|| ApiError::not_found(format_args!("event for the request {id} on this node")))?;
    let each = |key: &str| event[key].as_array().into_iter().flatten();
    let detectors = events.iter().map(|event| {
        json!({
            "rule_name": event["rule_name"], "rule_id": event["rule_id"].to_string(),
            "subject_field": event["detections"][0]["field"], "subject_type": "", "matched_content": "",
        })
    });
    let own = json!({
        "request_time": Timestamp(event["time"].as_u64().unwrap_or(0) * 1000),
        "requested_domain": event["host"],
        "http_status_code": event["status"].as_u64().unwrap_or(0),
        "user_agent": user_agent_json(event["user_agent"].as_str().unwrap_or_default()),
        "network": {"client_ip": event["client_ip"], "country": event["country"], "organization": {"name": event["organization"], "subnet": ""}},
        "request_headers": {"Host": event["host"], "User-Agent": event["user_agent"]},
        "traffic_types": [],
        "common_tags": each("tags").map(tag_json).collect::<Value>(),
        "pattern_matched_tags": each("detections").map(detection_json).collect::<Value>(),
        "detector": detectors.collect::<Value>(),
    });
    let unrecorded = UNRECORDED.split_whitespace().map(|key| (key, "")).collect();
    Ok(extended(extended(common_fields(event, DETAILS_COPIES), own), unrecorded))
}

fn user_agent_json(header: &str) -> Value {
    let agent = UserAgent::parse(header);
    json!({
        "full_string": header, "client": agent.client, "client_version": agent.version, "client_type": agent.client_type,
        "base_browser": agent.client, "base_browser_version": agent.version, "rendering_engine": agent.engine,
        "os": agent.os, "cpu": agent.cpu, "device": agent.device, "device_type": agent.device_type,
    })
}

fn tag_json(tag: &Value) -> Value {
    let slug = tag.as_str().unwrap_or_default();
    let (name, description) =
        DocumentedTag::named(slug).map_or((slug, ""), |known| (known.readable_name, known.description));
    json!({"tag": slug, "display_name": name, "description": description})
}

/// An event never holds the value that matched.
fn detection_json(detection: &Value) -> Value {
    let path = detection["field"].as_str().unwrap_or_default();
    let (place, name) = path.split_once('.').unwrap_or((path, ""));
    let own = json!({
        "field": place, "field_name": name, "execution_phase": "access",
        "pattern_name": detection["reason"].as_str().unwrap_or_default(), "pattern_value": "",
    });
    extended(tag_json(&detection["tag"]), own)
}
