//! Counts events by rule, address, country and so on.

use axum::http::Method;
use serde_json::{Value, json};

use super::filters::{self, AGENT_CLIENT, AGENT_DEVICE, ORGANIZATION};
use crate::admin::error::ApiError;
use crate::admin::listing;
use crate::admin::operation::{ApiRequest, Operation};
use crate::control::ControlPlane;
use crate::facts::user_agent::UserAgent;
use crate::schema::{Schema, choice, defaulted, list_of, nullable, optional, record, required, text};
use crate::storage::event_store::{Counts, Dimension, Filter, Predicate, Tally};
use crate::util::address;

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

/// Counts the events by each column. What is worked out from a column is worked out once for each value.
fn count_by<const N: usize>(
    control: &ControlPlane,
    request: &ApiRequest,
    columns: [&'static str; N],
    filter: &Filter,
) -> Result<[Tally; N], ApiError> {
    let dimensions = columns.map(|column| Dimension {
        column: match column {
            ORGANIZATION => "client_ip",
            AGENT_CLIENT | AGENT_DEVICE => "user_agent",
            stored => stored,
        },
        is_per_request: !matches!(column, "rule_name" | "action") && filters::counts_requests(request),
    });
    let mut tallies = control.event_store.tally(dimensions, filter).map_err(ApiError::unreadable)?;
    let geo = &control.gateway.config().geo;
    for (tally, column) in tallies.iter_mut().zip(columns) {
        *tally = match column {
            ORGANIZATION => tally.grouped(|ip| address::parse(ip).map(|ip| geo.org(ip)).unwrap_or_default()),
            AGENT_CLIENT => tally.grouped(|agent| UserAgent::parse(agent).client.to_string()),
            AGENT_DEVICE => tally.grouped(|agent| UserAgent::parse(agent).device.to_string()),
            _ => continue,
        };
    }
    Ok(tallies)
}

fn pairs(rows: &[(String, Counts)], count: impl Fn(&Counts) -> u64) -> Value {
    rows.iter().map(|(name, counts)| json!([name, count(counts)])).collect()
}

fn top_ten(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let column = chosen(&DIMENSIONS, request, "dimension");
    let config = control.gateway.config();
    let filter = filters::events(control, request)?;
    let by_threats = request.get("order_by") == "threats.desc";
    let [tally] = count_by(control, request, [column], &filter)?;
    let rows =
        tally.top(TOP_ROWS, |counts| if by_threats { counts.blocked + counts.monitored } else { counts.total() });
    let mut reference = json!({});
    for (name, _) in &rows {
        if column == "domain" {
            let filter = filter.clone().with(Predicate::Is("domain"), name.as_str());
            let latest = control.event_store.aggregate("domain_id", &filter, "ORDER BY time DESC LIMIT 1");
            reference[name] = latest.map_err(ApiError::unreadable)?.pop().into();
        } else if let Some(ip) = address::parse(name) {
            reference[name] = json!({"country": config.geo.country(ip), "org": config.geo.org(ip)});
        }
    }
    Ok(json!({
        "total": pairs(&rows, Counts::total),
        "blocked": pairs(&rows, |counts| counts.blocked),
        "suppressed": pairs(&rows, |counts| counts.monitored),
        "allowed": pairs(&rows, |counts| counts.allowed),
        "reference": matches!(column, "client_ip" | "domain").then_some(reference),
    }))
}

fn domain_statistics(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let columns = DOMAIN_DIMENSIONS.map(|(_, column)| column);
    let tallies = count_by(control, request, columns, &filters::events(control, request)?)?;
    let mut json = json!({});
    for ((name, _), tally) in DOMAIN_DIMENSIONS.into_iter().zip(tallies) {
        let mut rows = tally.top(MAX_VALUES, Counts::total);
        json["count"][name] = pairs(&rows, Counts::total);
        rows.retain(|(_, counts)| counts.blocked != 0);
        rows.sort_by_key(|(_, counts)| std::cmp::Reverse(counts.blocked));
        json["blocked"][name] = pairs(&rows, |counts| counts.blocked);
    }
    Ok(json)
}

fn suggestions(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let [mut tally] =
        count_by(control, request, [chosen(&SUGGESTIONS, request, "type")], &filters::events(control, request)?)?;
    let part = request.get("name").as_str().unwrap_or_default().to_ascii_lowercase();
    tally.retain(|value| !value.is_empty() && value.to_ascii_lowercase().contains(&part));
    let by_value = request.get("ordering") == "value";
    Ok(page(request, &tally, "value", |counts| if by_value { 0 } else { counts.total() }))
}

/// One page of the commonest values of `column`, each as `key` with its `count`.
pub(super) fn page_of_counts(
    control: &ControlPlane,
    request: &ApiRequest,
    column: &'static str,
    key: &str,
    filter: &Filter,
) -> Result<Value, ApiError> {
    let [tally] = count_by(control, request, [column], filter)?;
    Ok(page(request, &tally, key, Counts::total))
}

fn page(request: &ApiRequest, tally: &Tally, key: &str, rank: impl Fn(&Counts) -> u64) -> Value {
    let limit = request.number("limit");
    let offset = request.number("offset");
    let rows = tally.top(offset.saturating_add(limit) as usize, rank).into_iter().skip(offset as usize);
    let results: Value = rows.map(|(name, counts)| json!({key: name, "count": counts.total()})).collect();
    json!({"limit": limit, "offset": offset, "count": tally.values(), "results": results})
}
