//! The access logs of other proxies, and the ways in which a log may have been saved, as `replay` reads them.

use serde_json::{Value, json};

use crate::support::compress::compress;
use crate::support::*;

/// For each expression, whether the log's one request makes it true. It is null if the log leaves that undecided.
fn outcomes(log: &str, sources: &[&str]) -> Value {
    let rules: String =
        sources.iter().enumerate().map(|(n, source)| rule(&format!("R{n}"), source, "action: monitor")).collect();
    let config = format!("client_ip: {{trusted_proxies: [10.0.0.0/8]}}\nrules:\n{rules}");
    let report = Folder::new(config).with("log", log).json(&["replay", "celwall.yaml", "log"]);
    assert_eq!([&report["requests"], &report["skipped"]], [1, 0], "{report}");
    let outcome = |rule: &Value| if rule["undecided"] == 1 { Value::Null } else { (rule["matches"] == 1).into() };
    report["rules"].as_array().unwrap().iter().map(outcome).collect()
}

const NO_AGENT: &str = "tags.exists('uag')";
const NO_REFERER: &str = "request.headers['Referer'] == ''";

#[test]
fn any_line_end_and_utf_16_give_the_same_requests() {
    let line = |path| format!("192.0.2.1 - - [20/Dec/2026:09:00:00 +0000] \"GET {path} HTTP/1.1\" 200 5 \"-\" \"é\"");
    for end in ["\n", "\r\n", "\r"] {
        let log = [line("/"), line("/café"), "rubbish".into(), line("/")].join(end);
        let utf_16 =
            |start: &str, bytes: fn(u16) -> [u8; 2]| format!("{start}{log}").encode_utf16().flat_map(bytes).collect();
        let (little, big) = (utf_16("\u{FEFF}", u16::to_le_bytes), utf_16("\u{FEFF}", u16::to_be_bytes));
        let saved: [Vec<u8>; 5] =
            [compress("gzip", &little), little, big, format!("\u{FEFF}{log}").into(), log.clone().into()];
        for bytes in saved {
            let folder = Folder::new(blocking("request.path == '/café'")).with("log", bytes);
            let report = folder.json(&["replay", "celwall.yaml", "log"]);
            assert_eq!([&report["requests"], &report["actions"]["block"], &report["first_skipped"]["line"]], [3, 1, 3]);
        }
    }
}

#[test]
fn utf_16_without_a_byte_order_mark_is_named_as_the_cause() {
    let line = "192.0.2.1 - - [20/Dec/2026:09:00:00 +0000] \"GET / HTTP/1.1\" 200 5 \"-\" \"a\"\n";
    for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        let folder = Folder::new("rules: []").with("log", line.encode_utf16().flat_map(bytes).collect::<Vec<_>>());
        for command in [&["replay", "celwall.yaml", "log"][..], &["tune", "celwall.yaml", "--events", "log"]] {
            let outcome = folder.run(command);
            assert_eq!(outcome.code, 1, "{outcome:?}");
            assert_contains(&(outcome.stdout + &outcome.stderr), "UTF-16 without a byte order mark");
        }
    }
}

