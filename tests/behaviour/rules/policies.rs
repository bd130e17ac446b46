//! Presets and their policies: switching them in the file and through the API, and the tag rules that they bring.

use std::fs;
use std::io::{BufRead, BufReader};
use std::sync::mpsc;

use serde_json::{Value, json};

use crate::storage::fleet::{restart, wait_for_status};
use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::challenge::{config, earn_pass, outcome};
use crate::support::redis::Redis;
use crate::support::*;

/// `knownbot` would otherwise download the crawlers' addresses.
const OFFLINE: &str = "crawlers: {download_ranges: false}\n";
const SQL: &str = "/?id=1+or+1=1";
const XSS: &str = "/?q=%3Cscript%3Ealert(1)%3C/script%3E";
const REDIRECT: &str = "/?next=https://other.example/";

fn policy(slug: &str) -> String {
    format!("/waap/v1/domains/1/policies/{slug}")
}

fn statuses<const N: usize>(celwall: &Celwall, targets: [&str; N]) -> [u16; N] {
    targets.map(|target| celwall.status(&get(target)))
}

fn probe(celwall: &Celwall, pages: usize) {
    (0..pages).for_each(|number| drop(celwall.send(&get(&format!("/{number}")).header("Reply-Status", "404"))));
}

#[test]
fn every_preset_passes_its_own_tests_whatever_the_file_says() {
    let listing = run(&["presets"]).stdout;
    let names: Vec<_> = listing.lines().filter(|line| line.starts_with("preset:")).collect();
    assert_eq!(names.len(), fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/presets")).unwrap().count());
    let config = json!({"include": names, "api": {"is_api": true}, "lists": {"tor": ["192.0.2.0/24"]}, "policies": {"xss": "off"}});
    let outcome = Folder::new(config.to_string()).run(&["test", "celwall.yaml"]);
    assert_eq!((outcome.code, outcome.stderr.as_str()), (0, ""), "{}", outcome.stdout);
    assert!(!outcome.stdout.contains("did not match in any test"), "{}", outcome.stdout);
}

#[test]
fn a_printed_preset_can_be_edited_and_included_in_its_place() {
    let printed = run(&["presets", "behaviour"]).stdout;
    let (rules, _tests) = printed.split_once("\ntests:").unwrap();
    let edited = rules.replace("interval='2m', requests=30", "interval='2m', requests=3");
    let folder = Folder::new(format!("{OFFLINE}include: [preset:behaviour, mine.yaml]")).with("mine.yaml", edited);
    let celwall = folder.serve(&Origin::echo());
    probe(&celwall, 3);
    assert_eq!(outcome(&celwall, &get("/")), "handshake");
    assert!(!celwall.log().contains("warning"), "{}", celwall.log());
    assert_contains(&run(&["presets", "behavior"]).stderr, "did you mean `behaviour`?");
}

#[test]
fn the_file_switches_policies_whether_or_not_their_preset_is_included() {
    for preset in ["owasp", "injection"] {
        let config = format!(
            "include: preset:{preset}\npolicies: {{sql-injection: monitor, xss: off, open-redirect: active}}\nrules:\n{}",
            rule("Friends", "request.path == '/friends'", "action: allow")
        );
        let (celwall, _origin) = Celwall::start(&config);
        let allowed = format!("/friends{}", &REDIRECT[1..]);
        assert_eq!(
            statuses(&celwall, [SQL, XSS, REDIRECT, "/?a=../../etc/passwd", &allowed]),
            [200, 200, 403, 403, 200]
        );
        assert_eq!(celwall.events(1)[0]["action"], "monitor");
    }
    let errors = Folder::new("policies: {sql-injecton: off, xss: block}").check().stderr;
    assert_contains(&errors, "did you mean `sql-injection`?");
    assert_contains(&errors, "`block`");
    assert_contains(&Folder::new("policies: {vpn: active}").check().stderr, "nothing sets the tag `vpnnetwork`");
}

#[test]
fn a_switch_through_the_api_lasts_until_the_file_changes_that_policy() {
    let origin = Origin::echo();
    let file = |policies: &str| format!("include: preset:owasp\npolicies: {{{policies}}}");
    let mut celwall = Folder::new(file("xss: monitor")).serve(&origin);
    let api = celwall.api();
    let toggled = ["sql-injection", "open-redirect", "xss", "xss"]
        .map(|slug| api.expect(200, "PATCH", &format!("{}/toggle", policy(slug)), &Value::Null)["mode"].take());
    assert_eq!(toggled, [false, true, false, true]);
    api.expect(404, "PATCH", &policy("unknown"), &json!({"mode": true}));
    restart(&mut celwall, &origin);
    assert_eq!(statuses(&celwall, [SQL, REDIRECT, XSS]), [200, 403, 200]);
    let owasp = celwall.api().get("/waap/v1/domains/1/rule-sets")[0].take();
    assert_eq!(owasp["resource_slug"], "core-waf-owasp-top-threats");
    assert_eq!([&owasp["rules"][0]["mode"], &owasp["rules"][1]["action"]], [&json!(false), &json!("Monitor")]);
    assert_eq!(celwall.folder.json(&["explain", "celwall.yaml", REDIRECT])["rule"], "Open redirect");
    let exported = celwall.folder.run(&["export", "celwall.yaml"]).stdout;
    let elsewhere = Folder::new("include: saved.yaml").with("saved.yaml", exported);
    assert_eq!(elsewhere.json(&["explain", "celwall.yaml", REDIRECT])["action"], "block");

    // The switch does not come back when the file goes back to what it said.
    for (policies, xss_status) in [("sql-injection: monitor", 403), ("xss: off", 200)] {
        fs::write(celwall.folder.path("celwall.yaml"), file(policies)).unwrap();
        wait_for_status(std::slice::from_ref(&celwall), &get(XSS), xss_status);
    }
    assert_eq!(statuses(&celwall, [SQL, REDIRECT]), [403, 403]);
}

#[test]
fn a_fleet_shares_switches() {
    let (redis, origin) = (Redis::start(), Origin::echo());
    let nodes = [(); 2].map(|()| Folder::new(format!("store: {}", redis.url())).serve(&origin));
    for (node, mode, status) in [(0, true, 403), (1, false, 200)] {
        nodes[node].api().expect(200, "PATCH", &policy("sql-injection"), &json!({"mode": mode}));
        wait_for_status(&nodes, &get(SQL), status);
    }
}

#[test]
fn on_api_paths_a_policy_limits_or_blocks_and_never_challenges() {
    let settings = format!("{OFFLINE}api: {{api_urls: [api/]}}\ninclude: preset:behaviour\n");
    let (celwall, _origin) = Celwall::start(&(settings + &config("")));
    let pass = earn_pass(&celwall, "/handshake");
    probe(&celwall, 30);
    assert_eq!([get("/"), get("/api/items")].map(|request| outcome(&celwall, &request)), ["handshake", "pass"]);
    assert_eq!(celwall.statuses(&get("/api/items"), 100).pop(), Some(429));
    assert_eq!(celwall.status(&get("/api/items").header("Cookie", &pass)), 200);
    // The operator's own challenge still applies there.
    assert_eq!(outcome(&celwall, &get("/api/captcha").from("192.0.2.9")), "captcha");

    let login = post("/api/login", "a=b").header("Reply-Status", "401").from("192.0.2.8");
    assert_eq!(celwall.statuses(&login, 17)[15..], [401, 429]);
}

#[test]
fn a_tag_rule_runs_only_while_its_tag_is_read() {
    let running = |config: String| {
        let (celwall, _origin) = Celwall::start(&config);
        let rules = celwall.api().get("/console/api/domains/1/rules");
        let names = rules.as_array().unwrap().iter().filter(|rule| rule["is_built_in"] == true);
        (
            names.map(|rule| rule["name"].clone()).collect::<Value>(),
            celwall.send(&get("/")).header("set-cookie").is_some(),
        )
    };
    let needed = json!(["Request for something other than a static file", "Many different missing pages"]);
    assert_eq!(running(blocking("tags.exists('multipleerrors')")), (needed, false));
    let own = rule("Mine", "request.path == '/a'", "action: {tag: {tags: [multipleerrors]}}");
    assert_eq!(running(blocking("tags.exists('multipleerrors')") + &own), (json!([]), false));
    assert_eq!(running(blocking("tags.exists('loggedinuser')")), (json!([]), false));
    let (_, sets_cookie) =
        running(format!("{OFFLINE}include: [preset:owasp, preset:behaviour, preset:bots, preset:reputation]"));
    assert!(!sets_cookie);
}

#[test]
fn the_presets_tag_rules_see_reserved_tags_and_are_seen_by_tag_rules() {
    let rules = [
        rule("Reads", "tags.any(['bruteforceattempt', 'cfg'])", "action: {tag: {tags: [bad]}}"),
        rule("Names the page", "request.path == '/enter'", "action: {tag: {tags: [Login Page]}}"),
        rule(
            "Not user-defined",
            "request.path == '/.env' and 'bad' in user_defined_tags",
            "action: {block: {status_code: 418}}",
        ),
    ];
    let (celwall, _origin) =
        Celwall::start(&(blocking("request.path == '/' and tags.exists('bad')") + &rules.concat()));
    assert_eq!(statuses(&celwall, ["/", "/.env"]), [200, 418]);
    celwall.statuses(&post("/enter", "a=b").header("Reply-Status", "401"), 16);
    assert_eq!(celwall.status(&get("/")), 403);
}

#[test]
fn published_lists_are_downloaded_only_once_their_policy_is_on() {
    let (requested, requests) = mpsc::channel();
    let proxy = Origin::raw(move |stream| {
        let line = BufReader::new(&stream).lines().next().unwrap()?;
        let _ = requested.send(line);
        Ok(())
    });
    let config = format!(
        "{BEHIND_A_PROXY}{OFFLINE}include: preset:reputation\nlists: {{spamhaus: [192.0.2.1], stopforumspam: [], first: {{url: 'https://first.test/'}}}}\n{}",
        blocking("tags.exists('tor')")
    );
    let (folder, origin) = (Folder::new(config), Origin::echo());
    let celwall = folder.start(folder.server().env("CELWALL_ORIGIN", origin.url()).env("HTTPS_PROXY", proxy.url()));
    assert_contains(&celwall.log(), "write `policies: {tor: monitor}` to download");
    let next_host = || requests.recv_timeout(TIMEOUT).unwrap().split([' ', ':']).nth(1).unwrap().to_owned();
    assert_eq!(next_host(), "first.test");
    for (slug, host) in [("external-block-lists", "lists.blocklist.de"), ("tor", "check.torproject.org")] {
        celwall.api().expect(200, "PATCH", &policy(slug), &json!({"mode": true}));
        assert_eq!(next_host(), host);
    }
    assert_eq!(["192.0.2.1", "192.0.2.2"].map(|ip| outcome(&celwall, &get("/").from(ip))), ["handshake", "pass"]);
}

#[test]
fn a_downloaded_copy_counts_only_while_its_policy_is_on() {
    let url = "https://check.torproject.org/torbulkexitlist";
    let framed = [&(url.len() as u64).to_be_bytes()[..], url.as_bytes()].concat();
    let name: String =
        <sha2::Sha256 as sha2::Digest>::digest(framed)[..16].iter().map(|byte| format!("{byte:02x}")).collect();
    let decided = |config: &str| {
        let folder = Folder::new(config).with(&format!("celwall-data/lists/{name}"), "celwall-list-v2\n\n\n192.0.2.1");
        folder.json(&["explain", "celwall.yaml", "/", "--ip", "192.0.2.1"])["action"].take()
    };
    assert_eq!([decided("policies: {tor: active}"), decided(&blocking("tags.exists('tor')"))], ["block", "pass"]);
}

#[test]
fn behaviour_can_be_replayed_on_a_log() {
    let line = |ip, path: String| {
        format!("{ip} - - [20/Dec/2026:10:00:00 +0000] \"GET {path} HTTP/1.1\" 404 0 \"-\" \"curl/8\"\n")
    };
    let lines = (0..40)
        .flat_map(|number| [line("192.0.2.1", format!("/{number}")), line("192.0.2.2", format!("/{number}.png"))]);
    let folder = Folder::new("policies: {probing: active}").with("access.log", lines.collect::<String>());
    assert_eq!(folder.json(&["replay", "celwall.yaml", "access.log"])["actions"]["handshake"], 10);
}

#[test]
fn a_tag_that_a_rule_sets_too_late_or_under_a_name_of_gcore_s_gets_a_warning() {
    let warnings = |tag: &str| {
        let action = format!("phase: header_filter, action: {{tag: {{tags: [{tag}]}}}}");
        let rules = rule("Mine", "response.status == 200", &action);
        Folder::new(format!("include: [preset:behaviour, preset:bots]\nrules:\n{rules}")).check().stderr
    };
    assert_contains(&warnings("loginpage"), "the presets read the tag `loginpage` before this rule sets it");
    assert_contains(&warnings("SQL injection"), "this is Gcore's name for the tag `sql`");
    for tag in ["Logged In", "itemaddedtocart", "failedsignin", "maliciousactivity", "probe"] {
        assert!(!warnings(tag).contains("warning"), "{}", warnings(tag));
    }
}

#[test]
fn carts_are_counted_when_the_response_shows_that_they_were_filled() {
    let rules =
        rule("Added", "request.path == '/add'", "phase: header_filter, action: {tag: {tags: [itemaddedtocart]}}");
    let steps = "[{request: {url: /add}, repeat: 62}, {request: {url: /add}, expect: captcha}]";
    let config =
        format!("policies: {{denial-of-inventory: active}}\ntests: [{{name: Carts, steps: {steps}}}]\nrules:\n{rules}");
    assert_eq!(Folder::new(config).json(&["test", "celwall.yaml"])["passed"], 1);
}
