//! One domain's rules, sorted and indexed so that they are cheap to run.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::index::{Available, Index};
use super::phase_rules::{PhaseRules, RuleEntry};
use super::rate_limiter::{self, RateLimiter};
use crate::expr::{Limiter, Phase};
use crate::facts::attack::Exemption;
use crate::facts::predefined::{PREDEFINED_TAGS, PredefinedTag};
use crate::rule::{ActionKind, Rule};
use crate::state::Rate;

/// A domain's `status` setting: whether its rules run, and whether their verdicts are enforced.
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

/// One domain's enabled rules. It never changes: an edit builds a new one, and a request keeps the one it started with.
///
/// The `needs_` fields tell the proxy what any rule reads, so that it can skip the work of gathering the rest.
pub struct RuleSet {
    pub(super) domain: u32,
    enforced: bool,
    pub(super) ipv6_prefix: u8,
    pub(super) phases: [PhaseRules; 3],
    /// Every `limit_rate` call in every rule, and the index that finds those whose filters a request may pass.
    pub(super) limiters: Vec<RateLimiter>,
    pub(super) limiter_index: Index,
    /// The distinct windows of `session.rate`, each with the id of its counter.
    pub(super) rates: Vec<(Rate, u64)>,
    /// These three are consulted before a rule's turn, to learn whether a body has to be buffered or decoded.
    pub(super) request_body_readers: PhaseRules,
    pub(super) response_body_readers: PhaseRules,
    pub(super) redactors: PhaseRules,
    pub(super) reads_penalty: bool,
    /// The predefined tags that some rule reads. No other is computed.
    pub(super) predefined: Vec<&'static PredefinedTag>,
    pub(super) exemptions: Arc<[Exemption]>,
    /// Whether any rule runs after the access phase, or counts responses.
    pub(super) needs_response: bool,
    pub needs_known_bot: bool,
    pub needs_session: bool,
    pub needs_pass: bool,
    pub needs_origin_ip: bool,
}

impl RuleSet {
    pub fn new(
        domain: u32,
        status: Status,
        ipv6_prefix: u8,
        rules: &[Arc<Rule>],
        exemptions: Arc<[Exemption]>,
    ) -> Self {
        Self::indexed_by(Available::Everything, domain, status, ipv6_prefix, rules, exemptions)
    }

    /// With `Available::Nothing` every rule is evaluated for every request, which a test compares the index with.
    pub(super) fn indexed_by(
        available: Available,
        domain: u32,
        status: Status,
        ipv6_prefix: u8,
        rules: &[Arc<Rule>],
        exemptions: Arc<[Exemption]>,
    ) -> Self {
        let (mut entries, mut limiters, mut windows) = (Vec::new(), Vec::new(), BTreeSet::new());
        for rule in rules.iter().filter(|rule| rule.enabled && status != Status::Bypass) {
            let (entry, needs) = (RuleEntry::new(rule, limiters.len()), &rule.condition.needs);
            limiters.extend((0..needs.limiters.len()).map(|index| RateLimiter::new(domain, entry.clone(), index)));
            windows.extend(&needs.rates);
            entries.push(entry);
        }
        let any = |test: fn(&Rule) -> bool| entries.iter().any(|entry| test(&entry.rule));
        let rate = |interval| {
            let thresholds = entries.iter().filter_map(|entry| entry.rule.condition.rate_threshold(interval));
            let rate = Rate { interval, requests: thresholds.min().unwrap_or(0) };
            (rate, rate_limiter::session_rate_id(domain, interval))
        };
        let lookahead =
            |belongs: fn(&Rule) -> bool| PhaseRules::new(&entries, belongs, available.min(Available::RequestHead));
        let limiter_guards: Vec<_> = limiters.iter().map(|limiter| limiter.settings().guard()).collect();
        Self {
            domain,
            enforced: status == Status::Active,
            ipv6_prefix,
            phases: Phase::NAMED.map(|(_, phase)| PhaseRules::new(&entries, |rule| rule.phase == phase, available)),
            limiter_index: Index::new(&limiter_guards, available),
            limiters,
            rates: windows.into_iter().map(rate).collect(),
            request_body_readers: lookahead(|rule| rule.condition.needs.request_body),
            response_body_readers: lookahead(|rule| rule.condition.needs.response_body),
            redactors: lookahead(|rule| rule.action.kind() == ActionKind::Redact),
            reads_penalty: any(Rule::reads_penalty),
            predefined: PREDEFINED_TAGS
                .iter()
                .filter(|tag| entries.iter().any(|entry| entry.rule.condition.needs.predefined.contains(tag)))
                .collect(),
            exemptions,
            needs_response: any(|rule| {
                rule.phase != Phase::Access || rule.condition.needs.limiters.iter().any(Limiter::reads_response)
            }),
            needs_known_bot: any(|rule| rule.condition.needs.known_bot),
            needs_session: any(|rule| rule.condition.needs.session_counter),
            needs_pass: any(|rule| rule.condition.needs.pass || rule.action.challenge().is_some()),
            needs_origin_ip: any(|rule| rule.condition.needs.origin_ip),
        }
    }

    /// False for a domain whose status is `monitor` or `bypass`.
    pub fn is_enforced(&self) -> bool {
        self.enforced
    }

    pub fn reads_request_bodies(&self) -> bool {
        !self.request_body_readers.entries.is_empty()
    }

    /// Whether any rule has the `redact` action.
    pub fn redacts(&self) -> bool {
        !self.redactors.entries.is_empty()
    }
}
