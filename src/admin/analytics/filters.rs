//! Turns a request's parameters into a filter on the events.

use serde_json::{Value, json};

use crate::admin::domains;
use crate::admin::error::ApiError;
use crate::admin::operation::ApiRequest;
use crate::control::ControlPlane;
use crate::schema::{Field, Schema, choice, integer, list, optional, required, text};
use crate::storage::event_store::{Filter, Predicate};
use crate::util::address;
use crate::util::time::Timestamp;

/// An event's `decision` and `optional_action`, as the vendor names them.
pub const DECISION: &str =
    "CASE WHEN NOT enforced THEN 'monitored' WHEN action = 'allow' THEN 'allowed' ELSE 'blocked' END";
pub const OPTIONAL_ACTION: &str =
    "CASE action WHEN 'captcha' THEN 'captcha' WHEN 'handshake' THEN 'challenge' ELSE '' END";

/// What is worked out from an event when it is queried.
pub const ORGANIZATION: &str = "organization(client_ip)";
pub const AGENT_CLIENT: &str = "agent_client(user_agent)";
pub const AGENT_DEVICE: &str = "agent_device(user_agent)";

/// One thing that events can be filtered by.
struct EventFilter {
    /// The parameters that include events: the one in `analytics/`, and those in a domain's own routes.
    names: &'static [&'static str],
    /// The parameter that excludes them.
    excluding: &'static str,
    predicate: Predicate,
    value: Schema,
}

fn filters() -> [EventFilter; 17] {
    let filter = |names, excluding, predicate, value| EventFilter { names, excluding, predicate, value };
    let (word, decisions) = (|| text(1, 1024), choice(["blocked", "monitored", "allowed", "passed"]));
    let actions = choice(["allow", "block", "captcha", "handshake", "monitor"]);
    [
        filter(&["domains"], "exclude_domains", Predicate::Is("domain_id"), integer(1, i64::MAX)),
        filter(&["ips", "ip"], "exclude_ips", Predicate::Is("client_ip"), Schema::Address),
        filter(&["path"], "exclude_path", Predicate::Matches("path"), word()),
        filter(&["countries"], "exclude_countries", Predicate::IsAnyCase("country"), text(2, 2)),
        filter(&["status_codes", "status_code"], "exclude_status_codes", Predicate::Is("status"), integer(100, 999)),
        filter(&["http_methods"], "exclude_http_methods", Predicate::IsAnyCase("method"), word()),
        filter(&["reference_ids", "reference_id"], "exclude_reference_ids", Predicate::Is("reference_id"), word()),
        filter(&["request_ids"], "exclude_request_ids", Predicate::Is("reference_id"), word()),
        filter(
            &["security_rule_names", "security_rule_name"],
            "exclude_security_rule_names",
            Predicate::Is("rule_name"),
            word(),
        ),
        filter(&["decision", "result"], "exclude_decision", Predicate::Is(DECISION), decisions),
        filter(
            &["optional_action"],
            "exclude_optional_action",
            Predicate::Is(OPTIONAL_ACTION),
            choice(["captcha", "challenge"]),
        ),
        filter(&["actions", "action"], "exclude_actions", Predicate::Is("action"), actions),
        filter(&["tags"], "exclude_tags", Predicate::HasTag, word()),
        filter(&["user_agent"], "exclude_user_agent", Predicate::Contains("user_agent"), word()),
        filter(&["user_agent_clients"], "exclude_user_agent_clients", Predicate::IsAnyCase(AGENT_CLIENT), word()),
        filter(&["user_agent_devices"], "exclude_user_agent_devices", Predicate::IsAnyCase(AGENT_DEVICE), word()),
        filter(&["organizations"], "exclude_organizations", Predicate::IsAnyCase(ORGANIZATION), word()),
    ]
}

