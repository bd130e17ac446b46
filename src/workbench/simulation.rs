//! Runs the engine on requests that are described or read from a log, with no origin and on a simulated clock.
//! `celwall test`, `explain` and `replay`, and the console's editor, are built on it.

pub mod explain;
pub mod replay;
mod sessions;
pub mod test;

use std::sync::Arc;

use crate::config::{Config, DomainConfig, DomainPlan, Preset};
use crate::engine::{FloodMode, RuleSet, Status, Transaction, Verdict};
use crate::expr::Phase;
use crate::facts::missing::Missing;
use crate::facts::paths::PathSettings;
use crate::facts::sample::{RequestSpec, Sample};
use crate::facts::{Facts, Lookups};
use crate::rule::{Effect, Rule, verdict_name};
use crate::state::{EarlierTraffic, Flood, FloodDetector, FloodRequest, FloodSettings, FloodStatus, Rates, State};
use crate::util::time::Timestamp;

/// Runs one domain's rules on sample requests.
pub struct Simulator<'a> {
    pub domain: &'a DomainConfig,
    pub status: Status,
    pub rules: Vec<Arc<Rule>>,
    pub rule_set: RuleSet,
    pub flood: Option<FloodSettings>,
    paths: PathSettings,
    lookups: Lookups,
}

/// Where a sample comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// A test or a command line. The domain had no traffic before it.
    Described,
    /// An access log, whose times may be whole seconds. It holds the latest time that the log has reached.
    Log(Timestamp),
}

/// What the rules did to one sample.
#[derive(Clone, Copy)]
pub struct SimulationResult<'a> {
    /// The rule that allowed or refused it.
    pub rule: Option<&'a Rule>,
    /// The status that the client would get. `None` if that is the origin's, and the sample has no response.
    pub status: Option<u16>,
    /// Whether later phases would have run if the sample had a response.
    pub lacks_response: bool,
    /// The id of the session whose cookie the response would set.
    started_session: Option<u128>,
}

impl SimulationResult<'_> {
    pub fn action(&self) -> &'static str {
        verdict_name(self.rule.map(|rule| rule.action.kind()))
    }

    pub fn is_refusal(&self) -> bool {
        self.rule.is_some_and(|rule| rule.action.effect() == Effect::Refuse)
    }
}

/// A phase that has just run, as `Simulator::run` shows it to its caller.
pub struct PhaseResult<'a, 'b> {
    pub transaction: &'b Transaction<'a>,
    pub facts: &'b Facts<'b>,
    pub verdict: &'b Verdict<'a>,
}

impl<'a> PhaseResult<'a, '_> {
    /// Every rule that matched, those that lost to a stronger one included.
    pub fn matches(&self) -> Vec<&'a Rule> {
        let verdict = self.verdict;
        let mut rules: Vec<_> = verdict.matches().collect();
        if verdict.decision.is_some() || verdict.phase != Phase::Access {
            self.transaction.review(verdict.phase, self.facts, None, |rule, view| {
                if !rules.iter().any(|known| known.id == rule.id)
                    && rule.counts_as_match(&rule.condition.holds(self.facts, view))
                {
                    rules.push(rule);
                }
            });
        }
        rules
    }
}

impl<'a> Simulator<'a> {
    /// A monitored domain gives the verdicts that it would enforce. The switch for flood mode is taken to be off.
    pub fn new(config: &Config, plan: DomainPlan<'a>) -> Self {
        let plan = DomainPlan { is_flood_forced: false, ..plan };
        let rules = plan.rules_to_run(config);
        let prefix = config.settings.client_ip.ipv6_prefix;
        let flood = plan.flood_thresholds();
        let DomainPlan { domain, status, paths, exemptions, .. } = plan;
        let rule_set = RuleSet::new(domain.id, status, prefix, &rules, &exemptions);
        let lookups = config.lookups(Arc::default(), &rule_set.published_lists);
        Self { domain, status, rules, rule_set, flood, paths, lookups }
    }

    /// Uses one preset's rules with every policy on, and none of the file's lists, databases, exemptions or settings.
    pub fn of_preset(config: &Config, domain: &'a DomainConfig, preset: &'static Preset) -> Self {
        let plan = DomainPlan {
            status: Status::Active,
            rules: config.library().whole_preset(domain.id, preset),
            exemptions: Vec::new(),
            paths: PathSettings::default(),
            flood: None,
            ..DomainPlan::of_file(domain)
        };
        Self { lookups: Lookups::default(), ..Self::new(config, plan) }
    }

