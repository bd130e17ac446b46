//! The `ip-info` endpoints, which say what this node knows of one address. Their counts come from its events.

use std::collections::{BTreeMap, BTreeSet};

use axum::http::Method;
use serde_json::{Value, json};

use super::analytics::filters::{self, sum_of};
use super::analytics::in_floods;
use super::error::ApiError;
use super::operation::{ApiRequest, Operation, VERSIONS};
use super::reputation::ip_of;
use crate::control::ControlPlane;
use crate::facts::predefined::TagSource;
use crate::rule::tags::PENALTY;
use crate::schema::{Schema, any_text, count, defaulted, integer, list_of, nullable, optional, record, required};
use crate::storage::event_store::{Filter, Predicate};
use crate::util::time::Timestamp;

const TOP_ROWS: usize = 10;
/// A time series counts by the hour.
const HOUR: &str = "time / 3600000000 * 3600";

/// A report that groups the address's events, and lists the largest groups.
struct Report {
    path: &'static str,
    /// The one version of the API that has it, if the other has another report on its path.
    only_in: Option<&'static str>,
    /// The fields that the events are grouped by, each with its column.
    keys: &'static [(&'static str, &'static str)],
    /// The other fields, as `aggregate` knows them. The first orders the groups.
    fields: &'static str,
    /// The decisions whose events it leaves out.
    without: &'static [&'static str],
}

const REPORTS: [Report; 7] = [
    Report {
        path: "blocked-requests",
        only_in: None,
        keys: &[("rule_name", "rule_name"), ("action", "action")],
        fields: "count",
        without: &["allowed", "monitored"],
    },
    Report {
        path: "top-attacks",
        only_in: None,
        keys: &[("attack_type", "rule_name")],
        fields: "attacks blocked domains_list paths_list",
        without: &["allowed"],
    },
    Report { path: "top-urls", only_in: None, keys: &[("url", "path")], fields: "count", without: &[] },
    Report {
        path: "top-user-agents",
        only_in: Some(VERSIONS[0]),
        keys: &[("user_agent", "user_agent")],
        fields: "count",
        without: &[],
    },
    Report {
        path: "top-user-agents",
        only_in: Some(VERSIONS[1]),
        keys: &[("user_agent", "user_agent")],
        fields: "requests attacks blocked sessions domains paths",
        without: &[],
    },
    Report {
        path: "top-domains",
        only_in: None,
        keys: &[("domain", "domain")],
        fields: "requests attacks blocked sessions paths user_agents duration date attack_types_list",
        without: &[],
    },
    Report {
        path: "top-paths",
        only_in: None,
        keys: &[("path", "path")],
        fields: "requests attacks blocked sessions user_agents duration date attack_types_list",
        without: &[],
    },
];

const COUNTS: &str = "total_requests blocked_requests unique_sessions attack_types domains paths user_agents";

/// The SQL for a field. One whose name ends in `_list` is reported without that ending.
fn aggregate(field: &str) -> String {
    let attack_type = "CASE WHEN action != 'allow' THEN rule_name END";
    let sql = match field {
        "count" | "requests" | "total_requests" => "coalesce(sum(weight), 0)".into(),
        "attacks" => format!("{} + {}", sum_of("blocked"), sum_of("monitored")),
        "blocked" | "blocked_requests" => sum_of("blocked"),
        "attack_types" => format!("count(DISTINCT {attack_type})"),
        "domains" => "count(DISTINCT domain)".into(),
        "paths" => "count(DISTINCT path)".into(),
        "user_agents" => "count(DISTINCT user_agent)".into(),
        "attack_types_list" => format!("json_group_array(DISTINCT {attack_type})"),
        "domains_list" => "json_group_array(DISTINCT domain)".into(),
        "paths_list" => "json_group_array(DISTINCT path)".into(),
        "duration" => "(max(time) - min(time)) / 1000000".into(),
        "date" => "strftime('%Y-%m-%dT%H:%M:%SZ', min(time) / 1000000, 'unixepoch')".into(),
        // Events do not record sessions.
        _ => "0".into(),
    };
    format!("{sql} AS {field}")
}

fn operation(
    path: &str,
    summary: &str,
    handler: impl Fn(&ControlPlane, &ApiRequest) -> Result<Value, ApiError> + Send + Sync + 'static,
) -> Operation {
    let query = vec![required("ip", Schema::Address), optional("domain_id", integer(1, i64::MAX))];
    Operation::unlocked(Method::GET, format!("/ip-info/{path}"), summary, handler).query(query)
}

pub fn operations() -> Vec<Operation> {
    let series = || list_of(record("", "timestamp count", []));
    let whois =
        record("", "", ["org_id", "org_name", "country", "owner_type"].map(|name| (name, nullable(any_text()))));
    let mut time_series =
        operation("attack-time-series", "Count an IP address's events by rule and by hour", attack_series);
    time_series.query.push(defaulted("days", integer(1, 3650), 30));
    let others = [
        operation("ip-info", "Get an IP address's network, tags and risk", about).returns(record(
            "risk_score",
            "",
            [("whois", whois), ("tags", list_of(any_text()))],
        )),
        operation("counts", "Count an IP address's events", counts).returns(record("", COUNTS, [])),
        operation("ddos", "Count an IP address's events in flood mode", ddos_series).returns(record(
            "",
            "",
            [("botnet_client", Schema::Boolean), ("time_series", series())],
        )),
        time_series.returns(list_of(record("attack_type", "", [("values", series())]))),
    ];
    REPORTS.iter().map(Report::operation).chain(others).collect()
}

