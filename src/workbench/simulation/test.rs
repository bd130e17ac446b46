//! Runs a file's `tests:`. Each starts from empty state.

use std::collections::{HashMap, HashSet};

use serde::Serialize;

use super::sessions::Sessions;
use super::{SimulationResult, Simulator, route, sample_for};
use crate::config::{Config, DomainPlan, Expectation, Test};
use crate::rule::Rule;
use crate::state::{self, State};
use crate::util::suggest;
use crate::util::time::Timestamp;

/// Midnight on 1 January 2026. A fixed start makes every run the same.
const START: Timestamp = Timestamp(1_767_225_600_000_000);

/// The output of `celwall test`.
#[derive(Serialize)]
pub struct Report {
    pub passed: usize,
    pub failed: usize,
    pub tests: Vec<Outcome>,
    /// The enabled rules that no test made match.
    pub unmatched_rules: Vec<String>,
}

/// The result of one test.
#[derive(Serialize)]
pub struct Outcome {
    pub name: String,
    pub passed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<Failure>,
}

/// The first step of a test that did not get what it expected.
#[derive(Serialize)]
pub struct Failure {
    pub file: String,
    pub line: usize,
    pub step: usize,
    /// Which of the step's repeats, from 1.
    pub repeat: u32,
    pub request: String,
    pub expected: String,
    pub got: String,
}

/// What the rules did to one request of a test.
struct Actual<'a> {
    result: SimulationResult<'a>,
    /// The rules that decided, tagged, logged or edited.
    effective: Vec<&'a Rule>,
    tags: Vec<&'a str>,
}

impl Actual<'_> {
    fn meets(&self, expected: &Expectation) -> bool {
        let has_tags = |tags: &Vec<String>| {
            tags.iter().all(|tag| self.tags.contains(&tag.as_str())) && tags.is_empty() <= self.tags.is_empty()
        };
        expected.action.is_none_or(|action| action == self.result.action())
            && expected.status.is_none_or(|status| Some(status) == self.result.status)
            && expected.rule.as_ref().is_none_or(|name| self.effective.iter().any(|rule| rule.name == *name))
            && expected.tags.as_ref().is_none_or(has_tags)
            && expected.without_tags.iter().all(|tag| !self.tags.contains(&tag.as_str()))
    }

    fn describe(&self) -> String {
        let decided =
            self.result.rule.map_or("(no rule decided the verdict)".into(), |rule| format!("by \"{}\"", rule.name));
        let mut parts = vec![format!("{} {decided}", self.result.action())];
        parts.extend(self.result.status.map(|status| format!("status {status}")));
        parts.extend((!self.tags.is_empty()).then(|| format!("tags [{}]", self.tags.join(", "))));
        let others = self.effective.iter().filter(|rule| self.result.rule.is_none_or(|decider| decider.id != rule.id));
        parts.extend(others.map(|rule| format!("{} by \"{}\"", rule.action.name(), rule.name)));
        parts.join(", ")
    }
}

fn describe(expected: &Expectation, simulator: &Simulator<'_>) -> String {
    let names = || simulator.rules.iter().map(|rule| rule.name.as_str());
    let rule = expected.rule.as_ref().map(|name| match suggest::nearest(name, names()) {
        _ if names().any(|known| known == name) => format!("the rule \"{name}\""),
        Some(meant) => format!("the rule \"{name}\" (no rule has that name; did you mean \"{meant}\"?)"),
        None => format!("the rule \"{name}\" (no rule has that name)"),
    });
    let status = expected.status.map(|status| format!("status {status}"));
    let tags = expected.tags.as_ref().map(|tags| format!("tags [{}]", tags.join(", ")));
    let without =
        (!expected.without_tags.is_empty()).then(|| format!("none of the tags [{}]", expected.without_tags.join(", ")));
    [expected.action.map(str::to_owned), rule, status, tags, without]
        .into_iter()
        .flatten()
        .collect::<Vec<_>>()
        .join(", ")
}

