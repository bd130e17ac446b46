//! A property test of the rule index. On random rules and requests, it must give the same verdicts as evaluating every
//! rule.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, Method, Version};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::index::Available;
use super::{RuleSet, Status, Transaction};
use crate::config::{Config, Overrides};
use crate::document::Problems;
use crate::expr::Phase;
use crate::facts::body::Body;
use crate::facts::target::Target;
use crate::facts::{Facts, Head, Lookups, Request, Response};
use crate::rule::Rule;
use crate::state::State;
use crate::util::time::Timestamp;

/// The words are few and similar, so that rules often match or nearly match. The last two contain the non-ASCII letters
/// that equal `k` and `s` when case is ignored.
const WORDS: [&str; 10] = ["", "a", "ab", "AB", "b", "ks", "K_s", "a, b", "\u{212A}s", "k\u{17F}"];
const ADDRESSES: [&str; 5] = ["10.0.0.1", "10.0.1.1", "10.1.0.1", "8.8.8.8", "2001:db8::1"];
const BLOCKS: [&str; 7] =
    ["10.0.0.0/24", "10.0.0.0/16", "10.0.0.0/8", "10.0.1.1", "0.0.0.0/0", "2001:db8::/32", "::/0"];
#[rustfmt::skip]
const FIELDS: [&str; 12] = [
    "request.path", "request.query_params", "request.headers['X-A']", "request.headers['x-b']", "request.headers['X-A'].lowerAscii()",
    "request.cookies['a']", "request.args['a']", "request.body", "request.upload_file_extension", "user_agent.client",
    "response.headers['X-A']", "response.body",
];
/// Templates of conditions. `F` stands for a field, `W` for a word, `B` for a CIDR block and `T` for a tag.
#[rustfmt::skip]
const TESTS: [&str; 38] = [
    "F == 'W'", "F != 'W'", "F.startsWith('W')", "F.startsWith('/W')", "F.endsWith('W')", "'W' in F", "'W' not in F", "['W', 'W'] in F",
    "F in ['W', 'W']", "F", "F in lists.long", "lists.long in F", "F.matches('W')", "F.matches('(?i)W')", "F.matches('(?i)^W|W$')",
    "F.matches('W.*(W|W)+')", "F.matches('(W)?W[aA]')", "F.matches('[a-k]$')", "F.matches('(?<!W)W')", "size(F) > 2", "int(F) > 0",
    "request.ip in ['B', 'B']", "request.ip in lists.many", "request.ip == 'B'", "whois.country == 'us'", "whois.asn == 0",
    "request.method == 'POST'", "'X-A' in request.headers", "'a' in request.cookies", "'a' in request.args", "response.status in [404, 500]",
    "tags.exists('T')", "user_defined_tags.any(['T', 'T'])", "session.rate('1m') > 20", "false",
    "request.limit_rate(url='W', interval=9, requests=1, method_list=['GET'], ip_list=['B'])",
    "request.limit_rate(tag='T', interval=9, requests=1, path='W')",
    "request.limit_rate(status_list=[404], interval=9, requests=1, key=F, url='W')",
];

struct Generator(StdRng);

