//! Everything that the worker threads share.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::site::Sites;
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
    pub(super) sites: ArcSwap<Sites>,
    pub(super) state: State,
    user_agents: Arc<UserAgents>,
}

impl Gateway {
    pub fn new(config: Config, signer: Signer, telemetry: Telemetry) -> Arc<Self> {
        Geo::warm_up();
        let user_agents = Arc::<UserAgents>::default();
        let state = State::new(config.settings.limits.state_memory, Timestamp::now());
        let sites = ArcSwap::from_pointee(Sites::new(config, &signer, &user_agents, &telemetry.metrics));
        Arc::new(Self { telemetry, sites, state, user_agents })
    }

    pub fn tables(&self) -> Vec<&dyn Upkeep> {
        self.state.tables().into_iter().chain([self.user_agents.table()]).collect()
    }

    /// Sweeps the tables for ever, so that requests seldom have to.
    pub(super) fn keep_tidy(&self) {
        for round in 1.. {
            std::thread::sleep(ROUND);
            for table in self.tables().into_iter().filter(|table| round % SWEEP_ROUNDS == 0 || table.is_crowded()) {
                table.sweep(Timestamp::now());
            }
        }
    }
}
