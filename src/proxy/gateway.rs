//! Everything that the worker threads share.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::{Mutex, MutexGuard};
use tracing::warn;

use super::buffers::Buffers;
use super::certificates::Certificates;
use super::crawlers::Verifier;
use super::domain::Domain;
use super::flood_monitor::{self, FloodMonitor, FloodPeriod};
use super::origin_health::{self, OriginHealth};
use super::runtime;
use super::snapshot::Snapshot;
use super::untrusted_proxies::UntrustedProxies;
use super::upstream::Origins;
use crate::config::{Config, DomainPlan, Limits, UpstreamConfig};
use crate::engine::{FloodMode, Status};
use crate::facts::geo::Geo;
use crate::facts::user_agent::UserAgentCache;
use crate::state::{EarlierTraffic, FloodDetector, State};
use crate::storage::event_store::CountKey;
use crate::telemetry::node_status::NodeStatus;
use crate::telemetry::{Telemetry, TrafficCounts};
use crate::util::signing::Signer;
use crate::util::table::AnyTable;
use crate::util::time::Timestamp;
use crate::util::weak_cache::WeakCache;

/// Tables are looked at once a `ROUND`. One that is nearly full is swept at once, and the others every this many rounds.
const SWEEP_ROUNDS: u64 = 150;
const ROUND: Duration = Duration::from_millis(200);
/// A smaller step of the system clock does no harm.
const MIN_CLOCK_STEP: Duration = Duration::from_secs(1);

/// The state that all worker threads share: the configuration in force, client state, caches and telemetry.
pub struct Gateway {
    pub telemetry: Telemetry,
    pub state: Arc<State>,
    pub status: Arc<NodeStatus>,
    pub certificates: Arc<Certificates>,
    pub untrusted_proxies: UntrustedProxies,
    pub(super) buffers: Buffers,
    snapshot: ArcSwap<Snapshot>,
    /// The last counts of rules that have just been renamed or removed.
    retired_counts: Mutex<HashMap<CountKey, u64>>,
    floods: Mutex<FloodMonitor>,
    user_agents: Arc<UserAgentCache>,
    upstreams: WeakCache<UpstreamConfig, Origins>,
    pub(super) crawlers: Verifier,
    /// Runs the origins' lookups and health checks.
    background: tokio::runtime::Handle,
}

impl Gateway {
    /// It serves no domain until one is published. Long bodies are collected in `spool_directory`.
    pub fn new(config: &Arc<Config>, telemetry: Telemetry, spool_directory: PathBuf) -> std::io::Result<Arc<Self>> {
        Geo::warm_up();
        let user_agents = Arc::<UserAgentCache>::default();
        let state = State::new(config.settings.limits.state_memory, Timestamp::now());
        let state = Arc::new(if config.settings.fleet.is_some() { state.with_replication() } else { state });
        let snapshot = ArcSwap::from_pointee(Snapshot::new(config, Vec::new(), &Signer::ephemeral(), &user_agents));
        let background = runtime::spawn("lookups".into())?;
        Ok(Arc::new(Self {
            buffers: Buffers::new(&config.settings.limits, spool_directory, &telemetry.metrics),
            telemetry,
            state,
            status: Arc::new(NodeStatus::default()),
            certificates: Arc::default(),
            untrusted_proxies: UntrustedProxies::default(),
            snapshot,
            retired_counts: Mutex::default(),
            floods: Mutex::default(),
            user_agents,
            upstreams: WeakCache::default(),
            crawlers: Verifier::new(config.settings.crawlers.dns_servers.clone(), background.clone()),
            background,
        }))
    }

    pub fn config(&self) -> Arc<Config> {
        self.snapshot.load().config.clone()
    }

    pub(super) fn limits(&self) -> Limits {
        self.snapshot.load().config.settings.limits.clone()
    }

    pub(super) fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// Whether any rule reads the tag `knownbot`. Flood mode alone asks for no download.
    pub fn verifies_crawlers(&self) -> bool {
        self.snapshot.load().all().any(|domain| domain.rule_set.needs_known_bot)
    }

