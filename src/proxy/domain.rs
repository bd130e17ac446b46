//! One domain as it is served: its rules, its origins, its pages and its counters.

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};
use std::time::Duration;

use foldhash::HashMap;
use prometheus::{Histogram, IntCounter};

use super::flood::FloodTriggers;
use super::upstream::Origins;
use crate::challenge;
use crate::config::{Config, Cors, DomainPlan, Routes};
use crate::engine::RuleSet;
use crate::facts::paths::PathSettings;
use crate::pages::Pages;
use crate::rule::{Rule, verdict_names};
use crate::storage::event_store::CountKey;
use crate::telemetry::{Metrics, Traffic};

/// A domain that is ready to serve, like a `server` block in nginx.
pub struct Domain {
    pub id: u32,
    pub name: String,
    pub rule_set: RuleSet,
    pub routes: Arc<Routes>,
    /// The origins of each route, in the same order.
    pub origins: Vec<Arc<Origins>>,
    pub pages: Arc<Pages>,
    pub paths: PathSettings,
    pub challenge: challenge::DomainSettings,
    pub cors: Option<Cors>,
    pub flood: FloodTriggers,
    pub traffic: Arc<Traffic>,
    /// The request counter of each verdict.
    requests: Vec<(&'static str, IntCounter)>,
    durations: Histogram,
    /// The rules that have matched or failed, by id. Quiet rules have no entry, so thousands of them cost no memory
    /// here and no time in a scrape.
    rule_series: RwLock<HashMap<u64, RuleSeries>>,
}

/// Whether one address of an origin is up, for the console and the metrics.
#[derive(serde::Serialize)]
pub struct OriginHealth {
    pub domain_id: u32,
    pub domain: String,
    /// The route's path, or `None` for the domain's own `origin`.
    pub route: Option<String>,
    pub origin: String,
    /// `None` if its name does not resolve.
    pub address: Option<String>,
    pub is_up: bool,
}

/// The metric series of one rule.
struct RuleSeries {
    rule: Rule,
    /// `None` if the rule has only failed.
    matches: Option<IntCounter>,
}

fn has_same_labels(a: &Rule, b: &Rule) -> bool {
    a.name == b.name && a.action.kind() == b.action.kind()
}

impl Domain {
    /// `before` is the version that this replaces. Unchanged rules keep their counts.
    pub fn new(
        plan: &DomainPlan<'_>,
        config: &Config,
        before: Option<&Self>,
        metrics: &Metrics,
        origins: Vec<Arc<Origins>>,
        flood: FloodTriggers,
    ) -> Self {
        let domain = plan.domain;
        let name = domain.names.first().cloned().unwrap_or_default();
        metrics.rules.with_label_values(&[&name]).set(plan.rules.iter().filter(|rule| rule.enabled).count() as i64);
        let rules = plan.rules_to_run(config);
        let mut rule_series = HashMap::default();
        if let Some(before) = before.filter(|before| before.name == name) {
            let known = before.rule_series();
            rule_series.extend(rules.iter().filter_map(|rule| {
                let series = known.get(&rule.id).filter(|series| has_same_labels(&series.rule, rule))?;
                Some((rule.id, RuleSeries { rule: Rule::clone(rule), matches: series.matches.clone() }))
            }));
        }
        Self {
            id: domain.id,
            rule_set: RuleSet::new(
                domain.id,
                plan.status,
                config.settings.client_ip.ipv6_prefix,
                &rules,
                &plan.exemptions,
            ),
            routes: domain.routes.clone(),
            origins,
            pages: plan.pages.clone(),
            paths: plan.paths.clone(),
            flood,
            traffic: before
                .map_or_else(|| Traffic::new(config.settings.threads).into(), |before| before.traffic.clone()),
            challenge: domain.challenge.clone(),
            cors: domain.cors.clone(),
            requests: verdict_names()
                .map(|action| (action, metrics.requests.with_label_values(&[&name, action])))
                .collect(),
            durations: metrics.durations.with_label_values(&[&name]),
            rule_series: RwLock::new(rule_series),
            name,
        }
    }