/// The parameters `start` and `end`, and the filters whose name `is_wanted` accepts.
fn query_with(is_wanted: impl Fn(&EventFilter, &str) -> bool) -> Vec<Field> {
    let mut query = vec![required("start", Schema::Time), optional("end", Schema::Time)];
    for filter in filters() {
        let names = filter.names.iter().chain([&filter.excluding]).filter(|name| is_wanted(&filter, name));
        query.extend(names.map(|name| optional(name, list(filter.value.clone(), 0, 100))));
    }
    query
}

/// The time range and every filter.
pub fn full_query() -> Vec<Field> {
    query_with(|filter, name| name == filter.names[0] || name == filter.excluding)
}

/// The time range and these filters.
pub fn query(names: &[&str]) -> Vec<Field> {
    query_with(|_, name| names.contains(&name))
}

/// Whether the request filters by something that only events record.
pub fn needs_events(request: &ApiRequest) -> bool {
    let is_given = |name: &&str| request.get(name).as_array().is_some_and(|values| !values.is_empty());
    filters()[1..].iter().any(|filter| filter.names.iter().chain([&filter.excluding]).any(is_given))
}

/// Reads an ISO 8601 time from the query. A time without a zone is in UTC.
pub fn time_parameter(request: &ApiRequest, name: &str) -> Result<Option<Timestamp>, ApiError> {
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

/// The request's `start` and `end`. Without an end, nothing is too late.
pub fn time_range(request: &ApiRequest) -> Result<[Timestamp; 2], ApiError> {
    let end = time_parameter(request, "end")?.unwrap_or(Timestamp(i64::MAX as u64 - 1));
    Ok([time_parameter(request, "start")?.unwrap_or_default(), end])
}

/// The filter that the request's parameters ask for, apart from its time range. A `domain_id` must exist.
pub fn without_time_range(control: &ControlPlane, request: &ApiRequest) -> Result<Filter, ApiError> {
    for name in ["decision", "result"] {
        if request.get(name).as_array().is_some_and(|wanted| wanted.contains(&"passed".into())) {
            let detail = "cannot be `passed`, because requests that no rule acts on are counted but not stored";
            return Err(ApiError::in_query(name, detail));
        }
    }
    let mut filter = Filter::default();
    if !request.get("domain_id").is_null() {
        filter = filter.with(Predicate::Is("domain_id"), domains::in_config(&control.gateway.config(), request)?.id);
    }
    for EventFilter { names, excluding, predicate, value: schema } in filters() {
        let canonical = |value: &Value| {
            let ip = value.as_str().and_then(address::parse).filter(|_| matches!(schema, Schema::Address));
            ip.map_or(value.clone(), |ip| json!(ip))
        };
        for (name, wanted) in names.iter().map(|name| (*name, true)).chain([(excluding, false)]) {
            let values = match request.get(name) {
                Value::Null => &[],
                Value::Array(values) => values.as_slice(),
                one => std::slice::from_ref(one),
            };
            filter.require(wanted, &[predicate], &values.iter().map(canonical).collect::<Vec<_>>());
        }
    }
    Ok(filter)
}

/// The events that the request's parameters ask for.
pub fn events(control: &ControlPlane, request: &ApiRequest) -> Result<Filter, ApiError> {
    let [start, end] = time_range(request)?;
    Ok(without_time_range(control, request)?
        .with(Predicate::AtLeast("time"), start.0)
        .with(Predicate::Below("time"), end.0 + 1))
}

/// The same with one event for each request, for counting requests. All are kept if it asks for certain rules or actions.
pub fn requests(control: &ControlPlane, request: &ApiRequest) -> Result<Filter, ApiError> {
    let filter = events(control, request)?;
    Ok(if counts_requests(request) { filter.once_per_request() } else { filter })
}

pub fn counts_requests(request: &ApiRequest) -> bool {
    ["security_rule_names", "action", "actions"].iter().all(|name| request.get(name).is_null())
}

/// SQL that adds up the events with this decision. A stored event may stand for several.
pub fn sum_of(decision: &str) -> String {
    format!("coalesce(sum(weight * ({DECISION} = '{decision}')), 0)")
}
