//! Tags that stay on an address or a session.

use std::fs;

use serde_json::{Value, json};

use crate::storage::fleet::{lift_penalty, restart, stop, wait_for_health, wait_for_status};
use crate::support::api::ADVANCED;
use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::redis::Redis;
use crate::support::solver::cookie_of;
use crate::support::*;

const RULES: &str = "rules:
  - {name: Mark, source: request.path == '/trap', action: {tag: {tags: [marked], duration: 1h}}}
  - {name: Marked, source: \"'marked' in user_defined_tags and request.path == '/'\", action: block}
  - name: Sign in
    phase: header_filter
    source: request.path == '/login' and response.status == 302
    action: {tag: {tags: [member], duration: 12h, scope: session}}
  - {name: Members only, source: request.path == '/club' and not tags.exists('member'), action: block}
";

fn config(store: &str) -> String {
    format!("{BEHIND_A_PROXY}store: {store}\n{RULES}")
}

fn login() -> Request {
    post("/login", "a=b").header("Reply-Status", "302")
}

/// Marks 192.0.2.1 and signs in from there. Gives a request that the mark blocks, and one that needs the session.
fn mark_and_sign_in(celwall: &Celwall) -> [Request; 2] {
    celwall.send(&get("/trap").from("192.0.2.1"));
    let cookie = cookie_of(&celwall.send(&login().from("192.0.2.1")));
    [get("/").from("192.0.2.1"), get("/club").header("Cookie", &cookie).from("198.51.100.1")]
}

fn local_tags(celwall: &Celwall, ip: &str) -> Value {
    celwall.api().column(&format!("/waap/v1/ip-reputation?ip={ip}"), "local_tags")
}

#[test]
fn a_tag_stays_on_its_address_or_its_session_and_on_nobody_else() {
    let (celwall, _origin) = Celwall::start(RULES);
    assert_eq!(celwall.send(&get("/")).header("set-cookie"), None);
    assert_eq!(mark_and_sign_in(&celwall).map(|request| celwall.status(&request)), [403, 200]);
    let others = [get("/").from("192.0.2.2"), get("/club").from("192.0.2.1")];
    assert_eq!(others.map(|request| celwall.status(&request)), [200, 403]);

    celwall.send(&get("/trap").from("2001:db8::1"));
    assert_eq!(["2001:db8::2", "2001:db8:0:1::1"].map(|ip| celwall.status(&get("/").from(ip))), [403, 200]);
}

#[test]
fn a_copy_of_the_cookie_from_before_the_sign_in_gains_nothing() {
    let rules = RULES.to_owned()
        + "  - {name: Visit, source: request.path == '/visit', action: {tag: {tags: [seen], duration: 1h, scope: session}}}
  - {name: Seen, source: request.path == '/seen' and tags.exists('seen') and session.request_counter > 3, action: block}";
    let (celwall, _origin) = Celwall::start(&rules);
    let first = celwall.send(&get("/visit"));
    assert_eq!(first.header("cache-control"), Some("private"));
    let old = cookie_of(&first);
    celwall.send(&get("/").header("Cookie", &old));
    let new = cookie_of(&celwall.send(&login().header("Cookie", &old)));
    // The session keeps its earlier tags and its count.
    assert_eq!(celwall.status(&get("/seen").header("Cookie", &new)), 403);
    assert_eq!([&old, &new].map(|cookie| celwall.status(&get("/club").header("Cookie", cookie))), [403, 200]);
    let again = celwall.send(&login().header("Cookie", &new));
    assert_eq!((again.header("set-cookie"), again.header("cache-control")), (None, None));
}

#[test]
fn sessions_that_are_never_used_do_not_fill_the_store() {
    let origin = Origin::echo();
    // A session counts once, however many rules tag it.
    let second =
        "  - {name: Also, source: request.path == '/login', action: {tag: {tags: [a], duration: 1h, scope: session}}}";
    let mut celwall = Folder::new(config("embedded") + second).serve(&origin);
    let mut connection = celwall.connect();
    let cookies: Vec<_> = (0..202).map(|_| cookie_of(&connection.send(&login()))).collect();
    let status = |celwall: &Celwall, at: usize| celwall.status(&get("/club").header("Cookie", &cookies[at]));
    assert_eq!(status(&celwall, 200), 200);
    drop(connection);
    stop(&mut celwall);
    celwall = celwall.folder.clone().serve(&origin);
    assert_eq!([199, 200, 201].map(|at| status(&celwall, at)), [200, 200, 403]);
}

#[test]
fn a_tag_ends_on_time_and_a_match_starts_the_time_again() {
    let tests = "tests:
  - name: Address
    steps:
      - {request: {url: /trap}}
      - {wait: 59m, request: {url: /trap}}
      - {wait: 59m, request: {url: /}, expect: block}
      - {wait: 2m, request: {url: /}, expect: {without_tags: [marked]}}
  - name: Session
    steps:
      - {request: {url: /login}, response: {status: 302}}
      - {wait: 11h, request: {url: /club}, expect: pass}
      - {request: {url: /club, session: colleague}, expect: block}
      - {wait: 2h, request: {url: /club}, expect: block}
      - {request: {url: /login, session: none}, response: {status: 302}}
      - {request: {url: /club, session: none}, expect: block}";
    assert_eq!(Folder::new(format!("{RULES}{tests}")).json(&["test", "celwall.yaml"])["passed"], 2);
}

#[test]
fn tags_outlive_a_reload_and_a_restart_until_they_are_cleared() {
    let origin = Origin::echo();
    let mut celwall = Folder::new(config("embedded")).serve(&origin);
    let requests = mark_and_sign_in(&celwall);
    let statuses = |celwall: &Celwall| requests.each_ref().map(|request| celwall.status(request));
    let edited = config("embedded") + "  - {name: New, source: request.path == '/new', action: block}";
    fs::write(celwall.folder.path("celwall.yaml"), edited).unwrap();
    wait_for_status(std::slice::from_ref(&celwall), &get("/new"), 403);
    assert_eq!(statuses(&celwall), [403, 200]);

    stop(&mut celwall);
    let explained = celwall.folder.json(&["explain", "celwall.yaml", "/", "--ip", "192.0.2.1"]);
    assert_eq!((&explained["action"], &explained["lasting_tags"][0]["name"]), (&json!("block"), &json!("marked")));
    celwall = celwall.folder.clone().serve(&origin);
    assert_eq!(statuses(&celwall), [403, 200]);
    assert_eq!(local_tags(&celwall, "192.0.2.1"), json!([["marked", "member"]]));

    lift_penalty(&celwall, "192.0.2.1");
    assert_eq!(statuses(&celwall), [200, 403]);
    restart(&mut celwall, &origin);
    assert_eq!((statuses(&celwall), local_tags(&celwall, "192.0.2.1")), ([200, 403], json!([])));
    assert_eq!(mark_and_sign_in(&celwall).map(|request| celwall.status(&request)), [403, 200]);
}

#[test]
fn a_fleet_shares_tags_and_their_clearing() {
    let (mut redis, origin) = (Redis::start(), Origin::echo());
    let start = |redis: &Redis| Folder::new(config(&redis.url())).serve(&origin);
    let mut nodes = vec![start(&redis), start(&redis)];
    let [marked, member] = mark_and_sign_in(&nodes[0]);
    wait_for_status(&nodes, &marked, 403);
    wait_for_status(&nodes, &member, 200);

    // The nodes refill a Redis that has lost everything, and a new node learns the tags from there.
    redis.kill();
    wait_for_health(&nodes, "degraded");
    redis.restart();
    wait_for_health(&nodes, "ok");
    nodes.push(start(&redis));
    wait_for_status(&nodes, &marked, 403);
    wait_for_status(&nodes, &member, 200);

    // A node that misses the clearing does not bring the tags back.
    stop(&mut nodes[0]);
    lift_penalty(&nodes[1], "192.0.2.1");
    nodes[0] = nodes[0].folder.clone().serve(&origin);
    wait_for_status(&nodes, &marked, 200);
    wait_for_status(&nodes, &member, 403);
    wait_for("Redis to drop the tags", || (redis.call::<u64>(&["HLEN", "celwall:v2:tags"]) == 0).then_some(()));
}

#[test]
fn a_flood_of_new_addresses_does_not_evict_an_active_client() {
    let (celwall, _origin) = Celwall::start(&format!("limits: {{state_memory: 1MiB}}\n{RULES}"));
    let requests = mark_and_sign_in(&celwall);
    let statuses = || requests.each_ref().map(|request| celwall.status(request));
    assert_eq!(statuses(), [403, 200]);
    let mut connection = celwall.connect();
    (0..2000).for_each(|number| drop(connection.send(&get("/trap").from(&format!("2001:db8:{number:x}::1")))));
    assert!(celwall.metric(&["evictions_total", "\"tags\""]) > 1000);
    assert_eq!(statuses(), [403, 200]);
}

#[test]
fn a_reserved_tag_from_the_api_leaves_its_tag_on_the_session() {
    let (celwall, _origin) = Celwall::start(&blocking("request.path == '/club' and not tags.exists('Logged In User')"));
    let source = "response.headers['X-User']";
    let sign_in = json!({"name": "In", "enabled": true, "phase": "header_filter", "source": source, "action": {"tag": {"tags": ["Logged In"]}}});
    celwall.api().create(ADVANCED, &sign_in);
    let cookie = cookie_of(&celwall.send(&get("/").header("Reply-Header", "X-User: ann")));
    assert_eq!(
        [get("/club").header("Cookie", &cookie), get("/club")].map(|request| celwall.status(&request)),
        [200, 403]
    );
}

#[test]
fn a_rule_that_runs_out_of_steps_leaves_no_tag() {
    let source = "request.headers['X-A'].matches('^((?=a)a|(?!b)a)*(?<!a)$')";
    let rules = blocking("request.path == '/next' and tags.exists('earned')")
        + &rule("Costly", source, "action: {tag: {tags: [earned], duration: 1h}}");
    let (celwall, _origin) = Celwall::start(&rules);
    celwall.send(&get("/").header("X-A", &"a".repeat(200)));
    assert_eq!(celwall.metric(&["rule_errors_total"]), 1);
    assert_eq!(celwall.status(&get("/next").header("X-A", "b")), 200);
}
