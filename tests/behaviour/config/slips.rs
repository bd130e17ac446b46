//! Warnings about rules that are valid, but almost surely not what their author meant.

use serde_json::{Value, json};

use crate::support::api::{ADVANCED, CUSTOM, FIREWALL};
use crate::support::console::{replace, signed_in};
use crate::support::*;

const LISTS: &str = "lists: {globs: [/a, '/admin/*'], none: [], pending: {url: 'https://lists.test/'}}\n";
const REFUSES: &str = "refuses every request";

#[track_caller]
fn warnings(config: &str) -> String {
    let outcome = Folder::new(format!("{LISTS}{config}")).check();
    assert_eq!(outcome.code, 0, "{outcome:?}");
    outcome.stderr
}

#[track_caller]
fn assert_warns(warning: &str, slips: &[&str], others: &[&str]) {
    for source in slips {
        assert!(warnings(&blocking(source)).contains(warning), "no warning for {source}");
    }
    let rules: String = others.iter().map(|source| rule(source, source, "action: block")).collect();
    assert_eq!(warnings(&format!("rules:\n{rules}")), "");
}

#[test]
fn a_limiter_that_counts_all_clients_together() {
    assert_warns(
        "counts all clients together",
        &[
            "request.limit_rate(url='^/login', interval=60, requests=5)",
            "request.rate_limit([], '.*', 5, 200, [], [], '', '')",
            "request.limit_rate(interval=60, requests=5, distinct=request.path)",
        ],
        &[
            "request.limit_rate(interval=60, requests=5, scope='cluster')",
            "request.rate_limit([], '.*', 5, 200, [], [], '', 'ip')",
            "request.limit_rate(interval=60, requests=5, key=request.host)",
            "request.limit_rate(interval=60, requests=5, tag='scanner')",
        ],
    );
}

#[test]
fn an_asterisk_that_is_compared_literally() {
    assert_warns(
        "is not a wildcard",
        &[
            "request.path == '/admin/*'",
            "'*.php' != request.path",
            "request.path.lowerAscii() == '/admin/*'",
            "request.path in ['/a', '/b/*']",
            "request.path in lists.globs",
            "lists.globs in request.uri",
            "lists.globs.exists(p, request.path.startsWith(p))",
            "request.uri.startsWith('/api/*/users')",
            "request.uri.endsWith('*.php')",
            "request.path.contains('/*')",
            "'/wp-*' in request.url",
            "request.url == 'https://example.com/*'",
            "request.host == '*.example.com'",
        ],
        &[
            "request.method == 'OPTIONS' and request.path == '*'",
            "request.path.matches('^/admin/.*') or request.path.matches('[*]')",
            "['/*', '*/', 'count(*)', 'select * from'] in request.uri",
            "request.headers['Accept'] == '*/*'",
        ],
    );
}

#[test]
fn a_placeholder_in_a_header_s_value() {
    let setting = |value: &str| {
        warnings(&format!(
            "rules:\n{}",
            rule("Set", "true", &format!("action: {{headers: {{set: {{A: '{value}'}}}}}}"))
        ))
    };
    for value in ["{{ request.ip }}", "${TOKEN}", "$remote_addr", "$host", "%[src]", "%{REMOTE_ADDR}s", "{remote_host}"]
    {
        assert_contains(
            &setting(&format!("for={value};")),
            &format!("`{}` is not expanded", value.trim_end_matches('s')),
        );
    }
    for value in [r#"{"nel":{"max_age":1}}"#, "$5", "$2y$10$abc_def", "100%", "default-src https:"] {
        assert_eq!(setting(value), "");
    }
}

#[test]
fn a_condition_that_is_always_true() {
    assert_warns(
        REFUSES,
        &[
            "true",
            "1 < 2 and not false",
            "request.path.startsWith('/')",
            "request.path.lowerAscii().startsWith('/')",
            "'/' in request.path",
            "['/admin', '/'] in request.url",
            "'' in request.headers['User-Agent']",
            "request.path != ''",
            "request.path.matches('.*')",
            "request.uri.matches('^/(.*)$')",
            "request.path.matches('^.+$')",
            "request.headers['User-Agent'].matches('curl|wget|')",
            "request.method != 'GET' or request.method != 'POST'",
            "request.args['a'] != '1' or request.args['a'] != '2'",
            "whois.country not in ['DE', 'FR'] or whois.country != 'NO'",
            "not (request.host == 'a.test' and request.host == 'b.test')",
            "not request.path.startsWith('/a') or not request.path.startsWith('/b')",
            "request.ip != '192.0.2.1' or request.ip != '192.0.2.2'",
            "whois.asn != 1 or whois.asn != 2",
            "tags.exists('scanner') or not tags.exists('scanner')",
            "request.path == '/a' or '/b'",
            "request.ip in ['0.0.0.0/0']",
            "request.ip in ['0.0.0.0/1', '128.0.0.0/1', '::/0']",
        ],
        &[
            "false",
            "not tags.exists('knownbot')",
            "request.path == '/'",
            "request.path.endsWith('/')",
            "request.path.matches('^/$')",
            "request.path.matches('^/[a-z]*$')",
            r"request.path.matches('^/\\.*$')",
            "request.path.matches('^/(?!public)')",
            "request.headers['Referer'].matches('.+')",
            "request.path.startsWith('/') and request.method == 'POST'",
            "request.method != 'GET' and request.method != 'POST'",
            "request.method != 'GET' or request.path != '/'",
            "not request.path.startsWith('/a') or not request.path.endsWith('.js')",
            "not request.path.startsWith('/a') or not request.path.startsWith('/a/b')",
            "not ('a' in request.path) or not ('b' in request.path)",
            "whois.asn < 5 or whois.asn > 5",
            "request.ip != '2001:db8::1'",
            "request.ip in ['::/0']",
            "request.ip in ['0.0.0.0/0'] and request.ip != '192.0.2.1'",
            "request.ip not in lists.pending",
            "request.path not in lists.none",
            "not lists.pending.exists(p, request.path.startsWith(p))",
        ],
    );
}

