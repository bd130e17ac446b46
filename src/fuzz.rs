//! A fuzz target for each parser of our own. `tests/fuzz/run.sh` drives them with
//! libFuzzer, and the test below with a few seeded mutations.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::LazyLock;

use bytes::BytesMut;
use http::header::{CONTENT_TYPE, COOKIE, FORWARDED, HeaderName, REFERER, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method, Version};

use crate::challenge::{self, Challenger};
use crate::document::{self, Location, Node, Problems, Source, Value};
use crate::engine::FirstRequest;
use crate::expr::{List, Lists, Phase, Scope, ValueExpression};
use crate::facts::body::{BodyFields, FieldNeeds};
use crate::facts::client_hello::{ClientHelloParser, ParseStatus};
use crate::facts::client_ip::ClientIpConfig;
use crate::facts::detections::{Inspection, NoExemptions};
use crate::facts::target::Target;
use crate::facts::{Facts, Head, Lookups, Request};
use crate::inspection::{self, Attack};
use crate::proxy::{proxy_protocol, request_head, response_head, trailers};
use crate::util::address::IpRange;
use crate::util::signing::Signer;
use crate::util::time::Timestamp;
use crate::workbench::logs::{Line, Parser};

pub struct FuzzTarget {
    pub name: &'static str,
    pub run: fn(&[u8]),
    pub seeds: &'static [&'static [u8]],
}

