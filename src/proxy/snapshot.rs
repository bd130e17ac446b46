//! The configuration in force, in the form in which requests use it.

use std::sync::Arc;

use foldhash::HashMap;

use super::domain::Domain;
use crate::config::Config;
use crate::facts::Lookups;
use crate::facts::user_agent::UserAgentCache;
use crate::telemetry::Metrics;
use crate::util::signing::Signer;

/// One version of the configuration, with its domains ready to serve. It never changes: a reload, or an edit through
/// the API, replaces it whole.
pub struct Snapshot {
    pub config: Arc<Config>,
    pub lookups: Lookups,
    /// The tags whose published lists some domain's policies read.
    pub published_lists: Vec<&'static str>,
    pub signer: Signer,
    by_id: HashMap<u32, Arc<Domain>>,
}

impl Snapshot {
    pub fn new(
        config: &Arc<Config>,
        domains: Vec<Arc<Domain>>,
        signer: &Signer,
        user_agents: &Arc<UserAgentCache>,
    ) -> Self {
        let mut published_lists: Vec<_> =
            domains.iter().flat_map(|domain| domain.rule_set.published_lists.clone()).collect();
        published_lists.sort_unstable();
        published_lists.dedup();
        Self {
            by_id: domains.into_iter().map(|domain| (domain.id, domain)).collect(),
            lookups: config.lookups(user_agents.clone(), &published_lists),
            published_lists,
            signer: config.settings.signer.as_ref().unwrap_or(signer).clone(),
            config: config.clone(),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Domain>> {
        self.config.domains.iter().filter_map(|domain| self.with_id(domain.id))
    }

    pub fn with_id(&self, id: u32) -> Option<&Arc<Domain>> {
        self.by_id.get(&id)
    }

    /// The domain that serves a host, by its name, an alias or a wildcard.
    pub fn find(&self, host: &str) -> Option<&Domain> {
        self.with_id(self.config.domains[self.config.domain_index(host)?].id).map(|domain| &**domain)
    }

    /// Drops the metric series of the domains and rules that `next` lacks, or the metrics would grow with every edit.
    pub fn remove_stale_metrics(&self, next: &Self, metrics: &Metrics) {
        for domain in self.by_id.values() {
            let successor = next.with_id(domain.id).filter(|successor| successor.name == domain.name);
            if successor.is_none() && next.by_id.values().all(|other| other.name != domain.name) {
                let _ = metrics.rules.remove_label_values(&[&domain.name]);
            }
            domain.metrics.remove_stale(successor.map(|successor| &successor.metrics), metrics);
        }
    }
}
