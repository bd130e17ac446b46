//! Runs a log's requests through the rules, on the log's own clock.

mod tally;

use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::HashMap;
use serde::Serialize;

use super::Stage;
use crate::config::Config;
use crate::engine::VERDICTS;
use crate::expr::Fault;
use crate::facts::gaps::Gap;
use crate::facts::sample::Sample;
use crate::state::State;
use crate::time::Timestamp;
use tally::{Distinct, Frequent};

const SHOWN: usize = 3;
const LONGEST_TARGET: usize = 300;

#[derive(Clone, Serialize)]
pub struct Example {
    pub time: Timestamp,
    pub client_ip: IpAddr,
    pub method: String,
    pub uri: String,
}

impl From<&Sample> for Example {
    fn from(sample: &Sample) -> Self {
        let cut = |text: &str| text[..text.floor_char_boundary(LONGEST_TARGET)].to_owned();
        let request = &sample.request;
        Self {
            time: request.time,
            client_ip: request.client,
            method: cut(sample.method.as_str()),
            uri: cut(request.target.raw()),
        }
    }
}

#[derive(Default)]
struct Tally {
    matches: u64,
    verdicts: u64,
    undecided: u64,
    errors: u64,
    gaps: Vec<Gap>,
    clients: Distinct,
    paths: Frequent,
    examples: Vec<Example>,
}

#[derive(Serialize)]
pub struct RuleReport {
    pub id: u64,
    pub name: String,
    pub action: &'static str,
    pub matches: u64,
    /// The matches in which it was the one that decided.
    pub verdicts: u64,
    pub clients: u64,
    pub clients_exact: bool,
    pub top_paths: Vec<PathCount>,
    pub examples: Vec<Example>,
    /// The requests for which its answer depends on what the log `lacks`.
    pub undecided: u64,
    pub lacks: Vec<&'static str>,
    pub errors: u64,
}

#[derive(Serialize)]
pub struct PathCount {
    pub path: String,
    pub count: u64,
}

#[derive(Clone, Copy)]
pub struct Judgement<'a> {
    pub action: &'static str,
    pub rule: Option<&'a str>,
}

pub struct Replay<'a> {
    config: &'a Config,
    stages: &'a [Stage<'a>],
    state: &'a State,
    /// By the domain's place and the rule's id.
    tallies: HashMap<(usize, u64), Tally>,
    pub actions: BTreeMap<&'static str, u64>,
    /// The requests whose verdict could be another, had the log said more.
    pub uncertain: u64,
}

impl<'a> Replay<'a> {
    pub fn new(config: &'a Config, stages: &'a [Stage<'a>], state: &'a State) -> Self {
        Self {
            config,
            stages,
            state,
            tallies: HashMap::default(),
            actions: VERDICTS.map(|name| (name, 0)).into(),
            uncertain: 0,
        }
    }

    pub fn count(&mut self, action: &'static str) {
        *self.actions.entry(action).or_default() += 1;
    }

    pub fn judge(&mut self, sample: &Sample) -> Judgement<'a> {
        let is_hostless = sample.request.gaps.first(|| &[Gap::Host]).is_some();
        let Some(place) = (if is_hostless { Some(0) } else { self.config.place_of(&sample.request.host) }) else {
            self.count("refused");
            return Judgement { action: "refused", rule: None };
        };
        let (stage, tallies, mut is_uncertain) = (&self.stages[place], &mut self.tallies, false);
        let ending = stage.play(self.state, sample, |moment| {
            for rule in moment.matches() {
                let tally = tallies.entry((place, rule.id)).or_default();
                tally.matches += 1;
                tally.clients.add(sample.request.client);
                tally.paths.add(sample.request.target.path());
                tally.examples.extend((tally.examples.len() < SHOWN).then(|| sample.into()));
            }
            for (rule, fault) in &moment.verdict.faults {
                let tally = tallies.entry((place, rule.id)).or_default();
                let Fault::NotLogged(gap) = fault else {
                    tally.errors += 1;
                    continue;
                };
                tally.undecided += 1;
                if !tally.gaps.contains(gap) {
                    tally.gaps.push(*gap);
                }
                let winner = moment.verdict.decision.map(|decision| decision.rule.action.name());
                is_uncertain |= rule.action.decides() && winner != Some(rule.action.name());
            }
        });
        is_uncertain |= ending.rule.is_none() && sample.answer.is_none() && stage.policy.judges_responses;
        let (action, id) = (ending.action(), ending.rule.map(|rule| rule.id));
        self.uncertain += u64::from(is_uncertain);
        self.count(action);
        id.into_iter().for_each(|id| self.tallies.entry((place, id)).or_default().verdicts += 1);
        Judgement { action, rule: ending.rule.map(|rule| rule.name.as_str()) }
    }

    /// Every enabled rule, in its written order.
    pub fn rules(&self) -> Vec<RuleReport> {
        let quiet = Tally::default();
        let all = self
            .stages
            .iter()
            .enumerate()
            .flat_map(|(place, stage)| stage.rules.iter().map(move |rule| (place, stage, rule)));
        let reports = all.filter(|(.., rule)| rule.enabled).map(|(place, stage, rule)| {
            let tally = self.tallies.get(&(place, rule.id)).unwrap_or(&quiet);
            RuleReport {
                id: rule.id,
                name: self.config.rule_label(stage.domain, rule),
                action: rule.action.name(),
                matches: tally.matches,
                verdicts: tally.verdicts,
                clients: tally.clients.count(),
                clients_exact: tally.clients.is_exact(),
                top_paths: tally.paths.top(SHOWN).into_iter().map(|(path, count)| PathCount { path, count }).collect(),
                examples: tally.examples.clone(),
                undecided: tally.undecided,
                lacks: tally.gaps.iter().map(|gap| gap.name()).collect(),
                errors: tally.errors,
            }
        });
        reports.collect()
    }
}
