//! Reads `tests:`, the operator's tests of their rules, which `celwall test` runs.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use super::Preset;
use crate::document::{Fields, Location, Node, Problems, Value};
use crate::facts::sample::{RequestSpec, ResponseSpec, tags};
use crate::rule::verdict_names;
use crate::schema::read::{boolean, duration, integer, one_of, string};
use crate::schema::{Context, Field, Reader, Schema, Section, open, section};

/// What a numbered step writes for the number of each repeat.
const NUMBER: &str = "{n}";
const MAX_REPEATS: u32 = 100_000;

pub static STEP_KEYS: LazyLock<Vec<Field>> = LazyLock::new(|| [Exchange::keys(), StepKeys::keys()].concat());
/// A test without `steps` has the keys of its one step.
pub static KEYS: LazyLock<Vec<Field>> = LazyLock::new(|| [TestKeys::keys(), &STEP_KEYS].concat());

section! {
    struct TestKeys {
        /// The name under which the result is reported.
        name: String = string().required(),
        /// The steps of a test that has several. They share counters, penalties and a clock.
        steps: Option<Vec<Step>> = Reader::new(Schema::Reference("step"), read_step).list(),
    }

    struct StepKeys {
        /// The expected action, or a map of what is expected.
        expect: Expectation = expectation().or_default(),
        /// How many times the request is sent.
        repeat: u32 = integer(1..=MAX_REPEATS).default(1),
        /// The simulated time between repeats.
        every: Duration = duration().or_default(),
        /// Replaces `{n}` in the request with the number of each repeat.
        numbered: bool = boolean().default(false),
        /// The simulated time to wait before this step.
        wait: Duration = duration().or_default(),
    }

    struct Exchange {
        /// The simulated request.
        request: Option<RequestSpec> = RequestSpec::reader(),
        /// The origin's response, by default an empty 200.
        response: Option<ResponseSpec> = ResponseSpec::reader(),
    }
}

/// A named sequence of simulated requests that share counters, penalties and a clock.
#[derive(Clone)]
pub struct Test {
    pub name: Arc<str>,
    pub steps: Arc<[Step]>,
    /// The domain that serves a request with no host. It is `None` for a test beside `domains:`.
    pub domain: Option<u32>,
    /// The preset that the test is from. It then sees that preset's rules and no others.
    pub preset: Option<&'static Preset>,
}

/// One step of a test: advance the clock by `wait`, send the request `repeat` times, and check the result.
#[derive(Debug)]
pub struct Step {
    pub location: Location,
    pub wait: Duration,
    pub request: Option<RequestSpec>,
    pub repeat: u32,
    /// How far the clock moves between two repeats.
    pub every: Duration,
    /// The step as it was written, if each repeat has its own number in place of `{n}`.
    template: Option<Node>,
    pub expect: Expectation,
}

impl Step {
    /// The request of one repeat of a numbered step. It is `None` if all repeats are the same.
    pub fn numbered_request(&self, number: u32) -> Option<RequestSpec> {
        numbered_request(self.template.as_ref()?, number, &mut Problems::default())
    }
}

section! {
    /// The result that a step expects. A field that is `None` is not checked.
    #[derive(Debug)]
    pub struct Expectation {
        /// The action that decides the request, or `pass` if none does.
        pub action: Option<&'static str> = verdict(),
        /// The name of a rule that must match.
        pub rule: Option<String> = string(),
        /// The status that the client gets.
        pub status: Option<u16> = integer(100..=999),
        /// Tags that the request must have.
        pub tags: Option<Vec<String>> = tags(),
        /// Tags that the request must not have.
        pub without_tags: Vec<String> = tags().or_default(),
    }
}

impl Expectation {
    fn is_empty(&self) -> bool {
        self.status.is_none() && !self.needs_rules()
    }

    /// Whether it expects anything that only running the rules can show.
    pub fn needs_rules(&self) -> bool {
        self.action.is_some() || self.rule.is_some() || self.tags.is_some() || !self.without_tags.is_empty()
    }
}

