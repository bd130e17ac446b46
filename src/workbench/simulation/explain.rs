//! What the rules do to one exchange, and why.

use serde::Serialize;
use serde_json::{Map, Value};

use super::sessions::Sessions;
use super::{PhaseResult, Simulator};
use crate::config::Routes;
use crate::engine::{FirstRequest, Status};
use crate::expr::parts::{self, Explainer, Part};
use crate::expr::{Phase, RuleState, Scope};
use crate::facts::sample::Sample;
use crate::facts::target::{Target, as_text};
use crate::inspection::Detection;
use crate::rule::{Kind, Rule};
use crate::state::{self, LastingTag, State};
use crate::util::time::Timestamp;

/// The output of `celwall explain`. Its JSON form is a public interface.
#[derive(Default, Serialize)]
pub struct Explanation {
    pub action: &'static str,
    pub rule: Option<String>,
    pub status: Option<u16>,
    pub domain: String,
    /// Where the request goes if the rules let it through.
    pub route: Option<ShownRoute>,
    pub notes: Vec<String>,
    pub facts: Map<String, Value>,
    pub tags: Vec<String>,
    /// The tags that stay on the client after this request.
    pub lasting_tags: Vec<ShownTag>,
    pub detections: Vec<Detection>,
    /// The rules that matched or failed, and the one that was asked about, in the order in which they ran.
    pub rules: Vec<Finding>,
}

/// The route that a request takes.
#[derive(Serialize)]
pub struct ShownRoute {
    /// The route's prefix, or `None` for the domain's own `origin`.
    pub path: Option<String>,
    /// The `Host` that is sent, if it is not the client's.
    pub host: Option<String>,
    pub origins: Vec<ShownOrigin>,
}

/// One of a route's origins, and the path and query that it would get.
#[derive(Serialize)]
pub struct ShownOrigin {
    pub origin: String,
    pub target: String,
}

impl ShownRoute {
    fn new(routes: &Routes, target: &Target) -> Option<Self> {
        let route = &routes[routes.find(target).ok()?];
        let resolved = target.rewritten().unwrap_or(target.raw().as_bytes());
        let origins = route.upstream.origins.iter().map(|origin| ShownOrigin {
            origin: origin.to_string(),
            target: as_text(&route.target_for(origin, resolved)).into_owned(),
        });
        Some(Self { path: route.path.clone(), host: route.upstream.host.clone(), origins: origins.collect() })
    }
}

/// A tag that stays on the client's address or session.
#[derive(Serialize)]
pub struct ShownTag {
    pub name: String,
    pub scope: &'static str,
    pub until: Timestamp,
    /// Whether live traffic has set it, and not this simulation.
    pub is_stored: bool,
}

