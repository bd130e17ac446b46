//! Everything that the worker threads share.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::crawlers::Verifier;
use super::site::{Plan, Site, Sites};
use crate::config::Config;
use crate::facts::geo::Geo;
use crate::facts::user_agent::UserAgents;
use crate::signing::Signer;
use crate::state::State;
use crate::table::Upkeep;
use crate::telemetry::Telemetry;
use crate::time::Timestamp;

/// Expired records are dropped every this many rounds, and at once from a crowded table.
const SWEEP_ROUNDS: u64 = 150;
const ROUND: Duration = Duration::from_millis(200);

pub struct Gateway {
    pub telemetry: Telemetry,
    pub state: Arc<State>,
    pub(super) sites: ArcSwap<Sites>,
    user_agents: Arc<UserAgents>,
    pub(super) crawlers: Verifier,
    /// Runs the origins' lookups and health checks.
    background: tokio::runtime::Handle,
}

impl Gateway {
    /// It serves no domain until one is published.
    pub fn new(config: &Arc<Config>, telemetry: Telemetry) -> std::io::Result<Arc<Self>> {
        Geo::warm_up();
        let user_agents = Arc::<UserAgents>::default();
        let state = State::new(config.settings.limits.state_memory, Timestamp::now());
        let state = Arc::new(if config.settings.fleet.is_some() { state.shared() } else { state });
        let sites = ArcSwap::from_pointee(Sites::new(config, Vec::new(), &Signer::ephemeral(), &user_agents));
        let background = super::server::spawn_runtime("lookups".into())?;
        Ok(Arc::new(Self {
            telemetry,
            state,
            sites,
            user_agents,
            crawlers: Verifier::new(config.settings.dns_servers.clone(), background.clone()),
            background,
        }))
    }

    pub fn config(&self) -> Arc<Config> {
        self.sites.load().config.clone()
    }

    pub fn verifies_crawlers(&self) -> bool {
        let sites = self.sites.load();
        sites
            .config
            .domains
            .iter()
            .filter_map(|domain| sites.with_id(domain.id))
            .any(|site| site.policy.needs_known_bot)
    }

    /// Serves `config` from the next request on. A domain without a plan stays as it is.
    /// The `signer` serves unless the configuration has keys of its own.
    pub fn publish(&self, config: &Arc<Config>, plans: Vec<Plan<'_>>, signer: &Signer) {
        let (before, metrics) = (self.sites.load_full(), &self.telemetry.metrics);
        let mut plans: HashMap<_, _> = plans.into_iter().map(|plan| (plan.domain.id, plan)).collect();
        let sites = config.domains.iter().filter_map(|domain| {
            let old = before.with_id(domain.id);
            plans
                .remove(&domain.id)
                .map(|plan| {
                    Arc::new(Site::new(&plan, &config.settings, old.map(|old| &**old), metrics, &self.background))
                })
                .or(old.cloned())
        });
        let after = Arc::new(Sites::new(config, sites.collect(), signer, &self.user_agents));
        self.sites.store(after.clone());
        before.forget_departed(&after, metrics);
    }

    pub fn render_metrics(&self) -> String {
        let (metrics, sites) = (&self.telemetry.metrics, self.sites.load());
        metrics.origin_up.reset();
        for site in sites.config.domains.iter().filter_map(|domain| sites.with_id(domain.id)) {
            for endpoint in site.origins.endpoints() {
                metrics
                    .origin_up
                    .with_label_values(&[&site.name, &endpoint.origin.to_string(), &endpoint.address.to_string()])
                    .set(endpoint.is_up().into());
            }
        }
        metrics.render(&self.tables())
    }

    fn tables(&self) -> Vec<&dyn Upkeep> {
        self.state.tables().into_iter().chain([self.user_agents.table(), self.crawlers.table()]).collect()
    }

    /// Sweeps the tables for ever, so that requests seldom have to.
    pub fn keep_tidy(&self) {
        for round in 1.. {
            std::thread::sleep(ROUND);
            for table in self.tables().into_iter().filter(|table| round % SWEEP_ROUNDS == 0 || table.is_crowded()) {
                table.sweep(Timestamp::now());
            }
        }
    }
}
