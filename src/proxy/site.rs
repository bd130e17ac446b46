//! A configuration in the form in which it serves: domains by host name.

use std::sync::Arc;

use foldhash::HashMap;
use prometheus::{Histogram, IntCounter};

use super::origins::Origins;
use crate::config::{Config, Domain, Settings};
use crate::engine::Policy;
use crate::facts::Lookups;
use crate::facts::user_agent::UserAgents;
use crate::pages::Pages;
use crate::signing::Signer;
use crate::telemetry::Metrics;

const ACTIONS: [&str; 5] = ["pass", "allow", "block", "captcha", "handshake"];

pub struct Sites {
    pub settings: Settings,
    pub lookups: Lookups,
    pub signer: Signer,
    sites: Vec<Site>,
    /// A wildcard is filed without its star: `.example.com`, or nothing for `*`.
    by_host: HashMap<String, usize>,
}

pub struct Site {
    pub id: u32,
    pub name: String,
    pub policy: Policy,
    pub origins: Origins,
    pub pages: Pages,
    requests: [IntCounter; ACTIONS.len()],
    pub durations: Histogram,
}

impl Sites {
    /// `signer` serves unless the configuration has keys of its own.
    pub fn new(config: Config, signer: &Signer, user_agents: &Arc<UserAgents>, metrics: &Metrics) -> Self {
        let names = config
            .domains
            .iter()
            .enumerate()
            .flat_map(|(index, domain)| domain.names.iter().map(move |name| (name, index)));
        Self {
            by_host: names.map(|(name, index)| (name.trim_start_matches('*').to_owned(), index)).collect(),
            sites: config.domains.iter().map(|domain| Site::new(domain, &config.settings, metrics)).collect(),
            lookups: Lookups { geo: config.geo, user_agents: user_agents.clone() },
            signer: config.settings.signer.as_ref().unwrap_or(signer).clone(),
            settings: config.settings,
        }
    }

    /// The domain with the name itself, or else with the longest wildcard.
    pub fn find(&self, host: &str) -> Option<&Site> {
        let wildcards = host.match_indices('.').map(|(at, _)| &host[at..]);
        let index = [host].into_iter().chain(wildcards).chain([""]).find_map(|name| self.by_host.get(name))?;
        self.sites.get(*index)
    }
}

impl Site {
    fn new(domain: &Domain, settings: &Settings, metrics: &Metrics) -> Self {
        let name = domain.names.first().cloned().unwrap_or_default();
        metrics.rules.with_label_values(&[&name]).set(domain.rules.iter().filter(|rule| rule.enabled).count() as i64);
        Self {
            id: domain.id,
            policy: Policy::new(domain.id, domain.status, settings.client_ip.ipv6_prefix, &domain.rules),
            origins: Origins::new(&domain.origins),
            pages: domain.pages.clone(),
            requests: ACTIONS.map(|action| metrics.requests.with_label_values(&[&name, action])),
            durations: metrics.durations.with_label_values(&[&name]),
            name,
        }
    }

    pub fn count_request(&self, action: &str) {
        if let Some(index) = ACTIONS.iter().position(|known| *known == action) {
            self.requests[index].inc();
        }
    }
}
