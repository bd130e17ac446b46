//! The `ip-reputation` endpoints, which list and lift a client's penalties.

use std::net::IpAddr;

use axum::http::Method;
use serde_json::{Value, json};

use super::error::ApiError;
use super::operation::{ApiRequest, Operation};
use super::schema::{Schema, any_text, integer, list, required};
use super::{domains, listing};
use crate::address;
use crate::control::LiveConfig;
use crate::rule::tags::PENALTY;

pub fn operations() -> Vec<Operation> {
    let number = |name| required(name, integer(1, i64::MAX));
    let tags = |name| required(name, list(any_text(), 0, usize::MAX));
    let domain = Schema::Object(vec![number("id"), required("name", any_text())]);
    let record = vec![
        number("date"),
        required("domain", domain),
        required("ip", any_text()),
        tags("local_tags"),
        tags("global_tags"),
        number("until"),
        number("rule_id"),
    ];
    vec![
        Operation::new(Method::GET, "/ip-reputation", "List an address's penalties", |live_config, request| {
            Ok(penalties(live_config, request))
        })
        .query(listing::query(vec![required("ip", Schema::Address)], &["date", "domain_name"]))
        .returns(listing::page_of(Schema::Object(record))),
        Operation::new(Method::POST, "/ip-reputation/clear-local-tags", "Lift penalties and clear counters", clear)
            .request_body(list(
                Schema::ClosedObject(vec![required("ip", Schema::Address), number("domain_id")]),
                1,
                100,
            ))
            .returns(Schema::Object(vec![required("num_cleared", integer(0, 100))])),
    ]
}

fn ip_of(checked: &Value) -> IpAddr {
    checked.as_str().and_then(address::parse).unwrap_or(IpAddr::from([0; 4]))
}

fn penalties(live_config: &LiveConfig, request: &ApiRequest) -> Value {
    let ip = ip_of(request.get("ip"));
    let mut found: Vec<_> = live_config
        .config
        .domains
        .iter()
        .filter_map(|domain| Some((domain, live_config.penalty(domain, ip)?)))
        .collect();
    found.sort_by_key(|(_, penalty)| std::cmp::Reverse(penalty.last_seen));
    let records = found.into_iter().map(|(domain, penalty)| {
        json!({
            "date": penalty.last_seen.seconds(),
            "domain": {"id": domain.id, "name": domain.names[0]},
            "ip": ip,
            "local_tags": [PENALTY],
            "global_tags": [],
            "until": penalty.until.seconds(),
            "rule_id": penalty.rule_id,
        })
    });
    let key = |record: &Value, name: &str| match name {
        "date" => Some(record["date"].clone()),
        "domain_name" => Some(record["domain"]["name"].clone()),
        _ => None,
    };
    listing::page(request, records.collect(), key, Value::clone)
}

fn clear(live_config: &mut LiveConfig, request: &ApiRequest) -> Result<Value, ApiError> {
    let (config, items) = (live_config.config.clone(), request.body.as_array().into_iter().flatten());
    let clients =
        items.map(|item| Ok((domains::with_id(&config, item["domain_id"].as_u64().unwrap_or(0))?, ip_of(&item["ip"]))));
    Ok(json!({"num_cleared": live_config.lift_penalties(&clients.collect::<Result<Vec<_>, ApiError>>()?)?}))
}
