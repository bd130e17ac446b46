//! `celwall explain`, which shows what the rules do to one request.

use serde_json::{Value, json};

use crate::support::api::{ADVANCED, blocking_path};
use crate::support::*;

fn folder() -> Folder {
    Folder::new(
        [
            "rules:\n".into(),
            rule("Early", "tags.exists('admin')", "action: {tag: {tags: [early]}}"),
            rule("Label", "request.path.startsWith('/admin')", "action: {tag: {tags: [admin]}}"),
            rule("Check", "tags.exists('admin')", "action: captcha"),
            rule("Guard", "tags.exists('admin') and not (request.headers['X-Key'] == 'k' or whois.country == 'DE')", "action: block"),
            rule("Again", "request.path == '/admin'", "action: block"),
            rule("Limit", "request.limit_rate(interval=60, requests=9) or request.limit_rate(url='^/slow', interval=60, requests=2)", "action: block"),
            rule("Errors", "response.status >= 500", "phase: header_filter, action: block"),
            rule("Injection", "tags.exists('sql')", "action: monitor"),
            rule("Off", "true", "enabled: false, action: block"),
        ]
        .concat(),
    )
}

fn explain(arguments: &[&str]) -> Value {
    folder().json(&[&["explain", "celwall.yaml"], arguments].concat())
}

fn rule_report(explanation: &Value, name: &str) -> Value {
    explanation["rules"].as_array().unwrap().iter().find(|rule| rule["name"] == name).cloned().unwrap_or_default()
}

#[test]
fn it_shows_the_facts_the_tags_the_parts_and_why_the_winner_won() {
    let outcome = folder().run(&[
        "explain",
        "celwall.yaml",
        "/a/../admin?id=1+or+1=1",
        "--ip",
        "8.8.8.8",
        "-H",
        "X-Key: \u{9b}x",
    ]);
    let text = outcome.stdout.split_whitespace().collect::<Vec<_>>().join(" ");
    for part in [
        "request.path \"/admin\"",
        "whois.country \"US\"",
        "Tags admin sql, found in query.id",
        "Guard (block, in access) Decides the verdict: no other matching rule takes precedence. true all of true tags.exists('admin') true not false any of",
        "false whois.country == 'DE' whois.country is \"US\"",
        "Overridden by \"Guard\", which has the same action and comes first.",
        "Overridden by \"Guard\": block takes precedence over captcha.",
        "Verdict: block (403), by \"Guard\"",
    ] {
        assert_contains(&text, part);
    }
    assert!(outcome.code == 0 && !text.contains(char::is_control) && !text.contains("Early"), "{text}");
}

#[test]
fn it_says_why_a_rule_did_not_match() {
    let guard = rule_report(&explain(&["/admin/a", "-H", "X-Key: k", "--rule", "guard"]), "Guard");
    let key = &guard["condition"]["parts"][1]["parts"][0]["parts"][0];
    assert_eq!(
        (&guard["matched"], &key["holds"], &key["values"]),
        (&json!(false), &json!(true), &json!({"request.headers['X-Key']": "k"}))
    );
    for (url, rule, effect) in [
        ("/admin", "Early", "Does not match"),
        ("/", "Off", "disabled"),
        ("/", "Errors", "needs a response"),
        ("/admin", "Errors", "blocked or challenged the request in an earlier phase"),
    ] {
        assert_contains(rule_report(&explain(&[url, "--rule", rule]), rule)["effect"].as_str().unwrap(), effect);
    }
    let unknown = folder().run(&["explain", "celwall.yaml", "/", "--rule", "Gaurd"]);
    assert_eq!(unknown.code, 1);
    assert_contains(&unknown.stderr, "did you mean `Guard`?");
}

#[test]
fn it_takes_a_response_repeats_and_a_pass() {
    let verdict = |explanation: Value| (explanation["action"].clone(), explanation["rule"].clone());
    assert_eq!(verdict(explain(&["/"])), (json!("pass"), Value::Null));
    assert_eq!(verdict(explain(&["/", "--response-status", "503"])), (json!("block"), json!("Errors")));
    let passed = explain(&["/admin/a", "--country", "de", "--passed", "captcha"]);
    assert_contains(rule_report(&passed, "Check")["effect"].as_str().unwrap(), "has passed");
    let limits = &rule_report(&explain(&["/slow", "--repeat", "3"]), "Limit")["condition"]["parts"];
    assert_eq!([&limits[0]["holds"], &limits[1]["holds"]], [false, true]);
}

#[test]
fn it_includes_the_api_s_rules() {
    let (celwall, _origin) = Celwall::start("rules: []");
    celwall.api().create(ADVANCED, &blocking_path("/made"));
    assert_eq!(celwall.folder.json(&["explain", "celwall.yaml", "/made"])["rule"], "Under test");
}

#[test]
fn the_request_is_taken_in_as_the_proxy_would() {
    let explanation = |source: &str, arguments: &[&str]| {
        let settings = "origin: http://192.0.2.9\nclient_ip: {trusted_proxies: [127.0.0.1]}\nrules:\n";
        let phase = if source.contains("response") { "body_filter" } else { "access" };
        let folder = Folder::new(settings.to_owned() + &rule("A", source, &format!("phase: {phase}, action: block")));
        let outcome = folder.run(&[&["explain", "celwall.yaml"], arguments].concat());
        outcome.stdout + &outcome.stderr
    };
    let stream = ["/", "--response-body", "a", "--response-header", "Content-Type: text/event-stream"];
    for (source, arguments, expected) in [
        ("request.origin_ip == '192.0.2.9'", &["/"][..], "Verdict: block"),
        ("request.ip == '8.8.8.8'", &["/", "-H", "X-Forwarded-For: 8.8.8.8"], "Verdict: block"),
        ("request.scheme == 'https'", &["/", "-H", "X-Forwarded-Proto: https"], "Verdict: block"),
        ("'%22' in request.raw_uri", &["/?a=\"b"], "Verdict: block"),
        ("'X-A' in request.headers", &["/", "-H", "X-A: 1", "-H", "Connection: X-A"], "Verdict: pass"),
        ("'a' in response.body", &stream, "Verdict: pass"),
        ("true", &["/", "-H", "Transfer-Encoding: gzip"], "celwall responds with 400"),
        ("true", &["/.celwall/a"], "no rules run"),
    ] {
        assert_contains(&explanation(source, arguments), expected);
    }
}

#[test]
fn a_data_directory_that_does_not_exist_gets_a_warning() {
    let folder = Folder::new("tests: [{name: Home, request: {url: /}, expect: pass}]");
    assert_eq!(folder.run(&["test", "celwall.yaml", "--data-dir", "misspelt"]).stderr, "", "tests use no API rules");
    let outcome = folder.run(&["explain", "celwall.yaml", "/", "--data-dir", "misspelt"]);
    assert_eq!(outcome.code, 0);
    assert_contains(&outcome.stderr, "the data directory misspelt does not exist");
}
