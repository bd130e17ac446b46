//! One request's way through a policy.

use std::ops::Range;
use std::time::Duration;

use super::meter::Reading;
use super::recall::{Recall, Stance, Tag};
use super::{Entry, Policy};
use crate::address;
use crate::expr::{Fault, Outcome, Phase};
use crate::facts::Facts;
use crate::rule::tags::{MONITOR, PENALTY};
use crate::rule::{Action, Rule};
use crate::state::{Client, Rate, SessionKey, State};
use crate::time::Timestamp;

/// What a client is told to wait when nothing in the rule says how long.
const DEFAULT_RETRY: Duration = Duration::from_secs(60);

pub struct Case<'a> {
    pub(super) policy: &'a Policy,
    state: &'a State,
    client: Client,
    penalty_end: Option<Timestamp>,
    pub(super) tags: Vec<Tag<'a>>,
    pub(super) readings: Vec<Reading>,
    pub(super) rates: Vec<u64>,
    pub(super) session_requests: u64,
    allowed: bool,
}

/// What one phase found.
#[derive(Default)]
pub struct Verdict<'a> {
    pub decision: Option<Decision<'a>>,
    pub tagged_by: Vec<&'a Rule>,
    pub monitored_by: Vec<&'a Rule>,
    pub edits: Vec<&'a Rule>,
    pub faults: Vec<(&'a Rule, Fault)>,
}

#[derive(Clone, Copy)]
pub struct Decision<'a> {
    pub rule: &'a Rule,
    pub retry_after: Duration,
}

impl<'a> Verdict<'a> {
    /// Whether a rule with this outcome matches. A fault is no match, except
    /// that running out of budget is settled against the client.
    fn settle(&mut self, rule: &'a Rule, outcome: Outcome) -> bool {
        outcome.unwrap_or_else(|fault| {
            let could_help =
                matches!((&rule.action, rule.phase), (Action::Allow, _) | (Action::Headers(_), Phase::Access));
            let matches = fault == Fault::OverBudget && !could_help;
            self.faults.push((rule, fault));
            matches
        })
    }
}

/// A challenge that the client has passed, or passed a stronger one than, does not match.
fn is_passed(rule: &Rule, facts: &Facts<'_>) -> bool {
    matches!((&rule.action, facts.request.pass), (Action::Challenge(asked), Some(pass)) if pass.challenge >= *asked)
}

impl<'a> Case<'a> {
    /// Recalls the client, and counts the request for `session`.
    pub fn open(policy: &'a Policy, state: &'a State, facts: &Facts<'_>) -> Self {
        let now = facts.request.time;
        let network = address::network(facts.request.client, policy.ipv6_prefix);
        let client = Client { domain: policy.domain, network, enforced: policy.enforced };
        let penalty_end = policy.reads_penalty.then(|| state.penalty(client, now)).flatten();
        let count = |&(interval, meter)| state.count(client.counter(meter), Rate { interval, requests: u32::MAX }, now);
        let session =
            facts.request.session.map_or(SessionKey::Address(client), |id| SessionKey::Cookie(id.to_be_bytes()));
        Self {
            policy,
            state,
            client,
            penalty_end,
            tags: Vec::from_iter(penalty_end.map(|_| Tag {
                name: PENALTY,
                user_defined: false,
                certain: true,
                owed_to_penalty: true,
            })),
            readings: vec![Reading::Pending; policy.meters.len()],
            rates: policy.rates.iter().map(count).collect(),
            session_requests: if policy.needs_session {
                state.session_requests(session, !facts.is_static(), now)
            } else {
                0
            },
            allowed: false,
        }
    }