#[rustfmt::skip]
pub static TARGETS: [FuzzTarget; 13] = [
    FuzzTarget { name: "dialect", run: dialect, seeds: &[
        br"not request.ip in ['192.0.2.0/24'] AND ('a' or 'b') in request.headers['Cookie'] or !request.ip in lists.a",
        br#"request.limit_rate(url='\.php', interval=5, requests=0, scope="ip", key=request.path) and True"#,
        br"request.uri.matches('.*(?<!jpg|\bcss)$') ? size(r'''x''') + 0x1F % 2u : [1.5e3, -1].map(x, x * 2)[0] // c",
        br"request.headers.exists(k, k.lowerAscii().startsWith('\u00e9\x41')) && 'x' not in {'x': b'\0'} || tags.any(['a'])",
        br"request.args.exists(k, request.args[k].matches(r'(?i)^/(a|b)[+--]\Qa.\E\p{L}\${x{2,}(?<!c|d)$'))",
        br"request.args['a'].substring(1, 2).split(',').all(x, int(x) > session.rate('1m')) and has(whois.org)",
    ] },
    FuzzTarget { name: "target", run: target, seeds: &[b"/a/%2e%2E/b//c;d/.?e=%41+f", b"http://host:80/..%2f\\?", b"*"] },
    FuzzTarget { name: "request", run: request, seeds: &[
        b"\r\nGET /a<b>?c=\"d\xe9 e\" HTTP/1.1\r\nHost: a\r\nX[y]: z\r\nCookie: \x01\r\n\r\nGET / HTTP/1.0\n\n",
        b"POST  http://a/`  HTTP/1.2 \nContent-Length: 1\nTransfer-Encoding:\tchunked\nbare\n\n0\r\n\r\n",
    ] },
    FuzzTarget { name: "response", run: response, seeds: &[
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTransfer-Encoding: identity\r\nA: \x01\r\n b\r\n\r\n1\r\na\r\n0;b=c\r\nD: e\r\n\r\n",
        b"\nHTTP/1.0  403.1 \xe9\nContent-Length : 2, 2\nbare\nX y: z\r\r\n\nok",
    ] },
    FuzzTarget { name: "document", run: document, seeds: &[
        "a: &x {b: [1, 0x1F, -2.5e3, ~, NO], 'c''d': \"\\u00e9\\n\"} # é\ne:\n  <<: *x\n  f: |-\n    g\n  ? h\n  : !i j\n".as_bytes(),
        br#"{"a": [true, null, 1.10, "\ud83d\ude00\"\\"], "a": {}}"#,
    ] },
    FuzzTarget { name: "forwarded", run: forwarded, seeds: &[b"192.0.2.1:80, [2001:db8::1]:443, ::ffff:10.0.0.1", br#"for="[::1]:1";by=x, For=10.0.0.2"#] },
    FuzzTarget { name: "hello", run: hello, seeds: &[include_bytes!("../tests/hellos/chromium.bin"), include_bytes!("../tests/hellos/openssl-tls12.bin")] },
    FuzzTarget { name: "proxy", run: proxy_header, seeds: &[
        b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nGET", b"PROXY TCP6 ::1 ::2 1 2\r\n", b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0cabcdefghijkl",
    ] },
    FuzzTarget { name: "content", run: content, seeds: &[
        br#"{"a": ["1' or '1'='1' -- ", {'b': "\u003cimg src=x onerror=alert(1)>"}], c: ;cat$IFS/etc/passwd}"#,
        br#"<!DOCTYPE a PUBLIC "b" "c"><a b='&#x27;'><![CDATA[1 union/**/select $a$x$a$, @`v`]]><!-- -->&lt;%= {{7*7}}</a>"#,
        b"--b\r\nContent-Disposition: form-data; name=a; filename=\"../%252e\"\r\n\r\nq'[x]' 0x1e\r\n--b--",
    ] },
    FuzzTarget { name: "value", run: inspection::assert_prefilter_changes_nothing, seeds: &[
        b"1' or '1'='1' -- ", b"-1) union/**/select 1,@@version,0x1e#", b"a\";waitfor delay '0:0:5'", b"1 and sleep(5)",
        b"\"><img src=x onerror=alert(1)>", b"jav&#x61;script:alert(1)", b"';alert(1)//", b"<p style=\"x:expression(a)\">",
        b"a;cat$IFS/etc/passwd|nc `id` $(id)\nid", b"..\\../etc/passwd\0", b"http://192.0.2.1/a.txt?", b"() { :; }; {{7*7}} <%= a %>",
        b"<!DOCTYPE a [<!ENTITY b SYSTEM 'c'>]>",
    ] },
    FuzzTarget { name: "chunks", run: chunks, seeds: &[
        br#" {"a": ["\u003cscript>", 1e3, null], /* " */ b: {"c": '\ud83d\ude00\x27 or 1=1'}, // d
            "e": []}"#,
        b"<?xml version='1.0'?><a b='&#x3c;script>'/><c>1&apos; or <!-- d -->1<![CDATA[=1--]]></c>",
        b"a=%3Cscript%3E&&b%5B%5D=1'+or+1=1--&c={%22d%22:%22../../e%22}&f",
        b"--b\r\nContent-Disposition: form-data; name=a\r\n\r\n1\r\n--b\r\nContent-Disposition: form-data; name=f; filename*0=\"a.\"; filename*1*=%70hp\r\n\r\n\r\n--\r\n--b--\r\n",
        b"x\n--b\ncontent-disposition:form-data;\n name*=utf-8''a;filename=\"=?utf-8?B?YQ==?=\"\nContent-Transfer-Encoding: base64\n\nYQ==\n--b \n",
    ] },
    FuzzTarget { name: "log", run: log, seeds: &[
        br#"a.test:80 ::1 - b c [10/Oct/2026:13:55:36 -0700] "GET /a\x22?b HTTP/1.1" 200 - "-" "c\"d" "192.0.2.1""#,
        br#"{"ts":1.5e9,"duration":0.1,"status":200,"request":{"remote_addr":"[::1]:1","proto":"HTTP/2.0","method":"GET","host":"a","uri":"/","headers":{"Cookie":[]}}}"#,
        br#"{"time":"2026-12-20T09:30:00.123Z","client_ip":"::1","method":"GET","host":"a","uri":"/","http_version":"1.1","verdict":"pass"}"#,
    ] },
    FuzzTarget { name: "pass", run: pass, seeds: &[b"celwall_captcha=AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA; a=\"b\""] },
];

static LOOKUPS: LazyLock<Lookups> = LazyLock::new(Lookups::default);

fn with_facts(headers: &HeaderMap, body: &[u8], inspect: impl FnOnce(&Facts<'_>)) {
    let mut request = Request::new(
        Timestamp(1),
        [192, 0, 2, 1].into(),
        "a.test".into(),
        Target::parse(b"/a.php?a=1,2&a=%C3%A9").unwrap(),
    );
    let head = Head { method: &Method::POST, version: Version::HTTP_11, headers };
    request.set_whole_body(head, body, FieldNeeds::everything(), body.len());
    inspect(&Facts { head, request: &request, response: None, lookups: &LOOKUPS });
}

fn one_header(name: HeaderName, value: &[u8]) -> HeaderMap {
    HeaderValue::from_bytes(value).into_iter().map(|value| (name.clone(), value)).collect()
}

fn dialect(input: &[u8]) {
    let (source, mut diagnostics) = (String::from_utf8_lossy(input), Vec::new());
    let lists = Lists::from([("a".into(), List::new(["192.0.2.1"]).into())]);
    let formula = ValueExpression::compile(
        &source,
        Phase::Access,
        Scope { lists: &lists, geo: &LOOKUPS.geo, id: 0 },
        &mut diagnostics,
    );
    assert!(formula.is_some() || !diagnostics.is_empty(), "refused without a reason");
    assert!(
        diagnostics.iter().all(|diagnostic| source.get(diagnostic.span.clone()).is_some()),
        "a caret outside the text"
    );
    if let Some(formula) = formula {
        with_facts(&one_header(COOKIE, b"a=b"), b"", |facts| {
            drop(formula.value(facts, &FirstRequest { limiters: &formula.needs.limiters, facts }))
        });
    }
}

fn content(input: &[u8]) {
    for kind in ["text/plain", "multipart/form-data", "application/json", "text/xml", "application/graphql", ""] {
        let mut headers = one_header(CONTENT_TYPE, kind.as_bytes());
        headers.extend(one_header(USER_AGENT, input).into_iter().chain(one_header(REFERER, input)));
        with_facts(&headers, input, |facts| {
            let mut inspection = Inspection::new(Attack::ALL.into_iter().collect());
            inspection.scan(facts, &NoExemptions);
            assert!(inspection.detections().iter().all(|detection| detection.field.len() < 256));
        });
    }
}

/// However a client splits a body into chunks, the same fields must be found.
fn chunks(input: &[u8]) {
    for kind in ["multipart/form-data; boundary=b", "application/json", "text/xml", "application/x-www-form-urlencoded"]
    {
        let headers = one_header(CONTENT_TYPE, kind.as_bytes());
        let findings_in_chunks_of = |size| {
            let head = Head { method: &Method::POST, version: Version::HTTP_11, headers: &headers };
            let mut fields = BodyFields::new(head, false, FieldNeeds::everything(), 1 << 20);
            input.chunks(size).for_each(|chunk| fields.push(chunk, false));
            fields.push(b"", true);
            let hits = fields.findings.scanner.hits().iter().map(|hit| format!("{:?} {}", hit.attack, hit.field));
            let args = fields.findings.args.iter().flat_map(|args| {
                let named =
                    |name| args.kept.with_loose_name(name).iter().map(|arg| format!("{:?}={}", arg.name, arg.value));
                args.kept.loose_names().flat_map(named).chain(args.upload_extensions.iter().cloned())
            });
            (hits.chain(args).collect::<BTreeSet<_>>(), fields.uninspected())
        };
        let whole = findings_in_chunks_of(usize::MAX);
        for size in [1, 7] {
            assert_eq!(findings_in_chunks_of(size), whole, "{kind}: {}", input.escape_ascii());
        }
    }
}

fn log(input: &[u8]) {
    if let Ok(Line::Request(sample)) = Parser::new(&ClientIpConfig::default(), None).parse(input) {
        assert!(sample.request.time.to_display_string().ends_with(" UTC"));
    }
}

fn target(input: &[u8]) {
    let Ok(evaluated) = Target::parse(input) else { return };
    let forwarded = Target::parse(evaluated.rewritten().unwrap_or(input)).expect("what is forwarded can be read");
    assert_eq!((forwarded.uri(), forwarded.rewritten()), (evaluated.uri(), None));
    assert!(
        !evaluated.path().contains("//")
            && !evaluated.path().split(['/', '\\']).any(|segment| segment == "." || segment == "..")
    );
}

/// However a head is split into reads it must end at the same place, and a repair must leave what follows it alone.
fn request(input: &[u8]) {
    let limits = request_head::SizeLimits { head: usize::MAX, target: usize::MAX };
    let length_in_reads_of = |size| {
        let (mut received, mut searched) = (BytesMut::new(), 0);
        input.chunks(size).find_map(|read| {
            received.extend_from_slice(read);
            request_head::length(&mut received, &mut searched, limits).map_err(drop).transpose()
        })
    };
    assert_eq!(length_in_reads_of(1), length_in_reads_of(usize::MAX));

    let mut received = BytesMut::from(input);
    let Ok(Some(length)) = request_head::length(&mut received, &mut 0, limits) else { return };
    let rest = received[length..].to_vec();
    if request_head::repair(&mut received, length).is_ok() {
        assert!(received.strip_suffix(&rest[..]).is_some_and(request_head::is_accepted));
    }
}

/// A repaired head must need no more repair.
fn response(input: &[u8]) {
    trailers::parse(input);
    let mut received = BytesMut::from(input);
    let Ok(Some(length)) = response_head::length(&mut received, &mut 0) else { return };
    if let Ok(response_head::Checked { status, repaired: Some(head), .. }) =
        response_head::check(&received[..length], false)
    {
        assert_eq!(response_head::parse_well_formed(&head).map(|checked| checked.status), Some(status));
    }
}

/// Every value's location must be a part of the text, or showing an error there would panic.
fn document(input: &[u8]) {
    fn locations<'a>(node: &'a Node, found: &mut Vec<&'a Location>) {
        found.push(&node.location);
        match &node.value {
            Value::List(items) => items.iter().for_each(|item| locations(item, found)),
            Value::Map(entries) => entries.iter().for_each(|entry| {
                found.push(&entry.location);
                locations(&entry.node, found);
            }),
            Value::Null | Value::Text(_) => {}
        }
    }
    let source = Source::new("fuzz.yaml", String::from_utf8_lossy(input).into_owned());
    let mut problems = Problems::default();
    let yaml = document::build(serde_yaml::Deserializer::from_str(&source.text), &source, &mut problems).ok();
    for root in yaml.iter().chain(&document::parse_json(&source, &mut problems).ok()) {
        let mut found = Vec::new();
        locations(root, &mut found);
        assert!(found.iter().all(|location| source.text.get(location.span.clone()).is_some()));
    }
}

fn forwarded(input: &[u8]) {
    let (peer, client) = (IpAddr::from([10, 0, 0, 1]), IpAddr::from([192, 0, 2, 9]));
    for (header, last_hop) in [(ClientIpConfig::default().header, ", 192.0.2.9"), (FORWARDED, ", for=192.0.2.9")] {
        let settings = ClientIpConfig {
            trusted_proxies: IpRange::parse("10.0.0.0/8").into_iter().collect(),
            header: header.clone(),
            ..ClientIpConfig::default()
        };
        let route = settings.trace(peer, &one_header(header.clone(), input));
        assert!(route.proxies.iter().all(|proxy| settings.trusted_proxies.contains(*proxy)));
        // Whatever a client sends, the hop that our proxy appends decides.
        let appended = one_header(header, &[input, last_hop.as_bytes()].concat());
        assert!(appended.is_empty() || settings.trace(peer, &appended).client == client);
    }
}

fn hello(input: &[u8]) {
    let (whole, mut reader) = (ClientHelloParser::default().read(input), ClientHelloParser::default());
    let pieces = (0..input.len()).step_by(97).chain([input.len()]).map(|end| reader.read(&input[..end]));
    assert_eq!(
        pieces.into_iter().find(|progress| *progress != ParseStatus::Incomplete).unwrap_or(ParseStatus::Incomplete),
        whole
    );
    if let ParseStatus::Done(fingerprints) = whole {
        assert_eq!((fingerprints.ja3.len(), fingerprints.ja4.len()), (32, 36));
    }
}

fn proxy_header(input: &[u8]) {
    let Ok(Some(header)) = proxy_protocol::parse(input) else { return };
    assert!((0..header.length).all(|end| proxy_protocol::parse(&input[..end]) == Ok(None)));
    assert_eq!(proxy_protocol::parse(&input[..header.length]), Ok(Some(header)));
}

fn pass(input: &[u8]) {
    static SIGNER: LazyLock<Signer> = LazyLock::new(Signer::ephemeral);
    let settings = challenge::Settings { bind_network: false, ..Default::default() };
    let domain = challenge::DomainSettings { id: 1, ..Default::default() };
    with_facts(&HeaderMap::new(), b"", |facts| {
        let is_pass = |cookie: &[u8]| {
            Challenger::new(&settings, &SIGNER, &domain, 64, facts).pass(&one_header(COOKIE, cookie)).is_some()
        };
        assert!(!is_pass(input), "a forged pass");
        // Signed, so that the input reaches the parser behind the signature.
        let signed =
            format!("celwall_handshake={}", SIGNER.seal(&[b"handshake-pass-v1", &1u32.to_be_bytes(), b""], input));
        let is_unexpired = |network: &[u8; 16]| u128::from_be_bytes(*network) as u64 > 1;
        let has_network = input.as_chunks().0.iter().skip(1).any(is_unexpired);
        assert!(has_network || !is_pass(signed.as_bytes()), "a pass for no network");
    });
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn every_target_survives_mutations_of_its_seeds() {
        let mut random = StdRng::seed_from_u64(3);
        for target in &TARGETS {
            for round in 0..1000 {
                let (mut input, donor) =
                    (target.seeds.choose(&mut random).unwrap().to_vec(), target.seeds.choose(&mut random).unwrap());
                for _ in 0..round % 4 {
                    let (at, from) = (random.random_range(0..=input.len()), random.random_range(0..donor.len()));
                    let (cut, added) = (random.random_range(0..4), random.random_range(0..4));
                    input.splice(at..input.len().min(at + cut), donor[from..].iter().copied().take(added));
                }
                assert!(
                    std::panic::catch_unwind(|| (target.run)(&input)).is_ok(),
                    "{}: {}",
                    target.name,
                    input.escape_ascii()
                );
            }
        }
    }
}
