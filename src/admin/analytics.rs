//! The `analytics/requests` endpoint, which lists this node's events in the vendor's format.

use axum::http::Method;
use serde_json::{Value, json};

use super::error::ApiError;
use super::listing;
use super::operation::{ApiRequest, Operation};
use super::schema::{Schema, any_text, choice, integer, list, optional, required, text};
use crate::address;
use crate::control::ControlPlane;
use crate::event_store::{Filter, Predicate};
use crate::facts::user_agent::UserAgent;
use crate::time::Timestamp;

const DECISION: &str =
    "CASE WHEN NOT enforced THEN 'monitored' WHEN action = 'allow' THEN 'allowed' ELSE 'blocked' END";
const OPTIONAL_ACTION: &str = "CASE action WHEN 'captcha' THEN 'captcha' WHEN 'handshake' THEN 'challenge' ELSE '' END";
const ORDERINGS: [(&str, &str); 7] = [
    ("request_time", "time"),
    ("client_ip", "client_ip"),
    ("country", "country"),
    ("method", "method"),
    ("path", "path"),
    ("rule_name", "rule_name"),
    ("status_code", "status"),
];

/// Each filter's two parameter names (to include and to exclude), its predicate, and the schema of one value.
fn filters() -> [([&'static str; 2], Predicate, Schema); 13] {
    let (word, decisions) = (|| text(1, 1024), ["blocked", "monitored", "allowed", "passed"]);
    [
        (["domains", "exclude_domains"], Predicate::Is("domain_id"), integer(1, i64::MAX)),
        (["ips", "exclude_ips"], Predicate::Is("client_ip"), Schema::Address),
        (["path", "exclude_path"], Predicate::Matches("path"), word()),
        (["countries", "exclude_countries"], Predicate::Is("country COLLATE NOCASE"), text(2, 2)),
        (["status_codes", "exclude_status_codes"], Predicate::Is("status"), integer(100, 999)),
        (["http_methods", "exclude_http_methods"], Predicate::Is("method COLLATE NOCASE"), word()),
        (["reference_ids", "exclude_reference_ids"], Predicate::Is("reference_id"), word()),
        (["request_ids", "exclude_request_ids"], Predicate::Is("reference_id"), word()),
        (["security_rule_names", "exclude_security_rule_names"], Predicate::Is("rule_name"), word()),
        (["decision", "exclude_decision"], Predicate::Is(DECISION), choice(decisions)),
        (
            ["optional_action", "exclude_optional_action"],
            Predicate::Is(OPTIONAL_ACTION),
            choice(["captcha", "challenge"]),
        ),
        (["tags", "exclude_tags"], Predicate::HasTag, word()),
        (["user_agent", "exclude_user_agent"], Predicate::Contains("user_agent"), word()),
    ]
}

pub fn operations() -> Vec<Operation> {
    let lists =
        filters().into_iter().flat_map(|(names, _, item)| names.map(|name| optional(name, list(item.clone(), 0, 100))));
    let query = [required("start", any_text()), optional("end", any_text())].into_iter().chain(lists).collect();
    let texts = "id action client_ip country decision domain method optional_action organization path reference_id result \
        rule_id rule_name traffic_types user_agent user_agent_client";
    let numbers = ["domain_id", "request_time", "status_code"].map(|name| required(name, integer(0, i64::MAX)));
    let summary = texts.split(' ').map(|name| required(name, any_text())).chain(numbers).collect();
    vec![
        Operation::unlocked(Method::GET, "/analytics/requests", "List this node's events", requests)
            .closed_query(listing::query(query, &ORDERINGS.map(|(name, _)| name)))
            .returns(listing::page_of(Schema::Object(summary))),
    ]
}

/// Reads an ISO 8601 time from the query. A time without a zone is in UTC.
fn time_parameter(request: &ApiRequest, name: &str) -> Result<Option<Timestamp>, ApiError> {
    let read = |text: &str| {
        // An unescaped `+` arrives as a space, and years before the epoch hold no events.
        let zoned = text.rsplit_once(' ').map(|(time, zone)| format!("{time}+{zone}")).unwrap_or_default();
        let forms = [text.to_owned(), zoned, format!("{text}Z"), format!("{text}:00Z"), format!("{text}T00:00:00Z")];
        let time = forms.iter().find_map(|form| chrono::DateTime::parse_from_rfc3339(form).ok());
        time.map(|time| Timestamp::of(time).unwrap_or_default())
            .ok_or_else(|| ApiError::in_query(name, "must be a time such as 2026-12-20T09:30:00Z"))
    };
    request.get(name).as_str().map(read).transpose()
}

fn requests(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    if request.get("decision").as_array().is_some_and(|wanted| wanted.contains(&"passed".into())) {
        return Err(ApiError::in_query(
            "decision",
            "cannot be `passed`, because a request that no rule acts on is counted and not kept",
        ));
    }
    let mut filter =
        Filter::default().with(Predicate::AtLeast("time"), time_parameter(request, "start")?.unwrap_or_default().0);
    filter.require(
        true,
        &[Predicate::Below("time")],
        time_parameter(request, "end")?.map(|end| json!(end.0 + 1)).as_slice(),
    );
    for (names, predicate, item) in filters() {
        for (name, wanted) in names.into_iter().zip([true, false]) {
            let canonical = |value: &Value| {
                value
                    .as_str()
                    .and_then(address::parse)
                    .filter(|_| matches!(item, Schema::Address))
                    .map_or(value.clone(), |ip| json!(ip))
            };
            filter.require(
                wanted,
                &[predicate],
                &request.get(name).as_array().into_iter().flatten().map(canonical).collect::<Vec<_>>(),
            );
        }
    }
    let ordering = request.get("ordering").as_str().unwrap_or("-request_time");
    let column = ORDERINGS
        .iter()
        .find(|(name, _)| *name == ordering.trim_start_matches('-'))
        .map_or("time", |(_, column)| column);
    let order = format!("{column} {}", if ordering.starts_with('-') { "DESC" } else { "ASC" });
    let (limit, offset, extra_columns) = (
        request.number("limit"),
        request.number("offset"),
        format!(", {DECISION} AS decision, {OPTIONAL_ACTION} AS optional_action"),
    );
    let events =
        control.event_store.events(&extra_columns, &filter, &order, limit, offset).map_err(ApiError::unreadable)?;
    let config = control.gateway.config();
    let results = events.iter().map(|event| {
        let text = |key: &str| event[key].as_str().unwrap_or_default();
        let result = match (text("decision"), text("action")) {
            ("blocked", _) => "blocked",
            (_, "allow" | "monitor") => "passed",
            _ => "suppressed",
        };
        let mut summary = json!({
            "id": event["reference_id"], "request_time": event["time"], "rule_id": event["rule_id"].to_string(), "result": result,
            "status_code": event["status"].as_u64().unwrap_or(0), "traffic_types": "",
            "organization": address::parse(text("client_ip")).map(|ip| config.geo.org_if_loaded(ip)).unwrap_or_default(),
            "user_agent_client": UserAgent::parse(text("user_agent")).client,
        });
        let same = "action client_ip country decision domain domain_id method optional_action path reference_id rule_name user_agent";
        same.split(' ').for_each(|key| summary[key] = event[key].clone());
        summary
    });
    let count = control.event_store.count(&filter).map_err(ApiError::unreadable)?;
    Ok(json!({"limit": limit, "offset": offset, "count": count, "results": results.collect::<Value>()}))
}
