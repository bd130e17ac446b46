//! Runs the proxy's engine on described exchanges, with no origin and on a simulated clock.

pub mod explain;
pub mod replay;
pub mod test;

use std::sync::Arc;

use crate::config::{Config, Domain};
use crate::engine::{Case, Policy, Status, Verdict};
use crate::expr::Phase;
use crate::facts::gaps::Gap;
use crate::facts::sample::{Sample, Sketch};
use crate::facts::{Facts, Lookups};
use crate::rule::Rule;
use crate::state::State;
use crate::time::Timestamp;

/// One domain's rules, ready to run.
pub struct Stage<'a> {
    pub domain: &'a Domain,
    pub status: Status,
    pub rules: Vec<Arc<Rule>>,
    pub policy: Policy,
    lookups: Lookups,
}

/// What became of an exchange.
#[derive(Clone, Copy)]
pub struct Ending<'a> {
    pub rule: Option<&'a Rule>,
    /// What the client gets. `None` if that is up to an origin that has not answered.
    pub status: Option<u16>,
}

impl Ending<'_> {
    pub fn action(&self) -> &'static str {
        self.rule.map_or("pass", |rule| rule.action.name())
    }

    pub fn is_refusal(&self) -> bool {
        self.rule.is_some_and(|rule| rule.action.status().is_some())
    }
}

/// A phase that has just been judged.
pub struct Moment<'a, 'b> {
    pub phase: Phase,
    pub case: &'b Case<'a>,
    pub facts: &'b Facts<'b>,
    pub verdict: &'b Verdict<'a>,
}

impl<'a> Moment<'a, '_> {
    /// Every rule that matched, those that lost to a stronger one included.
    pub fn matches(&self) -> Vec<&'a Rule> {
        let verdict = self.verdict;
        let mut rules: Vec<_> = verdict.matches().collect();
        if verdict.decision.is_some() || self.phase != Phase::Access {
            self.case.review(self.phase, self.facts, None, |rule, memory| {
                if !rules.iter().any(|known| known.id == rule.id)
                    && rule.condition.holds(self.facts, memory) == Ok(true)
                {
                    rules.push(rule);
                }
            });
        }
        rules
    }
}

impl<'a> Stage<'a> {
    /// A monitored domain gives the verdicts that it would enforce.
    pub fn new(config: &Config, domain: &'a Domain, status: Status, rules: Vec<Arc<Rule>>) -> Self {
        let policy =
            Policy::new(domain.id, status, config.settings.client_ip.ipv6_prefix, &rules, domain.exemptions.clone());
        Self { domain, status, rules, policy, lookups: config.lookups(Arc::default()) }
    }

    /// With the file's own status and rules.
    pub fn of_file(config: &Config, domain: &'a Domain) -> Self {
        Self::new(config, domain, domain.status, domain.rules.clone())
    }

    /// The phases that need a response run only if the sample has one.
    pub fn play<'s>(&'s self, state: &'s State, sample: &Sample, mut watch: impl FnMut(&Moment<'s, '_>)) -> Ending<'s> {
        let mut facts = sample.facts(&self.lookups);
        let mut case = Case::open(&self.policy, state, &facts);
        let mut ending = Ending { rule: None, status: sample.answer.as_ref().map(|answer| answer.status) };
        for (_, phase) in Phase::NAMED {
            let verdict = case.judge(phase, &facts, sample.request.time);
            watch(&Moment { phase, case: &case, facts: &facts, verdict: &verdict });
            ending.rule = verdict.decision.map(|decision| decision.rule).or(ending.rule);
            facts.response = sample.response();
            ending.status = ending.rule.and_then(|rule| rule.action.status()).or(ending.status);
            if ending.is_refusal() || facts.response.is_none() || !self.policy.judges_responses {
                break;
            }
        }
        ending
    }
}

/// Why no rule would run on a request.
pub struct Unjudged {
    /// Of the proxy's refusal.
    pub status: Option<u16>,
    reason: String,
}

impl From<Unjudged> for String {
    fn from(Unjudged { status, reason }: Unjudged) -> Self {
        status.map_or_else(|| reason.clone(), |status| format!("the proxy answers {status}, because {reason}"))
    }
}

/// The place of the domain that takes the sketch, which is `default` if it names no host, and the request that it describes.
pub fn address(config: &Config, sketch: &Sketch, default: usize, now: Timestamp) -> Result<(usize, Sample), Unjudged> {
    let place = sketch.host().map_or(Ok(default), |host| {
        config.place_of(&host).ok_or(Unjudged { status: Some(421), reason: format!("no domain takes the host {host}") })
    })?;
    Ok((place, receive(config, &config.domains[place], sketch, now)?))
}

/// The request as the proxy would hand it to the rules.
pub fn receive(config: &Config, domain: &Domain, sketch: &Sketch, now: Timestamp) -> Result<Sample, Unjudged> {
    let mut sample = sketch
        .sample(&domain.example_host(), config.settings.limits.inspect_body, now)
        .map_err(|reason| Unjudged { status: Some(400), reason: reason.into() })?;
    let request = &mut sample.request;
    if request.target.is_ours() {
        return Err(Unjudged { status: None, reason: "the proxy answers this path itself, and runs no rule".into() });
    }
    let route = config.settings.client_ip.trace(request.client, &sketch.headers);
    (request.client, request.secure) = (route.client, route.claims_https(&sketch.headers).unwrap_or(request.secure));
    request.origin_ip = match &domain.upstream.origins[..] {
        [only] => crate::address::parse(&only.host),
        _ => None,
    };
    if request.origin_ip.is_none() {
        request.gaps.add(&[Gap::Origin]);
    }
    Ok(sample)
}
