//! `celwall test`, which runs the tests in a configuration file.

use serde_json::json;

use crate::support::*;

const RULES: &str = "
origin: ${NOT_SET}
rules:
  - name: Login guard
    source: request.limit_rate(url='^/login', status_list=[401], interval=60, requests=5, scope='ip') or tags.exists('penalty')
    action: {block: {status_code: 429, action_duration: 10m}}
  - {name: Norway, conditions: [{country: {country_code: [NO]}}], action: captcha}
  - {name: Label, source: \"'x' in request.args\", action: {tag: {tags: [Has X]}}}
  - {name: Leak, phase: body_filter, source: \"'secret' in response.body\", action: block}
";

fn test(config: &str) -> celwall::CommandOutput {
    Folder::new(config).run(&["test", "celwall.yaml"])
}

#[test]
fn time_is_simulated_and_each_test_starts_afresh() {
    let outcome = test(&format!(
        "{RULES}tests:
  - name: The ban ends
    steps:
      - {{request: {{method: POST, url: /login, ip: 192.0.2.7}}, response: {{status: 401}}, repeat: 5, expect: pass}}
      - {{request: {{method: POST, url: /login, ip: 192.0.2.7}}, expect: {{action: block, rule: Login guard, status: 429}}}}
      - {{wait: 9m, request: {{url: /, ip: 192.0.2.7}}, expect: {{tags: [penalty]}}}}
      - {{wait: 2m}}
      - {{request: {{url: /, ip: 192.0.2.7}}, expect: pass}}
  - {{name: Afresh, request: {{url: /login, ip: 192.0.2.7}}, expect: {{action: pass, status: 200, tags: []}}}}
  - {{name: Country, request: {{country: NO, body: x=1}}, expect: {{action: captcha, tags: [hasx]}}}}
  - {{name: Response, request: {{}}, response: {{body: a secret}}, expect: {{rule: Leak, status: 403}}}}"
    ));
    assert_eq!((outcome.code, outcome.stderr.as_str()), (0, ""), "{}", outcome.stdout);
    assert_eq!(
        outcome.stdout,
        "ok    The ban ends\nok    Afresh\nok    Country\nok    Response\n\n4 tests: 4 passed, 0 failed\n"
    );
}

#[test]
fn a_failure_says_what_was_expected_what_happened_and_which_rule_decided() {
    let config = format!(
        "{RULES}tests:
  - {{name: Too many, request: {{url: /login}}, response: {{status: 401}}, repeat: 9, expect: pass}}
  - {{name: Slip, request: {{url: /?x}}, expect: {{rule: Lable}}}}
  - {{name: Status, request: {{}}, expect: {{status: 404}}}}
  - {{name: No tags, request: {{url: /?x}}, expect: {{tags: []}}}}"
    );
    let outcome = test(&config);
    assert_eq!(outcome.code, 1);
    for part in [
        "FAIL  Too many\n      celwall.yaml:11, step 1, repeat 6: GET /login from 192.0.2.1\n      expected  pass\n      got       block by \"Login guard\", status 429\n",
        "did you mean \"Label\"?",
        "got       pass (no rule decided the verdict), status 200, tags [hasx], tag by \"Label\"",
        "These rules did not match in any test:\n      Norway\n      Leak\n",
        "4 tests: 0 passed, 4 failed",
    ] {
        assert_contains(&outcome.stdout, part);
    }
    let report: serde_json::Value =
        serde_json::from_str(&Folder::new(config).run(&["test", "celwall.yaml", "--json"]).stdout).unwrap();
    assert_eq!((&report["failed"], &report["tests"][0]["failure"]["repeat"]), (&json!(4), &json!(6)));
}

#[test]
fn an_included_file_s_tests_run_in_its_domain_and_a_preset_s_run_alone() {
    let config = "domains:
  - {name: a.test, include: [preset:injection], exemptions: [{path: '*', field: '*'}], rules: [{name: All, source: 'true', action: captcha}]}
  - {name: '*.b.test', include: [b.yaml]}
tests:
  - {name: By host, request: {url: 'https://x.b.test/b'}, expect: block}
  - {name: First domain, request: {url: /b}, expect: captcha}";
    let included = blocking("request.path == '/b'") + "tests: [{name: Included, request: {url: /b}, expect: block}]";
    let report = Folder::new(config).with("b.yaml", included).json(&["test", "celwall.yaml"]);
    assert_eq!((&report["passed"], &report["unmatched_rules"]), (&json!(11), &json!([])));
}

#[test]
fn the_starter_policy_and_the_presets_pass_their_own_tests() {
    let starter = Folder::new(include_str!("../../../config/celwall.yaml")).json(&["test", "celwall.yaml"]);
    // Its list is empty until the operator fills it.
    assert_eq!(starter["unmatched_rules"], json!(["Allow trusted networks"]));
    let presets =
        Folder::new("include: [preset:injection, preset:scanners, preset:ai-crawlers, preset:security-headers]");
    assert_eq!(presets.json(&["test", "celwall.yaml"])["unmatched_rules"], json!([]));
}

#[test]
fn a_file_without_tests_does_not_pass() {
    let outcome = test(RULES);
    assert_eq!(outcome.code, 1);
    assert_contains(&outcome.stderr, "has no `tests:`");
}

#[test]
fn shells_get_completions() {
    for shell in ["bash", "zsh", "fish"] {
        assert_contains(&run(&["completions", shell]).stdout, "against");
    }
}

#[test]
fn a_refusal_before_any_rule_can_be_expected() {
    let test = "{name: A, request: {url: 'http://b.example/'}, expect: {status: 421}}";
    let folder = Folder::new(format!("domains: [{{id: 1, name: a.example}}]\ntests: [{test}]"));
    assert_eq!(folder.json(&["test", "celwall.yaml"])["passed"], 1);
}
