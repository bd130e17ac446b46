//! The background work that starts and ends flood mode on live traffic, and reports each start and end.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use tracing::{info, warn};

use super::domain::Domain;
use super::snapshot::Snapshot;
use crate::state::{FloodCause, Rates, State};
use crate::telemetry::{FloodEvent, Telemetry};
use crate::util::time::Timestamp;

/// How often the domains' traffic is compared with their thresholds.
pub const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// One span of time in which a domain was in flood mode on this node.
#[derive(Clone, Serialize)]
pub struct FloodPeriod {
    pub domain_id: u32,
    pub domain: String,
    pub cause: FloodCause,
    pub enforced: bool,
    pub start: Timestamp,
    /// The last time at which it was known to be on.
    #[serde(skip)]
    pub end: Timestamp,
}

/// The domains that are in flood mode.
#[derive(Default)]
pub struct FloodMonitor {
    pub current: BTreeMap<u32, FloodPeriod>,
    /// The periods that have ended since they were last taken.
    ended: Vec<FloodPeriod>,
    was_redis_down: bool,
}

impl FloodMonitor {
    /// When Redis returns, the other nodes' traffic reappears in the counts. That must not look like a surge.
    pub fn follow_redis(&mut self, is_up: bool, snapshot: &Snapshot) {
        if std::mem::replace(&mut self.was_redis_down, !is_up) && is_up {
            snapshot.all().for_each(|domain| domain.flood.forget_history());
        }
    }

    /// Looks at every domain, and reports each start and end.
    pub fn check(&mut self, snapshot: &Snapshot, state: &State, telemetry: &Telemetry, now: Timestamp) {
        let mut before = std::mem::take(&mut self.current);
        for domain in snapshot.all() {
            let detected = domain.flood.update(state, now);
            let Some(cause) = domain.flood.cause(detected.and_then(|(_, flood)| flood)) else { continue };
            let requests = detected.map(|(rates, _)| rates);
            let period = before.remove(&domain.id).unwrap_or_else(|| start(domain, cause, requests, telemetry, now));
            self.current.insert(domain.id, FloodPeriod { enforced: domain.rule_set.is_enforced(), end: now, ..period });
        }
        for period in before.into_values().map(|period| FloodPeriod { end: now, ..period }) {
            info!(domain = period.domain, "flood mode has ended");
            telemetry.emit_flood(&period.event("ddos_end", None));
            self.ended.push(period);
        }
    }

    /// The periods that the event store has yet to record, or to extend.
    pub fn take_periods(&mut self) -> Vec<FloodPeriod> {
        self.ended.drain(..).chain(self.current.values().cloned()).collect()
    }
}

fn start(
    domain: &Domain,
    cause: FloodCause,
    requests: Option<Rates>,
    telemetry: &Telemetry,
    now: Timestamp,
) -> FloodPeriod {
    let enforced = domain.rule_set.is_enforced();
    let period =
        FloodPeriod { domain_id: domain.id, domain: domain.name.clone(), cause, enforced, start: now, end: now };
    warn!(domain = domain.name, cause = <&str>::from(cause), enforced, "flood mode has started");
    telemetry.emit_flood(&period.event("ddos_start", requests));
    period
}

impl FloodPeriod {
    fn event(&self, action: &'static str, requests: Option<Rates>) -> FloodEvent<'_> {
        FloodEvent {
            time: self.end,
            domain: &self.domain,
            domain_id: self.domain_id,
            rule_name: "Flood mode",
            action,
            enforced: self.enforced,
            cause: self.cause,
            requests,
        }
    }
}
