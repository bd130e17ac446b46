//! One domain as it is served: its rules, its origins and its pages.

use std::sync::Arc;

use super::domain_metrics::DomainMetrics;
use super::upstream::Origins;
use crate::challenge;
use crate::config::{Config, Cors, DomainPlan, Routes};
use crate::engine::{FloodMode, RuleSet};
use crate::facts::paths::PathSettings;
use crate::pages::Pages;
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
    pub flood: FloodMode,
    pub traffic: Arc<Traffic>,
    pub metrics: DomainMetrics,
}

impl Domain {
    /// `before` is the version that this replaces.
    pub fn new(
        plan: &DomainPlan<'_>,
        config: &Config,
        before: Option<&Self>,
        metrics: &Metrics,
        origins: Vec<Arc<Origins>>,
        flood: FloodMode,
    ) -> Self {
        let domain = plan.domain;
        let name = domain.names.first().cloned().unwrap_or_default();
        metrics.rules.with_label_values(&[&name]).set(plan.rules.iter().filter(|rule| rule.enabled).count() as i64);
        let rules = plan.rules_to_run(config);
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
            metrics: DomainMetrics::new(domain.id, &name, &rules, before.map(|before| &before.metrics), metrics),
            name,
        }
    }
}
