//! The console's form for the conditions of custom and firewall rules, in real Chromium.

use serde_json::{Value, json};

use crate::support::api::{ADVANCED, CUSTOM, FIREWALL};
use crate::support::browser::Browser;
use crate::support::console::{assert_harmless, open, replace, signed_in, use_a_phone};
use crate::support::*;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// The selector of a control in the condition with this number, which counts from one.
fn control(number: usize, field: &str) -> String {
    format!(".condition:nth-child({number}) [data-field={field}]")
}

fn choose(browser: &Browser, number: usize, field: &str, value: &str) {
    browser.click(&format!("{} [value='{value}']", control(number, field)));
}

/// Fills in a condition as a person would, by what kind of control each field has.
fn fill_in(browser: &Browser, number: usize, kind: &str, fields: &Value) {
    choose(browser, number, "kind", kind);
    for (field, value) in fields.as_object().unwrap() {
        let items = value.as_array().cloned().unwrap_or(vec![value.clone()]);
        let texts: Vec<_> = items.iter().map(|item| item.as_str().map_or(item.to_string(), str::to_owned)).collect();
        match browser.eval(&format!("document.querySelector('{}').tagName", control(number, field))).as_str() {
            Some("INPUT") => browser.type_into(&control(number, field), &texts.join(", ")),
            _ => texts.iter().for_each(|text| choose(browser, number, field, text)),
        }
    }
}

fn start_a_rule(browser: &Browser, name: &str) {
    browser.click("#new");
    browser.type_into("[name=name]", name);
}

fn open_rule(browser: &Browser, id: &Value) {
    browser.click(&format!("td a[href='#/rule?id={id}']"));
    browser.wait_for_text("As an expression");
}

fn save(browser: &Browser) {
    browser.click("#save");
    browser.wait_until("document.querySelector('#new')");
}

fn newest(celwall: &Celwall, collection: &str) -> Value {
    celwall.api().get(&format!("{collection}?ordering=-id"))["results"][0].take()
}

fn every_kind() -> Value {
    json!({
        "ip": {"ip_address": "2001:db8::1", "negation": true},
        "ip_range": {"lower_bound": "192.0.2.1", "upper_bound": "192.0.2.9", "negation": false},
        "url": {"url": "^/a{1,2}$", "match_type": "Regex", "negation": false},
        "user_agent": {"user_agent": " KHTML, like \"Gecko\"", "match_type": "Contains", "negation": true},
        "header": {"header": "X-Version", "value": "1.10", "match_type": "Exact", "negation": false},
        "header_exists": {"header": "X-Debug", "negation": true},
        "response_header": {"header": "Server", "value": "old", "match_type": "Contains", "negation": false},
        "response_header_exists": {"header": "X-Trace", "negation": false},
        "http_method": {"http_method": "DELETE", "negation": true},
        "file_extension": {"file_extension": ["php", "7z"], "negation": false},
        "content_type": {"content_type": ["text/xml", "application/json"], "negation": false},
        "country": {"country_code": ["NO", "SE"], "negation": true},
        "organization": {"organization": "Example, Inc.", "negation": false},
        "asn": {"asns": [64496, 4294967295u32], "negation": false},
        "request_rate": {
            "path_pattern": "^/login", "requests": 20, "time": 60, "ips": ["192.0.2.1", "2001:db8::1"],
            "http_methods": ["POST", "PUT"], "user_defined_tag": "Logged in",
        },
        "owner_types": {"owner_types": ["HOSTING_SERVICES"], "negation": false},
        "tags": {"tags": ["hostingservices", "cdn"], "negation": false},
        "session_request_count": {"request_count": 3, "negation": true},
        "user_defined_tags": {"tags": ["Logged in"], "negation": false},
        "ja3": {"ja3_fingerprints": ["e7d705a3286e19ea42f587b344ee6865"], "negation": false},
        "ja4": {"ja4_fingerprints": ["t13d1516h2_8daaf6152771_02713d6af862"], "negation": true},
    })
}

