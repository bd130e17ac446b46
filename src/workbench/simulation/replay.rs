//! Runs a log's requests through the rules, on the log's own clock.

mod floods;
mod tally;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use serde::Serialize;

use super::{Simulator, Source};
use crate::config::Config;
use crate::expr::EvalError;
use crate::facts::missing::Missing;
use crate::facts::sample::Sample;
use crate::rule::verdict_names;
use crate::state::State;
use crate::util::address;
use crate::util::table::{Expiring, Table};
use crate::util::time::Timestamp;
pub use floods::{FloodReport, Peak, ReplayedFlood};
use tally::{Distinct, Frequent};

/// How many example requests, and how many paths, are reported for each rule.
const SHOWN: usize = 3;
const MAX_TARGET_LENGTH: usize = 300;

/// One request from the log, as the report shows it.
#[derive(Clone, Serialize)]
pub struct Example {
    pub time: Timestamp,
    pub client_ip: IpAddr,
    pub method: String,
    pub uri: String,
}

impl From<&Sample> for Example {
    fn from(sample: &Sample) -> Self {
        let cut = |text: &str| text[..text.floor_char_boundary(MAX_TARGET_LENGTH)].to_owned();
        let request = &sample.request;
        Self {
            time: request.time,
            client_ip: request.client,
            method: cut(sample.method.as_str()),
            uri: cut(request.target.raw()),
        }
    }
}

/// What one rule has done so far.
#[derive(Default)]
struct Tally {
    matches: u64,
    verdicts: u64,
    undecided: u64,
    errors: u64,
    missing: Vec<Missing>,
    clients: Distinct,
    paths: Frequent,
    examples: Vec<Example>,
}

/// What one rule did over the whole log.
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

/// How often a rule matched one path.
#[derive(Serialize)]
pub struct PathCount {
    pub path: String,
    pub count: u64,
}

/// What the rules did to one logged request.
#[derive(Clone, Copy)]
pub struct ReplayVerdict<'a> {
    pub action: &'static str,
    pub rule: Option<&'a str>,
    /// Whether the verdict could have been different if the log had recorded more.
    pub is_uncertain: bool,
}

/// The end of a penalty that a client may have, because the log lacked what a penalising rule reads.
struct PossiblePenalty(Timestamp);

impl Expiring for PossiblePenalty {
    fn priority(&self, now: Timestamp) -> Option<u8> {
        (now < self.0).then_some(0)
    }
}

/// Runs a log's requests through every domain's rules, and keeps the totals.
pub struct Replay<'a> {
    config: &'a Config,
    simulators: &'a [Simulator<'a>],
    state: &'a State,
    /// By the domain's index and the rule's id.
    tallies: HashMap<(usize, u64), Tally>,
    pub actions: BTreeMap<&'static str, u64>,
    /// By the domain's index. Only a domain with a `ddos` setting has one.
    pub floods: Vec<Option<FloodReport>>,
    /// The latest time of any request so far.
    latest: Timestamp,
    /// By the domain's index and the client's network.
    possible_penalties: Table<(usize, IpAddr), PossiblePenalty>,
}

