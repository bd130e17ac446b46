//! Domains. They come from the file; the API can change only their status.

use axum::http::Method;
use serde_json::{Value, json};

use super::listing;
use super::operation::{Call, Operation};
use super::problem::ApiError;
use super::shape::{Shape, any_text, choice, integer, list, optional, required};
use crate::config::{Config, Domain};
use crate::control::Catalogue;
use crate::engine::Status;

const ORDERINGS: [&str; 6] = ["id", "name", "status", "created_at", "total_requests", "attacks_detected"];

pub fn operations() -> Vec<Operation> {
    let count = |name| required(name, integer(0, i64::MAX));
    let status = choice(["active", "bypass", "monitor", "locked"]);
    let domain = Shape::Object(vec![
        count("id"),
        required("name", any_text()),
        required("aliases", list(any_text(), 0, usize::MAX)),
        required("status", status.clone()),
        required("created_at", any_text()),
        required("custom_page_set", Shape::Null),
        required(
            "stats",
            Shape::Object(vec![count("total_requests"), count("attacks_detected"), count("attacks_blocked")]),
        ),
    ]);
    let filters = vec![
        optional("name", any_text()),
        optional("status", status),
        optional("ids", list(integer(1, i64::MAX), 0, usize::MAX)),
    ];
    vec![
        Operation::new(Method::GET, "/domains", "List domains", |catalogue, call| {
            let key = |shown: &Value, name: &str| match name {
                "ids" => Some(shown["id"].clone()),
                _ => shown.get(name).or(shown["stats"].get(name)).cloned(),
            };
            Ok(listing::page(
                call,
                catalogue.config.domains.iter().map(|domain| show(catalogue, domain)).collect(),
                key,
                Value::clone,
            ))
        })
        .query(listing::query(filters, &ORDERINGS))
        .gives(listing::page_of(domain.clone())),
        Operation::new(Method::GET, "/domains/{domain_id}", "Get a domain", |catalogue, call| {
            Ok(show(catalogue, of(catalogue, call)?))
        })
        .gives(domain.clone()),
        Operation::new(Method::PATCH, "/domains/{domain_id}", "Change a domain's status", |catalogue, call| {
            let config = catalogue.config.clone();
            let domain = in_config(&config, call)?;
            catalogue
                .set_status(domain, if call.body["status"] == "active" { Status::Active } else { Status::Monitor })?;
            Ok(show(catalogue, domain))
        })
        .takes(Shape::AnyOf(vec![required("status", choice(["active", "monitor"]))]))
        .gives(domain),
    ]
}

pub fn with_id(config: &Config, id: u64) -> Result<&Domain, ApiError> {
    config
        .domains
        .iter()
        .find(|domain| u64::from(domain.id) == id)
        .ok_or_else(|| ApiError::not_found(format_args!("domain {id}")))
}

pub fn in_config<'a>(config: &'a Config, call: &Call) -> Result<&'a Domain, ApiError> {
    with_id(config, call.number("domain_id"))
}

pub fn of<'a>(catalogue: &'a Catalogue, call: &Call) -> Result<&'a Domain, ApiError> {
    in_config(&catalogue.config, call)
}

fn show(catalogue: &Catalogue, domain: &Domain) -> Value {
    let requests = |actions: &[&str]| -> u64 {
        let metrics = &catalogue.gateway.telemetry.metrics;
        actions.iter().map(|action| metrics.requests.with_label_values(&[domain.names[0].as_str(), action]).get()).sum()
    };
    let stopped = requests(&["block", "captcha", "handshake"]);
    json!({
        "id": domain.id,
        "name": domain.names[0],
        "aliases": domain.names[1..],
        "status": catalogue.status(domain).name(),
        "created_at": catalogue.first_seen(domain).to_string(),
        "custom_page_set": null,
        "stats": {"total_requests": stopped + requests(&["pass", "allow"]), "attacks_detected": stopped, "attacks_blocked": requests(&["block"])},
    })
}
