//! What each action does, and which rule wins when several match.

use crate::support::*;

fn on(word: &str, rest: &str) -> String {
    rule(word, &format!("'{word}' in request.path"), rest)
}

fn start(rules: &[String]) -> (Celwall, Origin) {
    Celwall::start(&format!("rules:\n{}", rules.concat()))
}

#[test]
fn the_strongest_action_wins_and_the_first_among_equals() {
    let (celwall, origin) = start(&[
        on("teapot", "action: {block: {status_code: 418}}"),
        on("deny", "action: block"),
        on("friend", "action: allow"),
    ]);
    assert_eq!(celwall.status(&get("/deny/teapot")), 418);
    assert_eq!(celwall.status(&get("/deny")), 403);
    assert_eq!(origin.connections(), 0);
    assert_eq!(celwall.status(&get("/deny/teapot/friend")), 200);
}

#[test]
fn tag_rules_run_first_and_in_order() {
    let (celwall, _origin) = start(&[
        rule("Reader", "tags.all(['first', 'SECOND tag']) and not tags.exists('early')", "action: block"),
        rule("Too early", "tags.exists('first')", "action: {tag: {tags: [early]}}"),
        on("one", "action: {tag: {tags: [first]}}"),
        rule("Second", "user_defined_tags.exists('first')", "action: {tag: {tags: [Second Tag]}}"),
    ]);
    assert_eq!([get("/one"), get("/two")].map(|request| celwall.status(&request)), [403, 200]);
    assert_contains(&celwall.log(), "is set only after this rule has run");
}

#[test]
fn monitor_logs_and_changes_nothing() {
    let (celwall, _origin) = start(&[
        on("action", "action: monitor"),
        on("tag", "action: {tag: {tags: [Monitor]}}"),
        on("deny", "action: block"),
    ]);
    assert_eq!(
        [get("/action"), get("/tag"), get("/action/deny")].map(|request| celwall.status(&request)),
        [200, 200, 403]
    );
    let actions: Vec<_> = celwall
        .events(4)
        .iter()
        .map(|event| format!("{} {}", event["rule_name"], event["action"]).replace('"', ""))
        .collect();
    assert_eq!(actions, ["action monitor", "tag monitor", "action monitor", "deny block"]);
}

#[test]
fn a_response_is_replaced_whole_and_the_connection_kept() {
    let (celwall, _origin) = start(&[rule(
        "Errors",
        "response.status >= 500 and response.headers['X-Trace']",
        "phase: header_filter, action: block",
    )]);
    let mut connection = celwall.connect();
    let response =
        connection.send(&post("/", "secret").header("Reply-Status", "500").header("Reply-Header", "X-Trace: secret"));
    assert_eq!(response.status(), 403);
    assert!(!format!("{:?}{}", response.headers, response.text()).contains("secret"));
    assert_eq!(connection.send(&get("/").header("Reply-Status", "500")).status(), 500);
}

#[test]
fn allow_skips_later_verdicts_but_not_edits() {
    let (celwall, _origin) = start(&[
        on("friend", "action: allow"),
        rule("Late", "true", "phase: header_filter, action: block"),
        rule("Later", "'origin' in response.body", "phase: body_filter, action: block"),
        rule("Edit", "true", "phase: header_filter, action: {headers: {set: {X-Edited: 'yes'}}}"),
    ]);
    assert_eq!(celwall.status(&get("/")), 403);
    let allowed = celwall.send(&get("/friend"));
    assert_eq!((allowed.status(), allowed.header("x-edited")), (200, Some("yes")));
}

#[test]
fn the_headers_action_edits_the_request_and_the_response() {
    let (celwall, origin) = start(&[
        on("edit", "action: {headers: {set: {X-Tier: gold}, remove: [x-debug]}}"),
        on("edit", "phase: header_filter, action: {headers: {set: {X-Frame-Options: DENY}, remove: [Server]}}"),
    ]);
    let send = |path| {
        celwall.send(
            &get(path)
                .header("X-Tier", "a")
                .header("X-Tier", "b")
                .header("X-Debug", "1")
                .header("Reply-Header", "Server: old"),
        )
    };
    let (response, request) = (send("/edit"), origin.last());
    assert_eq!((request.all("x-tier"), request.header("x-debug")), (vec!["gold"], None));
    assert_eq!((response.header("x-frame-options"), response.header("server")), (Some("DENY"), None));
    assert_eq!(send("/other").header("server"), Some("old"));
    assert_eq!(origin.last().all("x-tier"), ["a", "b"]);
}