    /// The request's tags so far, each once.
    pub fn tags(&self) -> Vec<&'a str> {
        let mut names: Vec<_> = self.tags.iter().filter(|tag| tag.certain).map(|tag| tag.name).collect();
        names.sort_unstable();
        names.dedup();
        names
    }

    fn run(&self, entry: &Entry, facts: &Facts<'_>, stance: Stance) -> Outcome {
        entry.rule.condition.holds(facts, &Recall { case: self, entry, stance })
    }

    fn is_undecided(&self, entry: &Entry, facts: &Facts<'_>) -> bool {
        self.run(entry, facts, Stance::Foreseeing) == Err(Fault::NotYetKnown)
    }

    /// Whether any rule's answer could depend on this request's body.
    pub fn wants_request_body(&self, facts: &Facts<'_>) -> bool {
        self.policy.request_body_readers.iter().any(|entry| {
            let mut limiters = entry.rule.condition.needs.limiters.iter();
            limiters.any(|limiter| limiter.has_key() && limiter.applies_to(facts)) || self.is_undecided(entry, facts)
        })
    }

    /// Whether any rule's answer could depend on the response's body, going by what is known so far.
    pub fn wants_response_body(&self, facts: &Facts<'_>) -> bool {
        let is_skipped = |rule: &Rule| {
            self.allowed && matches!(rule.action, Action::Allow | Action::Block { .. } | Action::Challenge(_))
        };
        self.policy
            .response_body_readers
            .iter()
            .any(|entry| !is_skipped(&entry.rule) && !is_passed(&entry.rule, facts) && self.is_undecided(entry, facts))
    }

    /// Whether a redaction could apply to the response, going by what is known so far.
    pub fn may_redact(&self, facts: &Facts<'_>) -> bool {
        let mut redacting = self
            .policy
            .plan(Phase::BodyFilter)
            .editing
            .iter()
            .filter(|entry| matches!(entry.rule.action, Action::Redact(_)));
        redacting.any(|entry| self.run(entry, facts, Stance::Foreseeing) != Ok(false))
    }

    /// Call it for each phase in turn, until one refuses the exchange.
    pub fn judge(&mut self, phase: Phase, facts: &Facts<'_>, now: Timestamp) -> Verdict<'a> {
        let plan = self.policy.plan(phase);
        let mut verdict = Verdict::default();
        for entry in &plan.tagging {
            let own_limiters = entry.first_meter..entry.first_meter + entry.rule.condition.needs.limiters.len();
            self.count(own_limiters, facts, now);
            self.tag(entry, facts, &mut verdict);
        }
        // Every limiter of every phase, so that no verdict keeps a request from being counted.
        self.count(0..self.readings.len(), facts, now);

        for entry in &plan.monitoring {
            if verdict.settle(&entry.rule, self.run(entry, facts, Stance::AsItIs)) {
                verdict.monitored_by.push(&entry.rule);
            }
        }
        if phase == Phase::Access {
            verdict.decision = self.decide(&self.policy.firewall, facts, now, &mut verdict);
        }
        if !self.allowed && verdict.decision.is_none() {
            verdict.decision = self.decide(&plan.deciding, facts, now, &mut verdict);
        }
        if self.allowed || verdict.decision.is_none() {
            for entry in &plan.editing {
                if verdict.settle(&entry.rule, self.run(entry, facts, Stance::AsItIs)) {
                    verdict.edits.push(&entry.rule);
                }
            }
        }
        verdict
    }

    fn count(&mut self, meters: Range<usize>, facts: &Facts<'_>, now: Timestamp) {
        for index in meters {
            let meter = &self.policy.meters[index];
            if matches!(self.readings[index], Reading::Pending) {
                let recall = Recall { case: self, entry: &meter.entry, stance: Stance::AsItIs };
                self.readings[index] = meter.on_request(self.client, facts, &recall, self.state, now);
            }
            if let (&Reading::AwaitingResponse { key, type_matched, .. }, Some(response)) =
                (&self.readings[index], facts.response)
            {
                self.readings[index] = meter.on_response(key, type_matched, response, self.state, now);
            }
        }
    }

    fn holds_only_by_penalty(&self, entry: &Entry, facts: &Facts<'_>) -> bool {
        self.penalty_end.is_some() && self.run(entry, facts, Stance::Unpenalised) == Ok(false)
    }

    fn tag(&mut self, entry: &'a Entry, facts: &Facts<'_>, verdict: &mut Verdict<'a>) {
        let outcome = self.run(entry, facts, Stance::AsItIs);
        let certain = outcome.is_ok();
        if !verdict.settle(&entry.rule, outcome) {
            return;
        }
        let (names, owed_to_penalty) = (entry.rule.action.tags(), self.holds_only_by_penalty(entry, facts));
        self.tags.extend(names.iter().map(|name| Tag { name, user_defined: true, certain, owed_to_penalty }));
        let is_monitor = names.iter().any(|name| name == MONITOR);
        if is_monitor { &mut verdict.monitored_by } else { &mut verdict.tagged_by }.push(&entry.rule);
    }

    fn decide(
        &mut self,
        entries: &'a [Entry],
        facts: &Facts<'_>,
        now: Timestamp,
        verdict: &mut Verdict<'a>,
    ) -> Option<Decision<'a>> {
        let mut matches = |entry: &'a Entry| {
            !is_passed(&entry.rule, facts) && verdict.settle(&entry.rule, self.run(entry, facts, Stance::AsItIs))
        };
        let first = entries.iter().position(&mut matches)?;
        let winner = &entries[first];
        let (mut penalty, mut penalised_by) = (Duration::ZERO, 0);
        if matches!(winner.rule.action, Action::Block { .. }) {
            for (offset, entry) in entries[first..].iter().enumerate() {
                let duration = entry.rule.action.penalty();
                if duration > penalty && (offset == 0 || matches(entry)) && !self.holds_only_by_penalty(entry, facts) {
                    (penalty, penalised_by) = (duration, entry.rule.id);
                }
            }
        }
        self.allowed = matches!(winner.rule.action, Action::Allow);

        let penalty_end = if penalty.is_zero() {
            self.penalty_end
        } else {
            Some(self.state.penalise(self.client, penalty, penalised_by, now))
        };
        let tripped = (winner.rule.condition.needs.limiters.iter().zip(&self.readings[winner.first_meter..]))
            .filter(|(_, reading)| reading.outcome() == Ok(true))
            .map(|(limiter, _)| limiter.rate.interval);
        let waits = tripped
            .chain(winner.rule.condition.needs.rates.iter().copied())
            .chain(penalty_end.map(|end| end.since(now)));
        Some(Decision { rule: &winner.rule, retry_after: waits.max().unwrap_or(DEFAULT_RETRY) })
    }
}