    pub fn origin_health(&self) -> Vec<OriginHealth> {
        let mut found = Vec::new();
        for (route, origins) in self.routes.iter().zip(&self.origins).rev() {
            let endpoints = origins.endpoints();
            for origin in &route.upstream.origins {
                let health = |address, is_up| OriginHealth {
                    domain_id: self.id,
                    domain: self.name.clone(),
                    route: route.path.clone(),
                    origin: origin.to_string(),
                    address,
                    is_up,
                };
                let (own, known) = (endpoints.iter().filter(|endpoint| endpoint.origin == *origin), found.len());
                found.extend(own.map(|endpoint| health(Some(endpoint.address.to_string()), endpoint.is_up())));
                found.extend((found.len() == known).then(|| health(None, false)));
            }
        }
        found
    }

    pub fn count_request(&self, verdict: &str, duration: Duration) {
        if let Some((_, counter)) = self.requests.iter().find(|(known, _)| *known == verdict) {
            counter.inc();
        }
        self.durations.observe(duration.as_secs_f64());
    }

    fn rule_series(&self) -> RwLockReadGuard<'_, HashMap<u64, RuleSeries>> {
        self.rule_series.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn update_rule_series(&self, rule: &Rule, update: impl FnOnce(&mut RuleSeries)) {
        let mut all = self.rule_series.write().unwrap_or_else(PoisonError::into_inner);
        update(all.entry(rule.id).or_insert_with(|| RuleSeries { rule: rule.clone(), matches: None }));
    }

    /// The counts since start-up that are not zero, for each verdict and for each rule.
    pub fn counts(&self) -> Vec<(CountKey, u64)> {
        let rule_series = self.rule_series();
        let verdicts = self.requests.iter().map(|(action, counter)| (*action, None, counter));
        let rules = rule_series.values().filter_map(|RuleSeries { rule, matches }| {
            Some((rule.action.name(), Some((rule.id, rule.name.clone())), matches.as_ref()?))
        });
        (verdicts.chain(rules).filter(|(.., counter)| counter.get() > 0))
            .map(|(action, rule, counter)| (CountKey { domain: self.id, action, rule }, counter.get()))
            .collect()
    }

    /// Drops the metric series of the rules that `successor` lacks, or has under another name or action.
    pub fn remove_stale_metrics(&self, successor: Option<&Self>, metrics: &Metrics) {
        if successor.is_some_and(|successor| std::ptr::eq(successor, self)) {
            return;
        }
        for RuleSeries { rule, .. } in self.rule_series().values() {
            let is_kept = |successor: &Self| {
                successor.rule_series().get(&rule.id).is_some_and(|kept| has_same_labels(&kept.rule, rule))
            };
            if !successor.is_some_and(is_kept) {
                let labels = self.labels(rule);
                let _ = metrics.rule_matches.remove_label_values(&labels);
                let _ = metrics.rule_errors.remove_label_values(&labels[..3]);
            }
        }
    }

    fn labels(&self, rule: &Rule) -> [String; 4] {
        [self.name.clone(), rule.id.to_string(), rule.name.clone(), rule.action.name().to_owned()]
    }

    pub fn count_match(&self, rule: &Rule, metrics: &Metrics) {
        if let Some(RuleSeries { matches: Some(counter), .. }) = self.rule_series().get(&rule.id) {
            return counter.inc();
        }
        self.update_rule_series(rule, |series| {
            series.matches.get_or_insert_with(|| metrics.rule_matches.with_label_values(&self.labels(rule))).inc()
        });
    }

    pub fn count_error(&self, rule: &Rule, metrics: &Metrics) {
        self.update_rule_series(rule, |_| metrics.rule_errors.with_label_values(&self.labels(rule)[..3]).inc());
    }
}
