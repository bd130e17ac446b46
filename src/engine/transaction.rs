//! One request's way through a rule set. It decides which phase runs next and what ends them early. The proxy and
//! the simulator only call it.

mod attempts;
mod content;
mod forecast;
mod lasting;
mod lookahead;
mod view;

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use super::index::Positions;
use super::phase_rules::{PhaseRules, RuleEntry, Stage};
use super::rate_limiter::LimiterState;
use super::rule_set::RuleSet;
use super::verdict::{Decision, Verdict};
use crate::expr::{EvalError, Outcome, Phase, RuleState};
use crate::facts::Facts;
use crate::facts::detections::Inspection;
use crate::facts::missing::Missing;
use crate::inspection::Detection;
use crate::rule::tags::{MONITOR, PENALTY};
use crate::rule::{ActionKind, Effect, Rule};
use crate::state::{Attempt, ChallengeEvent, Client, SHARE_INTERVAL, SessionActivity, SessionKey, State};
use crate::util::time::Timestamp;
pub use attempts::Admission;
use lasting::NewSession;
pub use lookahead::BodyNeed;
use view::{RuleView, Tag, ViewMode};

/// How long a client is told to wait when nothing in the rule says how long.
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(60);

/// What the rules have found out about one request so far: its tags, its counts and its verdict.
///
/// Call [`begin`](Self::begin) once, and then [`evaluate`](Self::evaluate) for as long as there is a
/// [`next_phase`](Self::next_phase).
pub struct Transaction<'a> {
    rule_set: &'a RuleSet,
    state: &'a State,
    client: Client,
    next_phase: Option<Phase>,
    decided_by: Option<&'a Rule>,
    /// An `allow` skips the deciding rules of later phases.
    is_allowed: bool,
    penalty_end: Option<Timestamp>,
    tags: Vec<Tag<'a>>,
    /// The limiters that may apply to this request, sorted by their position in the rule set.
    limiter_states: Vec<(usize, LimiterState)>,
    /// The request's place among those whose answers the limiters are waiting for.
    attempt: Option<Attempt<'a>>,
    /// The values of `session.rate`, in the order of the rule set's windows.
    rates: Vec<u64>,
    session: SessionActivity,
    new_session: NewSession,
    /// The search for attacks in the request's fields, once it has begun.
    inspection: Option<Inspection>,
    /// Set if a firewall rule blocks the client. Nothing can change that verdict, so nothing is inspected.
    is_firewalled: bool,
    /// Set if a lasting tag waits for the rest of the body, which may show that the client has not earned it.
    has_deferred_tags: bool,
    /// The ids of the access rules that have matched, kept if those rules may run again.
    reported: Vec<u64>,
    /// The same for the rules that could not be evaluated.
    reported_errors: Vec<u64>,
}

/// Whether the rule asks for a challenge that the client has passed, or on a path that skips challenges. It then does
/// not match. On API paths a policy's challenge gives way to the rule that replaces it, which is waived in the same way.
fn is_challenge_waived(rule: &Rule, facts: &Facts<'_>) -> bool {
    let request = facts.request;
    rule.waived_by().is_some_and(|asked| request.skips_challenges || request.passed() >= Some(asked))
        || request.is_api_path && rule.challenges_as_policy()
}

impl<'a> Transaction<'a> {
    /// This counts nothing, so it can be made for a request that the rules may never see.
    pub fn new(rule_set: &'a RuleSet, state: &'a State, client_ip: IpAddr) -> Self {
        Self {
            rule_set,
            state,
            client: rule_set.client(client_ip),
            next_phase: None,
            decided_by: None,
            is_allowed: false,
            penalty_end: None,
            tags: Vec::new(),
            limiter_states: Vec::new(),
            attempt: None,
            rates: Vec::new(),
            session: SessionActivity::default(),
            new_session: NewSession::Untagged,
            inspection: None,
            is_firewalled: false,
            has_deferred_tags: false,
            reported: Vec::new(),
            reported_errors: Vec::new(),
        }
    }