pub fn read(list: &Node, problems: &mut Problems) -> Vec<Test> {
    let items = list.list(problems);
    Context::literal(problems, |cx| items.iter().filter_map(|item| test(item, cx)).collect())
}

fn test(item: &Node, cx: &mut Context<'_>) -> Option<Test> {
    let errors = cx.problems.errors();
    let fields = open(item, if item.peek("steps").is_some() { TestKeys::keys() } else { &KEYS }, cx.problems)?;
    let keys = TestKeys::from_fields(&fields, cx);
    let steps = match fields.get("steps") {
        Some(_) => keys.steps?,
        None if fields.misspells("steps") => return None,
        None => vec![step(item, &fields, cx)?],
    };
    if cx.problems.errors() == errors && steps.iter().all(|step| step.expect.is_empty()) {
        return cx.problems.refuse(&item.location, "this test has no `expect`, so it could never fail");
    }
    Some(Test { name: keys.name.into(), steps: steps.into(), domain: None, preset: None })
}

fn read_step(node: &Node, cx: &mut Context<'_>) -> Option<Step> {
    step(node, &open(node, &STEP_KEYS, cx.problems)?, cx)
}

fn step(node: &Node, fields: &Fields<'_>, cx: &mut Context<'_>) -> Option<Step> {
    let StepKeys { expect, repeat, every, numbered, wait } = StepKeys::from_fields(fields, cx);
    let only_waits = fields.get("wait").is_some() && fields.present().count() == 1;
    let template = numbered.then(|| node.clone());
    let request = match &template {
        _ if only_waits => None,
        // The last number is the one most likely to be out of range, as in an address.
        Some(template) => Some(
            numbered_request(template, repeat, cx.problems).and_then(|_| numbered_request(template, 1, cx.problems))?,
        ),
        None => Some(with_response(request_spec(fields, cx.problems)?)),
    };
    Some(Step { location: fields.location.clone(), wait, request, repeat, every, template, expect })
}

fn with_response(mut request: RequestSpec) -> RequestSpec {
    request.response.get_or_insert_default();
    request
}

fn numbered_request(template: &Node, number: u32, problems: &mut Problems) -> Option<RequestSpec> {
    fn fill_in(node: &mut Node, number: &str) {
        match &mut node.value {
            Value::Null => {}
            Value::Text(text) => *text = text.replace(NUMBER, number),
            Value::List(items) => items.iter_mut().for_each(|item| fill_in(item, number)),
            Value::Map(entries) => entries.iter_mut().for_each(|entry| fill_in(&mut entry.node, number)),
        }
    }
    let mut step = template.clone();
    fill_in(&mut step, &number.to_string());
    // Unknown keys have been reported already.
    let fields = open(&step, &STEP_KEYS, &mut Problems::default())?;
    let errors = problems.errors();
    request_spec(&fields, problems).filter(|_| problems.errors() == errors).map(with_response)
}

fn verdict() -> Reader<&'static str> {
    one_of(verdict_names().map(|name| (name, name)))
}

fn expectation() -> Reader<Expectation> {
    let bare = verdict().map(|action| Expectation { action: Some(action), ..Expectation::default() });
    let map = Expectation::reader();
    Reader::new(Schema::AnyOf(vec![bare.schema.clone(), map.schema.clone()]), move |node, cx| {
        if node.as_text().is_some() { &bare } else { &map }.read(node, cx)
    })
}

/// Reads a map of a `request` and perhaps a `response`.
pub fn read_exchange(node: &Node, problems: &mut Problems) -> Option<RequestSpec> {
    request_spec(&open(node, Exchange::keys(), problems)?, problems)
}

fn request_spec(step: &Fields<'_>, problems: &mut Problems) -> Option<RequestSpec> {
    let Exchange { request, response } = Context::literal(problems, |cx| Exchange::from_fields(step, cx));
    step.require("request", problems)?;
    Some(RequestSpec { response, ..request? })
}
