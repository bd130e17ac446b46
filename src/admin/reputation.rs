//! `ip-reputation`: a client's penalties.

use std::net::IpAddr;

use axum::http::Method;
use serde_json::{Value, json};

use super::operation::{Call, Operation};
use super::problem::ApiError;
use super::shape::{Shape, any_text, integer, list, required};
use super::{domains, listing};
use crate::address;
use crate::control::Catalogue;
use crate::rule::tags::PENALTY;

pub fn operations() -> Vec<Operation> {
    let number = |name| required(name, integer(1, i64::MAX));
    let tags = |name| required(name, list(any_text(), 0, usize::MAX));
    let domain = Shape::Object(vec![number("id"), required("name", any_text())]);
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
        Operation::new(Method::GET, "/ip-reputation", "List an address's penalties", |catalogue, call| {
            Ok(penalties(catalogue, call))
        })
        .query(listing::query(vec![required("ip", Shape::Address)], &["date", "domain_name"]))
        .gives(listing::page_of(Shape::Object(record))),
        Operation::new(Method::POST, "/ip-reputation/clear-local-tags", "Lift penalties and clear counters", clear)
            .takes(list(Shape::AnyOf(vec![required("ip", Shape::Address), number("domain_id")]), 1, 100))
            .gives(Shape::Object(vec![required("num_cleared", integer(0, 100))])),
    ]
}

fn ip_of(checked: &Value) -> IpAddr {
    checked.as_str().and_then(address::parse).unwrap_or(IpAddr::from([0; 4]))
}

fn penalties(catalogue: &Catalogue, call: &Call) -> Value {
    let ip = ip_of(call.get("ip"));
    let mut found: Vec<_> =
        catalogue.config.domains.iter().filter_map(|domain| Some((domain, catalogue.penalty(domain, ip)?))).collect();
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
    listing::page(call, records.collect(), key, Value::clone)
}

fn clear(catalogue: &mut Catalogue, call: &Call) -> Result<Value, ApiError> {
    let (config, items) = (catalogue.config.clone(), call.body.as_array().into_iter().flatten());
    let clients =
        items.map(|item| Ok((domains::with_id(&config, item["domain_id"].as_u64().unwrap_or(0))?, ip_of(&item["ip"]))));
    Ok(json!({"num_cleared": catalogue.pardon(&clients.collect::<Result<Vec<_>, ApiError>>()?)?}))
}
