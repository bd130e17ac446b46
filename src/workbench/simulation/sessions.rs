//! Keeps the session cookie of each simulated browser from one request to the next.

use std::collections::HashMap;

use super::{PhaseResult, SimulationResult, Simulator, Source};
use crate::facts::sample::Sample;
use crate::state::State;

/// The name of the session of a client that keeps no cookies.
const NO_SESSION: &str = "none";

/// The sessions that have been started, by domain and name.
#[derive(Default)]
pub struct Sessions {
    ids: HashMap<(u32, String), u128>,
    last_id: u128,
}

impl Sessions {
    /// Runs a sample in the session called `name`, or else in its address's.
    pub fn run<'s>(
        &mut self,
        simulator: &'s Simulator<'_>,
        state: &'s State,
        sample: &mut Sample,
        name: Option<&str>,
        on_phase: impl FnMut(&PhaseResult<'s, '_>),
    ) -> SimulationResult<'s> {
        simulator.prepare(state, sample, Source::Described);
        // `session.request_counter` alone goes by the address, unless the test names a session.
        if name.is_none() && !simulator.rule_set.needs_session_id {
            return simulator.run(state, sample, on_phase);
        }
        let key = (simulator.domain.id, name.map_or_else(|| sample.request.client.to_string(), str::to_owned));
        self.last_id += 1;
        sample.request.set_session(self.ids.get(&key).copied(), self.last_id << 64 | self.last_id);
        let result = simulator.run(state, sample, on_phase);
        self.ids.extend(result.started_session.filter(|_| name != Some(NO_SESSION)).map(|id| (key, id)));
        result
    }
}
