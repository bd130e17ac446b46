//! The `ip-reputation` endpoints, which list and clear a client's penalties and lasting tags.

use std::collections::BTreeSet;
use std::net::IpAddr;

use axum::http::Method;
use serde_json::{Value, json};

use super::error::ApiError;
use super::operation::{ApiRequest, Operation};
use super::{domains, listing};
use crate::control::LiveConfig;
use crate::rule::tags::PENALTY;
use crate::schema::{Schema, any_text, integer, list, required};
use crate::util::address;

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
        Operation::new(
            Method::GET,
            "/ip-reputation",
            "List an IP address's penalties and lasting tags",
            |live_config, request| Ok(records(live_config, request)),
        )
        .query(listing::query(vec![required("ip", Schema::Address)], &["date", "domain_name"]))
        .returns(listing::page_of(Schema::Object(record))),
        Operation::new(
            Method::POST,
            "/ip-reputation/clear-local-tags",
            "Lift penalties, and clear lasting tags and counters",
            clear,
        )
        .request_body(list(Schema::ClosedObject(vec![required("ip", Schema::Address), number("domain_id")]), 1, 100))
        .returns(Schema::Object(vec![required("num_cleared", integer(0, 100))])),
    ]
}

pub fn ip_of(checked: &Value) -> IpAddr {
    checked.as_str().and_then(address::parse).unwrap_or(IpAddr::from([0; 4]))
}

/// One record for each domain in which the address has a penalty or a tag. `until` and `rule_id` are the penalty's, or
/// else those of the tag that ends last.
fn records(live_config: &LiveConfig, request: &ApiRequest) -> Value {
    let ip = ip_of(request.get("ip"));
    let all_tags = live_config.lasting_tags(ip);
    let records = live_config.config.domains.iter().filter_map(|domain| {
        let (penalty, tags) = (live_config.penalty(domain, ip), all_tags.iter().filter(|tag| tag.domain == domain.id));
        let last_tag = tags.clone().map(|tag| (tag.until, tag.rule_id)).max();
        let (until, rule_id) = penalty.map(|penalty| (penalty.until, penalty.rule_id)).or(last_tag)?;
        let date = tags.clone().map(|tag| tag.since).chain(penalty.map(|penalty| penalty.last_seen)).max()?;
        let names: BTreeSet<&str> = tags.map(|tag| &*tag.name).chain(penalty.map(|_| PENALTY)).collect();
        let record = json!({
            "date": date.seconds(),
            "domain": {"id": domain.id, "name": domain.names[0]},
            "ip": ip,
            "local_tags": names,
            "global_tags": [],
            "until": until.seconds(),
            "rule_id": rule_id,
        });
        Some((date, record))
    });
    let mut records: Vec<_> = records.collect();
    records.sort_by_key(|(date, _)| std::cmp::Reverse(*date));
    let key = |record: &Value, name: &str| match name {
        "date" => Some(record["date"].clone()),
        "domain_name" => Some(record["domain"]["name"].clone()),
        _ => None,
    };
    listing::page(request, records.into_iter().map(|(_, record)| record).collect(), key, Value::clone)
}

fn clear(live_config: &mut LiveConfig, request: &ApiRequest) -> Result<Value, ApiError> {
    let (config, items) = (live_config.config.clone(), request.body.as_array().into_iter().flatten());
    let clients =
        items.map(|item| Ok((domains::with_id(&config, item["domain_id"].as_u64().unwrap_or(0))?, ip_of(&item["ip"]))));
    Ok(json!({"num_cleared": live_config.lift_penalties(&clients.collect::<Result<Vec<_>, ApiError>>()?)?}))
}
