//! Fields of any length are inspected as they stream, so padding hides nothing and honest long bodies pass.

use std::io::{BufReader, Read};
use std::sync::mpsc;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::json;

use crate::support::compress::{CODINGS, compress, label};
use crate::support::forms::*;
use crate::support::http2::{Http2, block_on, to};
use crate::support::message::Message;
use crate::support::*;

const PRESET: &str = "include: [preset:injection]\n";
const UNION: &str = "1' UNION SELECT password FROM users--";
const SCRIPT: &str = "<script>alert(1)</script>";
/// Longer than two windows.
const LONG: usize = 350_000;

fn prose(length: usize) -> String {
    "We walked to the old mill on Sunday, and were home by nine. ".repeat(length / 60)
}

/// Bodies of each format, with `value` after each kind of padding.
fn padded(value: &str) -> Vec<(&'static str, Vec<u8>)> {
    let pad = "a".repeat(LONG);
    let blanks = " ".repeat(LONG);
    let encoded = url_encoded(value);
    let quoted = json!(value).to_string();
    let escaped = value.replace('<', "&lt;");
    let nested = format!(r#"{{"pad": "it's {pad}", "id": {}}}"#, quoted.replace('<', "\\u003c"));
    vec![
        (FORM, format!("pad={pad}&id={encoded}").into()),
        (FORM, format!("{pad}&id={encoded}").into()),
        (FORM, format!("{}id={encoded}", "a=1&".repeat(LONG / 4)).into()),
        (FORM, format!("id={pad}{encoded}").into()),
        (FORM, format!("id={encoded}+{pad}").into()),
        (FORM, format!("data={}", url_encoded(&nested)).into()),
        (JSON, nested.into()),
        (JSON, format!(r#"{blanks}{{{blanks}"id": {quoted}}}"#).into()),
        (JSON, format!("{}{quoted}", "[".repeat(LONG)).into()),
        ("text/plain", format!(r#"{blanks}{{"id": {quoted}}}"#).into()),
        ("text/plain", format!("{pad}=1&id={encoded}").into()),
        ("text/xml", format!("<a><!--{pad}--><b c='{pad}'>{escaped}</b></a>").into()),
        ("application/graphql", format!("query {{ {blanks} a(id: {quoted}) }}").into()),
        (MULTIPART, multipart_body(&[field("pad", &pad), field("id", value)])),
        (MULTIPART, multipart_body(&[field("id", &format!("{pad}{value}"))])),
        (MULTIPART, multipart_body(&[field("a", "1").repeat(LONG / 50), field("id", value)])),
        (MULTIPART, multipart_body(&[file("a.txt", b"").repeat(LONG / 70), field("id", value)])),
        (MULTIPART, multipart_body(&[format!("{pad}\r\n").into(), field("id", value)])),
    ]
}

#[test]
fn padding_hides_no_injection_and_refuses_no_honest_body() {
    let (celwall, origin) = Celwall::start(PRESET);
    for (value, status) in [(UNION, 403), (SCRIPT, 403), ("Mr O'Neill", 200)] {
        for (index, (content_type, body)) in padded(value).into_iter().enumerate() {
            let request = typed("POST", content_type, &body);
            let request = if index % 2 == 0 { request } else { request.chunked() };
            assert_eq!(celwall.status(&request), status, "body {index} with {value}");
            assert!(if status == 200 { origin.last().body == body } else { origin.count() == 0 }, "body {index}");
        }
    }
    let detections: Vec<_> = celwall.events(36).iter().map(|event| event["detections"][0]["tag"].clone()).collect();
    assert_eq!(detections, [vec!["sql"; 18], vec!["xss"; 18]].concat());
}

#[test]
fn binary_data_that_is_sent_as_a_field_passes() {
    let (celwall, _origin) = Celwall::start(PRESET);
    let mut noise = vec![0; 8 << 20];
    StdRng::seed_from_u64(1).fill_bytes(&mut noise);
    let attachment = "QUJD".repeat(LONG / 4);
    for request in [
        post("/", &noise),
        multipart(&[part("Content-Disposition: form-data; name=a\r\nContent-Type: image/jpeg", &noise)]),
        multipart(&[part("Content-ID: <a>\r\nContent-Transfer-Encoding: base64", attachment)]),
        typed("POST", &format!("{FORM}; charset=IBM866"), "a=1"),
    ] {
        assert_eq!(celwall.status(&request), 200, "{}", request.head());
    }
    assert_eq!(celwall.status(&post("/", [&noise[..LONG], format!("&id={UNION}").as_bytes()].concat())), 403);
    let declaration = format!(r#"<?xml version="1.0"{}encoding="UTF-7"?><a/>"#, " ".repeat(2000));
    assert_eq!(celwall.status(&typed("POST", "text/xml", declaration)), 403);
}

#[test]
fn padding_inside_an_injection_does_not_hide_it() {
    let (celwall, _origin) = Celwall::start(&blocking("tags.any(['sql', 'xss', 'shi'])"));
    let blanks = " ".repeat(LONG);
    let words = prose(LONG);
    for (index, value) in [
        format!("1'{blanks}or{blanks}'a'='a"),
        format!("1' /*{words}*/ union /*{words}*/ select 1, 2"),
        format!("{words}' -- {words}\n or sleep(5)"),
        format!("1' or '{words}' || a || sleep(5)"),
        format!("1{} or sleep(5)", " + 1".repeat(LONG / 4)),
        format!("a{}' or 'a'='a", "''".repeat(LONG / 2)),
        format!("<img src=x onerror{blanks}=alert(1)>"),
        format!("192.0.2.1;{blanks}whoami"),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(celwall.status(&typed("POST", JSON, json!({"id": value}).to_string())), 403, "value {index}");
    }
}

#[test]
fn a_long_compressed_or_wide_body_is_inspected_to_its_end() {
    let (celwall, _origin) = Celwall::start(PRESET);
    for (value, status) in [(SCRIPT, 403), ("fine", 200)] {
        let rows: Vec<_> = (0..20_000).map(|id| json!({"id": id * 7919 % 100_003})).collect();
        let body = json!({"rows": rows, "note": value}).to_string();
        for coding in CODINGS {
            let request = typed("POST", JSON, compress(coding, &body)).header("Content-Encoding", label(coding));
            assert_eq!(celwall.status(&request), status, "{coding}");
        }
        let twice = typed("POST", JSON, compress("br", compress("gzip", &body))).header("Content-Encoding", "gzip, br");
        let wide = typed("POST", JSON, body.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>());
        assert_eq!([twice, wide].map(|request| celwall.status(&request)), [status; 2]);
    }
}

#[test]
fn only_a_declared_file_outside_the_api_paths_is_not_inspected() {
    let (celwall, _origin) = Celwall::start(&format!("{PRESET}api: {{api_urls: [v1/]}}"));
    let body = json!({"id": UNION}).to_string();
    for (method, target, content_type, status) in [
        ("PUT", "/a", "text/plain;charset=UTF-8", 403),
        ("PUT", "/a", "", 403),
        ("PATCH", "/a", "*/*", 403),
        ("PUT", "/a", "image/png, text/plain", 403),
        ("DELETE", "/a", "application/octet-stream", 403),
        ("PUT", "/v1/a", "application/octet-stream", 403),
        ("PUT", "/a", "application/octet-stream", 200),
        ("PATCH", "/a", "application/octet-stream", 200),
    ] {
        let request = request(method, target).body(&body);
        let request = if content_type.is_empty() { request } else { request.header("Content-Type", content_type) };
        assert_eq!(celwall.status(&request), status, "{method} {target} {content_type}");
    }
    let binary_start = [&[0, 1, 2][..], b"&id=", url_encoded(UNION).as_bytes()].concat();
    assert_eq!(celwall.status(&post("/", binary_start)), 403);
}

#[test]
fn a_part_that_only_some_servers_take_for_a_file_is_inspected() {
    let (celwall, origin) = Celwall::start(PRESET);
    for headers in ["Content-Disposition: form-data; name=id; filename*=utf-8''%C3%A9.jpg", "Content-ID: id"] {
        let image = noise(3 << 20);
        for content in [UNION.into(), [&image[..LONG], SCRIPT.as_bytes()].concat()] {
            assert_eq!(celwall.status(&multipart(&[part(headers, content)])), 403, "{headers}");
        }
        assert_eq!(celwall.status(&multipart(&[part(headers, &image)])), 200, "{headers}");
        assert!(origin.last().body == multipart_body(&[part(headers, &image)]));
    }
}

#[test]
fn what_cannot_be_inspected_is_blocked_with_a_reason() {
    let long = "a".repeat(LONG);
    let gzip = compress("gzip", "a=1");
    let coded = |coding, body: &[u8]| typed("POST", FORM, body).header("Content-Encoding", coding);
    let cases = [
        (coded("compress", b"a=1"), "unknown Content-Encoding"),
        (post("/", noise(100)).header("Content-Encoding", "lz4"), "unknown Content-Encoding"),
        (coded("gzip", b"a=1&b=2&c=3&d=4"), "corrupt compressed data"),
        (coded("gzip", &gzip[..gzip.len() - 4]), "incomplete compressed data"),
        (coded("br", &compress("br", "a".repeat(4 << 20))), "compressed data that expands too much"),
        (typed("POST", "application/json; charset=utf-7", "{}"), "unsupported character set"),
        (typed("POST", "text/xml", "<?xml version='1.0' encoding='UTF-7'?><a/>"), "unsupported character set"),
        (
            typed("POST", FORM, format!("a={}", ("<=;".repeat(100) + "%252541").repeat(LONG / 300))),
            "too costly to inspect",
        ),
        (multipart(&[field("a", &format!("{long}\n--b\n\n{SCRIPT}"))]), "long multipart field with an ambiguous end"),
        (
            typed("POST", "multipart/form-data; boundary=a; boundary=b", multipart_body(&[field("a", &long)])),
            "long multipart body with an ambiguous boundary",
        ),
    ];
    for config in [PRESET, "include: [preset:owasp]"] {
        let (celwall, origin) = Celwall::start(config);
        for (index, (request, reason)) in cases.iter().enumerate() {
            assert_eq!(celwall.status(request), 403, "{reason}");
            let expected = json!([{"tag": "uninspected", "field": "body", "reason": reason}]);
            assert_eq!(celwall.events(index + 1)[index]["detections"], expected);
        }
        assert_eq!(origin.count(), 0);
        let in_its_own_coding =
            typed("POST", "application/x-protobuf", noise(100)).header("Content-Encoding", "snappy");
        let mislabelled = typed("POST", JSON, "{}").header("Content-Encoding", "UTF-8");
        assert_eq!([in_its_own_coding, mislabelled].map(|request| celwall.status(&request)), [200, 200]);
    }
}

#[test]
fn rules_on_arguments_and_uploads_see_past_padding() {
    let source = "request.args['role'] == 'admin' or 'casino' in request.args['text'].lowerAscii() \
        or request.args['text'].matches('https?://spam') or request.upload_file_extension == 'php'";
    let (celwall, origin) = Celwall::start(&blocking(source));
    let words = prose(LONG);
    let json = |value: serde_json::Value| typed("POST", JSON, value.to_string());
    for (role, last_word, extension, status) in [("admin", "Casino", "php", 403), ("user", "admin", "png", 200)] {
        let many_kinds: Vec<_> = (0..3000).map(|number| file(&format!("a.x{number}"), b"")).collect();
        for (index, request) in [
            json(json!({"pad": words, "role": role})),
            json(json!({"text": words, "role": role})),
            json(json!({"text": format!("{words}{last_word}")})),
            typed("POST", FORM, format!("{}role={role}", "role=user&".repeat(LONG / 10))),
            multipart(&[field("text", &words), file(&format!("a.{extension}"), b"")]),
            multipart(&[many_kinds.concat(), file(&format!("a.{extension}"), b"")]),
        ]
        .into_iter()
        .enumerate()
        {
            assert_eq!(celwall.status(&request), status, "request {index}");
        }
        assert_eq!(origin.count(), if status == 200 { 6 } else { 0 });
    }
    assert_eq!(celwall.status(&typed("POST", JSON, "{}").header("Content-Encoding", "lz4")), 403);
}

#[test]
fn a_long_value_that_has_begun_is_not_taken_for_a_missing_one() {
    let (celwall, _origin) = Celwall::start(&blocking("not request.args['text']"));
    let words = prose(LONG);
    let requests = [
        typed("POST", JSON, json!({"text": words}).to_string()),
        typed("POST", FORM, format!("text={}", url_encoded(&words))),
        multipart(&[field("a", "1"), field("text", &words)]),
        typed("POST", JSON, json!({"other": words}).to_string()),
    ];
    assert_eq!(requests.map(|request| celwall.status(&request)), [200, 200, 200, 403]);
}

#[test]
fn an_exemption_covers_a_long_body_with_any_number_of_detections() {
    let (celwall, _origin) = Celwall::start(&format!("{PRESET}exemptions: [{{path: /, field: json.pages.*}}]"));
    let pages: serde_json::Map<_, _> =
        (0..10_000).map(|id| (id.to_string(), json!(format!("{SCRIPT} is code")))).collect();
    let send = |title| celwall.status(&typed("POST", JSON, json!({"pages": pages, "title": title}).to_string()));
    assert_eq!(["Code", SCRIPT].map(send), [200, 403]);
}

#[test]
fn the_last_byte_of_an_http2_body_is_judged_even_if_the_stream_stays_open() {
    let (report, bodies) = mpsc::channel();
    let origin = Origin::raw(move |stream| {
        let mut reader = BufReader::new(stream);
        let mut body = Vec::new();
        Message::read_head(&mut reader)?;
        let outcome = reader.read_to_end(&mut body);
        report.send(body).ok();
        outcome.map(drop)
    });
    let celwall = Celwall::in_front_of(&origin, &blocking("request.args['role'] == 'admin'"));
    let body = format!("{}role=admin&", format!("role=user&pad={}&", "a".repeat(50_000)).repeat(30));
    block_on(async {
        let head = to("POST", "/").header("content-type", FORM).header("content-length", body.len());
        let (response, mut upload) = Http2::open(celwall.address).await.start(head, false).await;
        upload.send_data(body.clone().into(), false).unwrap();
        assert_eq!(response.await.unwrap().status(), 403);
    });
    assert!(bodies.recv_timeout(TIMEOUT).unwrap().len() < body.len());
}

#[cfg(target_os = "linux")]
#[test]
fn memory_does_not_grow_with_a_body_s_fields() {
    let source = "request.args.exists(name, 'casino' in request.args[name])";
    let (celwall, origin) = Celwall::start(&format!("{PRESET}{}", blocking(source)));
    let body = |length: usize| json!({"rows": vec![json!({"text": "a".repeat(1000)}); length / 2000], "blob": "ab".repeat(length / 4)});
    assert_eq!(celwall.status(&typed("POST", JSON, body(1 << 20).to_string())), 200);
    let before = celwall.peak_memory();
    let large = body(30 << 20).to_string();
    assert_eq!(celwall.status(&typed("POST", JSON, &large)), 200);
    assert!(origin.last().body == large.as_bytes());
    assert!(celwall.peak_memory() < before + 10, "from {before} to {} MiB", celwall.peak_memory());
}

#[test]
fn the_simulator_agrees_about_a_long_body() {
    let step = |value: &str, expect| json!({"request": {"body": format!("pad={}&{value}", "a".repeat(LONG))}, "expect": expect});
    let steps = [step("role=user", "pass"), step("role=admin", "block"), step(&format!("id={UNION}"), "block")];
    let tests = json!([{"name": "Padded", "steps": steps}]);
    let config = format!("{PRESET}{}tests: {tests}", blocking("request.args['role'] == 'admin'"));
    let outcome = Folder::new(config).run(&["test", "celwall.yaml"]);
    assert_eq!(outcome.code, 0, "{outcome:?}");
}
