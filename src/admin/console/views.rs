//! The endpoints from which the console's views read their data.

use std::collections::HashMap;
use std::net::IpAddr;

use axum::http::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::admin::error::ApiError;
use crate::admin::operation::{ApiRequest, Operation};
use crate::admin::{domains, rules};
use crate::config::DomainConfig;
use crate::control::{ControlPlane, LiveConfig};
use crate::engine::Status;
use crate::rule::lint::Lint;
use crate::rule::{ActionKind, Effect};
use crate::schema::{Schema, choice, defaulted, integer, optional, text};
use crate::storage::event_store::{Filter, Predicate};
use crate::util::address;
use crate::util::time::Timestamp;
use crate::workbench::tuning;

const PAGE_SIZE: usize = 100;
const CHART_BARS: u64 = 60;
const HITS_MINUTES: u64 = 24 * 60;

pub fn operations() -> Vec<Operation> {
    let (domain, search) = (optional("domain", integer(1, i64::MAX)), optional("search", text(0, 1024)));
    let actions = choice(["block", "challenge", "monitor", "allow"]);
    let events_query =
        vec![domain.clone(), search.clone(), optional("action", actions), optional("before", integer(1, i64::MAX))];
    let overview_query = vec![domain.clone(), defaulted("minutes", integer(60, 60 * 24 * 31), 60)];
    [
        Operation::new(Method::GET, "/domains", "", |live_config, _| Ok(domain_list(live_config))),
        Operation::unlocked(Method::GET, "/node", "", |control, _| Ok(node(control))),
        Operation::unlocked(Method::GET, "/overview", "", overview).query(overview_query),
        Operation::unlocked(Method::GET, "/events", "", events).query(events_query),
        Operation::unlocked(Method::GET, "/domains/{domain_id}/rules", "", rule_list),
        Operation::new(Method::GET, "/penalties", "", |live_config, request| Ok(penalties(live_config, request)))
            .query(vec![domain, search.clone()]),
        Operation::new(Method::GET, "/domains/{domain_id}/lasting-tags", "", |live_config, request| {
            lasting_tags(live_config, request)
        })
        .query(vec![search]),
    ]
    .map(|operation| operation.returns(Schema::Null))
    .into()
}

pub(super) fn in_domain(id: &Value) -> Filter {
    if id.is_null() { Filter::default() } else { Filter::default().with(Predicate::Is("domain_id"), id.clone()) }
}

fn domain_list(live_config: &LiveConfig) -> Value {
    let to_json = |domain: &DomainConfig| json!({"id": domain.id, "name": domain.names[0], "status": live_config.status(domain).name()});
    live_config.config.domains.iter().map(to_json).collect()
}

fn node(control: &ControlPlane) -> Value {
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").ok().or_else(|| std::env::var("HOSTNAME").ok());
    let gateway = &control.gateway;
    json!({
        "name": name.as_deref().map_or("this node", str::trim),
        "version": env!("CARGO_PKG_VERSION"),
        "actions": ActionKind::all().map(|kind| (kind.name(), kind.example())).collect::<Value>(),
        "in_fleet": gateway.state.is_replicated(),
        "trouble": gateway.status.degraded_reason(),
        "config_valid": gateway.status.is_config_valid(),
        "floods": gateway.current_floods(),
        "untrusted_proxies": gateway.untrusted_proxies.advice(&gateway.config().settings.client_ip),
        "events_on_disk": control.event_store.is_on_disk(),
        "events_unstored": gateway.telemetry.sampler.unstored(),
    })
}

/// The overview leaves out rules that only tag or edit, since they match ordinary traffic.
fn emits_events(action: &Value) -> bool {
    ActionKind::all().any(|kind| action == kind.name() && !matches!(kind.effect(), Effect::Tag | Effect::Edit))
}

