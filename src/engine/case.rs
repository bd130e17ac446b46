//! One request's way through a policy.

use std::ops::Range;
use std::time::Duration;

use super::index::Places;
use super::meter::Reading;
use super::recall::{Recall, Stance, Tag};
use super::roster::Stage;
use super::{Entry, Policy, Roster};
use crate::address;
use crate::expr::{Fault, Memory, Outcome, Phase};
use crate::facts::Facts;
use crate::facts::gaps::Gap;
use crate::rule::tags::{MONITOR, PENALTY};
use crate::rule::{Action, Rule};
use crate::state::{Client, SessionKey, State};
use crate::time::Timestamp;

/// What a client is told to wait when nothing in the rule says how long.
const DEFAULT_RETRY: Duration = Duration::from_secs(60);

pub struct Case<'a> {
    pub(super) policy: &'a Policy,
    state: &'a State,
    client: Client,
    penalty_end: Option<Timestamp>,
    pub(super) tags: Vec<Tag<'a>>,
    /// Of the limiters that may apply, by their place among the policy's, in order.
    readings: Vec<(usize, Reading)>,
    pub(super) rates: Vec<u64>,
    pub(super) session_requests: u64,
    allowed: bool,
    pub detections: Vec<Detection>,
}

/// Where a content tag was found.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Detection {
    pub tag: &'static str,
    pub field: String,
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
    pub penalises: bool,
}

