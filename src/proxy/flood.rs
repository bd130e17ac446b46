//! Flood mode on live traffic: what each request asks of it, and the background work that starts and ends it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tracing::{info, warn};

use super::context::RequestContext;
use super::domain::Domain;
use super::snapshot::Snapshot;
use crate::config::DomainPlan;
use crate::engine::Status;
use crate::state::{EarlierTraffic, FloodCause, FloodDetector, FloodSettings, FloodStatus, Rates, State};
use crate::telemetry::{FloodEvent, Telemetry};
use crate::util::time::Timestamp;

/// How often the domains' traffic is compared with their thresholds.
pub const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// What can turn one domain's flood mode on.
pub struct FloodTriggers {
    detection: Option<(FloodSettings, Arc<FloodDetector>)>,
    is_forced: bool,
}

impl FloodTriggers {
    /// `usual_rate` gives the domain's requests a second on this node. It is called only if counting begins now.
    pub fn new(plan: &DomainPlan<'_>, state: &State, threads: usize, usual_rate: impl FnOnce() -> f64) -> Self {
        let (id, runs_rules) = (plan.domain.id, plan.status != Status::Bypass);
        let settings = plan.flood.filter(|_| runs_rules);
        if settings.is_none() {
            state.remove_flood_detector(id);
        }
        let detector = |settings: FloodSettings| {
            let rate = usual_rate();
            // In a fleet that is one node's share. It is as good as the whole only if it is far below the thresholds.
            let is_complete = !state.is_replicated() || rate * 100.0 < settings.lower_threshold() as f64;
            FloodDetector::new(id, threads, EarlierTraffic { rate, is_complete })
        };
        Self {
            detection: settings.map(|settings| (settings, state.flood_detector(id, || detector(settings)))),
            is_forced: plan.is_flood_forced && runs_rules,
        }
    }

    /// Gives the cause of the domain's flood mode, if it is on, and its traffic if that is counted.
    fn check(&self, state: &State, now: Timestamp) -> (Option<FloodCause>, Option<Rates>) {
        let detected = self.detection.as_ref().map(|(settings, detector)| detector.update(state, settings, now));
        let cause = detected.and_then(|(_, flood)| Some(flood?.cause));
        (self.is_forced.then_some(FloodCause::Manual).or(cause), detected.map(|(rates, _)| rates))
    }
}

/// Counts the request, and notes on it whether it is in flood mode.
pub fn classify(ctx: &mut RequestContext<'_>) {
    let (FloodTriggers { detection, is_forced }, state) = (&ctx.domain.flood, &ctx.worker.gateway.state);
    if detection.is_none() && !is_forced {
        return;
    }
    let request = ctx.domain.rule_set.flood_request(&ctx.facts());
    let detected = detection.as_ref().map(|(settings, detector)| detector.on_request(state, settings, &request));
    ctx.request.flood = match detected.unwrap_or_default() {
        FloodStatus::Off if *is_forced => {
            let settings = detection.as_ref().map(|(settings, _)| *settings).unwrap_or_default();
            FloodStatus::in_flood(state, &settings, &request)
        }
        status => status,
    };
}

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
            snapshot
                .all()
                .flat_map(|domain| &domain.flood.detection)
                .for_each(|(_, detector)| detector.forget_history());
        }
    }

    /// Looks at every domain, and reports each start and end.
    pub fn check(&mut self, snapshot: &Snapshot, state: &State, telemetry: &Telemetry, now: Timestamp) {
        let mut before = std::mem::take(&mut self.current);
        for domain in snapshot.all() {
            let (Some(cause), requests) = domain.flood.check(state, now) else { continue };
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