fn overview(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let (event_store, filter, step) =
        (&control.event_store, in_domain(request.get("domain")), request.number("minutes") / CHART_BARS);
    let since = Timestamp((Timestamp::now().seconds() / 60 / step + 1 - CHART_BARS) * step * 60_000_000);
    let mut origins = control.gateway.origins();
    origins.retain(|origin| request.get("domain").as_u64().is_none_or(|id| id == u64::from(origin.domain_id)));
    let (config, mut certificates) = (control.gateway.config(), control.gateway.certificates.statuses());
    // A certificate that is for no domain is shown with all of them.
    certificates.retain(|certificate| {
        let indexes = certificate.names.iter().filter_map(|name| config.domain_index(name));
        let ids: Vec<_> = indexes.map(|index| u64::from(config.domains[index].id)).collect();
        ids.is_empty() || request.get("domain").as_u64().is_none_or(|id| ids.contains(&id))
    });
    let read = || {
        let [addresses, countries, paths] = event_store.top(["client_ip", "country", "path"], &filter, since)?;
        Ok(json!({
            "start": since.0 / 1000, "step": step * 60_000, "bars": CHART_BARS,
            "traffic": event_store.traffic(&filter, since, step)?,
            "rules": event_store.hits(&filter, since)?.into_iter().filter(|rule| emits_events(&rule["action"])).take(8).collect::<Value>(),
            "addresses": addresses,
            "countries": countries,
            "paths": paths,
            "origins": origins,
            "certificates": certificates,
        }))
    };
    read().map_err(ApiError::unreadable)
}

fn events(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let (mut filter, search) =
        (in_domain(request.get("domain")), request.get("search").as_str().unwrap_or_default().trim());
    let parts = [Predicate::Contains("path, rule_name, user_agent, reference_id, client_ip"), Predicate::HasTag];
    match address::parse(search) {
        _ if search.is_empty() => {}
        // A reference id is looked up in every domain, not only in the selected one.
        _ if search.len() == 24 && search.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
            filter = Filter::default().with(Predicate::Is("reference_id"), search.to_ascii_lowercase());
        }
        _ if search.len() == 2 && search.bytes().all(|byte| byte.is_ascii_uppercase()) => {
            filter = filter.with(Predicate::Is("country"), search)
        }
        Some(ip) => filter = filter.with(Predicate::Is("client_ip"), ip.to_string()),
        None => filter.require(true, &parts, &[search.into()]),
    }
    let actions = match request.get("action").as_str() {
        Some("challenge") => vec!["captcha".into(), "handshake".into()],
        action => Vec::from_iter(action.map(Value::from)),
    };
    filter.require(true, &[Predicate::Is("action")], &actions);
    filter.require(true, &[Predicate::Below("id")], request.parameters.get("before").cloned().as_slice());
    let mut events =
        control.event_store.events("", &filter, "id DESC", PAGE_SIZE as u64, 0).map_err(ApiError::unreadable)?;
    events.iter_mut().for_each(add_exemptions);
    Ok(events.into())
}

/// Adds the exemptions that the event's "False positive" button offers.
pub(super) fn add_exemptions(event: &mut Value) {
    event["exemptions"] = tuning::Event::deserialize(&*event).iter().flat_map(tuning::Event::exemptions).collect();
}

/// How often each rule of the request's domain has matched in the last day, by the rule's id.
pub(super) fn recent_hits(control: &ControlPlane, request: &ApiRequest) -> Result<HashMap<u64, u64>, ApiError> {
    let since = Timestamp(Timestamp::now().0.saturating_sub(HITS_MINUTES * 60_000_000));
    let hits = control.event_store.hits(&in_domain(request.get("domain_id")), since).map_err(ApiError::unreadable)?;
    Ok(hits.iter().filter_map(|row| row["rule_id"].as_u64().zip(row["count"].as_u64())).collect())
}