    /// The tags whose published lists are to be downloaded.
    pub fn published_lists(&self) -> Vec<&'static str> {
        self.snapshot.load().published_lists.clone()
    }

    /// The request and match counters, for the event store. A rule that has been removed is included one last time.
    pub fn take_counts(&self) -> HashMap<CountKey, u64> {
        let mut retired_counts = self.retired_counts.lock();
        retired_counts.extend(self.snapshot.load().all().flat_map(|domain| domain.metrics.counts()));
        std::mem::take(&mut retired_counts)
    }

    /// What each domain's traffic counters have gained since the last call.
    pub fn take_traffic(&self) -> Vec<(u32, TrafficCounts)> {
        self.snapshot.load().all().filter_map(|domain| Some((domain.id, domain.traffic.take()?))).collect()
    }

    fn floods(&self) -> MutexGuard<'_, FloodMonitor> {
        self.floods.lock()
    }

    /// Starts and ends flood mode, for ever. It has a thread of its own, so that nothing slow can delay it.
    pub fn run_flood_monitor(&self) {
        loop {
            self.check_floods();
            std::thread::sleep(flood_monitor::CHECK_INTERVAL);
        }
    }

    pub fn check_floods(&self) {
        let (mut floods, snapshot) = (self.floods(), self.snapshot.load());
        floods.follow_redis(self.status.is_sharing_counts(), &snapshot);
        floods.check(&snapshot, &self.state, &self.telemetry, Timestamp::now());
    }

    /// The domains that are in flood mode now.
    pub fn current_floods(&self) -> Vec<FloodPeriod> {
        self.floods().current.values().cloned().collect()
    }

    pub fn take_flood_periods(&self) -> Vec<FloodPeriod> {
        self.floods().take_periods()
    }

    /// How many requests a domain has had since start-up, by verdict.
    pub fn request_counts(&self, domain_id: u32) -> HashMap<&'static str, u64> {
        let snapshot = self.snapshot.load();
        let counts = snapshot.with_id(domain_id).into_iter().flat_map(|domain| domain.metrics.counts());
        counts.filter(|(key, _)| key.rule.is_none()).map(|(key, count)| (key.action, count)).collect()
    }

    pub fn origins(&self) -> Vec<OriginHealth> {
        self.snapshot.load().all().flat_map(|domain| origin_health::of(domain)).collect()
    }

    /// Serves `config` from the next request on. A domain without a plan stays as it is.
    /// `signer` is used unless the configuration has keys of its own. `usual_rate` gives a domain's requests a second.
    pub fn publish(
        &self,
        config: &Arc<Config>,
        plans: Vec<DomainPlan<'_>>,
        signer: &Signer,
        usual_rate: impl Fn(u32) -> f64,
    ) {
        let (before, metrics) = (self.snapshot.load_full(), &self.telemetry.metrics);
        let mut plans: HashMap<_, _> = plans.into_iter().map(|plan| (plan.domain.id, plan)).collect();
        let domains = config.domains.iter().filter_map(|domain| {
            let old = before.with_id(domain.id);
            plans
                .remove(&domain.id)
                .map(|plan| {
                    let origins = domain.routes.iter().map(|route| self.origins_for(&route.upstream)).collect();
                    let flood = self.flood_mode(&plan, config.settings.threads, &usual_rate);
                    Arc::new(Domain::new(&plan, config, old.map(|old| &**old), metrics, origins, flood))
                })
                .or(old.cloned())
        });
        let after = Arc::new(Snapshot::new(config, domains.collect(), signer, &self.user_agents));
        let mut retired_counts = self.retired_counts.lock();
        self.snapshot.store(after.clone());
        self.certificates.configure(config);
        retired_counts.extend(before.all().flat_map(|domain| domain.metrics.counts()));
        before.remove_stale_metrics(&after, metrics);
        for removed in before.all().filter(|domain| after.with_id(domain.id).is_none()) {
            self.state.remove_flood_detector(removed.id);
        }
    }

    fn flood_mode(&self, plan: &DomainPlan<'_>, threads: usize, usual_rate: impl Fn(u32) -> f64) -> FloodMode {
        let id = plan.domain.id;
        let is_forced = plan.is_flood_forced && plan.status != Status::Bypass;
        FloodMode::new(&self.state, id, plan.flood_thresholds(), is_forced, |settings| {
            let rate = usual_rate(id);
            // In a fleet that is one node's share. It is as good as the whole only if it is far below the thresholds.
            let is_complete = !self.state.is_replicated() || rate * 100.0 < settings.lower_threshold() as f64;
            FloodDetector::new(id, threads, EarlierTraffic { rate, is_complete })
        })
    }

    /// Routes with the same origin settings share their lookups, health checks and idle connections, which also
    /// outlive a reload.
    fn origins_for(&self, settings: &UpstreamConfig) -> Arc<Origins> {
        let new = || self.upstreams.insert(settings.clone(), Origins::new(settings, &self.background));
        self.upstreams.get(settings).unwrap_or_else(new)
    }

    pub fn render_metrics(&self) -> String {
        // Some gauges are emptied and filled again, which another scrape must not see.
        static SCRAPE: Mutex<()> = Mutex::new(());
        let (_scrape, metrics) = (SCRAPE.lock(), &self.telemetry.metrics);
        metrics.origin_up.reset();
        for OriginHealth { domain, route, origin, address, is_up, .. } in self.origins() {
            let labels = [domain, route.unwrap_or_default(), origin, address.unwrap_or_default()];
            metrics.origin_up.with_label_values(&labels).set(is_up.into());
        }
        let floods = self.floods();
        metrics.ddos_mode.reset();
        for domain in self.snapshot.load().all() {
            metrics.ddos_mode.with_label_values(&[&domain.name]).set(floods.current.contains_key(&domain.id).into());
        }
        drop(floods);
        self.certificates.update_metrics(metrics);
        metrics.render(&self.status, self.telemetry.sampler.unstored(), &self.tables())
    }

    fn tables(&self) -> Vec<&dyn AnyTable> {
        self.state.tables().into_iter().chain([self.user_agents.table(), self.crawlers.table()]).collect()
    }

    /// Removes expired records from the tables, for ever, so that requests seldom have to. It also notices when
    /// the clock is set back.
    pub fn run_sweeper(&self) {
        let mut clocks = (Timestamp::now(), Instant::now());
        for round in 1.. {
            std::thread::sleep(ROUND);
            let expected = clocks.0 + clocks.1.elapsed();
            clocks = (Timestamp::now(), Instant::now());
            let step = expected.since(clocks.0);
            if step >= MIN_CLOCK_STEP {
                self.state.follow_clock_back(step, clocks.0);
                warn!("the system clock was set back by {} s; rate limit counters restart from zero", step.as_secs());
            }
            for table in self.tables().into_iter().filter(|table| round % SWEEP_ROUNDS == 0 || table.is_nearly_full()) {
                table.sweep(Timestamp::now());
            }
        }
    }
}