impl<'a> Verdict<'a> {
    /// The rules that decided, tagged, logged or edited.
    pub fn matches(&self) -> impl Iterator<Item = &'a Rule> {
        let others = self.tagged_by.iter().chain(&self.monitored_by).chain(&self.edits).copied();
        others.chain(self.decision.map(|decision| decision.rule))
    }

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
        let count = |&(rate, meter)| state.count(client.counter(meter), rate, now);
        let session =
            facts.request.session.map_or(SessionKey::Address(client), |id| SessionKey::Cookie(id.to_be_bytes()));
        let mut case = Self {
            policy,
            state,
            client,
            penalty_end,
            tags: Vec::from_iter(penalty_end.map(|_| Tag { owed_to_penalty: true, ..Tag::own(PENALTY) })),
            readings: Vec::new(),
            rates: policy.rates.iter().map(count).collect(),
            session_requests: if policy.needs_session {
                state.session_requests(session, !facts.is_static(), now)
            } else {
                0
            },
            allowed: false,
            detections: Vec::new(),
        };
        if let Some(gap) = facts.request.gaps.first(|| &[Gap::Penalty]).filter(|_| penalty_end.is_none()) {
            case.tags.push(Tag { doubt: Some(Fault::NotLogged(gap)), owed_to_penalty: true, ..Tag::own(PENALTY) });
        }
        case.wake_meters(&policy.meter_index.candidates(
            facts,
            &case.recall(0, Stance::AsItIs),
            case.tags.iter().map(|tag| tag.name),
        ));
        case
    }

    fn wake_meters(&mut self, places: &[u32]) {
        for place in places.iter().map(|&place| place as usize) {
            if let Err(at) = self.readings.binary_search_by_key(&place, |(known, _)| *known) {
                self.readings.insert(at, (place, Reading::Pending));
            }
        }
    }

    /// Whether the request is over the limiter at this place among the policy's.
    pub(super) fn reading(&self, place: usize) -> Outcome {
        self.readings
            .binary_search_by_key(&place, |(known, _)| *known)
            .map_or(Ok(false), |at| self.readings[at].1.outcome())
    }

    fn recall(&self, first_meter: usize, stance: Stance) -> Recall<'_> {
        Recall { case: self, first_meter, stance }
    }

    fn candidates(&self, roster: &Roster, facts: &Facts<'_>, stance: Stance) -> Places {
        if roster.entries.is_empty() {
            return Places::new();
        }
        roster.index.candidates(facts, &self.recall(0, stance), self.tags.iter().map(|tag| tag.name))
    }

    /// Whether `test` holds for any rule that the request could yet match.
    fn foresees(&self, roster: &Roster, facts: &Facts<'_>, test: impl Fn(&Entry) -> bool) -> bool {
        self.candidates(roster, facts, Stance::Foreseeing)
            .into_iter()
            .any(|place| test(&roster.entries[place as usize]))
    }

    /// The request's tags so far, each once.
    pub fn tags(&self) -> Vec<&'a str> {
        let mut names: Vec<_> = self.tags.iter().filter(|tag| tag.doubt.is_none()).map(|tag| tag.name).collect();
        names.sort_unstable();
        names.dedup();
        names
    }

    fn run(&self, entry: &Entry, facts: &Facts<'_>, stance: Stance) -> Outcome {
        entry.rule.condition.holds(facts, &self.recall(entry.first_meter, stance))
    }

    fn is_undecided(&self, entry: &Entry, facts: &Facts<'_>) -> bool {
        self.run(entry, facts, Stance::Foreseeing) == Err(Fault::NotYetKnown)
    }

    /// After a phase: its rules that may have matched, and the `also` one, each with what it knew at its turn.
    /// The verdict needs only the strongest match; this is for those who ask about the others.
    pub fn review(
        &self,
        phase: Phase,
        facts: &Facts<'_>,
        also: Option<u64>,
        mut look: impl FnMut(&'a Rule, &dyn Memory),
    ) {
        let roster = &self.policy.phases[phase as usize];
        let mut places = self.candidates(roster, facts, Stance::AsItIs);
        let named = also.and_then(|id| roster.entries.iter().position(|entry| entry.rule.id == id));
        places.extend(named.map(|place| place as u32).filter(|place| !places.contains(place)));
        for place in places {
            let entry = &roster.entries[place as usize];
            look(&entry.rule, &self.recall(entry.first_meter, Stance::At((phase, place))));
        }
    }

    /// Whether any rule's answer could depend on this request's body.
    pub fn wants_request_body(&self, facts: &Facts<'_>) -> bool {
        self.foresees(&self.policy.request_body_readers, facts, |entry| {
            let mut limiters = entry.rule.condition.needs.limiters.iter();
            limiters.any(|limiter| (limiter.has_key() || limiter.tag.is_some()) && limiter.applies_to(facts))
                || self.is_undecided(entry, facts)
        })
    }

    /// Whether any rule's answer could depend on the response's body, going by what is known so far.
    pub fn wants_response_body(&self, facts: &Facts<'_>) -> bool {
        let is_skipped = |rule: &Rule| self.allowed && rule.action.decides();
        self.foresees(&self.policy.response_body_readers, facts, |entry| {
            !is_skipped(&entry.rule) && !is_passed(&entry.rule, facts) && self.is_undecided(entry, facts)
        })
    }

    /// Whether a redaction could apply to the response, going by what is known so far.
    pub fn may_redact(&self, facts: &Facts<'_>) -> bool {
        self.foresees(&self.policy.redactors, facts, |entry| self.run(entry, facts, Stance::Foreseeing) != Ok(false))
    }

    /// Call it for each phase in turn, until one refuses the exchange.
    pub fn judge(&mut self, phase: Phase, facts: &Facts<'_>, now: Timestamp) -> Verdict<'a> {
        let (roster, mut verdict) = (&self.policy.phases[phase as usize], Verdict::default());
        if phase == Phase::Access && !self.policy.predefined.is_empty() {
            self.add_predefined_tags(facts);
        }
        let mut places = self.candidates(roster, facts, Stance::AsItIs);
        self.run_tagging(roster, &mut places, facts, now, &mut verdict);
        // Every limiter of every phase, so that no verdict keeps a request from being counted.
        self.count(0..usize::MAX, facts, now);

        let at = |stage| {
            places.iter().map(|&place| &roster.entries[place as usize]).filter(move |entry| entry.stage == stage)
        };
        for entry in at(Stage::Monitoring) {
            if verdict.settle(&entry.rule, self.run(entry, facts, Stance::AsItIs)) {
                verdict.monitored_by.push(&entry.rule);
            }
        }
        for stage in [Stage::Firewall, Stage::Deciding] {
            if !self.allowed && verdict.decision.is_none() {
                verdict.decision = self.decide(at(stage), facts, now, &mut verdict);
            }
        }
        if self.allowed || verdict.decision.is_none() {
            for entry in at(Stage::Editing) {
                if verdict.settle(&entry.rule, self.run(entry, facts, Stance::AsItIs)) {
                    verdict.edits.push(&entry.rule);
                }
            }
        }
        verdict
    }

    fn add_predefined_tags(&mut self, facts: &Facts<'_>) {
        for (tag, field) in facts.predefined_tags(&self.policy.predefined, &self.policy.exemptions) {
            self.tags.push(Tag::own(tag.name));
            self.detections.extend(field.map(|field| Detection { tag: tag.name, field }));
        }
        let unsure = self.policy.predefined.iter().filter_map(|tag| Some((tag.name, tag.gap(facts)?)));
        self.tags.extend(unsure.map(|(name, gap)| Tag { doubt: Some(Fault::NotLogged(gap)), ..Tag::own(name) }));
        for at in 0..self.tags.len() {
            self.wake_meters(self.policy.meter_index.tagged(self.tags[at].name));
        }
    }

    /// Each new tag adds to `places` the later rules that it wakes.
    fn run_tagging(
        &mut self,
        roster: &'a Roster,
        places: &mut Places,
        facts: &Facts<'_>,
        now: Timestamp,
        verdict: &mut Verdict<'a>,
    ) {
        for turn in 0.. {
            let Some(&place) = places.get(turn) else { return };
            let (entry, known_tags) = (&roster.entries[place as usize], self.tags.len());
            if entry.stage != Stage::Tagging {
                return;
            }
            self.count(entry.meters(), facts, now);
            self.tag(entry, place, facts, verdict);
            for at in known_tags..self.tags.len() {
                let name = self.tags[at].name;
                self.wake_meters(self.policy.meter_index.tagged(name));
                for woken in roster.index.tagged(name).iter().filter(|woken| **woken > place) {
                    if let Err(gap) = places.binary_search(woken) {
                        places.insert(gap, *woken);
                    }
                }
            }
        }
    }

    fn count(&mut self, meters: Range<usize>, facts: &Facts<'_>, now: Timestamp) {
        let [start, end] =
            [meters.start, meters.end].map(|bound| self.readings.partition_point(|(place, _)| *place < bound));
        for at in start..end {
            let meter = &self.policy.meters[self.readings[at].0];
            if matches!(self.readings[at].1, Reading::Pending) {
                self.readings[at].1 = meter.on_request(
                    self.client,
                    facts,
                    &self.recall(meter.entry.first_meter, Stance::AsItIs),
                    self.state,
                    now,
                );
            }
            if let (Reading::AwaitingResponse { keys, type_matched, .. }, Some(response)) =
                (&self.readings[at].1, facts.response)
            {
                self.readings[at].1 = meter.on_response(keys, *type_matched, response, self.state, now);
            }
        }
    }

    fn holds_only_by_penalty(&self, entry: &Entry, facts: &Facts<'_>) -> bool {
        self.penalty_end.is_some() && self.run(entry, facts, Stance::Unpenalised) == Ok(false)
    }

    fn tag(&mut self, entry: &'a Entry, place: u32, facts: &Facts<'_>, verdict: &mut Verdict<'a>) {
        let outcome = self.run(entry, facts, Stance::AsItIs);
        let doubt = outcome.clone().err();
        let matches = verdict.settle(&entry.rule, outcome);
        if !matches && !matches!(doubt, Some(Fault::NotLogged(_))) {
            return;
        }
        let (names, owed_to_penalty) = (entry.rule.action.tags(), self.holds_only_by_penalty(entry, facts));
        let set_at = Some((entry.rule.phase, place));
        self.tags.extend(names.iter().map(|name| Tag { name, doubt: doubt.clone(), set_at, owed_to_penalty }));
        if !matches {
            return;
        }
        let is_monitor = names.iter().any(|name| name == MONITOR);
        if is_monitor { &mut verdict.monitored_by } else { &mut verdict.tagged_by }.push(&entry.rule);
    }

    fn decide(
        &mut self,
        mut entries: impl Iterator<Item = &'a Entry>,
        facts: &Facts<'_>,
        now: Timestamp,
        verdict: &mut Verdict<'a>,
    ) -> Option<Decision<'a>> {
        let mut matches = |entry: &'a Entry| {
            !is_passed(&entry.rule, facts) && verdict.settle(&entry.rule, self.run(entry, facts, Stance::AsItIs))
        };
        let winner = entries.find(|entry| matches(entry))?;
        let (mut penalty, mut penalised_by) = (Duration::ZERO, 0);
        if matches!(winner.rule.action, Action::Block { .. }) {
            for (offset, entry) in [winner].into_iter().chain(entries).enumerate() {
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
        let tripped = (winner.rule.condition.needs.limiters.iter().zip(winner.meters()))
            .filter(|(_, place)| self.reading(*place) == Ok(true))
            .map(|(limiter, _)| limiter.rate.interval);
        let waits = tripped
            .chain(winner.rule.condition.needs.rates.iter().copied())
            .chain(penalty_end.map(|end| end.since(now)));
        Some(Decision {
            rule: &winner.rule,
            retry_after: waits.max().unwrap_or(DEFAULT_RETRY),
            penalises: !penalty.is_zero(),
        })
    }
}