fn excluding(mut filter: Filter, decisions: &[&str]) -> Filter {
    let decisions: Vec<_> = decisions.iter().map(|decision| json!(decision)).collect();
    filter.require(false, &[Predicate::Is(filters::DECISION)], &decisions);
    filter
}

fn select(control: &ControlPlane, columns: &str, filter: &Filter, rest: &str) -> Result<Vec<Value>, ApiError> {
    control.event_store.aggregate(columns, filter, rest).map_err(ApiError::unreadable)
}

impl Report {
    fn operation(&'static self) -> Operation {
        let fields = self.fields.split(' ').map(|field| match field.strip_suffix("_list") {
            Some(name) => (name, list_of(any_text())),
            None => (field, if field == "date" { any_text() } else { count() }),
        });
        let row = record("", "", self.keys.iter().map(|(name, _)| (*name, any_text())).chain(fields));
        let summary = format!("List an IP address's {}", self.path.replace('-', " "));
        let operation =
            operation(self.path, &summary, |control, request| self.run(control, request)).returns(list_of(row));
        self.only_in.into_iter().fold(operation, Operation::only_in)
    }

    fn run(&self, control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
        let filter = excluding(filters::without_time_range(control, request)?, self.without);
        let filter = if self.keys[0].1 == "rule_name" { filter } else { filter.once_per_request() };
        let keys = self.keys.iter().map(|(name, column)| format!("{column} AS {name}"));
        let columns: Vec<_> = keys.chain(self.fields.split(' ').map(aggregate)).collect();
        let groups: Vec<_> = self.keys.iter().map(|(_, column)| *column).collect();
        let rest = format!("GROUP BY {} ORDER BY {} DESC, 1 LIMIT {TOP_ROWS}", groups.join(", "), self.keys.len() + 1);
        Ok(select(control, &columns.join(", "), &filter, &rest)?.iter().map(with_sorted_lists).collect())
    }
}

fn with_sorted_lists(row: &Value) -> Value {
    let fields = row.as_object().into_iter().flatten().map(|(name, value)| match name.strip_suffix("_list") {
        Some(name) => {
            (name, json!(value.as_array().into_iter().flatten().filter_map(Value::as_str).collect::<BTreeSet<_>>()))
        }
        None => (name.as_str(), value.clone()),
    });
    fields.collect()
}

fn counts(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let columns: Vec<_> = COUNTS.split(' ').map(aggregate).collect();
    let rows =
        select(control, &columns.join(", "), &filters::without_time_range(control, request)?.once_per_request(), "")?;
    Ok(rows.into_iter().next().unwrap_or_default())
}

fn attack_series(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let since = Timestamp::now().0.saturating_sub(request.number("days") * 86_400_000_000);
    let filter =
        excluding(filters::without_time_range(control, request)?, &["allowed"]).with(Predicate::AtLeast("time"), since);
    let columns = format!("rule_name, {HOUR} AS timestamp, sum(weight) AS count");
    let mut by_rule = BTreeMap::<_, Vec<_>>::new();
    for row in select(control, &columns, &filter, "GROUP BY 1, 2 ORDER BY 2")? {
        let point = json!({"timestamp": row["timestamp"], "count": row["count"]});
        by_rule.entry(row["rule_name"].as_str().unwrap_or_default().to_owned()).or_default().push(point);
    }
    Ok(by_rule.into_iter().map(|(rule, values)| json!({"attack_type": rule, "values": values})).collect())
}

/// Knowing a botnet's clients takes what Gcore sees across its customers, so no address is called one.
fn ddos_series(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let filter = in_floods(filters::without_time_range(control, request)?.once_per_request());
    let points =
        select(control, &format!("{HOUR} AS timestamp, sum(weight) AS count"), &filter, "GROUP BY 1 ORDER BY 1")?;
    Ok(json!({"botnet_client": false, "time_series": points}))
}

fn about(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let (ip, counts, config) = (ip_of(request.get("ip")), counts(control, request)?, control.gateway.config());
    let live_config = control.lock();
    let lasting = live_config.lasting_tags(ip);
    let is_penalised = live_config.config.domains.iter().any(|domain| live_config.penalty(domain, ip).is_some());
    // Address data is unpacked on first use, and no change should wait for that.
    drop(live_config);
    let lookups = config.lookups(Default::default(), &control.gateway.published_lists());
    let of_network: Vec<_> = lookups.address_tags(ip).collect();
    let is_listed = of_network.iter().any(|tag| tag.source == TagSource::BlockList);
    let tags: BTreeSet<_> = (of_network.iter().map(|tag| tag.name))
        .chain(lasting.iter().map(|tag| &*tag.name))
        .chain(is_penalised.then_some(PENALTY))
        .collect();
    let risk = match () {
        () if is_penalised || is_listed => "HIGH",
        () if counts["blocked_requests"] != 0 => "MEDIUM",
        () if counts["attack_types"] != 0 => "LOW",
        () => "NOT_ENOUGH_DATA",
    };
    let (geo, known) = (&config.geo, |text: String| Some(text).filter(|text| !text.is_empty()));
    let whois = json!({
        "org_id": Some(geo.asn(ip)).filter(|asn| *asn != 0).map(|asn| format!("AS{asn}")),
        "org_name": known(geo.org(ip)),
        "country": known(geo.country(ip)),
        "owner_type": known(geo.owner_type(ip).to_uppercase().replace(' ', "_")),
    });
    Ok(json!({"whois": whois, "risk_score": risk, "tags": tags}))
}