/// What one rule did, and the value of each part of its condition.
#[derive(Serialize)]
pub struct Finding {
    pub id: u64,
    pub name: String,
    pub phase: Phase,
    pub action: &'static str,
    pub matched: bool,
    /// A sentence that says what the rule did, or why it did nothing.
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

/// Explains the last of `repeat` identical requests. The `asked` rule is shown even if it does not match. The client
/// starts with the `stored` tags.
pub fn explain(
    simulator: &Simulator<'_>,
    scope: Scope<'_>,
    sample: &mut Sample,
    repeat: u32,
    stored: &[LastingTag],
    asked: Option<&Rule>,
) -> Explanation {
    let now = sample.request.time;
    let (state, mut sessions) = (State::new(state::DEFAULT_MEMORY, now), Sessions::default());
    stored.iter().for_each(|tag| _ = state.restore_tag(tag, now));
    (1..repeat).for_each(|_| _ = sessions.run(simulator, &state, sample, None, |_| {}));
    let mut explanation = Explanation::default();
    let mut allowed_by = None;
    let result = sessions.run(simulator, &state, sample, None, |phase_result| {
        let PhaseResult { transaction, facts, verdict } = *phase_result;
        transaction.review(verdict.phase, facts, asked.map(|rule| rule.id), |rule, view| {
            explanation.rules.extend(finding(rule, view, phase_result, scope, allowed_by, asked));
        });
        allowed_by = allowed_by.or(verdict.decision.map(|decision| decision.rule));
        explanation.facts = parts::member_values(facts, &FirstRequest { limiters: &[], facts });
        explanation.tags = transaction.tags().into_iter().map(str::to_owned).collect();
        explanation.detections = transaction.detections().to_vec();
    });
    let shown = state.find_lasting_tags(now, |_| true).into_iter().map(|tag| ShownTag {
        name: tag.name.to_string(),
        scope: tag.scope(),
        until: tag.until,
        is_stored: stored.iter().any(|known| (&known.name, known.owner) == (&tag.name, tag.owner)),
    });
    explanation.lasting_tags = shown.collect();
    explanation.lasting_tags.sort_by(|a, b| a.name.cmp(&b.name));
    if let Some(rule) = asked.filter(|rule| explanation.rules.iter().all(|found| found.id != rule.id)) {
        let reason = match result.rule {
            _ if !rule.enabled => "it is disabled".into(),
            _ if simulator.status == Status::Bypass => "the domain's status is bypass".into(),
            Some(winner) if result.is_refusal() => {
                format!("\"{}\" blocked or challenged the request in an earlier phase", winner.name)
            }
            _ => "its phase needs a response, and none was given".into(),
        };
        explanation.rules.push(Finding::new(rule, false, format!("Did not run: {reason}."), None));
    }
    match simulator.status {
        Status::Monitor => {
            explanation.notes.push("The domain's status is monitor, so this would be logged but not enforced.".into())
        }
        Status::Bypass => explanation.notes.push("The domain's status is bypass, so no rule runs.".into()),
        Status::Active => {}
    }
    if sample.response.is_none()
        && !result.is_refusal()
        && simulator.rules.iter().any(|rule| rule.enabled && rule.phase != Phase::Access)
    {
        explanation.notes.push("The rules in the response phases did not run, because no response was given.".into());
    }
    let (rule, domain) = (result.rule.map(|rule| rule.name.clone()), simulator.domain.names[0].clone());
    let route = ShownRoute::new(&simulator.domain.routes, &sample.request.target);
    Explanation { action: result.action(), rule, status: result.status, domain, route, ..explanation }
}

fn finding(
    rule: &Rule,
    view: &dyn RuleState,
    phase_result: &PhaseResult<'_, '_>,
    scope: Scope<'_>,
    allowed_by: Option<&Rule>,
    asked: Option<&Rule>,
) -> Option<Finding> {
    let took_effect = phase_result.verdict.matches().any(|other| other.id == rule.id);
    let (matched, effect) = match rule.condition.holds(phase_result.facts, view) {
        Ok(false) if asked.is_none_or(|asked| asked.id != rule.id) => return None,
        Ok(false) => (false, "Does not match.".into()),
        Ok(true) if took_effect => (true, effect_of(rule)),
        Ok(true) => (true, why_not(rule, phase_result, allowed_by)),
        Err(error) if took_effect => (true, format!("{} It counts as a match because {error}.", effect_of(rule))),
        Err(error) if rule.counts_as_match(&Err(error.clone())) => (true, why_not(rule, phase_result, allowed_by)),
        Err(error) if error.is_uncertain() => (false, format!("Counts as not matched, because {error}.")),
        Err(error) => (false, format!("Could not be evaluated, so it counts as not matched: {error}.")),
    };
    let limiters = &rule.condition.needs.limiters;
    let condition =
        Explainer { source: &rule.source.text, scope, limiters, facts: phase_result.facts, rule_state: view }.parts();
    Some(Finding::new(rule, matched, effect, condition))
}

fn effect_of(rule: &Rule) -> String {
    if rule.kind == Kind::Firewall {
        "Decides the verdict: firewall rules take precedence over all others.".into()
    } else {
        rule.action.describe()
    }
}

/// Why a rule that matches has no effect.
fn why_not(rule: &Rule, phase_result: &PhaseResult<'_, '_>, allowed_by: Option<&Rule>) -> String {
    let request = phase_result.facts.request;
    let winner = match (phase_result.verdict.decision, allowed_by, rule.waived_by()) {
        (_, _, Some(_)) if request.skips_challenges => {
            return "Has no effect: the path is in `challenge.skip_paths`.".into();
        }
        (_, _, Some(_)) if rule.challenges_as_policy() && request.is_api_path => {
            return "Has no effect: a policy never challenges on an API path.".into();
        }
        (_, _, Some(asked)) if request.passed() >= Some(asked) => {
            return "Has no effect: the client has passed this challenge.".into();
        }
        (Some(decision), ..) => decision.rule,
        (None, allower, _) => {
            let name = allower.map_or("", |rule| &rule.name);
            return format!("Has no effect: \"{name}\" allowed the request, which skips the verdicts of later phases.");
        }
    };
    let (name, stronger, weaker) = (&winner.name, winner.action.name(), rule.action.name());
    match rule.action.kind().decides() {
        false => format!("Is not applied, because \"{name}\" blocks or challenges the request."),
        true if winner.kind == Kind::Firewall && rule.kind != Kind::Firewall => {
            format!("Overridden by \"{name}\": firewall rules take precedence.")
        }
        true if stronger == weaker => format!("Overridden by \"{name}\", which has the same action and comes first."),
        true => format!("Overridden by \"{name}\": {stronger} takes precedence over {weaker}."),
    }
}
