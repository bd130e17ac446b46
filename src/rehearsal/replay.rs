//! Runs a log's requests through the rules, on the log's own clock.

mod tally;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use serde::Serialize;

use super::Stage;
use crate::address;
use crate::config::Config;
use crate::engine::VERDICTS;
use crate::expr::Fault;
use crate::facts::gaps::Gap;
use crate::facts::sample::Sample;
use crate::state::State;
use crate::table::{Record, Table};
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
    /// It could be another, had the log said more.
    pub is_uncertain: bool,
}

/// Until when a client has a penalty, if a rule that could not be decided did match.
struct Suspicion(Timestamp);

impl Record for Suspicion {
    fn worth(&self, now: Timestamp) -> Option<u8> {
        (now < self.0).then_some(0)
    }
}

pub struct Replay<'a> {
    config: &'a Config,
    stages: &'a [Stage<'a>],
    state: &'a State,
    /// By the domain's place and the rule's id.
    tallies: HashMap<(usize, u64), Tally>,
    pub actions: BTreeMap<&'static str, u64>,
    /// By the domain's place and the client's network.
    suspicions: Table<(usize, IpAddr), Suspicion>,
}

impl<'a> Replay<'a> {
    pub fn new(config: &'a Config, stages: &'a [Stage<'a>], state: &'a State) -> Self {
        Self {
            config,
            stages,
            state,
            tallies: HashMap::default(),
            actions: VERDICTS.map(|name| (name, 0)).into(),
            suspicions: Table::new("suspicions", state.most_penalties()),
        }
    }

    pub fn count(&mut self, action: &'static str) {
        *self.actions.entry(action).or_default() += 1;
    }

    pub fn judge(&mut self, sample: &mut Sample) -> Judgement<'a> {
        let is_hostless = sample.request.gaps.first(|| &[Gap::Host]).is_some();
        let Some(place) = (if is_hostless { Some(0) } else { self.config.place_of(&sample.request.host) }) else {
            self.count("refused");
            return Judgement { action: "refused", rule: None, is_uncertain: false };
        };
        let (stage, tallies, mut is_uncertain) = (&self.stages[place], &mut self.tallies, false);
        let (now, logged_gaps) = (sample.request.time, sample.request.gaps);
        let client = (place, address::network(sample.request.client, self.config.settings.client_ip.ipv6_prefix));
        if self.suspicions.visit(&client, |until| now < until.0) == Some(true) {
            sample.request.gaps.add(&[Gap::Penalty]);
        }
        let mut possible_penalty = Duration::ZERO;
        let ending = stage.play(self.state, sample, |moment| {
            for rule in moment.matches() {
                let tally = tallies.entry((place, rule.id)).or_default();
                tally.matches += 1;
                tally.clients.add(sample.request.client);
                tally.paths.add(sample.request.target.path());
                tally.examples.extend((tally.examples.len() < SHOWN).then(|| Example::from(&*sample)));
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
                if *gap != Gap::Penalty {
                    possible_penalty = possible_penalty.max(rule.action.penalty());
                }
                let winner = moment.verdict.decision.map(|decision| decision.rule.action.name());
                is_uncertain |= rule.action.decides() && winner != Some(rule.action.name());
            }
        });
        is_uncertain |= ending.rule.is_none() && sample.answer.is_none() && stage.policy.judges_responses;
        let (action, id) = (ending.action(), ending.rule.map(|rule| rule.id));
        sample.request.gaps = logged_gaps;
        if !possible_penalty.is_zero() {
            self.suspicions.upsert(
                client,
                now,
                || Suspicion(now),
                |until| until.0 = until.0.max(now + possible_penalty),
            );
        }
        self.count(action);
        id.into_iter().for_each(|id| self.tallies.entry((place, id)).or_default().verdicts += 1);
        Judgement { action, rule: ending.rule.map(|rule| rule.name.as_str()), is_uncertain }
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