impl<'a> Replay<'a> {
    pub fn new(config: &'a Config, simulators: &'a [Simulator<'a>], state: &'a State) -> Self {
        Self {
            config,
            simulators,
            state,
            tallies: HashMap::default(),
            actions: verdict_names().map(|name| (name, 0)).collect(),
            floods: simulators.iter().map(|each| Some(FloodReport::new(&each.domain.names[0], each.flood?))).collect(),
            latest: Timestamp::default(),
            possible_penalties: Table::new("suspicions", state.max_penalties()),
        }
    }

    pub fn count(&mut self, action: &'static str) {
        *self.actions.entry(action).or_default() += 1;
    }

    pub fn evaluate(&mut self, sample: &mut Sample) -> ReplayVerdict<'a> {
        let is_hostless = sample.request.missing.first(|| &[Missing::Host]).is_some();
        let Some(domain_index) = (if is_hostless { Some(0) } else { self.config.domain_index(&sample.request.host) })
        else {
            self.count("refused");
            return ReplayVerdict { action: "refused", rule: None, is_uncertain: false };
        };
        let (simulator, tallies, mut is_uncertain) = (&self.simulators[domain_index], &mut self.tallies, false);
        let (now, logged_gaps) = (sample.request.time, sample.request.missing);
        self.latest = self.latest.max(now);
        if let Some((rates, flood)) = simulator.prepare(self.state, sample, Source::Log(self.latest)) {
            self.floods[domain_index].iter_mut().for_each(|report| report.observe(rates, flood, self.latest));
        }
        let client =
            (domain_index, address::network(sample.request.client, self.config.settings.client_ip.ipv6_prefix));
        if self.possible_penalties.with_entry(&client, |until| now < until.0) == Some(true) {
            sample.request.missing.add(&[Missing::Penalty]);
        }
        let mut possible_penalty = Duration::ZERO;
        let result = simulator.run(self.state, sample, |phase_result| {
            for rule in phase_result.matches() {
                let tally = tallies.entry((domain_index, rule.id)).or_default();
                tally.matches += 1;
                tally.clients.add(sample.request.client);
                tally.paths.add(sample.request.target.path());
                tally.examples.extend((tally.examples.len() < SHOWN).then(|| Example::from(&*sample)));
            }
            for (rule, error) in &phase_result.verdict.errors {
                let tally = tallies.entry((domain_index, rule.id)).or_default();
                let EvalError::NotLogged(gap) = error else {
                    tally.errors += 1;
                    continue;
                };
                tally.undecided += 1;
                if !tally.missing.contains(gap) {
                    tally.missing.push(*gap);
                }
                if *gap != Missing::Penalty {
                    possible_penalty = possible_penalty.max(rule.action.penalty());
                }
                let winner = phase_result.verdict.decision.map(|decision| decision.rule.action.name());
                is_uncertain |= rule.action.kind().decides() && winner != Some(rule.action.name());
            }
        });
        is_uncertain |= result.rule.is_none() && result.lacks_response;
        let (action, id) = (result.action(), result.rule.map(|rule| rule.id));
        sample.request.missing = logged_gaps;
        if !possible_penalty.is_zero() {
            self.possible_penalties.upsert(
                client,
                now,
                || PossiblePenalty(now),
                |until| until.0 = until.0.max(now + possible_penalty),
            );
        }
        self.count(action);
        id.into_iter().for_each(|id| self.tallies.entry((domain_index, id)).or_default().verdicts += 1);
        ReplayVerdict { action, rule: result.rule.map(|rule| rule.name.as_str()), is_uncertain }
    }

    /// Every enabled rule, in its written order.
    pub fn rules(&self) -> Vec<RuleReport> {
        let quiet = Tally::default();
        let all = self.simulators.iter().enumerate().flat_map(|(domain_index, simulator)| {
            simulator.rules.iter().map(move |rule| (domain_index, simulator, rule))
        });
        let reports = all.filter(|(.., rule)| rule.enabled).map(|(domain_index, simulator, rule)| {
            let tally = self.tallies.get(&(domain_index, rule.id)).unwrap_or(&quiet);
            RuleReport {
                id: rule.id,
                name: self.config.rule_label(simulator.domain, rule),
                action: rule.action.name(),
                matches: tally.matches,
                verdicts: tally.verdicts,
                // An estimate can be too high.
                clients: tally.clients.count().min(tally.matches),
                clients_exact: tally.clients.is_exact(),
                top_paths: tally.paths.top(SHOWN).into_iter().map(|(path, count)| PathCount { path, count }).collect(),
                examples: tally.examples.clone(),
                undecided: tally.undecided,
                lacks: tally.missing.iter().map(|gap| gap.name()).collect(),
                errors: tally.errors,
            }
        });
        reports.collect()
    }
}