#[test]
fn a_default_refusal_beside_an_allow_rule_is_a_design() {
    let deny = rule("Deny", "true", "action: block");
    let allow = |rest: &str| rule("Office", "request.ip == '192.0.2.1'", &format!("action: allow, {rest}"));
    let firewall = |action: &str, ip: &str| {
        format!("- {{name: {action}, firewall: true, conditions: [{{ip: {{ip_address: {ip}}}}}], action: {action}}}\n")
    };
    for (rules, warns) in [
        (deny.clone() + &allow(""), false),
        (deny.clone() + &firewall("allow", "192.0.2.1"), false),
        (firewall("block", "0.0.0.0/0") + &firewall("allow", "192.0.2.1"), false),
        (rule("Maintenance", "true", "action: block, enabled: false"), false),
        (rule("Log", "true", "action: monitor"), false),
        (rule("Check", "true", "action: handshake"), true),
        (rule("Check", "true", "action: captcha"), true),
        (deny.clone() + &allow("enabled: false"), true),
        (deny.clone() + &allow("phase: header_filter"), true),
        (firewall("block", "0.0.0.0/0") + &allow(""), true),
        (rule("Typo", "request.method != 'GET' or request.method != 'HEAD'", "action: block") + &allow(""), true),
    ] {
        assert_eq!(warnings(&format!("rules:\n{rules}")).contains(REFUSES), warns, "{rules}");
    }
    let open = rule("Typo", "request.ip != '192.0.2.1' or request.ip != '192.0.2.2'", "action: allow");
    assert_contains(&warnings(&format!("rules:\n{open}")), "allows every request");
}

#[test]
fn the_api_and_the_console_give_the_same_warnings() {
    let (celwall, _origin) = Celwall::start("");
    let api = celwall.api();
    let block = json!({"block": {}});
    let url = |url: &str, match_type: &str| json!([{"url": {"url": url, "match_type": match_type}}]);
    let all_ipv4 = json!([{"ip_range": {"lower_bound": "0.0.0.0", "upper_bound": "255.255.255.255"}}]);
    for (collection, condition, action, warning) in [
        (ADVANCED, json!("request.limit_rate(interval=1, requests=9)"), block.clone(), "counts all clients together"),
        (ADVANCED, json!("true"), json!({"headers": {"set": {"A": "{{ip}}"}}}), "`{{ip}}` is not expanded"),
        (CUSTOM, url("/admin/*", "Exact"), block.clone(), "is not a wildcard"),
        (CUSTOM, url("*", "Contains"), block.clone(), "is not a wildcard"),
        (CUSTOM, url("/", "Contains"), block.clone(), REFUSES),
        (FIREWALL, all_ipv4, block.clone(), "refuses every request from an IPv4 address"),
    ] {
        let mut rule = json!({"name": "Slip", "enabled": true, "action": action});
        rule[if collection == ADVANCED { "source" } else { "conditions" }] = condition;
        let trial = api.expect(200, "POST", "/console/api/domains/1/trial", &json!({"rule": rule}));
        assert_contains(&trial["problems"].to_string(), warning);
        let created = api.expect(201, "POST", collection, &rule);
        assert_contains(&created["warnings"].to_string(), warning);
        let enable = format!("{}/{}/enable", collection.replace("v1", "v2"), created["id"]);
        assert_eq!(api.expect(200, "PATCH", &enable, &Value::Null)["warnings"], created["warnings"]);
        assert_contains(&api.get("/console/api/domains/1/rules").to_string(), warning);
        api.expect(204, "DELETE", &format!("{collection}/{}", created["id"]), &Value::Null);
    }

    let browser = signed_in(&celwall);
    browser.visit(&format!("http://{}/#/rule", celwall.admin));
    browser.click("[name=kind][value=advanced]");
    for (source, warning) in [("request.path != ''", REFUSES), ("request.path == '/a/*'", "is not a wildcard")] {
        replace(&browser, "[name=source]", source);
        browser.wait_for_text(warning);
    }
}