#[test]
fn every_kind_is_entered_saved_reopened_and_copied() {
    let (celwall, _origin) = Celwall::start("rules: []");
    let browser = signed_in(&celwall);
    open(&browser, "rules", "No rules yet");
    let kinds: Vec<_> = every_kind().as_object().unwrap().clone().into_iter().collect();
    for some in kinds.chunks(5) {
        start_a_rule(&browser, "Some kinds");
        let offered = browser
            .eval("[...document.querySelectorAll('[data-field=kind] option')].map((each) => each.parentNode.label)");
        assert_eq!(offered.as_array().unwrap().len(), kinds.len(), "a kind has no example here");
        assert!(!offered.to_string().contains("Other"), "a kind has no label");
        for (at, (kind, fields)) in some.iter().enumerate() {
            if at > 0 {
                browser.click("#add-condition");
            }
            if kind == "owner_types" {
                // This clears the box that is ticked by default.
                fill_in(&browser, at + 1, kind, &json!({"owner_types": ["COMMERCIAL"]}));
            }
            fill_in(&browser, at + 1, kind, fields);
        }
        assert_eq!(browser.eval("document.querySelector('#add-condition').disabled"), some.len() == 5);
        save(&browser);
        let made = newest(&celwall, CUSTOM);
        assert_eq!(made["conditions"], some.iter().map(|(kind, fields)| json!({kind: fields})).collect::<Value>());

        // A copy is sent whole, so it shows what the form reads back.
        open_rule(&browser, &made["id"]);
        browser.click("#copy");
        browser.wait_for_text("Match requests by");
        save(&browser);
        let copy = newest(&celwall, CUSTOM);
        assert_eq!((&copy["name"], &copy["conditions"]), (&json!("Copy of Some kinds"), &made["conditions"]));
    }
    assert_eq!(browser.console_errors(), Vec::<Value>::new());
}

#[test]
fn what_is_not_edited_is_kept_and_untrusted_text_stays_text() {
    let (celwall, _origin) = Celwall::start("rules: []");
    let conditions = json!([
        every_kind(),
        {"user_agent": {"user_agent": ""}, "organization": {"organization": "Two\nlines"}},
        {"content_type": {"content_type": ["a/b; q=\"1,2\"", "\"quoted\"", MARKUP]}},
        {"user_agent": {"user_agent": MARKUP}, "request_rate": {"path_pattern": "/", "requests": 20, "time": 1, "ips": []}},
        {"owner_types": {"owner_types": ["RESERVED", "HOSTING_SERVICES", "RESERVED"]}},
    ]);
    let rule = json!({"name": "Odd", "enabled": false, "conditions": conditions, "action": {"tag": {"tags": ["a, b"], "duration": "0"}}});
    let path = celwall.api().create(CUSTOM, &rule);
    let mut expected = celwall.api().get(&path);
    let browser = signed_in(&celwall);
    use_a_phone(&browser);
    open(&browser, "rules", "Odd");
    open_rule(&browser, &expected["id"]);
    browser.wait_for_text(MARKUP);
    assert_harmless(&browser);
    save(&browser);
    assert_eq!(celwall.api().get(&path), expected);

    open_rule(&browser, &expected["id"]);
    browser.type_into(&control(24, "content_type"), ", \"c,d\", e");
    browser.type_into("[aria-label='Remove condition 1']", "\n");
    save(&browser);
    expected["conditions"][0].as_object_mut().unwrap().remove("ip");
    expected["conditions"][2]["content_type"]["content_type"]
        .as_array_mut()
        .unwrap()
        .extend([json!("c,d"), json!("e")]);
    assert_eq!(celwall.api().get(&path), expected);
    assert_eq!(browser.console_errors(), Vec::<Value>::new());
}