    /// Looks up the client's penalty and lasting tags, and counts the request in its session.
    pub fn begin(&mut self, facts: &Facts<'_>) {
        let (rule_set, state, client, now) = (self.rule_set, self.state, self.client, facts.request.time);
        self.next_phase = Some(Phase::Access);
        self.penalty_end = rule_set.reads_penalty.then(|| state.penalty(client, now)).flatten();
        let penalty = Tag { from_penalty: true, ..Tag::built_in(PENALTY) };
        if self.penalty_end.is_some() {
            self.tags.push(penalty);
        } else if let Some(missing) = facts.request.missing.first(|| &[Missing::Penalty]) {
            self.tags.push(Tag { error: Some(EvalError::NotLogged(missing)), ..penalty });
        }
        self.add_earlier_tags(facts);
        self.accept_handover(facts);
        self.rates = rule_set.rates.iter().map(|&(rate, id)| state.count(client.counter(id), rate, now)).collect();
        if rule_set.counts_sessions {
            let id = facts.request.stable_session_id();
            let key = id.map_or(SessionKey::Address(client), |id| SessionKey::Cookie(id.to_be_bytes()));
            self.session = state.session_activity(key, !facts.is_static(), now);
        }
        self.is_firewalled = rule_set.reads_request_bodies() && self.is_blocked_by_firewall(facts);
        let tags = self.tags.iter().map(|tag| tag.name);
        self.activate_limiters(rule_set.limiter_index.candidates(facts, &self.view(0, ViewMode::Current), tags));
    }

    /// The phase whose rules run next. It is `None` after the last phase, after a refusal (even one that is only
    /// monitored), and after the access phase if no rule looks at responses.
    pub fn next_phase(&self) -> Option<Phase> {
        self.next_phase
    }

