//! The console's page for one address, in real Chromium.

use serde_json::{Value, json};

use crate::support::api::FIREWALL;
use crate::support::browser::Browser;
use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::console::{assert_harmless, open, replace, signed_in, use_a_phone, wait_for_events};
use crate::support::*;

const UNDECIDED: &str = "No firewall rule blocks or allows this address";

const TRAP: &str = "rules:
- {name: Trap, source: \"'/trap' in request.path\", action: {block: {action_duration: 1h}}}
- {name: Mark, source: \"'/trap' in request.path\", action: {tag: {tags: [marked], duration: 1h}}}
- {name: Banned, source: \"tags.any(['penalty', 'marked'])\", action: block}
";

fn wait_for_page(browser: &Browser, ip: &str) {
    browser.wait_until(&format!("document.querySelector('h1').innerText == '{ip}'"));
}

fn search(browser: &Browser, ip: &str) {
    replace(browser, "#find", &format!("{ip}\n"));
    wait_for_page(browser, ip);
}

#[test]
fn the_page_is_linked_from_each_view_and_shows_what_is_known() {
    let markup = "<img src=x onerror=alert(1)>";
    let record = json!({"country": {"iso_code": "NO"}, "traits": {"organization": markup, "autonomous_system_number": 64496, "user_type": "hosting"}});
    let lists = "lists: {partners: [203.0.113.0/28], tor: [203.0.113.7], others: [192.0.2.1], words: [a]}";
    let origin = Origin::echo();
    let celwall = Folder::new(format!("{BEHIND_A_PROXY}geoip: {{databases: a.mmdb}}\n{lists}\n{TRAP}"))
        .with("a.mmdb", mmdb::database("GeoIP2-Enterprise", &record))
        .serve(&origin);
    celwall.send(&get(&format!("/trap/{}", markup.replace(' ', "%20"))).from("203.0.113.7"));
    wait_for_events(&celwall, 1);
    let browser = signed_in(&celwall);
    for (view, text, place) in [
        ("overview", "Top rules", ".top"),
        ("events", "Live", "td.wide"),
        ("penalties", "Lasting tags", "section:not(#lasting-tags)"),
        ("penalties", "Lasting tags", "#lasting-tags"),
    ] {
        open(&browser, view, text);
        browser.click(&format!("{place} a[href^='#/address']"));
        wait_for_page(&browser, "203.0.113.7");
    }
    let facts = browser.eval("[...document.querySelectorAll('#network dd')].map((each) => each.innerText)");
    assert_eq!(
        facts,
        json!(["Norway (NO)", markup, "64496", "Hosting services", "hostingservices\ntor", "partners\ntor"])
    );
    browser.wait_until(
        "/penalised for another \\d+ min, by Trap[^]*marked/.test(document.querySelector('#marks').innerText)",
    );
    browser.wait_for_text(&format!("GET /trap/{markup}"));
    use_a_phone(&browser);
    assert_harmless(&browser);

    browser.click("#clear");
    browser.wait_for_text("This address has no penalty and no lasting tags");
    assert_eq!(celwall.status(&get("/").from("203.0.113.7")), 200);
    browser.click("#events a");
    browser.wait_for_text("Blocked by “Trap”");
    browser.click("dialog a[href^='#/address']");
    browser.wait_until("!document.querySelector('dialog')");

    browser.eval(&format!("location.hash = '#/address?ip={markup}'"));
    browser.wait_for_text(&format!("“{markup}” is not an IP address"));
    assert_harmless(&browser);
    replace(&browser, "#find", "203.0.113\n");
    browser.wait_until("location.hash == '#/events?search=203.0.113'");
    assert_eq!(browser.console_errors(), Vec::<Value>::new());
}

#[test]
fn an_address_is_blocked_allowed_and_let_go_with_one_rule() {
    let (celwall, _origin) = Celwall::start(&blocking("request.path == '/private'"));
    let statuses = || ["/", "/private"].map(|path| celwall.status(&get(path).from("192.0.2.7")));
    let browser = signed_in(&celwall);
    search(&browser, "192.0.2.7");
    for (button, said, expected, names) in [
        ("#block", "This address is blocked", [403, 403], json!(["Block 192.0.2.7"])),
        ("#allow", "This address is allowed", [200, 200], json!(["Allow 192.0.2.7"])),
        ("#block", "This address is blocked", [403, 403], json!(["Block 192.0.2.7"])),
        ("#undo-block", UNDECIDED, [200, 403], json!([])),
    ] {
        browser.type_into(button, "\n");
        browser.wait_for_text(said);
        assert_eq!((statuses(), celwall.api().column(FIREWALL, "name")), (expected, names));
        assert_eq!(browser.eval("document.activeElement.closest('section').id"), "firewall");
    }

    let conditions = json!([{"ip": {"ip_address": "192.0.2.7"}}]);
    let office = json!({"name": "Office", "enabled": true, "conditions": conditions, "action": {"allow": {}}});
    let office = celwall.api().create(FIREWALL, &office);
    browser.wait_for_text("This address is allowed, by “Office”");
    browser.click("#block");
    browser.wait_for_text("This address is blocked");
    assert_eq!((statuses(), &celwall.api().get(&office)["enabled"]), ([403, 403], &json!(false)));
    assert_eq!(browser.console_errors(), Vec::<Value>::new());
}

#[test]
fn rules_from_the_file_and_wider_rules_are_left_alone() {
    let (celwall, _origin) = Celwall::start(
        "rules:
- {name: Friends, firewall: true, conditions: {ip: {ip_address: 192.0.2.0/28}}, action: allow}
- {name: Strangers, firewall: true, conditions: {ip: {ip_address: 198.51.100.0/24, negation: true}}, action: block}",
    );
    let range = json!([{"ip_range": {"lower_bound": "198.51.100.0", "upper_bound": "198.51.100.9"}}]);
    celwall
        .api()
        .create(FIREWALL, &json!({"name": "Range", "enabled": true, "conditions": range, "action": {"block": {}}}));
    let browser = signed_in(&celwall);
    let buttons = || browser.eval("[...document.querySelectorAll('#firewall button:enabled')].map((each) => each.id)");
    for (ip, said, note, enabled) in [
        ("192.0.2.7", "is allowed, by “Friends”", "blocking this address would have no effect", json!([])),
        ("192.0.2.99", "is blocked, by “Strangers”", "read-only here", json!(["allow"])),
        ("198.51.100.99", UNDECIDED, "Allow rules take precedence", json!(["block", "allow"])),
        ("198.51.100.7", "is blocked, by “Range”", "also covers other addresses", json!(["allow"])),
    ] {
        search(&browser, ip);
        browser.wait_for_text(said);
        browser.wait_for_text(note);
        assert_eq!(buttons(), enabled, "{ip}");
    }
    browser.click("#allow");
    browser.wait_for_text("This address is allowed");
    assert_eq!(["198.51.100.7", "198.51.100.8"].map(|ip| celwall.status(&get("/").from(ip))), [200, 403]);
}

#[test]
fn an_ipv6_address_stands_for_its_network_in_the_selected_domain() {
    let (celwall, _origin) = Celwall::start(&format!(
        "domains:\n- {{id: 1, name: a.test}}\n- id: 2\n  name: b.test\n  {}",
        TRAP.replace('\n', "\n  ")
    ));
    let send = |path: &str, ip| celwall.status(&get(path).header("Host", "b.test").from(ip));
    for (path, ip) in [("/trap/1", "2001:db8::7"), ("/trap/2", "2001:db8::1:2:3:4"), ("/trap/3", "2001:db8:0:1::7")] {
        send(path, ip);
    }
    wait_for_events(&celwall, 3);
    let browser = signed_in(&celwall);
    replace(&browser, "#find", "2001:DB8:0::9\n");
    wait_for_page(&browser, "2001:db8::9");
    browser.wait_for_text("No recent events");
    browser.click("header option[value='2']");
    browser.wait_for_text("penalised for another");
    assert_eq!(
        browser.eval("document.querySelector('#events').innerText.match(/trap.\\d/g)"),
        json!(["trap/2", "trap/1"])
    );

    browser.click("#clear");
    browser.wait_for_text("This address has no penalty");
    browser.click("#block");
    browser.wait_for_text("This address is blocked");
    assert_eq!(["2001:db8::ffff:ffff:ffff:ffff", "2001:db8:0:2::"].map(|ip| send("/", ip)), [403, 200]);
    search(&browser, "2001:db8::7");
    browser.click("#undo-block");
    browser.wait_for_text(UNDECIDED);
    assert_eq!((send("/", "2001:db8::9"), browser.console_errors()), (200, vec![]));
}
