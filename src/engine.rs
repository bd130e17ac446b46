//! One domain's rules, arranged to be run: phase in, verdict out. It does no
//! I/O and reads no clock, so live traffic and the offline commands share it.

mod case;
#[cfg(test)]
mod equivalence;
mod index;
mod meter;
mod recall;
mod roster;

use std::sync::Arc;

use crate::expr::{Limiter, Phase};
use crate::facts::attack::Exemption;
use crate::facts::predefined::{PREDEFINED, Predefined};
use crate::rule::{Action, Rule};
use crate::state::Rate;
pub use case::{Case, Detection, Verdict};
use index::{Horizon, Index};
use meter::Meter;
pub use recall::FirstRequest;
use roster::{Entry, Roster};

/// What can become of a request.
pub const VERDICTS: [&str; 5] = ["pass", "allow", "block", "captcha", "handshake"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Active,
    /// Decide and log, and enforce nothing.
    Monitor,
    /// Run no rules.
    Bypass,
}

impl Status {
    pub const NAMED: [(&str, Self); 3] =
        [("active", Self::Active), ("monitor", Self::Monitor), ("bypass", Self::Bypass)];

    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize].0
    }
}

/// Immutable. A change builds a new one, and a request keeps the one it started with.
pub struct Policy {
    domain: u32,
    enforced: bool,
    ipv6_prefix: u8,
    phases: [Roster; 3],
    meters: Vec<Meter>,
    meter_index: Index,
    /// The distinct windows of `session.rate`, each with its counter's name.
    rates: Vec<(Rate, u64)>,
    request_body_readers: Roster,
    response_body_readers: Roster,
    redactors: Roster,
    reads_penalty: bool,
    /// Those that a rule reads. No other is computed.
    predefined: Vec<&'static Predefined>,
    exemptions: Arc<[Exemption]>,
    pub needs_known_bot: bool,
    pub judges_responses: bool,
    pub needs_session: bool,
    pub needs_pass: bool,
    pub needs_origin_ip: bool,
}

impl Policy {
    pub fn new(
        domain: u32,
        status: Status,
        ipv6_prefix: u8,
        rules: &[Arc<Rule>],
        exemptions: Arc<[Exemption]>,
    ) -> Self {
        Self::seeing(Horizon::Everything, domain, status, ipv6_prefix, rules, exemptions)
    }

    fn seeing(
        horizon: Horizon,
        domain: u32,
        status: Status,
        ipv6_prefix: u8,
        rules: &[Arc<Rule>],
        exemptions: Arc<[Exemption]>,
    ) -> Self {
        let (mut entries, mut meters, mut windows) = (Vec::new(), Vec::new(), std::collections::BTreeSet::new());
        for rule in rules.iter().filter(|rule| rule.enabled && status != Status::Bypass) {
            let (entry, needs) = (Entry::new(rule, meters.len()), &rule.condition.needs);
            meters.extend((0..needs.limiters.len()).map(|index| Meter::new(domain, entry.clone(), index)));
            windows.extend(&needs.rates);
            entries.push(entry);
        }
        let any = |test: fn(&Rule) -> bool| entries.iter().any(|entry| test(&entry.rule));
        let rate = |interval| {
            let thresholds = entries.iter().filter_map(|entry| entry.rule.condition.rate_threshold(interval));
            Rate { interval, requests: thresholds.min().unwrap_or(0) }
        };
        let foreseen = |belongs: fn(&Rule) -> bool| Roster::new(&entries, belongs, horizon.min(Horizon::RequestHead));
        Self {
            domain,
            enforced: status == Status::Active,
            ipv6_prefix,
            phases: Phase::NAMED.map(|(_, phase)| Roster::new(&entries, |rule| rule.phase == phase, horizon)),
            meter_index: Index::new(&meters.iter().map(|meter| meter.limiter().guard()).collect::<Vec<_>>(), horizon),
            meters,
            rates: windows.into_iter().map(|window| (rate(window), meter::session_rate_name(domain, window))).collect(),
            request_body_readers: foreseen(|rule| rule.condition.needs.request_body),
            response_body_readers: foreseen(|rule| rule.condition.needs.response_body),
            redactors: foreseen(|rule| matches!(rule.action, Action::Redact(_))),
            reads_penalty: any(Rule::reads_penalty),
            predefined: PREDEFINED
                .iter()
                .filter(|tag| entries.iter().any(|entry| entry.rule.condition.needs.predefined.contains(tag)))
                .collect(),
            exemptions,
            needs_known_bot: any(|rule| rule.condition.needs.known_bot),
            judges_responses: any(|rule| {
                rule.phase != Phase::Access || rule.condition.needs.limiters.iter().any(Limiter::reads_response)
            }),
            needs_session: any(|rule| rule.condition.needs.session_counter),
            needs_pass: any(|rule| rule.condition.needs.pass || matches!(rule.action, Action::Challenge(_))),
            needs_origin_ip: any(|rule| rule.condition.needs.origin_ip),
        }
    }

    pub fn is_enforced(&self) -> bool {
        self.enforced
    }

    pub fn reads_request_bodies(&self) -> bool {
        !self.request_body_readers.entries.is_empty()
    }

    pub fn redacts(&self) -> bool {
        !self.redactors.entries.is_empty()
    }
}
