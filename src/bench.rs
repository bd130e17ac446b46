//! Criterion benchmarks of the engine alone. They live in the library because what they time is private.

use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion};
use http::{HeaderMap, Method, Version};
use serde_json::{Value, json};

use crate::config::{Config, Overrides};
use crate::document::Problems;
use crate::engine::{RuleSet, Status, Transaction};
use crate::expr::{List, Phase};
use crate::facts::predefined::PREDEFINED_TAGS;
use crate::facts::target::Target;
use crate::facts::{Facts, Head, Request};
use crate::state::{self, CounterKey, Rate, State};
use crate::util::time::Timestamp;

const RULE_COUNTS: [usize; 4] = [10, 100, 1_000, 10_000];

fn workload() -> Value {
    serde_json::from_str(include_str!("../benches/workload.json")).expect("the workload is JSON")
}

fn file_of(sources: impl Iterator<Item = String>) -> String {
    let rule = |(number, source)| json!({"name": format!("Rule {number}"), "source": source, "action": "block"});
    json!({"rules": sources.enumerate().map(rule).collect::<Value>()}).to_string()
}

fn workload_file(rules: usize) -> String {
    let workload = workload();
    let kinds = workload["kinds"].as_array().expect("it has kinds");
    let sources = kinds.iter().cycle().zip(0..rules).map(|(kind, number)| {
        let template = kind["celwall"].as_str().expect("a kind has a source").to_owned();
        [("@N", number), ("@A", number / 256), ("@B", number % 256)]
            .into_iter()
            .fold(template, |source, (name, value)| source.replace(name, &value.to_string()))
    });
    file_of(sources.chain(workload["limit"].as_str().map(str::to_owned)))
}

fn compile(file: &str) -> (Config, RuleSet) {
    let config = Config::embedded("workload", file, &Overrides::default(), &mut Problems::default());
    let config = config.expect("the workload compiles");
    let rule_set = RuleSet::new(1, Status::Active, 64, &config.domains[0].rules, &[]);
    (config, rule_set)
}

/// Evaluates the workload's request, from the parsing of its target on, each time from the next of 1,000 addresses.
fn evaluate(file: &str, form: &str) -> impl FnMut() + use<> {
    let ((config, rule_set), sample) = (compile(file), workload()["request"].take());
    let header = |(name, value): (&String, &Value)| Some((name.parse().ok()?, value.as_str()?.parse().ok()?));
    let headers: HeaderMap = sample["headers"].as_object().into_iter().flatten().filter_map(header).collect();
    let target = sample["target"].as_str().unwrap_or_default().to_owned();
    let (state, lookups) = (State::new(state::DEFAULT_MEMORY, Timestamp(0)), config.lookups(Arc::default(), &[]));
    let (form, mut turn) = (form.to_owned(), 0);
    move || {
        turn += 1;
        let (now, client) = (Timestamp(turn.into()), Ipv4Addr::from_bits(0xC612_0000 + turn % 1000).into());
        let target = Target::parse(target.as_bytes()).expect("the target is plain");
        let mut request = Request::new(now, client, "shop.example.com".into(), target);
        let head = Head {
            method: if form.is_empty() { &Method::GET } else { &Method::POST },
            version: Version::HTTP_11,
            headers: &headers,
        };
        request.set_whole_body(head, form.as_bytes(), rule_set.field_needs(true), config.settings.limits.inspect_body);
        let facts = Facts { head, request: &request, response: None, lookups: &lookups };
        let mut transaction = Transaction::new(&rule_set, &state, client);
        transaction.begin(&facts);
        assert!(transaction.evaluate(Phase::Access, &facts, now).is_some_and(|verdict| verdict.decision.is_none()));
    }
}

fn rules(criterion: &mut Criterion) {
    for count in RULE_COUNTS {
        let file = workload_file(count);
        criterion.bench_with_input(BenchmarkId::new("compile", count), &file, |bencher, file| {
            // Each result is dropped before the next, which would otherwise reuse its conditions.
            bencher.iter_batched(|| (), |()| compile(file), criterion::BatchSize::PerIteration)
        });
        let mut evaluate = None;
        criterion.bench_with_input(BenchmarkId::new("evaluate", count), &file, |bencher, file| {
            bencher.iter(evaluate.get_or_insert_with(|| self::evaluate(file, "")));
        });
    }
}

/// Every content tag, on the workload's request and on forms of prose and of the dearest values that we know.
fn content(criterion: &mut Criterion) {
    let tags: Vec<_> = PREDEFINED_TAGS.iter().filter(|tag| tag.attack().is_some()).map(|tag| tag.name).collect();
    let file = file_of([format!("tags.any({tags:?})")].into_iter());
    criterion.bench_function("content/GET", |bencher| bencher.iter(evaluate(&file, "")));
    for (name, field) in
        [("prose", "comment=It%27s+a+fine+shoe%2C+and+it+fits+%28mostly%29.&"), ("worst", "a=''''''''%2541&")]
    {
        for kib in [1, 16, 128] {
            let form = field.repeat((kib << 10) / field.len());
            criterion
                .bench_function(&format!("content/{name}/{kib} KiB"), |bencher| bencher.iter(evaluate(&file, &form)));
        }
    }
}

/// Addresses all over the space, in no order.
fn scattered(number: u32) -> IpAddr {
    let mixed = u64::from(number).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    Ipv4Addr::from_bits(((mixed ^ mixed >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9) >> 32) as u32).into()
}

fn lists(criterion: &mut Criterion) {
    for length in [100, 1_000_000] {
        let text: String = (0..length).map(|number| format!("{}\n", scattered(number))).collect();
        let load = || List::new(text.lines()).addresses().expect("they are addresses");
        criterion.bench_function(&format!("list/load/{length}"), |bencher| bencher.iter(load));
        let (set, mut turn) = (load(), 0u32);
        criterion.bench_function(&format!("list/look up/{length}"), |bencher| {
            bencher.iter(|| {
                turn = turn.wrapping_add(1);
                set.contains(black_box(scattered(turn)))
            });
        });
    }
}

fn counters(criterion: &mut Criterion) {
    let (state, rate) =
        (State::new(state::DEFAULT_MEMORY, Timestamp(0)), Rate { interval: Duration::from_secs(10), requests: 100 });
    for (name, keys, threads) in [("one key", 1, 1), ("100000 keys", 100_000, 1), ("one key on two threads", 1, 2)] {
        let count = |times: u64| {
            (0..times)
                .for_each(|turn| _ = black_box(state.count(CounterKey::shared(1, turn % keys), rate, Timestamp(turn))));
        };
        criterion.bench_function(&format!("count/{name}"), |bencher| {
            bencher.iter_custom(|times| {
                let start = Instant::now();
                thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(|| count(times)))));
                start.elapsed()
            });
        });
    }
}

pub fn run() {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .nresamples(2000)
        .configure_from_args();
    for group in [rules, content, lists, counters] {
        group(&mut criterion);
    }
    criterion.final_summary();
}
