//! A configuration in the form in which it serves: domains by host name.

use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use prometheus::{Histogram, IntCounter};

use super::origins::Origins;
use crate::config::{Config, Domain, Settings};
use crate::engine::{Policy, Status, VERDICTS};
use crate::facts::Lookups;
use crate::facts::user_agent::UserAgents;
use crate::journal::Count;
use crate::pages::Pages;
use crate::rule::Rule;
use crate::signing::Signer;
use crate::telemetry::Metrics;

/// How one domain is to be served.
pub struct Plan<'a> {
    pub domain: &'a Domain,
    pub status: Status,
    pub rules: Vec<Arc<Rule>>,
}

pub struct Sites {
    pub config: Arc<Config>,
    pub lookups: Lookups,
    pub signer: Signer,
    by_id: HashMap<u32, Arc<Site>>,
}

pub struct Site {
    pub id: u32,
    pub name: String,
    pub policy: Policy,
    pub origins: Arc<Origins>,
    pub pages: Pages,
    requests: [IntCounter; VERDICTS.len()],
    pub durations: Histogram,
    /// A rule's series starts with its first match, so that thousands of quiet rules cost a scrape nothing.
    matches: HashMap<u64, (Arc<Rule>, OnceLock<IntCounter>)>,
}

impl Sites {
    pub fn new(config: &Arc<Config>, sites: Vec<Arc<Site>>, signer: &Signer, user_agents: &Arc<UserAgents>) -> Self {
        Self {
            by_id: sites.into_iter().map(|site| (site.id, site)).collect(),
            lookups: config.lookups(user_agents.clone()),
            signer: config.settings.signer.as_ref().unwrap_or(signer).clone(),
            config: config.clone(),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Site>> {
        self.config.domains.iter().filter_map(|domain| self.with_id(domain.id))
    }

    pub fn with_id(&self, id: u32) -> Option<&Arc<Site>> {
        self.by_id.get(&id)
    }

    pub fn find(&self, host: &str) -> Option<&Site> {
        self.with_id(self.config.domains[self.config.place_of(host)?].id).map(|site| &**site)
    }

    /// Drops the series of rules that are gone, or the metrics would grow with every edit.
    pub fn forget_departed(&self, after: &Self, metrics: &Metrics) {
        for site in self.by_id.values() {
            let successor = after.with_id(site.id).filter(|successor| successor.name == site.name);
            if successor.is_none() && after.by_id.values().all(|other| other.name != site.name) {
                let _ = metrics.rules.remove_label_values(&[&site.name]);
            }
            for (rule, _) in site.matches.values() {
                let heir = successor.and_then(|successor| successor.matches.get(&rule.id));
                if heir.is_none_or(|(heir, _)| (&heir.name, heir.action.name()) != (&rule.name, rule.action.name())) {
                    let labels = site.labels(rule);
                    let _ = metrics.rule_matches.remove_label_values(&labels);
                    let _ = metrics.rule_errors.remove_label_values(&labels[..3]);
                }
            }
        }
    }
}

impl Site {
    /// Takes over from `before` what it has learnt of the origins, if they are the same.
    pub fn new(
        plan: &Plan<'_>,
        settings: &Settings,
        before: Option<&Self>,
        metrics: &Metrics,
        background: &tokio::runtime::Handle,
    ) -> Self {
        let domain = plan.domain;
        let name = domain.names.first().cloned().unwrap_or_default();
        metrics.rules.with_label_values(&[&name]).set(plan.rules.iter().filter(|rule| rule.enabled).count() as i64);
        let origins = before.map(|before| before.origins.clone()).filter(|origins| origins.settings == domain.upstream);
        let counter_of = |rule: &Rule| {
            let known = before.filter(|before| before.name == name).and_then(|before| before.matches.get(&rule.id));
            let same = known.filter(|(old, _)| (&old.name, old.action.name()) == (&rule.name, rule.action.name()));
            same.map(|(_, counter)| counter.clone()).unwrap_or_default()
        };
        Self {
            id: domain.id,
            policy: Policy::new(
                domain.id,
                plan.status,
                settings.client_ip.ipv6_prefix,
                &plan.rules,
                domain.exemptions.clone(),
            ),
            origins: origins.unwrap_or_else(|| Arc::new(Origins::new(&domain.upstream, background))),
            pages: domain.pages.clone(),
            requests: VERDICTS.map(|action| metrics.requests.with_label_values(&[&name, action])),
            durations: metrics.durations.with_label_values(&[&name]),
            matches: plan.rules.iter().map(|rule| (rule.id, (rule.clone(), counter_of(rule)))).collect(),
            name,
        }
    }

    pub fn count_request(&self, action: &str) {
        if let Some(index) = VERDICTS.iter().position(|known| *known == action) {
            self.requests[index].inc();
        }
    }

    /// Its counters since start-up: each verdict's, and each rule's that has matched.
    pub fn counts(&self) -> impl Iterator<Item = (Count, u64)> {
        let verdicts = VERDICTS.into_iter().zip(&self.requests).map(|(action, counter)| (action, None, counter));
        let rules = self.matches.values().filter_map(|(rule, counter)| {
            Some((rule.action.name(), Some((rule.id, rule.name.clone())), counter.get()?))
        });
        verdicts.chain(rules).map(|(action, rule, counter)| (Count { domain: self.id, action, rule }, counter.get()))
    }

    fn labels(&self, rule: &Rule) -> [String; 4] {
        [self.name.clone(), rule.id.to_string(), rule.name.clone(), rule.action.name().to_owned()]
    }

    pub fn count_match(&self, rule: &Rule, metrics: &Metrics) {
        if let Some((_, counter)) = self.matches.get(&rule.id) {
            counter.get_or_init(|| metrics.rule_matches.with_label_values(&self.labels(rule))).inc();
        }
    }

    pub fn count_error(&self, rule: &Rule, metrics: &Metrics) {
        metrics.rule_errors.with_label_values(&self.labels(rule)[..3]).inc();
    }
}
