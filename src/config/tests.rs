//! Reads `tests:`, the operator's tests of their rules, which `celwall test` runs.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};

use super::Preset;
use crate::document::{Fields, Location, Node, Problems, Value};
use crate::expr::normalise_tag;
use crate::facts::geo;
use crate::facts::pass::Challenge;
use crate::facts::sample::{RequestSpec, ResponseSpec, Url};
use crate::rule::verdict_names;
use crate::util::address;

const STEP_KEYS: [&str; 7] = ["request", "response", "expect", "repeat", "every", "numbered", "wait"];
/// What a numbered step writes for the number of each repeat.
const NUMBER: &str = "{n}";
const MAX_REPEATS: u32 = 100_000;
const DEFAULT_IP: [u8; 4] = [192, 0, 2, 1];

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

/// The result that a step expects. A field that is `None` is not checked.
#[derive(Debug, Default)]
pub struct Expectation {
    pub action: Option<&'static str>,
    pub rule: Option<String>,
    pub status: Option<u16>,
    pub tags: Option<Vec<String>>,
    pub without_tags: Vec<String>,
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
    list.list(problems).iter().filter_map(|item| test(item, problems)).collect()
}

fn test(item: &Node, problems: &mut Problems) -> Option<Test> {
    let errors = problems.errors();
    let keys = if item.peek("steps").is_some() { &[][..] } else { &STEP_KEYS };
    let fields = item.fields(&[&["name", "steps"], keys].concat(), problems)?;
    let name = fields.require("name", problems).and_then(|name| name.text(problems));
    let steps = match fields.get("steps") {
        Some(list) => {
            list.each(problems, |item, problems| step(item, &item.fields(&STEP_KEYS, problems)?, problems))?
        }
        None if fields.misspells("steps") => return None,
        None => vec![step(item, &fields, problems)?],
    };
    if problems.errors() == errors && steps.iter().all(|step| step.expect.is_empty()) {
        return problems.refuse(&item.location, "this test has no `expect`, so it could never fail");
    }
    Some(Test { name: name?.into(), steps: steps.into(), domain: None, preset: None })
}

fn step(node: &Node, fields: &Fields<'_>, problems: &mut Problems) -> Option<Step> {
    let wait = fields.get("wait").and_then(|wait| wait.duration(problems)).unwrap_or_default();
    let repeat = fields.get("repeat").and_then(|repeat| repeat.integer(1..=MAX_REPEATS, problems)).unwrap_or(1);
    let expect = fields.get("expect").and_then(|node| expectation(node, problems)).unwrap_or_default();
    let only_waits = fields.get("wait").is_some() && fields.present().count() == 1;
    let every = fields.get("every").and_then(|every| every.duration(problems)).unwrap_or_default();
    let template = fields.get("numbered").filter(|flag| flag.boolean(problems) == Some(true)).map(|_| node.clone());
    let request = match &template {
        _ if only_waits => None,
        // The last number is the one most likely to be out of range, as in an address.
        Some(template) => {
            Some(numbered_request(template, repeat, problems).and_then(|_| numbered_request(template, 1, problems))?)
        }
        None => Some(with_response(request_spec(fields, problems)?)),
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
    let (mut step, errors) = (template.clone(), problems.errors());
    fill_in(&mut step, &number.to_string());
    // Unknown keys have been reported already.
    let fields = step.fields(&STEP_KEYS, &mut Problems::default())?;
    request_spec(&fields, problems).filter(|_| problems.errors() == errors).map(with_response)
}

fn tag_list(fields: &Fields<'_>, key: &str, problems: &mut Problems) -> Option<Vec<String>> {
    fields.get(key)?.each(problems, |tag, problems| tag.text(problems).map(normalise_tag))
}

fn expectation(node: &Node, problems: &mut Problems) -> Option<Expectation> {
    let actions: Vec<_> = verdict_names().map(|name| (name, name)).collect();
    if node.as_text().is_some() {
        return Some(Expectation { action: node.choice(&actions, problems), ..Expectation::default() });
    }
    let fields = node.fields(&["action", "rule", "status", "tags", "without_tags"], problems)?;
    Some(Expectation {
        action: fields.get("action").and_then(|action| action.choice(&actions, problems)),
        rule: fields.get("rule").and_then(|rule| rule.text(problems)).map(str::to_owned),
        status: status(&fields, problems),
        tags: tag_list(&fields, "tags", problems),
        without_tags: tag_list(&fields, "without_tags", problems).unwrap_or_default(),
    })
}

/// Reads `request`, and `response` if there is one.
pub fn request_spec(step: &Fields<'_>, problems: &mut Problems) -> Option<RequestSpec> {
    let response =
        step.get("response").and_then(|node| node.fields(&["status", "headers", "body"], problems)).map(|fields| {
            let (status, headers) = (status(&fields, problems), headers(&fields, problems));
            ResponseSpec { status, headers, body: body(&fields, problems).unwrap_or_default() }
        });
    let keys = ["method", "url", "ip", "headers", "body", "country", "verified", "passed", "tags", "session"];
    let fields = step.require("request", problems)?.fields(&keys, problems)?;
    let url = fields.get("url").map_or(Url::parse("/").ok(), |url| url.parse(problems, Url::parse));
    let method = |text: &str| text.parse().map_err(|_| format!("`{text}` is not a method"));
    let ip = |text: &str| address::parse(text).ok_or(format!("`{text}` is not an IP address"));
    Some(RequestSpec {
        method: fields.get("method").and_then(|node| node.parse(problems, method)),
        ip: fields.get("ip").and_then(|node| node.parse(problems, ip)).unwrap_or(IpAddr::from(DEFAULT_IP)),
        headers: headers(&fields, problems),
        body: body(&fields, problems),
        country: fields.get("country").and_then(|node| node.parse(problems, geo::parse_country)),
        is_verified: fields.get("verified").and_then(|node| node.boolean(problems)).unwrap_or(false),
        passed: fields.get("passed").and_then(|node| node.parse(problems, Challenge::named)),
        tags: tag_list(&fields, "tags", problems).unwrap_or_default(),
        session: fields.get("session").and_then(|node| node.text(problems)).map(str::to_owned),
        response,
        url: url?,
    })
}

fn status(fields: &Fields<'_>, problems: &mut Problems) -> Option<u16> {
    fields.get("status")?.integer(100..=999, problems)
}

fn body(fields: &Fields<'_>, problems: &mut Problems) -> Option<Vec<u8>> {
    fields.get("body")?.text(problems).map(Vec::from)
}

/// Reads `headers`. A list of values repeats the header.
fn headers(fields: &Fields<'_>, problems: &mut Problems) -> HeaderMap {
    let mut map = HeaderMap::new();
    for entry in fields.get("headers").and_then(|node| node.entries(problems)).unwrap_or_default() {
        for node in entry.node.one_or_many() {
            node.parse(problems, |text| {
                let name = HeaderName::try_from(&entry.key)
                    .map_err(|_| format!("`{}` is not a valid header name", entry.key))?;
                let value = HeaderValue::from_bytes(text.trim().as_bytes())
                    .map_err(|_| "a header's value is one line of text")?;
                map.try_append(name, value).map_err(|_| "there are too many headers".into())
            });
        }
    }
    map
}