    /// The rule that allowed or refused the request, if one has.
    pub fn decided_by(&self) -> Option<&'a Rule> {
        self.decided_by
    }

    /// Runs the rules of `phase`. It gives `None`, and does nothing, if that is not the next phase.
    pub fn evaluate(&mut self, phase: Phase, facts: &Facts<'_>, now: Timestamp) -> Option<Verdict<'a>> {
        if self.next_phase != Some(phase) {
            return None;
        }
        if phase == Phase::Access {
            self.add_predefined_tags(facts);
        }
        let verdict = self.run_phase(phase, facts, now);
        // The answer has been counted by now, so the next attempt can be judged by it.
        self.attempt = None;
        if phase == Phase::Access && (!facts.request.fields.is_done() || self.awaits_status()) {
            self.remember_reported(&verdict);
        }
        let is_refused = self.record_decision(&verdict);
        self.next_phase = match phase {
            _ if is_refused || !self.rule_set.needs_response => None,
            Phase::Access => Some(Phase::HeaderFilter),
            Phase::HeaderFilter => Some(Phase::BodyFilter),
            Phase::BodyFilter => None,
        };
        Some(verdict)
    }

    /// Whether the access rules must run again when the body's fields end, even if nothing new is found in them.
    pub fn awaits_last_field(&self) -> bool {
        self.has_deferred_tags
    }

    /// Inspects fields that have arrived since the access phase, and runs its rules again if that finds anything, or
    /// if `force_rerun`. The verdict holds only what earlier ones did not.
    pub fn reevaluate_access(&mut self, facts: &Facts<'_>, force_rerun: bool, now: Timestamp) -> Option<Verdict<'a>> {
        let (known_tags, known_detections) = (self.tags.len(), self.detections().len());
        self.add_content_tags(facts);
        let has_new_detections = self.detections().len() > known_detections;
        if !force_rerun && !has_new_detections && self.tags.len() == known_tags {
            return None;
        }
        self.tags.retain(|tag| tag.set_at.is_none_or(|(phase, _)| phase != Phase::Access));
        self.is_allowed = false;
        self.limiter_states.iter_mut().for_each(|(_, state)| state.reopen());
        let mut verdict = self.run_phase(Phase::Access, facts, now);
        let is_refused = self.record_decision(&verdict);
        self.next_phase.take_if(|_| is_refused);

        // The head has been forwarded, so it is too late to edit it.
        let is_wrong = |entry: &RuleEntry| {
            let was_applied = self.reported.contains(&entry.rule.id);
            let applies = verdict.edits.iter().any(|rule| rule.id == entry.rule.id);
            was_applied != applies && was_applied == entry.rule.action.may_benefit_client(Phase::Access)
        };
        let entries = &self.rule_set.phases[Phase::Access as usize].entries;
        verdict.revokes_edit = !is_refused && entries.iter().filter(|entry| entry.stage == Stage::Edit).any(is_wrong);
        verdict.edits.clear();
        verdict.errors.retain(|(rule, _)| !self.reported_errors.contains(&rule.id));
        verdict.tagged_by.retain(|rule| !self.reported.contains(&rule.id));
        verdict.monitored_by.retain(|rule| !self.reported.contains(&rule.id));
        // A monitored domain logs the refusal again, so that its events name every field.
        verdict
            .decision
            .take_if(|decision| self.reported.contains(&decision.rule.id) && !(is_refused && has_new_detections));
        self.remember_reported(&verdict);
        Some(verdict)
    }

    /// Keeps the verdict's decision, if it has one, and tells whether the request now stands refused.
    fn record_decision(&mut self, verdict: &Verdict<'a>) -> bool {
        self.decided_by = verdict.decision.map(|decision| decision.rule).or(self.decided_by);
        self.decided_by.is_some_and(|rule| rule.action.effect() == Effect::Refuse)
    }

    fn remember_reported(&mut self, verdict: &Verdict<'_>) {
        self.reported.extend(verdict.matches().map(|rule| rule.id));
        self.reported_errors.extend(verdict.errors.iter().map(|(rule, _)| rule.id));
    }

    /// The fields in which content tags were found.
    pub fn detections(&self) -> &[Detection] {
        self.inspection.as_ref().map_or(&[], Inspection::detections)
    }

    /// The request's tags so far, sorted and each once.
    pub fn tags(&self) -> Vec<&'a str> {
        let mut names: Vec<_> =
            self.tags.iter().filter(|tag| tag.error <= Some(EvalError::Ambiguous)).map(|tag| tag.name).collect();
        names.sort_unstable();
        names.dedup();
        names
    }

    /// Goes over a phase that has run. It calls `visit` for each rule that may have matched, and for the rule with the
    /// id `also`, with the state that the rule saw. A verdict names only the strongest match; `explain` and `replay`
    /// use this to find the others.
    pub fn review(
        &self,
        phase: Phase,
        facts: &Facts<'_>,
        also: Option<u64>,
        mut visit: impl FnMut(&'a Rule, &dyn RuleState),
    ) {
        let rules = &self.rule_set.phases[phase as usize];
        let mut positions = self.candidates(rules, facts, ViewMode::Current);
        let named = also.and_then(|id| rules.entries.iter().position(|entry| entry.rule.id == id));
        positions.extend(named.map(|position| position as u32).filter(|position| !positions.contains(position)));
        for position in positions {
            let entry = &rules.entries[position as usize];
            visit(&entry.rule, &self.view(entry.first_limiter, ViewMode::At((phase, position))));
        }
    }

    fn run_phase(&mut self, phase: Phase, facts: &Facts<'_>, now: Timestamp) -> Verdict<'a> {
        let (rules, mut verdict) = (&self.rule_set.phases[phase as usize], Verdict::new(phase));
        let mut positions = self.candidates(rules, facts, ViewMode::Current);
        self.run_tag_rules(rules, &mut positions, facts, now, &mut verdict);
        // The limiters of every phase count now, so that no verdict keeps a request from being counted.
        self.count(0..usize::MAX, facts, now);

        let of_stage = |stage| {
            positions
                .iter()
                .map(|&position| &rules.entries[position as usize])
                .filter(move |entry| entry.stage == stage)
        };
        for entry in of_stage(Stage::Monitor) {
            if verdict.counts_as_match(&entry.rule, self.run(entry, facts, ViewMode::Current)) {
                verdict.monitored_by.push(&entry.rule);
            }
        }
        for stage in [Stage::Firewall, Stage::Decide] {
            if !self.is_allowed && verdict.decision.is_none() {
                verdict.decision = self.decide(of_stage(stage), facts, now, &mut verdict);
            }
        }
        if self.is_allowed || verdict.decision.is_none() {
            for entry in of_stage(Stage::Edit) {
                if verdict.counts_as_match(&entry.rule, self.run(entry, facts, ViewMode::Current)) {
                    verdict.edits.push(&entry.rule);
                }
            }
        }
        // The body of a request that was already decided is not read, and that is no rule's error.
        if facts.request.body.is_none() && verdict.decision.is_some() {
            verdict.errors.retain(|(_, error)| *error != EvalError::NotYetKnown);
        }
        verdict
    }

    fn view(&self, first_limiter: usize, mode: ViewMode) -> RuleView<'_> {
        RuleView { transaction: self, first_limiter, mode }
    }

    /// Whether the rule is passed over, because the request has been allowed or its challenge is waived.
    fn is_skipped(&self, rule: &Rule, facts: &Facts<'_>) -> bool {
        self.is_allowed && rule.action.kind().decides() || is_challenge_waived(rule, facts)
    }

    /// The rules that the index cannot rule out.
    fn candidates(&self, rules: &PhaseRules, facts: &Facts<'_>, mode: ViewMode) -> Positions {
        if rules.entries.is_empty() {
            return Positions::new();
        }
        rules.index.candidates(facts, &self.view(0, mode), self.tags.iter().map(|tag| tag.name))
    }

    fn run(&self, entry: &RuleEntry, facts: &Facts<'_>, mode: ViewMode) -> Outcome {
        entry.rule.condition.holds(facts, &self.view(entry.first_limiter, mode))
    }

    fn add_predefined_tags(&mut self, facts: &Facts<'_>) {
        let rule_set = self.rule_set;
        for tag in rule_set.predefined.iter().filter(|tag| facts.has_tag(tag)) {
            self.add_built_in_tag(Tag::built_in(tag.name));
        }
        if !self.is_firewalled {
            self.add_content_tags(facts);
        }
        for tag in rule_set.predefined.iter().chain(&rule_set.content_tags) {
            if let Some(missing) = tag.missing_input(facts) {
                self.add_built_in_tag(Tag { error: Some(EvalError::NotLogged(missing)), ..Tag::built_in(tag.name) });
            }
        }
    }

    fn add_built_in_tag(&mut self, tag: Tag<'a>) {
        self.activate_limiters(self.rule_set.limiter_index.tagged(tag.name));
        self.tags.push(tag);
    }

    /// Runs the tag rules among `positions`, in order. Each new tag adds the later rules that read it to `positions`.
    fn run_tag_rules(
        &mut self,
        rules: &'a PhaseRules,
        positions: &mut Positions,
        facts: &Facts<'_>,
        now: Timestamp,
        verdict: &mut Verdict<'a>,
    ) {
        for turn in 0.. {
            let Some(&position) = positions.get(turn) else { return };
            let (entry, known_tags) = (&rules.entries[position as usize], self.tags.len());
            if entry.stage != Stage::Tag {
                return;
            }
            self.count(entry.limiters(), facts, now);
            self.run_tag_rule(entry, position, facts, now, verdict);
            for at in known_tags..self.tags.len() {
                let name = self.tags[at].name;
                self.activate_limiters(self.rule_set.limiter_index.tagged(name));
                for reader in rules.index.tagged(name).filter(|reader| *reader > position) {
                    if let Err(at) = positions.binary_search(&reader) {
                        positions.insert(at, reader);
                    }
                }
            }
        }
    }

    fn run_tag_rule(
        &mut self,
        entry: &'a RuleEntry,
        position: u32,
        facts: &Facts<'_>,
        now: Timestamp,
        verdict: &mut Verdict<'a>,
    ) {
        let outcome = self.run(entry, facts, ViewMode::Current);
        let error = outcome.clone().err();
        let matches = verdict.counts_as_match(&entry.rule, outcome);
        if !matches && !matches!(error, Some(EvalError::NotLogged(_))) {
            return;
        }
        let names = entry.rule.action.tags();
        let from_penalty = self.matches_only_by_penalty(entry, facts);
        self.tags.extend(Tag::set_by(&entry.rule, position, error.clone(), from_penalty));
        if !matches {
            return;
        }
        // An uncertain match has not shown that the client has earned the tag. But repeating a value must not spare a
        // client a tag that can only count against it.
        let is_adverse = || entry.rule.action.lasting_tags().is_some() && !self.rule_set.may_benefit_client(names);
        let may_change = entry.rule.phase == Phase::Access && !facts.request.fields.is_done();
        match error {
            None if !may_change => self.store_lasting_tags(&entry.rule, facts, now),
            None | Some(EvalError::Ambiguous) if is_adverse() => self.store_lasting_tags(&entry.rule, facts, now),
            None => self.has_deferred_tags |= entry.rule.action.lasting_tags().is_some(),
            Some(_) => {}
        }
        let is_monitor = names.iter().any(|name| &**name == MONITOR);
        if is_monitor { &mut verdict.monitored_by } else { &mut verdict.tagged_by }.push(&entry.rule);
    }

    /// Notes that the limiters at these positions may apply to the request.
    fn activate_limiters(&mut self, positions: impl IntoIterator<Item = u32>) {
        for position in positions.into_iter().map(|position| position as usize) {
            if let Err(at) = self.limiter_states.binary_search_by_key(&position, |(known, _)| *known) {
                self.limiter_states.insert(at, (position, LimiterState::Pending { counted: None }));
            }
        }
    }

    /// Whether the request is over the limit of the limiter at this position.
    fn is_limited(&self, position: usize) -> Outcome {
        let found = self.limiter_states.binary_search_by_key(&position, |(known, _)| *known);
        found.map_or(Ok(false), |at| self.limiter_states[at].1.outcome())
    }

    /// Lets each active limiter within `positions` count the request, unless it already has.
    fn count(&mut self, positions: Range<usize>, facts: &Facts<'_>, now: Timestamp) {
        let [start, end] = [positions.start, positions.end]
            .map(|bound| self.limiter_states.partition_point(|(position, _)| *position < bound));
        for at in start..end {
            let limiter = &self.rule_set.limiters[self.limiter_states[at].0];
            if let LimiterState::Pending { counted } = &mut self.limiter_states[at].1 {
                let counted = counted.take();
                let view = self.view(limiter.entry.first_limiter, ViewMode::Current);
                self.limiter_states[at].1 = limiter.on_request(self.client, facts, &view, self.state, counted, now);
            }
            if let (LimiterState::AwaitingResponse { keys, type_matched, .. }, Some(response)) =
                (&self.limiter_states[at].1, facts.response)
            {
                self.limiter_states[at].1 = limiter.on_response(keys, *type_matched, response, self.state, now);
            }
        }
    }

    /// Such a match does not renew the penalty, or a client that keeps polling would never be released.
    fn matches_only_by_penalty(&self, entry: &RuleEntry, facts: &Facts<'_>) -> bool {
        self.penalty_end.is_some() && self.run(entry, facts, ViewMode::WithoutPenalty) == Ok(false)
    }

    /// Finds the first match among `entries`, which are sorted strongest first, and starts its penalty.
    fn decide(
        &mut self,
        mut entries: impl Iterator<Item = &'a RuleEntry>,
        facts: &Facts<'_>,
        now: Timestamp,
        verdict: &mut Verdict<'a>,
    ) -> Option<Decision<'a>> {
        let mut matches = |entry: &'a RuleEntry| {
            !is_challenge_waived(&entry.rule, facts)
                && verdict.counts_as_match(&entry.rule, self.run(entry, facts, ViewMode::Current))
        };
        let winner = entries.find(|entry| matches(entry))?;
        // Of all the blocks that match, the longest penalty counts.
        let (mut penalty, mut penalised_by) = (Duration::ZERO, 0);
        if winner.rule.action.kind() == ActionKind::Block {
            for (offset, entry) in [winner].into_iter().chain(entries).enumerate() {
                let duration = entry.rule.action.penalty();
                if duration > penalty && (offset == 0 || matches(entry)) && !self.matches_only_by_penalty(entry, facts)
                {
                    (penalty, penalised_by) = (duration, entry.rule.id);
                }
            }
        }
        self.is_allowed = winner.rule.action.effect() == Effect::Allow;
        // One page can bring a challenge for each of its images, and a monitored domain shows none.
        let is_shown = winner.rule.action.challenge().is_some() && self.client.enforced;
        if is_shown && self.rule_set.counts_challenges && !facts.is_static() {
            self.state.count_challenge(self.client, ChallengeEvent::Shown, now);
        }

        let penalty_end = if penalty.is_zero() {
            self.penalty_end
        } else {
            Some(self.state.penalise(self.client, penalty, penalised_by, now))
        };
        let exceeded_intervals = (winner.rule.condition.needs.limiters.iter().zip(winner.limiters()))
            .filter(|(_, position)| self.is_limited(*position) == Ok(true))
            .map(|(limiter, _)| limiter.rate.interval);
        let waits = exceeded_intervals
            .chain(winner.rule.condition.needs.rates.iter().copied())
            .chain(winner.rule.is_for_floods.then_some(SHARE_INTERVAL))
            .chain(penalty_end.map(|end| end.since(now)));
        Some(Decision {
            rule: &winner.rule,
            retry_after: waits.max().unwrap_or(DEFAULT_RETRY_AFTER),
            penalises: !penalty.is_zero(),
        })
    }
}
