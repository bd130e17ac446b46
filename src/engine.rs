//! One domain's rules, arranged to be run: phase in, verdict out. It does no
//! I/O and reads no clock, so live traffic and the offline commands share it.

mod case;
mod meter;
mod recall;

use std::sync::Arc;
use std::time::Duration;

use crate::expr::Phase;
use crate::facts::pass::Challenge;
use crate::rule::{Action, Kind, Rule};
pub use case::{Case, Verdict};
use meter::Meter;
pub use recall::FirstRequest;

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

/// An enabled rule, and where its limiters are among the policy's.
#[derive(Clone)]
struct Entry {
    rule: Arc<Rule>,
    first_meter: usize,
}

/// One phase's rules, in the order in which they run.
#[derive(Default)]
struct Plan {
    tagging: Vec<Entry>,
    monitoring: Vec<Entry>,
    /// Strongest action first, and in written order among equals.
    deciding: Vec<Entry>,
    editing: Vec<Entry>,
}

/// Immutable. A change builds a new one, and a request keeps the one it started with.
pub struct Policy {
    domain: u32,
    enforced: bool,
    ipv6_prefix: u8,
    /// Those that allow, and then those that block.
    firewall: Vec<Entry>,
    plans: [Plan; 3],
    meters: Vec<Meter>,
    /// The distinct windows of `session.rate`, each with its counter's name.
    rates: Vec<(Duration, u64)>,
    request_body_readers: Vec<Entry>,
    response_body_readers: Vec<Entry>,
    reads_penalty: bool,
    pub needs_session: bool,
    pub needs_pass: bool,
    pub needs_origin_ip: bool,
    pub redacts: bool,
}

impl Policy {
    pub fn new(domain: u32, status: Status, ipv6_prefix: u8, rules: &[Arc<Rule>]) -> Self {
        let mut policy = Self {
            domain,
            enforced: status == Status::Active,
            ipv6_prefix,
            firewall: Vec::new(),
            plans: Default::default(),
            meters: Vec::new(),
            rates: Vec::new(),
            request_body_readers: Vec::new(),
            response_body_readers: Vec::new(),
            reads_penalty: false,
            needs_session: false,
            needs_pass: false,
            needs_origin_ip: false,
            redacts: false,
        };
        for rule in rules.iter().filter(|rule| rule.enabled && status != Status::Bypass) {
            policy.add(rule);
        }
        for deciding in policy.plans.iter_mut().map(|plan| &mut plan.deciding).chain([&mut policy.firewall]) {
            deciding.sort_by_key(|entry| weakness(&entry.rule.action));
        }
        policy
    }

    fn add(&mut self, rule: &Arc<Rule>) {
        let needs = &rule.condition.needs;
        let entry = Entry { rule: rule.clone(), first_meter: self.meters.len() };
        self.meters.extend((0..needs.limiters.len()).map(|index| Meter::new(self.domain, entry.clone(), index)));
        for &window in &needs.rates {
            if !self.rates.iter().any(|(known, _)| *known == window) {
                self.rates.push((window, meter::session_rate_name(self.domain, window)));
            }
        }
        self.request_body_readers.extend(needs.request_body.then(|| entry.clone()));
        self.response_body_readers.extend(needs.response_body.then(|| entry.clone()));
        self.reads_penalty |= rule.reads_penalty();
        self.needs_session |= needs.session_counter;
        self.needs_pass |= needs.pass || matches!(rule.action, Action::Challenge(_));
        self.needs_origin_ip |= needs.origin_ip;
        self.redacts |= matches!(rule.action, Action::Redact(_));

        let plan = &mut self.plans[rule.phase as usize];
        match rule.action {
            _ if rule.kind == Kind::Firewall => self.firewall.push(entry),
            Action::Tag(_) => plan.tagging.push(entry),
            Action::Monitor => plan.monitoring.push(entry),
            Action::Allow | Action::Block { .. } | Action::Challenge(_) => plan.deciding.push(entry),
            Action::Headers(_) | Action::Redact(_) => plan.editing.push(entry),
        }
    }

    fn plan(&self, phase: Phase) -> &Plan {
        &self.plans[phase as usize]
    }

    pub fn is_enforced(&self) -> bool {
        self.enforced
    }

    pub fn reads_request_bodies(&self) -> bool {
        !self.request_body_readers.is_empty()
    }
}

fn weakness(action: &Action) -> u8 {
    match action {
        Action::Allow => 0,
        Action::Block { .. } => 1,
        Action::Challenge(Challenge::Captcha) => 2,
        _ => 3,
    }
}
