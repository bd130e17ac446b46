//! Prometheus metrics. Every label comes from the configuration, a fixed set or the certificate authority, and never
//! from a client.

use prometheus::core::Collector;
use prometheus::{
    HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};
use strum::VariantArray;

use crate::telemetry::node_status::{Fault, NodeStatus};
use crate::util::table::AnyTable;

const DURATION_BUCKETS: [f64; 11] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0];

/// Every metric that `/metrics` serves. The private ones are copied from elsewhere by [`render`](Self::render).
pub struct Metrics {
    registry: Registry,
    pub requests: IntCounterVec,
    pub durations: HistogramVec,
    pub refusals: IntCounterVec,
    pub origin_errors: IntCounterVec,
    pub rule_matches: IntCounterVec,
    pub rule_errors: IntCounterVec,
    pub challenges_solved: IntCounterVec,
    pub captcha_provider_errors: IntCounterVec,
    pub rules: IntGaugeVec,
    pub reloads: IntCounterVec,
    pub list_downloads: IntCounterVec,
    pub list_failures: IntGaugeVec,
    config_valid: IntGauge,
    degraded: IntGaugeVec,
    store_up: IntGauge,
    store_in_step: IntGauge,
    rules_broken: IntGauge,
    pub connections: IntGauge,
    pub connections_shed: IntCounterVec,
    pub body_buffer_bytes: IntGaugeVec,
    pub body_buffer_waiting: IntGaugeVec,
    pub origin_up: IntGaugeVec,
    pub ddos_mode: IntGaugeVec,
    pub certificate_expiry: IntGaugeVec,
    pub certificate_lifetime: IntGaugeVec,
    pub acme_failures: IntGaugeVec,
    pub acme_error: IntGaugeVec,
    pub events_dropped: IntCounter,
    events_unstored: IntCounter,
    table_entries: IntGaugeVec,
    table_evictions: IntCounterVec,
}

