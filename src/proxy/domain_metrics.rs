//! One domain's series in the metrics. The event store takes its totals from them too.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::{RwLock, RwLockReadGuard};
use prometheus::{Histogram, IntCounter};

use crate::rule::{Rule, verdict_names};
use crate::storage::event_store::CountKey;
use crate::telemetry::Metrics;

pub struct DomainMetrics {
    id: u32,
    name: String,
    /// The request counter of each verdict.
    requests: Vec<(&'static str, IntCounter)>,
    durations: Histogram,
    /// The rules that have matched or failed, by id. Quiet rules have no entry, so thousands of them cost no memory
    /// here and no time in a scrape.
    rule_series: RwLock<HashMap<u64, RuleSeries>>,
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

impl DomainMetrics {
    /// `before` is the version that this replaces. Unchanged rules keep their counts.
    pub fn new(id: u32, name: &str, rules: &[Arc<Rule>], before: Option<&Self>, metrics: &Metrics) -> Self {
        let mut rule_series = HashMap::default();
        if let Some(before) = before.filter(|before| before.name == name) {
            let known = before.rule_series();
            rule_series.extend(rules.iter().filter_map(|rule| {
                let series = known.get(&rule.id).filter(|series| has_same_labels(&series.rule, rule))?;
                Some((rule.id, RuleSeries { rule: Rule::clone(rule), matches: series.matches.clone() }))
            }));
        }
        Self {
            id,
            name: name.into(),
            requests: verdict_names()
                .map(|action| (action, metrics.requests.with_label_values(&[name, action])))
                .collect(),
            durations: metrics.durations.with_label_values(&[name]),
            rule_series: RwLock::new(rule_series),
        }
    }

    pub fn count_request(&self, verdict: &str, duration: Duration) {
        if let Some((_, counter)) = self.requests.iter().find(|(known, _)| *known == verdict) {
            counter.inc();
        }
        self.durations.observe(duration.as_secs_f64());
    }

    fn rule_series(&self) -> RwLockReadGuard<'_, HashMap<u64, RuleSeries>> {
        self.rule_series.read()
    }

    fn update_rule_series(&self, rule: &Rule, update: impl FnOnce(&mut RuleSeries)) {
        let mut all = self.rule_series.write();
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
    pub fn remove_stale(&self, successor: Option<&Self>, metrics: &Metrics) {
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