    /// Does what the proxy does before the rules run: it classifies the path, and counts the request for flood mode.
    /// If the domain has a `ddos` setting, it gives the domain's traffic and its flood.
    pub fn prepare(&self, state: &State, sample: &mut Sample, source: Source) -> Option<(Rates, Option<Flood>)> {
        self.paths.classify(&sample.method, &mut sample.request);
        sample.read_body(self.rule_set.field_needs(true));
        sample.request.flood = FloodStatus::Off;
        let settings = self.flood?;
        let time = sample.request.time;
        // Clamp out-of-order timestamps.
        let (now, has_exact_time) = match source {
            Source::Described => (time, true),
            Source::Log(latest) => (latest, time == latest && !time.0.is_multiple_of(1_000_000)),
        };
        let earlier = EarlierTraffic { rate: 0.0, is_complete: source == Source::Described };
        let id = self.domain.id;
        let mode = FloodMode::new(state, id, Some(settings), false, |_| FloodDetector::new(id, 1, earlier));
        let request = self.rule_set.flood_request(&sample.facts(&self.lookups));
        // The first update ends a flood that has run out since the last request.
        mode.update(state, now);
        sample.request.flood = mode.classify(state, || FloodRequest { time: now, has_exact_time, ..request });
        mode.update(state, now)
    }

    /// Takes a prepared sample through its phases, and calls `on_phase` after each. Without a response it stops after `access`.
    pub fn run<'s>(
        &'s self,
        state: &'s State,
        sample: &Sample,
        mut on_phase: impl FnMut(&PhaseResult<'s, '_>),
    ) -> SimulationResult<'s> {
        let mut facts = sample.facts(&self.lookups);
        let mut transaction = Transaction::new(&self.rule_set, state, sample.request.client);
        transaction.begin(&facts);
        while let Some(phase) = transaction.next_phase()
            && let Some(verdict) = transaction.evaluate(phase, &facts, sample.request.time)
        {
            on_phase(&PhaseResult { transaction: &transaction, facts: &facts, verdict: &verdict });
            let Some(response) = sample.response() else { break };
            facts.response = Some(response);
        }
        let rule = transaction.decided_by();
        let origin_status = sample.response.as_ref().map(|response| response.status);
        let status = rule.and_then(|rule| rule.action.status()).or(origin_status);
        let is_answered_by_origin = rule.is_none_or(|rule| rule.action.effect() != Effect::Refuse);
        let started_session = transaction.session_to_start(&facts).filter(|_| is_answered_by_origin);
        SimulationResult { rule, status, lacks_response: transaction.next_phase().is_some(), started_session }
    }
}

/// Why no rule would run on a request.
pub struct NotEvaluated {
    /// The status with which the proxy would refuse it. `None` for one of our own endpoints.
    pub status: Option<u16>,
    reason: String,
}

impl From<NotEvaluated> for String {
    fn from(NotEvaluated { status, reason }: NotEvaluated) -> Self {
        status.map_or_else(|| reason.clone(), |status| format!("celwall responds with {status}, because {reason}"))
    }
}

/// Finds the domain that would serve a described request, and gives its index with the request as the rules would see it.
/// A request that names no host goes to the domain at `default`.
pub fn route(
    config: &Config,
    request_spec: &RequestSpec,
    default: usize,
    now: Timestamp,
) -> Result<(usize, Sample), NotEvaluated> {
    let domain_index = request_spec.host().map_or(Ok(default), |host| {
        config
            .domain_index(&host)
            .ok_or(NotEvaluated { status: Some(421), reason: format!("no domain serves the host {host}") })
    })?;
    Ok((domain_index, sample_for(config, &config.domains[domain_index], request_spec, now)?))
}

/// The request as the proxy would hand it to the rules.
pub fn sample_for(
    config: &Config,
    domain: &DomainConfig,
    request_spec: &RequestSpec,
    now: Timestamp,
) -> Result<Sample, NotEvaluated> {
    let bad_request = |reason: &str| NotEvaluated { status: Some(400), reason: reason.into() };
    let mut sample =
        request_spec.sample(&domain.example_host(), config.settings.limits.inspect_body, now).map_err(bad_request)?;
    let request = &mut sample.request;
    if request.target.is_internal() {
        return Err(NotEvaluated { status: None, reason: "celwall serves this path itself, so no rules run".into() });
    }
    let chain = config.settings.client_ip.trace(request.client, &request_spec.headers);
    (request.client, request.secure) = (chain.client, chain.claims_https.unwrap_or(request.secure));
    let route = domain.routes.find(&request.target).map_err(bad_request)?;
    request.origin_ip = match &domain.routes[route].upstream.origins[..] {
        [only] => only.ip(),
        _ => None,
    };
    if request.origin_ip.is_none() {
        request.missing.add(&[Missing::Origin]);
    }
    Ok(sample)
}
