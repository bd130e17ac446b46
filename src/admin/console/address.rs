//! The endpoint of the console's Address view. The view reads the penalty and the lasting tags from their own lists.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use axum::http::{HeaderMap, Method, Version};
use serde_json::{Value, json};

use super::views::{add_exemptions, in_domain};
use crate::admin::error::ApiError;
use crate::admin::operation::{ApiRequest, Operation};
use crate::admin::reputation::ip_of;
use crate::admin::{domains, rules};
use crate::config::Config;
use crate::control::ControlPlane;
use crate::engine::FirstRequest;
use crate::facts::target::Target;
use crate::facts::{Facts, Head, Request};
use crate::rule::{Kind, Rule};
use crate::schema::{Schema, required};
use crate::storage::event_store::{Filter, Predicate};
use crate::util::address;
use crate::util::time::Timestamp;

const MAX_EVENTS: usize = 20;
/// How many of the latest events with a similar address are searched for those of an IPv6 network.
const MAX_CANDIDATES: usize = 2_000;

pub fn operation() -> Operation {
    Operation::unlocked(Method::GET, "/domains/{domain_id}/address", "", describe)
        .query(vec![required("ip", Schema::Address)])
        .returns(Schema::Null)
}

fn describe(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let ip = ip_of(request.get("ip"));
    // Address data and lists are unpacked on first use, so the lock is not held while they are read.
    let config = control.gateway.config();
    let lookups = config.lookups(Arc::default(), &control.gateway.published_lists());
    let sample = Request::new(Timestamp::now(), ip, String::new(), Target::parse(b"/").expect("the path is constant"));
    let head = Head { method: &Method::GET, version: Version::HTTP_11, headers: &HeaderMap::new() };
    let facts = Facts { head, request: &sample, response: None, lookups: &lookups };

    let prefix = config.settings.client_ip.ipv6_prefix;
    Ok(json!({
        "ip": ip,
        "prefix": ip.is_ipv6().then_some(prefix),
        "first": address::network(ip, prefix),
        "last": last_in_network(ip, prefix),
        "country": facts.country(), "organization": facts.org(), "asn": facts.asn(), "owner_type": facts.owner_type(),
        "lists": lists_holding(&config, ip),
        "tags": lookups.address_tags(ip).map(|tag| tag.name).collect::<Value>(),
        "firewall_rules": firewall_rules(control, request, &facts)?,
        "events": recent_events(control, in_domain(request.get("domain_id")), ip, prefix)?,
    }))
}

fn last_in_network(ip: IpAddr, prefix: u8) -> IpAddr {
    let IpAddr::V6(v6) = ip else { return ip };
    Ipv6Addr::from_bits(v6.to_bits() | u128::MAX.checked_shr(prefix.into()).unwrap_or(0)).into()
}

/// The names of the file's lists that hold the address. The crawlers' ranges, which celwall adds, are left out.
fn lists_holding(config: &Config, ip: IpAddr) -> Vec<&String> {
    let own = config.lists.iter().filter(|(name, _)| config.published_ranges.iter().all(|added| added.name != **name));
    own.filter(|(_, list)| list.addresses().is_ok_and(|addresses| addresses.contains(ip)))
        .map(|(name, _)| name)
        .collect()
}

/// The firewall rules whose condition holds for the address, including those that are switched off.
fn firewall_rules(control: &ControlPlane, request: &ApiRequest, facts: &Facts<'_>) -> Result<Value, ApiError> {
    let live_config = control.lock();
    let domain = domains::from_request(&live_config, request)?;
    let covers = |rule: &Rule| rule.condition.holds(facts, &FirstRequest { limiters: &[], facts }) == Ok(true);
    let found = live_config.rules(domain).into_iter().filter(|rule| rule.kind == Kind::Firewall && covers(rule));
    Ok(found.map(|rule| rules::to_json(&live_config, domain, &rule)).collect())
}

/// The latest events of the address, or of every address in its IPv6 network.
fn recent_events(control: &ControlPlane, domain: Filter, ip: IpAddr, prefix: u8) -> Result<Vec<Value>, ApiError> {
    let network = address::network(ip, prefix);
    let (filter, limit) = match network {
        IpAddr::V4(_) => (domain.with(Predicate::Is("client_ip"), ip.to_string()), MAX_EVENTS),
        IpAddr::V6(v6) => (domain.with(Predicate::Matches("client_ip"), text_pattern(v6, prefix)), MAX_CANDIDATES),
    };
    let mut events =
        control.event_store.events("", &filter, "id DESC", limit as u64, 0).map_err(ApiError::unreadable)?;
    events.retain(|event| {
        let client = event["client_ip"].as_str().and_then(address::parse);
        client.is_some_and(|client| address::network(client, prefix) == network)
    });
    events.truncate(MAX_EVENTS);
    events.iter_mut().for_each(add_exemptions);
    Ok(events)
}

/// A pattern that the text of every address in the network matches. Events store addresses as text, in which a group
/// of zeros may be left out, so the pattern ends before the first such group.
fn text_pattern(network: Ipv6Addr, prefix: u8) -> String {
    let groups = network.segments().into_iter().take(usize::from(prefix / 16).min(7));
    groups.take_while(|group| *group != 0).map(|group| format!("{group:x}:")).collect::<String>() + "*"
}