#[test]
fn a_disabled_rule_does_nothing() {
    let (celwall, _origin) = start(&[rule("Off", "true", "enabled: false, action: block")]);
    assert_eq!(celwall.status(&get("/")), 200);
}

#[test]
fn a_monitored_domain_logs_what_it_would_do() {
    let rules = [
        on("trap", "action: {block: {action_duration: 1h}}"),
        rule("Banned", "tags.exists('penalty')", "action: block"),
        on("/", "action: {headers: {set: {X-A: b}}}"),
    ];
    let (celwall, origin) = Celwall::start(&format!("status: monitor\nrules:\n{}", rules.concat()));
    assert_eq!([get("/trap"), get("/"), get("/").from("192.0.2.1")].map(|request| celwall.status(&request)), [200; 3]);
    assert_eq!(origin.last().header("x-a"), None);
    let events = celwall.events(2);
    assert_eq!(
        (&events[1]["rule_name"], &events[1]["action"], &events[1]["enforced"]),
        (&"Banned".into(), &"block".into(), &false.into())
    );
}

#[test]
fn a_bypassed_domain_runs_no_rules() {
    let (celwall, _origin) = Celwall::start(&format!("status: bypass\n{}", blocking("true")));
    assert_eq!(celwall.status(&get("/")), 200);
    assert_eq!(celwall.metric(&["celwall_rule_matches_total"]), 0);
}

#[test]
fn an_error_is_no_match_and_is_counted() {
    let (celwall, _origin) = Celwall::start(&blocking("not int(request.headers['X-Count']) < 5"));
    assert_eq!(["9", "1", "many"].map(|count| celwall.status(&get("/").header("X-Count", count))), [403, 200, 200]);
    assert_eq!(celwall.metric(&["celwall_rule_errors_total", "Under test"]), 1);
    celwall.wait_for_log("a rule could not be evaluated");
}

#[test]
fn exceeding_the_step_limit_never_helps_the_client() {
    let runaway = "request.path.matches('^/((?=a)a|(?!b)a)*(?<!a)$')";
    let tagger = rule("Tagger", runaway, "action: {tag: {tags: [unsure]}}");
    for rules in [
        vec![rule("Block", runaway, "action: block")],
        vec![rule("Block", &format!("not {runaway} and 'aaa' in request.path"), "action: block")],
        vec![rule("Allow", &format!("not {runaway}"), "action: allow"), on("aaa", "action: block")],
        vec![tagger.clone(), rule("Block", "tags.exists('unsure')", "action: block")],
        vec![tagger.clone(), rule("Allow", "tags.exists('unsure')", "action: allow"), on("aaa", "action: block")],
    ] {
        let (celwall, _origin) = start(&rules);
        assert_eq!(
            [get(&format!("/{}", "a".repeat(100))), get("/b")].map(|request| celwall.status(&request)),
            [403, 200],
            "{rules:?}"
        );
    }
}

#[test]
fn the_block_page_identifies_the_request_and_not_the_rule() {
    let (celwall, _origin) = Celwall::start(&blocking("true"));
    let mut connection = celwall.connect();
    let page =
        connection.send(&get("/<script>").from("192.0.2.7").header("Accept", "text/html,application/json;q=0.9"));
    assert_eq!((page.header("x-celwall-action"), page.header("cache-control")), (Some("block"), Some("no-store")));
    for part in [page.header("x-request-id").unwrap(), "192.0.2.7", " UTC"] {
        assert_contains(&page.text(), part);
    }
    assert!(!["Under test", "<script>", "http://", "https://"].iter().any(|part| page.text().contains(part)));

    let json = connection.send(&post("/", "unread").header("Accept", "application/json, text/plain, */*"));
    assert_eq!(json.header("content-type"), Some("application/json"));
    assert_eq!(json.json()["reference_id"], json.header("x-request-id").unwrap());
    assert_eq!(connection.send(&request("HEAD", "/")).status(), 403);
    assert_eq!(connection.send(&get("/")).status(), 403);
}

#[test]
fn a_blocked_upload_still_gets_its_reply() {
    let (celwall, _origin) = Celwall::start(&blocking("true"));
    assert_eq!(celwall.status(&post("/", noise(8 << 20))), 403);
    let refused = celwall.send(&post("/", "body").header("Expect", "100-continue"));
    assert_eq!((refused.status(), refused.header("connection")), (403, Some("close")));
}