#[test]
fn errors_name_the_condition_and_the_draft_is_tried() {
    let (celwall, _origin) = Celwall::start("rules: []");
    let browser = signed_in(&celwall);
    let is_focused =
        |selector: &str| browser.wait_until(&format!("document.activeElement.matches({})", json!(selector)));
    open(&browser, "rules", "No rules yet");
    start_a_rule(&browser, "No uploads");
    browser.wait_for_text("Fill in each condition");
    browser.type_into(&control(1, "url"), "/up load");
    browser.type_into("#add-condition", "\n");
    is_focused(&control(2, "kind"));
    assert_eq!(browser.label(".condition:nth-child(2)"), "Condition 2");

    fill_in(&browser, 2, "asn", &json!({"asns": ["1", MARKUP]}));
    browser.wait_for_text(&format!("Condition 2, AS numbers: “{MARKUP}” must be a whole number"));
    assert_eq!(browser.label("[aria-invalid=true]"), "AS numbers");
    assert_harmless(&browser);
    fill_in(&browser, 2, "header_exists", &json!({"header": "X Y"}));
    browser.wait_for_text("Condition 2, Header name: must be letters, digits and hyphens only");
    fill_in(&browser, 2, "ip_range", &json!({"lower_bound": "192.0.2.9", "upper_bound": "192.0.2.1"}));
    browser.wait_for_text("Condition 2, IP address range: the range starts at 192.0.2.9, after its end");
    browser.type_into("[aria-label='Remove condition 2']", "\n");
    is_focused(&control(1, "kind"));

    browser.wait_for_text("'/up load' in request.path");
    browser.click("#save");
    browser.wait_for_text("Write a space as %20");
    is_focused(&control(1, "url"));
    replace(&browser, &control(1, "url"), "/upload");
    replace(&browser, "[name=url]", "/upload/1");
    browser.wait_for_text("Verdict: block (403)");
    choose(&browser, 1, "negation", "true");
    browser.wait_for_text("Verdict: pass");
    save(&browser);
    assert_eq!(["/upload", "/"].map(|path| celwall.status(&get(path))), [200, 403]);
    assert_eq!(browser.console_errors(), Vec::<Value>::new());
}

#[test]
fn a_firewall_rule_has_one_condition_on_the_address() {
    let (celwall, _origin) = Celwall::start("rules: []");
    let browser = signed_in(&celwall);
    open(&browser, "rules", "No rules yet");
    start_a_rule(&browser, "Range");
    browser.click("[name=kind][value=firewall]");
    let offered = "[...document.querySelectorAll('[data-field=kind] option, [name=action] option, #add-condition')]";
    assert_eq!(
        browser.eval(&format!("{offered}.map((each) => each.value)")),
        json!(["ip", "ip_range", "block", "allow"])
    );
    fill_in(&browser, 1, "ip_range", &every_kind()["ip_range"]);
    save(&browser);
    let statuses = || ["192.0.2.9", "192.0.2.10"].map(|ip| celwall.status(&get("/").from(ip)));
    assert_eq!(statuses(), [403, 200]);
    open_rule(&browser, &newest(&celwall, FIREWALL)["id"]);
    fill_in(&browser, 1, "ip", &json!({"ip_address": "192.0.2.10"}));
    save(&browser);
    assert_eq!((statuses(), browser.console_errors()), ([200, 403], vec![]));
}

#[test]
fn a_file_s_rule_beyond_the_api_s_limits_is_shown_whole_and_copied_as_an_expression() {
    let (celwall, _origin) = Celwall::start(
        "rules:
- name: From the file
  phase: header_filter
  action: block
  conditions:
    - ip: {ip_address: 192.0.2.0/24}
    - http_method: {http_method: PURGE}
    - header: {header: X_Y, value: 'a,b'}
    - header: {header: X-Empty, value: ''}
    - owner_types: {owner_types: [hosting services]}
    - request_rate: {path_pattern: /, requests: 2, time: 2h}",
    );
    let original = celwall.api().get("/console/api/domains/1/rules")[0].take();
    let browser = signed_in(&celwall);
    open(&browser, "rules", "From the file");
    open_rule(&browser, &original["id"]);
    assert_eq!(
        browser.eval("document.querySelector('#compiled pre').textContent").as_str().unwrap().replace("'7200'", "'2h'"),
        original["expression"]
    );
    assert_eq!(browser.eval("document.querySelectorAll('#save, .problems .bad').length"), 0);

    browser.click("#copy");
    browser.wait_for_text("Conditions: must have at most 5 items");
    browser.click("[aria-label='Remove condition 6']");
    browser.wait_for_text("Condition 1, IP address: must be an IPv4 or IPv6 address");
    browser.type_into("[name=kind][value=advanced]", " ");
    save(&browser);
    let copy = newest(&celwall, ADVANCED);
    assert_eq!(
        copy["source"],
        original["expression"].as_str().unwrap().split(" and request.limit_rate").next().unwrap()
    );
    assert_eq!((&copy["phase"], browser.console_errors()), (&json!("header_filter"), vec![]));
}