#[test]
fn a_header_that_traefik_did_not_log_is_unknown_and_not_absent() {
    let line =
        |client: &str, rest: &str| format!("{client} - - [13/Mar/2026:18:49:07 +0000] \"GET /a HTTP/2.0\" {rest}");
    for rest in [r#"200 2 "-" "-" 1 "ping@internal" - 0ms"#, r#"- - "REDACTED" "REDACTED" 7 "-" "-" 12ms"#] {
        assert_eq!(
            outcomes(&line("192.0.2.1", rest), &[NO_AGENT, NO_REFERER, "request.path == '/a'"]),
            json!([null, null, true])
        );
    }
    assert_eq!(outcomes(&line("192.0.2.1", r#"200 2 "-" "-""#), &[NO_AGENT, NO_REFERER]), json!([true, true]));
    let forwarded =
        line("198.51.100.1, 192.0.2.1, 10.0.0.1", r#"200 6 "-" "a " b" 116 "web@file" "http://app:80" 1ms"#);
    let sources = ["request.ip == '192.0.2.1'", "request.headers['User-Agent'].size() == 5", NO_REFERER];
    assert_eq!(outcomes(&forwarded, &sources), json!([true, true, null]));

    let record = json!({"ClientHost": "192.0.2.1", "DownstreamStatus": 404, "RequestHost": "shop.test", "RequestMethod": "GET",
        "RequestPath": "/a?b=c", "RequestProtocol": "HTTP/1.1", "RequestScheme": "https", "StartUTC": "2026-10-09T21:07:16.897593508Z",
        "level": "info", "msg": "", "time": "2026-10-09T21:07:16Z"});
    assert_eq!(
        outcomes(&record.to_string(), &["request.url == 'https://shop.test/a?b=c'", NO_AGENT]),
        json!([true, null])
    );
}

#[test]
fn aws_s_load_balancers_logs_are_read() {
    let application = r#"h2 2026-09-10T23:55:09.361692Z app/shop/63784649 2001:db8::f215:50718 10.0.0.9:80 0.000 0.003 0.000 200 200 29 805 "GET https://shop.test:443/a?q=\x22b c HTTP/2.0" "okhttp/4.11" ECDHE-RSA-AES128-GCM-SHA256 TLSv1.2 arn:aws:x "Root=1-64" "shop.test" "session-reused" 11 2026-09-10T23:55:00.358000Z "forward" "-" "-" "10.0.0.9:80" "200" "-" "-" TID_1 "-""#;
    let sources = [
        "request.ip == '2001:db8::f215' and request.http_version == '2.0' and request.headers['Host'] == 'shop.test'",
        "request.scheme == 'https' and request.args['q'].size() == 4 and request.headers['User-Agent'] == 'okhttp/4.11'",
        NO_REFERER,
        "request.ja4 == ''",
    ];
    assert_eq!(outcomes(application, &sources), json!([true, true, null, null]));
    let classic = r#"2026-05-13T23:39:43.945958Z shop 192.0.2.1:2817 10.0.0.1:80 0.000073 0.001048 0.000057 200 200 0 29 "GET http://shop.test:80/ HTTP/1.1" "-" - -"#;
    assert_eq!(outcomes(classic, &["request.url == 'http://shop.test/'", NO_AGENT]), json!([true, true]));

    let malformed = r#"http 2026-09-11T18:54:14.216357Z app/shop/7f0d 192.0.2.1:15070 - -1 -1 -1 400 - 0 272 "- http://lb.test:80- -" "-" - - -"#;
    let folder = Folder::new("rules: []").with("log", [application, malformed].join("\n"));
    let report = folder.json(&["replay", "celwall.yaml", "log"]);
    assert_eq!([&report["from"], &report["actions"]["refused"]], [&json!("2026-09-10T23:55:00.358Z"), &json!(1)]);
}

#[test]
fn cloudflare_s_logs_are_read_with_whichever_fields_they_have() {
    let mut record = json!({"ClientIP": "192.0.2.1", "ClientRequestHost": "shop.test", "ClientRequestMethod": "GET",
        "ClientRequestURI": "/a?b=c", "EdgeResponseStatus": 200, "EdgeStartTimestamp": 1_797_757_200_000_000_000u64, "RayID": "48ab"});
    let sources =
        ["request.uri == '/a?b=c'", NO_AGENT, NO_REFERER, "request.http_version == '1.1'", "request.scheme == 'https'"];
    assert_eq!(outcomes(&record.to_string(), &sources), json!([true, null, null, null, null]));

    for time in [json!(1_797_757_200), json!(1_797_757_200_000_000_000u64), json!("2026-12-20T09:00:00Z")] {
        record["EdgeStartTimestamp"] = time;
        let report = Folder::new("rules: []").with("log", record.to_string()).json(&["replay", "celwall.yaml", "log"]);
        assert_eq!(report["from"], "2026-12-20T09:00:00.000Z");
    }
    let more = json!({"ClientRequestUserAgent": "curl/8", "ClientRequestReferer": "", "ClientRequestProtocol": "HTTP/2",
        "ClientRequestScheme": "https", "ClientRequestSource": "eyeball"});
    record.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    let by_a_worker = record.to_string().replace("eyeball", "edgeWorkerFetch");
    assert_eq!(outcomes(&format!("{record}\n{by_a_worker}"), &sources), json!([true, false, true, false, true]));
}

#[test]
fn logs_of_the_same_period_are_merged_by_time() {
    let line = |second: u32| {
        let time = format!("{:02}:{:02}:{:02}", second / 3600, second / 60 % 60, second % 60);
        format!("192.0.2.1 - - [20/Dec/2026:{time} +0000] \"GET / HTTP/1.1\" 200 5\n")
    };
    let every_other = |seconds: std::ops::Range<u32>| seconds.step_by(2).map(line).collect::<String>();
    let folder = Folder::new(blocking("request.limit_rate(interval=10, requests=12)"))
        .with("even", every_other(0..12_000))
        .with("odd", compress("gzip", every_other(1..12_000)))
        .with("later", every_other(12_000..24_000));
    let report = folder.json(&["replay", "celwall.yaml", "later", "odd", "even"]);
    assert_eq!([&report["actions"]["pass"], &report["out_of_order"]], [18_000, 0], "{report}");
}
