//! The `domains` endpoints. Domains come from the configuration file, so the API cannot add or delete one.

use axum::http::Method;
use serde_json::{Value, json};

use super::error::ApiError;
use super::listing;
use super::operation::{ApiRequest, Operation};
use crate::config::{Config, DomainConfig};
use crate::control::LiveConfig;
use crate::engine::Status;
use crate::rule::{ActionKind, Effect};
use crate::schema::{Schema, any_text, choice, integer, list, nullable, optional, required};

const ORDERINGS: [&str; 6] = ["id", "name", "status", "created_at", "total_requests", "attacks_detected"];

pub fn operations() -> Vec<Operation> {
    let count = |name| required(name, integer(0, i64::MAX));
    let status = choice(["active", "bypass", "monitor", "locked"]);
    let domain = Schema::Object(vec![
        count("id"),
        required("name", any_text()),
        required("aliases", list(any_text(), 0, usize::MAX)),
        required("status", status.clone()),
        required("created_at", any_text()),
        required("custom_page_set", nullable(integer(1, i64::MAX))),
        required(
            "stats",
            Schema::Object(vec![count("total_requests"), count("attacks_detected"), count("attacks_blocked")]),
        ),
    ]);
    let filters = vec![
        optional("name", any_text()),
        optional("status", status),
        optional("ids", list(integer(1, i64::MAX), 0, usize::MAX)),
    ];
    vec![
        Operation::new(Method::GET, "/domains", "List domains", |live_config, request| {
            let key = |json: &Value, name: &str| match name {
                "ids" => Some(json["id"].clone()),
                _ => json.get(name).or(json["stats"].get(name)).cloned(),
            };
            Ok(listing::page(
                request,
                live_config.config.domains.iter().map(|domain| to_json(live_config, domain)).collect(),
                key,
                Value::clone,
            ))
        })
        .query(listing::query(filters, &ORDERINGS))
        .returns(listing::page_of(domain.clone())),
        Operation::new(Method::GET, "/domains/{domain_id}", "Get a domain", |live_config, request| {
            Ok(to_json(live_config, from_request(live_config, request)?))
        })
        .returns(domain.clone()),
        Operation::new(Method::PATCH, "/domains/{domain_id}", "Update a domain's status", |live_config, request| {
            let config = live_config.config.clone();
            let domain = in_config(&config, request)?;
            live_config.set_status(
                domain,
                if request.body["status"] == "active" { Status::Active } else { Status::Monitor },
            )?;
            Ok(to_json(live_config, domain))
        })
        .request_body(Schema::ClosedObject(vec![required("status", choice(["active", "monitor"]))]))
        .returns(domain),
    ]
}

pub fn with_id(config: &Config, id: u64) -> Result<&DomainConfig, ApiError> {
    config
        .domains
        .iter()
        .find(|domain| u64::from(domain.id) == id)
        .ok_or_else(|| ApiError::not_found(format_args!("domain {id}")))
}

pub fn in_config<'a>(config: &'a Config, request: &ApiRequest) -> Result<&'a DomainConfig, ApiError> {
    with_id(config, request.number("domain_id"))
}

/// The domain that the request's path names.
pub fn from_request<'a>(live_config: &'a LiveConfig, request: &ApiRequest) -> Result<&'a DomainConfig, ApiError> {
    in_config(&live_config.config, request)
}

fn to_json(live_config: &LiveConfig, domain: &DomainConfig) -> Value {
    let requests = live_config.gateway.request_counts(domain.id);
    let count = |action: ActionKind| requests.get(action.name()).copied().unwrap_or(0);
    let stats = json!({
        "total_requests": requests.values().sum::<u64>(),
        "attacks_detected": ActionKind::with_effect(Effect::Refuse).map(count).sum::<u64>(),
        "attacks_blocked": count(ActionKind::Block),
    });
    json!({
        "id": domain.id,
        "name": domain.names[0],
        "aliases": domain.names[1..],
        "status": live_config.status(domain).name(),
        "created_at": live_config.first_seen(domain).to_string(),
        "custom_page_set": live_config.page_set_id(domain),
        "stats": stats,
    })
}
