//! Sends odd but harmless messages through celwall and through nginx, and compares what arrives at each end.

mod samples;

use std::collections::BTreeMap;
use std::io::{BufReader, ErrorKind, Read, Write};
use std::sync::{Arc, Mutex};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::message::Message;
use crate::support::nginx::Nginx;
use crate::support::*;
use samples::*;

/// Each proxy describes its own connections, and chooses its own framing. nginx names itself if the origin does not.
const OWN_HEADERS: [&str; 10] = [
    "connection",
    "keep-alive",
    "content-length",
    "transfer-encoding",
    "x-forwarded-for",
    "x-forwarded-proto",
    "x-real-ip",
    "x-request-id",
    "cdn-loop",
    "server",
];

/// A message, without what HTTP gives no meaning to: the case of header names, and the order of different headers.
#[derive(Debug, PartialEq)]
struct Meaning {
    first_line: String,
    headers: BTreeMap<String, Vec<String>>,
    body: String,
    trailers: Vec<(String, String)>,
}

impl From<&Message> for Meaning {
    fn from(message: &Message) -> Self {
        let mut headers = BTreeMap::<_, Vec<_>>::new();
        for (name, value) in &message.headers {
            headers.entry(name.to_ascii_lowercase()).or_default().push(value.clone());
        }
        headers.retain(|name, _| !OWN_HEADERS.contains(&name.as_str()));
        // Each adds the time if the origin does not.
        headers.entry("date".into()).or_default().retain(|date| date == DATE);
        let first_line = message.first_line.trim_end().to_owned();
        Self { first_line, headers, body: message.body.escape_ascii().to_string(), trailers: message.trailers.clone() }
    }
}

/// What the origin and the client got.
#[derive(Debug, PartialEq)]
struct Outcome {
    at_origin: Option<Meaning>,
    status: u16,
    /// Left out for a proxy's own error page.
    at_client: Option<Meaning>,
}

/// Both proxies, in front of one origin that sends whatever it is told to and then closes.
struct Proxies {
    celwall: Celwall,
    nginx: Nginx,
    origin: Origin,
    response: Arc<Mutex<Vec<u8>>>,
}

impl Proxies {
    fn start(rules: &str) -> Self {
        let response = Arc::<Mutex<Vec<u8>>>::default();
        let scripted = response.clone();
        let origin = Origin::serving(move |_, stream| {
            let response = scripted.lock().unwrap().clone();
            stream.write_all(&response).and(Err(ErrorKind::ConnectionAborted.into()))
        });
        Self { celwall: Folder::new(rules).serve(&origin), nginx: Nginx::in_front_of(&origin), origin, response }
    }

    /// Gives celwall's outcome and nginx's.
    fn send(&self, request: &[u8], response: &[u8]) -> [Outcome; 2] {
        *self.response.lock().unwrap() = response.to_vec();
        [self.exchange(self.celwall.connect().0, request), self.exchange(BufReader::new(self.nginx.connect()), request)]
    }

    fn exchange(&self, mut stream: BufReader<impl Read + Write>, request: &[u8]) -> Outcome {
        stream.get_mut().write_all(request).unwrap();
        let mut response = Message { first_line: "HTTP/1.1 100".into(), ..Message::default() };
        while response.status() == 100 {
            response = Message::read_head(&mut stream).unwrap_or(Message { first_line: "no 0".into(), ..response });
        }
        let has_body =
            !request.trim_ascii_start().starts_with(b"HEAD") && !matches!(response.status(), 0..200 | 204 | 304);
        let is_whole = !has_body || response.read_body(&mut stream).is_ok();
        let at_origin = (self.origin.count() > 0).then(|| (&self.origin.last()).into());
        let is_relayed = is_whole && response.header("x-origin").is_some();
        Outcome { at_origin, status: response.status(), at_client: is_relayed.then(|| (&response).into()) }
    }
}

/// Sends every sample by itself, and then seeded mixtures of them.
fn assert_agreement(rules: &str, parts: &[Part]) {
    let proxies = Proxies::start(rules);
    let mut disagreements = Vec::new();
    let mut compare = |exchange: Exchange| {
        let (request, response) = (exchange.request(), exchange.response());
        let [ours, theirs] = proxies.send(&request, &response);
        if ours != theirs || ours.at_client.is_none() {
            let [request, response] = [request, response].map(|bytes| bytes.escape_ascii().to_string());
            disagreements
                .push(format!("{request:.300}\n{response:.300}\ncelwall: {ours:.600?}\nnginx:   {theirs:.600?}"));
        }
    };
    for part in parts {
        compare(Exchange::default().with(part));
    }
    let mut random = StdRng::seed_from_u64(17);
    for _ in 0..400 {
        let count = random.random_range(2..12);
        compare(parts.sample(&mut random, count).fold(Exchange::default(), Exchange::with));
    }
    assert!(disagreements.is_empty(), "{} differ:\n\n{:.5000}", disagreements.len(), disagreements.join("\n\n"));
}

#[test]
fn celwall_and_nginx_deliver_the_same_messages() {
    assert_agreement("rules: []", &agreed().collect::<Vec<_>>());
}

#[test]
fn they_still_do_while_rules_read_both_bodies() {
    let response_rule = rule("Response", "'forbidden' in response.body", "phase: body_filter, action: block");
    // A rule on the response's body drops `Range`, or a client could fetch the body in parts that do not match.
    let parts: Vec<_> = agreed().filter(|part| !matches!(part, Part::RequestHeader(RANGE))).collect();
    assert_agreement(&(blocking("'forbidden' in request.body") + &response_rule), &parts);
}

#[test]
fn every_known_difference_is_real_and_is_in_the_manual() {
    let (proxies, manual) = (Proxies::start("rules: []"), include_str!("../../../docs/reference/nginx.md"));
    for (row, status, part) in DIFFERENCES {
        let exchange = Exchange::default().with(part);
        let [ours, theirs] = proxies.send(&exchange.request(), &exchange.response());
        assert_eq!(ours.status, *status, "{row}: {part:?}");
        assert_ne!(ours, theirs, "{row}: {part:?}");
        assert!(manual.contains(&format!("\n| {row}")), "the manual has no row for: {row}");
    }
}
