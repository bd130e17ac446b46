//! Traffic over time. The counts are exact, unless a filter makes them come from the events.

use std::collections::BTreeMap;

use axum::http::Method;
use serde_json::{Value, json};

use super::filters::{self, sum_of};
use crate::admin::error::ApiError;
use crate::admin::operation::{ApiRequest, Operation};
use crate::control::ControlPlane;
use crate::rule::{ActionKind, Effect};
use crate::schema::{Field, Schema, choice, count, list, list_of, optional, record, required};
use crate::storage::event_store::{Filter, TrafficBucket};
use crate::telemetry::Measure;
use crate::util::time::Timestamp;

/// Each resolution, and its length in seconds.
const RESOLUTIONS: [(&str, u64); 3] = [("minutely", 60), ("hourly", 3600), ("daily", 86_400)];
const BUCKET_SIZES: [u64; 11] = [60, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400];
/// A series has a point for every step, so it is cut to this many of the latest.
const MAX_POINTS: u64 = 10_000;

/// The vendor's names for the measures that it reports as they are.
const MEASURES: [(&str, Measure); 15] = [
    ("ajax", Measure::Ajax),
    ("api", Measure::Api),
    ("static", Measure::Static),
    ("customAllowed", Measure::CustomAllowed),
    ("customBlocked", Measure::CustomBlocked),
    ("policyAllowed", Measure::PolicyAllowed),
    ("policyBlocked", Measure::PolicyBlocked),
    ("ddosBlocked", Measure::DdosBlocked),
    ("monitored", Measure::Monitored),
    ("passedToOrigin", Measure::PassedToOrigin),
    ("origin2xx", Measure::Origin2xx),
    ("origin3xx", Measure::Origin3xx),
    ("originError4xx", Measure::Origin4xx),
    ("originError5xx", Measure::Origin5xx),
    ("originTimeout", Measure::OriginTimeouts),
];

pub fn operations() -> Vec<Operation> {
    let with_steps = |query: Vec<Field>| {
        let resolution = required("resolution", choice(RESOLUTIONS.map(|(name, _)| name)));
        [query, vec![resolution, optional("bucket_size", choice(BUCKET_SIZES))]].concat()
    };
    let metrics =
        list_of(record("", "timestamp total uncategorized responseTime", MEASURES.map(|(name, _)| (name, count()))));
    let (series_names, points) = (["total_bytes", "total_requests"], list_of(record("date_time", "value", [])));
    let series_query = vec![
        required("from", Schema::Time),
        required("to", Schema::Time),
        required("granularity", choice(["1h", "1d"])),
        required("metrics", list(choice(series_names), 1, 100)),
    ];
    vec![
        Operation::unlocked(Method::GET, "/analytics/traffic", "Get traffic over time", traffic)
            .closed_query(with_steps(filters::query(&["domains"])))
            .returns(metrics.clone()),
        Operation::unlocked(Method::GET, "/domains/{domain_id}/traffic", "Get a domain's traffic over time", traffic)
            .closed_query(with_steps(filters::query(&[])))
            .returns(metrics),
        Operation::unlocked(Method::GET, "/analytics/traffic-filtered", "Get traffic by decision", by_decision)
            .closed_query(with_steps(filters::full_query()))
            .returns(list_of(record("", "timestamp passed blocked monitored allowed", []))),
        Operation::unlocked(Method::GET, "/statistics/series", "Get requests and bytes over time", series)
            .query(series_query)
            .returns(Schema::Object(series_names.map(|name| optional(name, points.clone())).into())),
    ]
}

/// The length of a bucket, in seconds.
fn step(request: &ApiRequest) -> u64 {
    let resolution = RESOLUTIONS.iter().find(|(name, _)| request.get("resolution") == name);
    request.get("bucket_size").as_u64().or(resolution.map(|(_, seconds)| *seconds)).unwrap_or(60)
}

