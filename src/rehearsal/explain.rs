//! What the rules do to one exchange, and why.

use serde::Serialize;
use serde_json::{Map, Value};

use super::{Moment, Stage};
use crate::engine::{Detection, FirstRequest, Status};
use crate::expr::parts::{self, Dissection, Part};
use crate::expr::{Memory, Phase, Scope};
use crate::facts::sample::Sample;
use crate::rule::{Action, Kind, Rule};
use crate::state::{self, State};

#[derive(Default, Serialize)]
pub struct Explanation {
    pub action: &'static str,
    pub rule: Option<String>,
    pub status: Option<u16>,
    pub domain: String,
    pub notes: Vec<String>,
    pub facts: Map<String, Value>,
    pub tags: Vec<String>,
    pub detections: Vec<Detection>,
    /// The rules that matched or failed, and the one that was asked about, in the order in which they ran.
    pub rules: Vec<Finding>,
}

#[derive(Serialize)]
pub struct Finding {
    pub id: u64,
    pub name: String,
    pub phase: Phase,
    pub action: &'static str,
    pub matched: bool,
    /// What came of it.
    pub effect: String,
    pub condition: Option<Part>,
}

impl Finding {
    fn new(rule: &Rule, matched: bool, effect: String, condition: Option<Part>) -> Self {
        Self {
            id: rule.id,
            name: rule.name.clone(),
            phase: rule.phase,
            action: rule.action.name(),
            matched,
            effect,
            condition,
        }
    }
}

/// Explains the last of `repeat` identical requests. The `asked` rule is shown even if it does not match.
pub fn explain(stage: &Stage<'_>, scope: Scope<'_>, sample: &Sample, repeat: u32, asked: Option<&Rule>) -> Explanation {
    let state = State::new(state::DEFAULT_MEMORY, sample.request.time);
    (1..repeat).for_each(|_| _ = stage.play(&state, sample, |_| {}));
    let (mut told, mut allowed_by) = (Explanation::default(), None);
    let ending = stage.play(&state, sample, |moment| {
        moment.case.review(moment.phase, moment.facts, asked.map(|rule| rule.id), |rule, memory| {
            told.rules.extend(finding(rule, memory, moment, scope, allowed_by, asked));
        });
        allowed_by = allowed_by.or(moment.verdict.decision.map(|decision| decision.rule));
        told.facts = parts::facts_of(moment.facts, &FirstRequest { limiters: &[], facts: moment.facts });
        told.tags = moment.case.tags().into_iter().map(str::to_owned).collect();
        told.detections = moment.case.detections.clone();
    });
    if let Some(rule) = asked.filter(|rule| told.rules.iter().all(|found| found.id != rule.id)) {
        let reason = match ending.rule {
            _ if !rule.enabled => "it is disabled".into(),
            _ if stage.status == Status::Bypass => "the domain's status is bypass".into(),
            Some(winner) if ending.is_refusal() => format!("\"{}\" ended the exchange before its phase", winner.name),
            _ => "its phase needs a response, and none was described".into(),
        };
        told.rules.push(Finding::new(rule, false, format!("Did not run: {reason}."), None));
    }
    match stage.status {
        Status::Monitor => {
            told.notes.push("The domain's status is monitor, so this would be logged and not enforced.".into())
        }
        Status::Bypass => told.notes.push("The domain's status is bypass, so no rule runs.".into()),
        Status::Active => {}
    }
    if sample.answer.is_none()
        && !ending.is_refusal()
        && stage.rules.iter().any(|rule| rule.enabled && rule.phase != Phase::Access)
    {
        told.notes.push("The rules on the response did not run, because none was described.".into());
    }
    let (rule, domain) = (ending.rule.map(|rule| rule.name.clone()), stage.domain.names[0].clone());
    Explanation { action: ending.action(), rule, status: ending.status, domain, ..told }
}

fn finding(
    rule: &Rule,
    memory: &dyn Memory,
    moment: &Moment<'_, '_>,
    scope: Scope<'_>,
    allowed_by: Option<&Rule>,
    asked: Option<&Rule>,
) -> Option<Finding> {
    let took_effect = moment.verdict.matches().any(|other| other.id == rule.id);
    let (matched, effect) = match rule.condition.holds(moment.facts, memory) {
        Ok(false) if asked.is_none_or(|asked| asked.id != rule.id) => return None,
        Ok(false) => (false, "Does not match.".into()),
        Ok(true) if took_effect => (true, effect_of(rule)),
        Ok(true) => (true, why_not(rule, moment, allowed_by)),
        Err(fault) if took_effect => (true, format!("{} It counts as a match because {fault}.", effect_of(rule))),
        Err(fault) => (false, format!("Could not be evaluated, so does not match: {fault}.")),
    };
    let limiters = &rule.condition.needs.limiters;
    let condition = Dissection { source: &rule.source.text, scope, limiters, facts: moment.facts, memory }.parts();
    Some(Finding::new(rule, matched, effect, condition))
}

fn effect_of(rule: &Rule) -> String {
    match &rule.action {
        _ if rule.kind == Kind::Firewall => "Decides: firewall rules come before all others.".into(),
        Action::Allow | Action::Block { .. } | Action::Challenge(_) => "Decides: it is the strongest match.".into(),
        Action::Monitor => "Logs an event, and changes nothing.".into(),
        Action::Tag(tags) => format!("Adds the tags: {}.", tags.join(", ")),
        Action::Headers(_) => "Edits the headers.".into(),
        Action::Redact(_) => "Redacts the response.".into(),
    }
}

/// Why a rule that matches has no effect.
fn why_not(rule: &Rule, moment: &Moment<'_, '_>, allowed_by: Option<&Rule>) -> String {
    let passed = moment.facts.request.pass.map(|pass| pass.challenge);
    let winner = match (moment.verdict.decision, allowed_by, &rule.action) {
        (_, _, Action::Challenge(asked)) if passed >= Some(*asked) => {
            return "Has no effect: the client has passed this challenge.".into();
        }
        (Some(decision), ..) => decision.rule,
        (None, allower, _) => {
            let name = allower.map_or("", |rule| &rule.name);
            return format!("Has no effect: \"{name}\" allowed the request, which skips the verdicts of later phases.");
        }
    };
    let (name, stronger, weaker) = (&winner.name, winner.action.name(), rule.action.name());
    match rule.action.decides() {
        false => format!("Is not applied, because \"{name}\" refuses the exchange."),
        true if winner.kind == Kind::Firewall && rule.kind != Kind::Firewall => {
            format!("Loses to \"{name}\": firewall rules come first.")
        }
        true if stronger == weaker => format!("Loses to \"{name}\", which has the same action and comes first."),
        true => format!("Loses to \"{name}\": {stronger} is stronger than {weaker}."),
    }
}