impl Generator {
    fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        *items.choose(&mut self.0).unwrap()
    }

    fn text(&mut self) -> String {
        (0..self.0.random_range(1..3)).map(|_| self.pick(&WORDS)).collect()
    }

    fn fill(&mut self, template: &str) -> String {
        let mut previous = ' ';
        let parts = template.chars().map(|c| match (std::mem::replace(&mut previous, c), c) {
            (_, 'F') => self.pick(&FIELDS).to_owned(),
            (_, 'W') => self.pick(&WORDS).to_owned(),
            (_, 'B') => self.pick(&BLOCKS).to_owned(),
            ('\'', 'T') => self.pick(&["one", "two", "penalty", "uag"]).to_owned(),
            _ => c.to_string(),
        });
        parts.collect()
    }

    fn expression(&mut self, depth: u32) -> String {
        match self.0.random_range(0..if depth == 0 { 1 } else { 6 }) {
            0 | 1 => {
                let template = self.pick(&TESTS);
                self.fill(template)
            }
            2 => format!("not ({})", self.expression(depth - 1)),
            kind => format!(
                "({} {} {})",
                self.expression(depth - 1),
                if kind == 3 { "or" } else { "and" },
                self.expression(depth - 1)
            ),
        }
    }

    fn rule(&mut self, number: usize) -> Value {
        let action = match self.0.random_range(0..30) {
            0 => json!(self.pick(&["allow", "block", "captcha"])),
            1 => json!({"block": {"action_duration": 2}}),
            2..6 => json!({"tag": {"tags": [self.pick(&["one", "two"])]}}),
            _ => json!("monitor"),
        };
        let source = self.expression(2);
        let earliest =
            [source.contains("response."), source.contains("response.body")].iter().filter(|reads| **reads).count();
        let phase = Phase::NAMED[earliest.max(self.pick(&[0, 0, 0, 1]))].0;
        json!({"name": format!("R{number}"), "source": source, "phase": phase, "action": action})
    }

    fn rules(&mut self) -> Vec<Arc<Rule>> {
        let long: Vec<_> = (0..200).map(|number| format!("w{number}")).chain(["ab".into()]).collect();
        let many: Vec<_> = (0..200).map(|number| format!("10.{number}.1.1")).collect();
        let rules: Vec<_> = (0..40).map(|number| self.rule(number)).collect();
        // A random rule may be refused, for example for reading the response in a key.
        let load = |rule: Value| {
            let text = json!({"lists": {"long": long, "many": many}, "rules": [rule]}).to_string();
            Some(
                Config::embedded("rules", &text, &Overrides::default(), &mut Problems::default())?.domains.pop()?.rules,
            )
        };
        // Rules that several domains share are indexed in groups, which must change no verdict either.
        let in_a_group = |mut rule: Arc<Rule>| {
            Arc::make_mut(&mut rule).index_group = self.0.random_range(0..3);
            rule
        };
        rules.into_iter().filter_map(load).flatten().map(in_a_group).collect()
    }

    fn headers(&mut self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        for _ in 0..self.0.random_range(0..5) {
            let name = self.pick(&["x-a", "x-b", "cookie", "user-agent"]);
            let value = if name == "cookie" { format!("a={}", self.text()) } else { self.text() };
            headers.append(HeaderName::from_static(name), value.into_bytes().try_into().unwrap());
        }
        headers
    }
}

/// Runs one random request through every phase, and lists the matches and errors. Like the proxy, it supplies a body
/// only when the rule set asks for it.
fn outcome(rule_set: &RuleSet, state: &State, seed: u64, now: Timestamp, lookups: &Lookups) -> Vec<String> {
    let mut generator = Generator(StdRng::seed_from_u64(seed));
    let (method, headers, response_headers) =
        (generator.pick(&[&Method::GET, &Method::POST]), generator.headers(), generator.headers());
    let target = Target::parse(generator.fill("/WW?a=W&Wa=W").as_bytes()).unwrap();
    let mut request = Request::new(now, generator.pick(&ADDRESSES).parse().unwrap(), "a.test".into(), target);
    let [request_body, response_body] =
        [(); 2].map(|()| Body::inspect(generator.text().as_bytes(), true, &HeaderMap::new(), 99));
    let head = Head { method, version: Version::HTTP_11, headers: &headers };
    let mut transaction = Transaction::new(rule_set, state, request.client);
    transaction.begin(&Facts { head, request: &request, response: None, lookups });
    request.body = transaction
        .request_body_need(&Facts { head, request: &request, response: None, lookups })
        .map(|_| request_body);

    let mut facts = Facts { head, request: &request, response: None, lookups };
    let mut response = Response { status: generator.pick(&[200, 404]), headers: &response_headers, body: None };
    let mut steps = Vec::new();
    while let Some(phase) = transaction.next_phase() {
        let verdict = transaction.evaluate(phase, &facts, now).unwrap();
        let decided = verdict.decision.iter().map(|decision| decision.rule);
        steps.extend(
            decided
                .chain(verdict.tagged_by)
                .chain(verdict.monitored_by)
                .map(|rule| format!("{}: {}", rule.name, rule.source.text)),
        );
        steps.extend(verdict.errors.iter().map(|(rule, error)| format!("{error}: {}", rule.source.text)));
        steps.extend(verdict.decision.map(|decision| format!("{:?}", decision.retry_after)));
        if phase == Phase::HeaderFilter && transaction.wants_response_body(&facts) {
            response.body = Some(&response_body);
        }
        facts.response = Some(response);
    }
    steps
}

#[test]
fn the_index_changes_no_verdict() {
    let lookups = Lookups::default();
    let (mut compiled, mut matches) = (0, 0);
    for seed in 0..25 {
        let rules = Generator(StdRng::seed_from_u64(seed)).rules();
        let sides = [Available::Everything, Available::Nothing].map(|available| {
            (RuleSet::indexed_by(available, 1, Status::Active, 64, &rules, &[]), State::new(1 << 20, Timestamp(0)))
        });
        for round in 0..150 {
            let [indexed, plain] = sides.each_ref().map(|(rule_set, state)| {
                outcome(rule_set, state, seed << 32 | round, Timestamp(round * 200_000), &lookups)
            });
            assert_eq!(indexed, plain, "seed {seed}, round {round}");
            matches += plain.len();
        }
        compiled += rules.len();
    }
    assert!(compiled > 800 && matches > 20_000, "{compiled} rules made {matches} matches");
}