fn rule_list(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let hits = recent_hits(control, request)?;
    let live_config = control.lock();
    let domain = domains::from_request(&live_config, request)?;
    let all = live_config.rules_to_run(domain);
    let lint = Lint::new(&all, live_config.config.scope());
    let json = all.iter().map(|rule| {
        let mut json = rules::to_json(&live_config, domain, rule);
        (json["kind"], json["expression"], json["phase"]) =
            (rule.kind.name().into(), rule.source.text.as_str().into(), rule.phase.name().into());
        json["hits"] = hits.get(&rule.id).copied().unwrap_or(0).into();
        json["warnings"] = lint.all_warnings(rule).iter().map(|warning| warning.summary()).collect();
        json["is_built_in"] = rule.is_built_in.into();
        json
    });
    Ok(json.collect())
}

/// Accepts the network of the address that is searched for, or else those whose text contains the search.
fn network_filter(live_config: &LiveConfig, request: &ApiRequest) -> impl Fn(IpAddr) -> bool {
    let search = request.get("search").as_str().unwrap_or_default().trim();
    let exact =
        address::parse(search).map(|ip| address::network(ip, live_config.config.settings.client_ip.ipv6_prefix));
    move |network| {
        exact.map_or_else(|| search.is_empty() || network.to_string().contains(search), |exact| exact == network)
    }
}

fn rule_names(live_config: &LiveConfig, domain: &DomainConfig) -> HashMap<u64, String> {
    live_config.rules_to_run(domain).iter().map(|rule| (rule.id, rule.name.clone())).collect()
}

fn lasting_tags(live_config: &LiveConfig, request: &ApiRequest) -> Result<Value, ApiError> {
    let (domain, is_wanted) = (domains::from_request(live_config, request)?, network_filter(live_config, request));
    let (now, names) = (Timestamp::now(), rule_names(live_config, domain));
    let mut found =
        live_config.gateway.state.find_lasting_tags(now, |tag| tag.domain == domain.id && is_wanted(tag.network));
    found.sort_unstable_by_key(|tag| (std::cmp::Reverse(tag.since), tag.name.clone()));
    let results = found.iter().take(PAGE_SIZE).map(|tag| {
        json!({
            "ip": tag.network,
            "prefix": tag.network.is_ipv6().then_some(live_config.config.settings.client_ip.ipv6_prefix),
            "domain_id": domain.id, "name": tag.name, "scope": tag.scope(),
            "rule_id": tag.rule_id, "rule_name": names.get(&tag.rule_id), "until": tag.until.0 / 1000,
        })
    });
    Ok(json!({"count": found.len(), "now": now.0 / 1000, "results": results.collect::<Value>()}))
}

fn penalties(live_config: &LiveConfig, request: &ApiRequest) -> Value {
    let (config, is_wanted) = (&live_config.config, network_filter(live_config, request));
    let domains = config
        .domains
        .iter()
        .filter(|domain| request.get("domain").as_u64().is_none_or(|id| id == u64::from(domain.id)));
    let domains: HashMap<_, _> =
        domains.map(|domain| ((domain.id, live_config.status(domain) == Status::Active), domain)).collect();
    let mut found = live_config.gateway.state.penalties(Timestamp::now());
    found.retain(|(client, _)| domains.contains_key(&(client.domain, client.enforced)) && is_wanted(client.network));
    found.sort_unstable_by_key(|(_, penalty)| std::cmp::Reverse(penalty.since));
    let mut names = HashMap::new();
    let results = found.iter().take(PAGE_SIZE).map(|(client, penalty)| {
        let domain = domains[&(client.domain, client.enforced)];
        json!({
            "ip": client.network,
            "prefix": client.network.is_ipv6().then_some(config.settings.client_ip.ipv6_prefix),
            "country": config.geo.country(client.network),
            "domain_id": domain.id, "domain": domain.names[0], "enforced": client.enforced,
            "rule_id": penalty.rule_id,
            "rule_name": names.entry(domain.id).or_insert_with(|| rule_names(live_config, domain)).get(&penalty.rule_id),
            "since": penalty.since.0 / 1000, "until": penalty.until.0 / 1000,
        })
    });
    json!({"count": found.len(), "now": Timestamp::now().0 / 1000, "results": results.collect::<Value>()})
}