fn register<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
    let registered = metric.and_then(|metric| registry.register(Box::new(metric.clone())).map(|()| metric));
    registered.expect("metric names are constant, valid and distinct")
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new();
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("celwall");
        let counters = |name, help, labels: &[&str]| register(&registry, IntCounterVec::new(opts(name, help), labels));
        let gauges = |name, help, labels: &[&str]| register(&registry, IntGaugeVec::new(opts(name, help), labels));
        let durations = HistogramOpts::from(opts(
            "request_duration_seconds",
            "Time from receiving a request's headers to the end of its response.",
        ));
        gauges("build_info", "Always 1. The label gives celwall's version.", &["version"])
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1);
        let counter = |name, help| register(&registry, IntCounter::with_opts(opts(name, help)));
        let gauge = |name, help| register(&registry, IntGauge::with_opts(opts(name, help)));
        Self {
            requests: counters("requests_total", "Requests, by the action that was enforced.", &["domain", "action"]),
            durations: register(&registry, HistogramVec::new(durations.buckets(DURATION_BUCKETS.into()), &["domain"])),
            refusals: counters(
                "refused_requests_total",
                "Requests rejected as malformed, over a limit, or for an unknown host.",
                &["status"],
            ),
            origin_errors: counters(
                "origin_errors_total",
                "Requests to the origin that failed or timed out.",
                &["domain", "kind"],
            ),
            rule_matches: counters(
                "rule_matches_total",
                "Rule matches that took effect: a verdict, a tag, a logged event or an edit.",
                &["domain", "rule_id", "rule", "action"],
            ),
            rule_errors: counters(
                "rule_errors_total",
                "Rule evaluations that failed or exceeded the step limit.",
                &["domain", "rule_id", "rule"],
            ),
            challenges_solved: counters(
                "challenges_solved_total",
                "Challenges that clients solved.",
                &["domain", "challenge"],
            ),
            captcha_provider_errors: counters(
                "captcha_provider_errors_total",
                "Errors while verifying a token with the captcha provider. Wrong answers are not counted.",
                &["domain", "cause"],
            ),
            rules: gauges("rules", "Enabled rules.", &["domain"]),
            reloads: counters("reloads_total", "Attempts to reload the configuration.", &["result"]),
            list_downloads: counters("list_downloads_total", "Attempts to download a list.", &["list", "result"]),
            list_failures: gauges("list_download_failures", "Consecutive failed downloads of a list.", &["list"]),
            config_valid: gauge("config_valid", "0 while the configuration on disk has been rejected, otherwise 1."),
            degraded: gauges("degraded", "1 while the node is degraded for this cause, otherwise 0.", &["cause"]),
            store_up: gauge("store_up", "0 while Redis cannot be used, otherwise 1."),
            store_in_step: gauge(
                "store_in_step",
                "0 while this node may be out of sync with the shared rules in Redis, otherwise 1.",
            ),
            rules_broken: gauge("rules_broken", "Shared rules in Redis that do not compile on this node."),
            connections: gauge("connections", "Open client connections."),
            connections_shed: counters(
                "connections_shed_total",
                "Connections closed or refused because a connection limit was reached.",
                &["limit", "how"],
            ),
            body_buffer_bytes: gauges("body_buffer_bytes", "Bytes reserved for buffered bodies.", &["buffer"]),
            body_buffer_waiting: gauges("body_buffer_waiting", "Bodies that are waiting for room.", &["buffer"]),
            origin_up: gauges(
                "origin_up",
                "1 while an origin's address is considered healthy, otherwise 0.",
                &["domain", "route", "origin", "address"],
            ),
            ddos_mode: gauges("ddos_mode", "1 while the domain is in flood mode, otherwise 0.", &["domain"]),
            certificate_expiry: gauges(
                "certificate_expiry_timestamp_seconds",
                "When a certificate expires, in Unix time.",
                &["name", "source"],
            ),
            certificate_lifetime: gauges(
                "certificate_lifetime_seconds",
                "Total length of a certificate's validity period.",
                &["name", "source"],
            ),
            acme_failures: gauges(
                "acme_failures",
                "Consecutive failed ACME certificate orders for a host name.",
                &["name"],
            ),
            acme_error: gauges(
                "acme_error_info",
                "Always 1. The error label says why the ACME orders for a host name failed.",
                &["name", "error"],
            ),
            events_dropped: counter(
                "events_dropped_total",
                "Events and access log lines dropped because their output could not keep up or could not be written.",
            ),
            events_unstored: counter(
                "events_unkept_total",
                "Events left out because there were too many to log or to store.",
            ),
            table_entries: gauges("table_entries", "Entries in each table of client state.", &["table"]),
            table_evictions: counters(
                "table_evictions_total",
                "Unexpired entries evicted to keep a table within its size limit.",
                &["table"],
            ),
            registry,
        }
    }

    /// Copies in the values that are kept elsewhere, and gives every metric in Prometheus's text format.
    pub fn render(&self, status: &NodeStatus, events_unstored: u64, tables: &[&dyn AnyTable]) -> String {
        self.config_valid.set(status.is_config_valid().into());
        self.store_up.set(status.is_redis_up().into());
        self.store_in_step.set((!status.has(Fault::RulesOutOfSync)).into());
        let causes = status.causes();
        for fault in Fault::VARIANTS {
            self.degraded.with_label_values(&[<&str>::from(fault)]).set(causes.contains_key(fault).into());
        }
        self.rules_broken.set(status.broken_rules() as i64);
        raise_to(&self.events_unstored, events_unstored);
        for table in tables {
            self.table_entries.with_label_values(&[table.name()]).set(table.entries() as i64);
            raise_to(&self.table_evictions.with_label_values(&[table.name()]), table.evictions());
        }
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

/// A Prometheus counter cannot be set, so this adds what it lacks.
fn raise_to(counter: &IntCounter, total: u64) {
    counter.inc_by(total.saturating_sub(counter.get()));
}