struct Runner<'a> {
    config: &'a Config,
    simulators: Vec<Simulator<'a>>,
    /// The simulators for the presets' own tests, by the domain's index and the preset's name.
    presets: HashMap<(usize, &'static str), Simulator<'a>>,
    /// The rules that some test has made match, by domain id and rule id.
    matched: HashSet<(u32, u64)>,
}

impl Runner<'_> {
    fn run(&mut self, test: &Test) -> Result<(), Failure> {
        let config = self.config;
        let home = config.domains.iter().position(|domain| Some(domain.id) == test.domain).unwrap_or(0);
        let domain = &config.domains[home];
        let of_preset = test.preset.map(|preset| {
            &*self.presets.entry((home, preset.name)).or_insert_with(|| Simulator::of_preset(config, domain, preset))
        });
        let (state, mut sessions, mut now) = (State::new(state::DEFAULT_MEMORY, START), Sessions::default(), START);
        for (step, number) in test.steps.iter().zip(1..) {
            now = now + step.wait;
            let (Some(first_request), expect) = (&step.request, &step.expect) else { continue };
            for repeat in 1..=step.repeat {
                now = if repeat > 1 { now + step.every } else { now };
                let failure = |request, expected, got| Failure {
                    file: step.location.source.name.clone(),
                    line: step.location.line(),
                    step: number,
                    repeat,
                    request,
                    expected,
                    got,
                };
                let numbered = step.numbered_request(repeat);
                let request_spec = numbered.as_ref().unwrap_or(first_request);
                let routed = match of_preset {
                    Some(simulator) => sample_for(config, domain, request_spec, now).map(|sample| (simulator, sample)),
                    None => {
                        route(config, request_spec, home, now).map(|(index, sample)| (&self.simulators[index], sample))
                    }
                };
                let (simulator, mut sample) = match routed {
                    Ok(routed) => routed,
                    Err(not_evaluated) if !expect.needs_rules() && not_evaluated.status == expect.status => continue,
                    Err(not_evaluated) => {
                        let expected = describe(expect, &self.simulators[home]);
                        return Err(failure(String::new(), expected, not_evaluated.into()));
                    }
                };
                let (mut effective, mut tags) = (Vec::new(), Vec::new());
                let session = request_spec.session.as_deref();
                let result = sessions.run(simulator, &state, &mut sample, session, |phase_result| {
                    self.matched.extend(phase_result.matches().iter().map(|rule| (simulator.domain.id, rule.id)));
                    effective.extend(phase_result.verdict.matches());
                    tags = phase_result.transaction.tags();
                });
                let actual = Actual { result, effective, tags };
                if !actual.meets(expect) {
                    let request =
                        format!("{} {} from {}", sample.method, sample.request.target.raw(), sample.request.client);
                    return Err(failure(request, describe(expect, simulator), actual.describe()));
                }
            }
        }
        Ok(())
    }
}

pub fn run(config: &Config) -> Report {
    let simulators = config.domains.iter().map(|domain| Simulator::new(config, DomainPlan::of_file(domain))).collect();
    let mut runner = Runner { config, simulators, presets: HashMap::new(), matched: HashSet::new() };
    let outcomes = config.tests.iter().map(|test| {
        let failure = runner.run(test).err();
        Outcome { name: test.name.to_string(), passed: failure.is_none(), failure }
    });
    let tests: Vec<_> = outcomes.collect();
    let rules = config.domains.iter().flat_map(|domain| domain.rules.iter().map(move |rule| (domain, rule)));
    let unmatched = rules.filter(|(domain, rule)| rule.enabled && !runner.matched.contains(&(domain.id, rule.id)));
    let passed = tests.iter().filter(|test| test.passed).count();
    Report {
        passed,
        failed: tests.len() - passed,
        unmatched_rules: unmatched.map(|(domain, rule)| config.rule_label(domain, rule)).collect(),
        tests,
    }
}
