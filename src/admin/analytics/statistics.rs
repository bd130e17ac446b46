//! Counts events by rule, address, country and so on.

use axum::http::Method;
use serde_json::{Value, json};

use super::filters::{self, AGENT_CLIENT, AGENT_DEVICE, ORGANIZATION, sum_of};
use crate::address;
use crate::admin::error::ApiError;
use crate::admin::listing;
use crate::admin::operation::{ApiRequest, Operation};
use crate::admin::schema::{Schema, choice, defaulted, list_of, nullable, optional, record, required, text};
use crate::control::ControlPlane;
use crate::event_store::{Filter, Predicate};

const TOP_ROWS: usize = 10;
/// The most values of each kind that a domain's statistics list.
const MAX_VALUES: usize = 250;

/// Each table holds the vendor's name for something, and the SQL for it.
const DIMENSIONS: [(&str, &str); 6] = [
    ("country", "country"),
    ("rule", "rule_name"),
    ("org", ORGANIZATION),
    ("ip", "client_ip"),
    ("useragent", "user_agent"),
    ("target", "domain"),
];
const DOMAIN_DIMENSIONS: [(&str, &str); 4] =
    [("action", "action"), ("country", "country"), ("org", ORGANIZATION), ("rule_name", "rule_name")];
const SUGGESTIONS: [(&str, &str); 3] =
    [("user-agent-clients", AGENT_CLIENT), ("user-agent-devices", AGENT_DEVICE), ("organizations", ORGANIZATION)];

pub fn operations() -> Vec<Operation> {
    let pairs = || list_of(list_of(Schema::Any));
    let series = ["total", "blocked", "suppressed", "allowed"].map(|name| (name, pairs()));
    let reference = ("reference", nullable(Schema::Map(Schema::Any.into())));
    let counts = record("", "", DOMAIN_DIMENSIONS.map(|(name, _)| (name, pairs())));
    let order_by = optional("order_by", choice(["total.desc", "threats.desc"]));
    let suggestion_query =
        vec![optional("name", text(0, 100)), defaulted("ordering", choice(["count", "value"]), "count")];
    vec![
        Operation::unlocked(Method::GET, "/analytics/stats/{dimension}", "Get the top ten by one dimension", top_ten)
            .path_parameter(required("dimension", choice(DIMENSIONS.map(|(name, _)| name))))
            .closed_query([filters::query(&["domains", "ips", "security_rule_names"]), vec![order_by]].concat())
            .returns(record("", "", series.into_iter().chain([reference]))),
        Operation::unlocked(Method::GET, "/domains/{domain_id}/stats", "Count a domain's events", domain_statistics)
            .closed_query(filters::query(&["ip", "reference_id", "action", "result"]))
            .returns(record("", "", [("count", counts.clone()), ("blocked", counts)])),
        Operation::unlocked(Method::GET, "/analytics/filters/{type}", "List the values of a filter", suggestions)
            .path_parameter(required("type", choice(SUGGESTIONS.map(|(name, _)| name))))
            .closed_query([filters::query(&["domains"]), suggestion_query, listing::paging(50)].concat())
            .returns(listing::page_of(record("value", "count", []))),
    ]
}

/// The SQL for the name that the request gives as `parameter`.
pub(super) fn chosen(table: &[(&str, &'static str)], request: &ApiRequest, parameter: &str) -> &'static str {
    table.iter().find(|(name, _)| request.get(parameter) == name).unwrap_or(&table[0]).1
}

/// The commonest values of `column`, each with its counts by decision.
fn count_by(
    control: &ControlPlane,
    column: &str,
    filter: &Filter,
    order: &str,
    limit: usize,
) -> Result<Vec<Value>, ApiError> {
    let [blocked, suppressed, allowed] = ["blocked", "monitored", "allowed"].map(sum_of);
    let columns = format!(
        "{column} AS name, max(domain_id) AS domain_id, sum(weight) AS total, {blocked} AS blocked, {suppressed} AS suppressed, {allowed} AS allowed"
    );
    let rest = format!("GROUP BY 1 ORDER BY {order} DESC, 1 LIMIT {limit}");
    control.event_store.aggregate(&columns, filter, &rest).map_err(ApiError::unreadable)
}

fn pairs<'a>(rows: impl IntoIterator<Item = &'a Value>, count: &str) -> Value {
    rows.into_iter().map(|row| json!([row["name"], row[count]])).collect()
}

fn top_ten(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let (column, config) = (chosen(&DIMENSIONS, request, "dimension"), control.gateway.config());
    let filter =
        if column == "rule_name" { filters::events(control, request)? } else { filters::requests(control, request)? };
    let order = if request.get("order_by") == "threats.desc" { "blocked + suppressed" } else { "total" };
    let rows = count_by(control, column, &filter, order, TOP_ROWS)?;
    let reference = rows.iter().filter_map(|row| {
        let name = row["name"].as_str()?;
        let about = match column {
            "client_ip" => {
                address::parse(name).map(|ip| json!({"country": config.geo.country(ip), "org": config.geo.org(ip)}))?
            }
            "domain" => json!({"domain_id": row["domain_id"]}),
            _ => return None,
        };
        Some((name, about))
    });
    let mut json: Value =
        ["total", "blocked", "suppressed", "allowed"].into_iter().map(|name| (name, pairs(&rows, name))).collect();
    json["reference"] = matches!(column, "client_ip" | "domain").then(|| reference.collect::<Value>()).into();
    Ok(json)
}

fn domain_statistics(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let mut json = json!({});
    for (name, column) in DOMAIN_DIMENSIONS {
        let filter = if matches!(name, "country" | "org") {
            filters::requests(control, request)?
        } else {
            filters::events(control, request)?
        };
        let rows = count_by(control, column, &filter, "total", MAX_VALUES)?;
        let mut blocked: Vec<_> = rows.iter().filter(|row| row["blocked"] != 0).collect();
        blocked.sort_by_key(|row| std::cmp::Reverse(row["blocked"].as_u64()));
        (json["count"][name], json["blocked"][name]) = (pairs(&rows, "total"), pairs(blocked, "blocked"));
    }
    Ok(json)
}

fn suggestions(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let column = chosen(&SUGGESTIONS, request, "type");
    let mut filter = filters::requests(control, request)?;
    filter.require(false, &[Predicate::Is(column)], &["".into()]);
    filter.require(true, &[Predicate::Contains(column)], request.parameters.get("name").cloned().as_slice());
    let order = if request.get("ordering") == "value" { "1" } else { "2 DESC, 1" };
    page_of_counts(control, request, &format!("{column} AS value"), &filter, order)
}

/// One page of the values of `column`, each with its `count`.
pub(super) fn page_of_counts(
    control: &ControlPlane,
    request: &ApiRequest,
    column: &str,
    filter: &Filter,
    order: &str,
) -> Result<Value, ApiError> {
    let (limit, offset) = (request.number("limit"), request.number("offset"));
    let read = || {
        let rest = format!("GROUP BY 1 ORDER BY {order} LIMIT {limit} OFFSET {offset}");
        let results = control.event_store.aggregate(&format!("{column}, sum(weight) AS count"), filter, &rest)?;
        let groups = control.event_store.aggregate(
            &format!("{column}, count(*) OVER () AS count"),
            filter,
            "GROUP BY 1 LIMIT 1",
        )?;
        let count = groups.first().map_or(json!(0), |row| row["count"].clone());
        Ok(json!({"limit": limit, "offset": offset, "count": count, "results": results}))
    };
    read().map_err(ApiError::unreadable)
}