fn buckets(control: &ControlPlane, request: &ApiRequest) -> Result<BTreeMap<u64, TrafficBucket>, ApiError> {
    let (domains, range) = (filters::without_time_range(control, request)?, filters::time_range(request)?);
    control.event_store.traffic_buckets(&domains, range, step(request) / 60).map_err(ApiError::unreadable)
}

fn total(bucket: &TrafficBucket) -> u64 {
    bucket.verdicts.values().sum()
}

fn with_effect(bucket: &TrafficBucket, effect: Effect) -> u64 {
    ActionKind::with_effect(effect).filter_map(|action| bucket.verdicts.get(action.name())).sum()
}

/// The requests that no rule allowed, refused or logged.
fn passed(bucket: &TrafficBucket) -> u64 {
    let others =
        with_effect(bucket, Effect::Allow) + with_effect(bucket, Effect::Refuse) + bucket.get(Measure::Monitored);
    total(bucket).saturating_sub(others)
}

fn traffic(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let points = buckets(control, request)?.into_iter().map(|(start, bucket)| {
        let classes = [Measure::Origin2xx, Measure::Origin3xx, Measure::Origin4xx, Measure::Origin5xx];
        let responses: u64 = classes.map(|class| bucket.get(class)).iter().sum();
        let millis = bucket.get(Measure::OriginMicros).div_ceil(1000 * responses.max(1));
        let derived = [
            ("timestamp", start),
            ("total", total(&bucket)),
            ("uncategorized", passed(&bucket)),
            ("responseTime", millis),
        ];
        derived.into_iter().chain(MEASURES.map(|(name, measure)| (name, bucket.get(measure)))).collect::<Value>()
    });
    Ok(points.collect())
}

fn by_decision(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    if filters::needs_events(request) {
        let (step, [blocked, monitored, allowed]) = (step(request), ["blocked", "monitored", "allowed"].map(sum_of));
        let columns = format!(
            "time / 1000000 / {step} * {step} AS timestamp, 0 AS passed, {blocked} AS blocked, {monitored} AS monitored, {allowed} AS allowed"
        );
        let points =
            control.event_store.aggregate(&columns, &filters::requests(control, request)?, "GROUP BY 1 ORDER BY 1");
        return points.map(Value::from).map_err(ApiError::unreadable);
    }
    let points = buckets(control, request)?.into_iter().map(|(start, bucket)| {
        json!({
            "timestamp": start, "passed": passed(&bucket), "monitored": bucket.get(Measure::Monitored),
            "blocked": with_effect(&bucket, Effect::Refuse), "allowed": with_effect(&bucket, Effect::Allow),
        })
    });
    Ok(points.collect())
}

/// As at Gcore, `from` is rounded down and `to` up, and a step without traffic has a zero.
fn series(control: &ControlPlane, request: &ApiRequest) -> Result<Value, ApiError> {
    let step = if request.get("granularity") == "1h" { 3600 } else { 86_400 };
    let time = |name| filters::time_parameter(request, name).map(Option::unwrap_or_default);
    let end = time("to")?.min(Timestamp::now()).0.div_ceil(step * 1_000_000);
    let first = (time("from")?.seconds() / step).max(end.saturating_sub(MAX_POINTS));
    let at = |number: u64| Timestamp(number * step * 1_000_000);
    let buckets = control
        .event_store
        .traffic_buckets(&Filter::default(), [at(first), at(end)], step / 60)
        .map_err(ApiError::unreadable)?;
    let series = request.get("metrics").as_array().into_iter().flatten().filter_map(Value::as_str).map(|name| {
        let value =
            |bucket: &TrafficBucket| if name == "total_bytes" { bucket.get(Measure::Bytes) } else { total(bucket) };
        let point = |number| json!({"date_time": at(number), "value": buckets.get(&(number * step)).map_or(0, value)});
        (name, (first..end).map(point).collect::<Value>())
    });
    Ok(series.collect())
}
