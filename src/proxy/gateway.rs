//! Everything that the worker threads share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;

use super::crawlers::Verifier;
use super::site::{Plan, Site, Sites};
use crate::config::Config;
use crate::facts::geo::Geo;
use crate::facts::user_agent::UserAgents;
use crate::journal::Count;
use crate::signing::Signer;
use crate::state::State;
use crate::table::Upkeep;
use crate::telemetry::Telemetry;
use crate::time::Timestamp;

/// Expired records are dropped every this many rounds, and at once from a crowded table.
const SWEEP_ROUNDS: u64 = 150;
const ROUND: Duration = Duration::from_millis(200);

#[derive(serde::Serialize)]
pub struct OriginHealth {
    pub domain_id: u32,
    domain: String,
    origin: String,
    /// `None` if its name does not resolve.
    address: Option<std::net::SocketAddr>,
    is_up: bool,
}

pub struct Gateway {
    pub telemetry: Telemetry,
    pub state: Arc<State>,
    pub(super) sites: ArcSwap<Sites>,
    /// The last counts of rules that have just been renamed or removed.
    departed: Mutex<HashMap<Count, u64>>,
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
            departed: Mutex::default(),
            user_agents,
            crawlers: Verifier::new(config.settings.dns_servers.clone(), background.clone()),
            background,
        }))
    }

    pub fn config(&self) -> Arc<Config> {
        self.sites.load().config.clone()
    }

    pub fn verifies_crawlers(&self) -> bool {
        self.sites.load().all().any(|site| site.policy.needs_known_bot)
    }

    /// A rule that is gone is among them one last time.
    pub fn take_counts(&self) -> HashMap<Count, u64> {
        let mut departed = self.departed.lock().unwrap_or_else(PoisonError::into_inner);
        departed.extend(self.sites.load().all().flat_map(|site| site.counts()));
        std::mem::take(&mut departed)
    }

    pub fn origins(&self) -> Vec<OriginHealth> {
        let mut found = Vec::new();
        for site in self.sites.load().all() {
            let endpoints = site.origins.endpoints();
            for origin in &site.origins.settings.origins {
                let health = |address, is_up| OriginHealth {
                    domain_id: site.id,
                    domain: site.name.clone(),
                    origin: origin.to_string(),
                    address,
                    is_up,
                };
                let (own, known) = (endpoints.iter().filter(|endpoint| endpoint.origin == *origin), found.len());
                found.extend(own.map(|endpoint| health(Some(endpoint.address), endpoint.is_up())));
                found.extend((found.len() == known).then(|| health(None, false)));
            }
        }
        found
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
        let mut departed = self.departed.lock().unwrap_or_else(PoisonError::into_inner);
        self.sites.store(after.clone());
        departed.extend(before.all().flat_map(|site| site.counts()));
        before.forget_departed(&after, metrics);
    }

    pub fn render_metrics(&self) -> String {
        let metrics = &self.telemetry.metrics;
        metrics.origin_up.reset();
        for OriginHealth { domain, origin, address, is_up, .. } in self.origins() {
            let address = address.map(|address| address.to_string()).unwrap_or_default();
            metrics.origin_up.with_label_values(&[domain, origin, address]).set(is_up.into());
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
