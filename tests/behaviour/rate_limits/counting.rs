//! Rate limiters and penalties.

use std::thread;
use std::time::{Duration, Instant};

use crate::support::*;

fn limited(arguments: &str) -> (Celwall, Origin) {
    Celwall::start(&blocking(&format!("request.limit_rate(interval=3600, {arguments})")))
}

#[test]
fn concurrent_clients_get_exactly_the_limit_through() {
    let (celwall, origin) = Celwall::start(&format!(
        "threads: 4\n{}",
        blocking("request.limit_rate(interval=3600, requests=200, scope='ip')")
    ));
    let statuses: Vec<u16> = thread::scope(|scope| {
        let clients: Vec<_> = (0..16).map(|_| scope.spawn(|| celwall.statuses(&get("/"), 50))).collect();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    assert_eq!(statuses.iter().filter(|status| **status == 200).count(), 200);
    assert_eq!(origin.count(), 200);
}

#[test]
fn the_default_scope_is_one_counter_for_everyone() {
    let (celwall, _origin) = limited("requests=2");
    assert_eq!(
        ["192.0.2.1", "192.0.2.2", "192.0.2.3"].map(|client| celwall.status(&get("/").from(client))),
        [200, 200, 403]
    );
}

#[test]
fn ipv6_counts_by_prefix_and_mapped_addresses_are_ipv4() {
    let (celwall, _origin) = limited("requests=1, scope='IP'");
    let clients = ["2001:db8:0:1::1", "2001:db8:0:1::2", "2001:db8:0:2::1", "192.0.2.1", "::ffff:192.0.2.1"];
    assert_eq!(clients.map(|client| celwall.status(&get("/").from(client))), [200, 403, 200, 200, 403]);
}

#[test]
fn only_requests_that_pass_the_filters_count_or_match() {
    for source in [
        "request.rate_limit(['192.0.2.0/24'], 'q=a b', 3600, 1, ['post'], [], '', 'cluster')",
        "request.limit_rate(ips=['192.0.2.1'], url=\"q=a b\", time=3600, requests=1, method=['POST'], status_code=[],)",
    ] {
        let (celwall, _origin) = Celwall::start(&blocking(source));
        let counted = post("/?q=a%20b", "").from("192.0.2.1");
        let others = [post("/?q=a%20b", ""), post("/", "").from("192.0.2.1"), get("/?q=a%20b").from("192.0.2.1")];
        for expected in [200, 403] {
            assert_eq!(others.each_ref().map(|request| celwall.status(request)), [200; 3]);
            assert_eq!(celwall.status(&counted), expected);
        }
    }
}

#[test]
fn a_limiter_counts_whatever_the_expression_and_the_verdict_say() {
    for phase in ["access", "header_filter"] {
        let rules = [
            rule("Friend", "request.path == '/friend'", "action: allow"),
            rule("Foe", "request.path == '/foe'", "action: {block: {status_code: 418}}"),
            rule(
                "Limit",
                "request.path == '/limited' and request.limit_rate(interval=3600, requests=4)",
                &format!("phase: {phase}, action: block"),
            ),
        ];
        let (celwall, _origin) = Celwall::start(&format!("rules:\n{}", rules.concat()));
        assert_eq!(
            ["/friend", "/foe", "/", "/limited", "/limited"].map(|path| celwall.status(&get(path))),
            [200, 418, 200, 200, 403]
        );
    }
}

#[test]
fn five_failures_block_the_sixth_try() {
    let (celwall, origin) = limited("requests=5, status_list=[401], scope='ip'");
    assert_eq!(celwall.statuses(&get("/login"), 9), [200; 9]);
    assert_eq!(celwall.statuses(&get("/login").header("Reply-Status", "401"), 6), [401, 401, 401, 401, 401, 403]);
    assert_eq!((celwall.status(&get("/login")), origin.count()), (403, 14));
}

#[test]
fn content_type_is_met_by_the_request_or_the_response() {
    let (celwall, _origin) = limited("requests=2, content_type='application/json'");
    assert_eq!(celwall.statuses(&post("/", "{}").header("Content-Type", "Application/JSON"), 3), [200, 200, 403]);
    assert_eq!(celwall.status(&get("/")), 200);

    let (celwall, _origin) = limited("requests=2, content_type='text/html; charset=[uU]'");
    assert_eq!(celwall.statuses(&get("/").header("Reply-Header", "Content-Type: image/png"), 3), [200; 3]);
    assert_eq!(
        celwall.statuses(&get("/").header("Reply-Header", "Content-Type: text/html; charset=utf-8"), 3),
        [200, 200, 403]
    );
}

#[test]
fn with_a_tag_only_tagged_requests_count_per_address() {
    let tagger = rule("Tagger", "request.path == '/tagged'", "action: {tag: {tags: [mytag]}}");
    let (celwall, _origin) =
        Celwall::start(&(blocking("request.limit_rate(tag='my tag', interval=3600, requests=1)") + &tagger));
    let requests = [get("/"), get("/tagged"), get("/tagged").from("192.0.2.1"), get("/tagged"), get("/")];
    assert_eq!(requests.map(|request| celwall.status(&request)), [200, 200, 200, 403, 200]);
}

#[test]
fn a_key_counts_by_any_text() {
    let (celwall, _origin) = limited("requests=1, key=request.headers['X-Api-Key']");
    let send = |(key, client)| celwall.status(&get("/").header("X-Api-Key", key).from(client));
    assert_eq!([("a", "192.0.2.1"), ("b", "192.0.2.1"), ("a", "192.0.2.2")].map(send), [200, 200, 403]);

    let (celwall, _origin) = limited("requests=1, key=request.args['user']");
    assert_eq!(["user=a", "user=b", "user=%61"].map(|form| celwall.status(&post("/", form))), [200, 200, 403]);
}

/// Each request counts for the whole interval and at most a tenth longer, whenever the others came. This runs on the
/// simulated clock of `celwall test`, so the times are exact.
#[test]
fn the_window_slides() {
    // A step is the time in seconds, the origin's status, and the expected action.
    let assert_steps = |filter: &str, steps: &[(u64, u16, &str)]| {
        let mut config = blocking(&format!("request.limit_rate(interval=100, requests=2, {filter})"));
        config += "tests:\n- name: Window\n  steps:\n";
        let mut now = 0;
        for (time, status, action) in steps {
            let wait = time - std::mem::replace(&mut now, *time);
            config +=
                &format!("  - {{wait: {wait}s, request: {{}}, response: {{status: {status}}}, expect: {action}}}\n");
        }
        let output = Folder::new(config).run(&["test", "celwall.yaml"]);
        assert_eq!(output.code, 0, "{}{}", output.stdout, output.stderr);
    };
    // Every request counts, blocked or not. At 110 s only the first has left the window, and at 220 s the first three.
    assert_steps(
        "",
        &[(0, 200, "pass"), (60, 200, "pass"), (110, 200, "pass"), (160, 200, "block"), (220, 200, "pass")],
    );
    // Only a 401 counts, so a 200 reads the counter without adding to it. Each 401 leaves the window on its own.
    assert_steps(
        "status_list=[401]",
        &[
            (0, 401, "pass"),
            (50, 401, "pass"),
            (100, 200, "block"),
            (110, 401, "pass"),
            (150, 200, "block"),
            (160, 200, "pass"),
        ],
    );
}

#[test]
fn a_live_client_is_limited_for_the_whole_interval_and_then_released() {
    let (celwall, _origin) = Celwall::start(&blocking("request.limit_rate(interval=1, requests=1, status_list=[401])"));
    // A loaded machine can only make the measured time longer, because it starts before the last counted request.
    let mut last_counted = Instant::now();
    wait_for("the limit", || {
        let sent = Instant::now();
        let is_limited = celwall.status(&get("/").header("Reply-Status", "401")) == 403;
        if !is_limited {
            last_counted = sent;
        }
        is_limited.then_some(())
    });
    wait_for("the window to pass", || (celwall.status(&get("/")) == 200).then_some(()));
    assert!(last_counted.elapsed() >= Duration::from_secs(1), "released after {:?}", last_counted.elapsed());
}

#[test]
fn the_static_file_idiom_is_right_on_a_long_url() {
    let (celwall, _origin) = limited("requests=1, url='.*(?<!jpg|css|js)$'");
    let long = format!("/{}", "a".repeat(8192));
    assert_eq!(celwall.statuses(&get(&format!("{long}.css")), 3), [200; 3]);
    assert_eq!(celwall.statuses(&get(&long), 2), [200, 403]);
}

#[test]
fn a_client_that_keeps_polling_is_released() {
    for rules in [
        rule("Ban", "request.path == '/trap' or tags.exists('penalty')", "action: {block: {action_duration: 2s}}"),
        rule("Relay", "tags.exists('penalty')", "action: {tag: {tags: [bad]}}")
            + &rule("Ban", "request.path == '/trap' or tags.exists('bad')", "action: {block: {action_duration: 2}}"),
    ] {
        let (celwall, _origin) = Celwall::start(&format!("rules:\n{rules}"));
        assert_eq!([get("/trap"), get("/")].map(|request| celwall.status(&request)), [403, 403]);
        wait_for("the penalty to end", || (celwall.status(&get("/")) == 200).then_some(()));
    }
}

#[test]
fn the_longest_duration_wins_and_sets_retry_after() {
    let rules = [
        rule("Short", "'trap' in request.path", "action: {block: {status_code: 429, action_duration: 1m}}"),
        rule("Long", "request.path == '/trap'", "action: {block: {action_duration: 1h}}"),
        rule(
            "Banned",
            "tags.exists('penalty') and not 'penalty' in user_defined_tags",
            "action: {block: {status_code: 429}}",
        ),
        rule("Friend", "'friend' in request.path", "action: allow"),
    ];
    let (celwall, _origin) = Celwall::start(&format!("rules:\n{}", rules.concat()));
    assert_eq!([get("/trap/friend"), get("/")].map(|request| celwall.status(&request)), [200, 200]);
    for path in ["/trap", "/short/trap", "/"] {
        let wait: u64 = celwall.send(&get(path)).header("retry-after").unwrap().parse().unwrap();
        assert!((3500..=3600).contains(&wait), "{path}: {wait}");
    }
}

#[test]
fn a_flood_of_addresses_stays_under_the_cap_and_frees_no_offender() {
    let source = "request.limit_rate(interval=3600, requests=3, scope='ip') or request.path == '/flood'";
    let (celwall, _origin) = Celwall::start(&format!("limits: {{state_memory: 1MiB}}\n{}", blocking(source)));
    assert_eq!(celwall.statuses(&get("/"), 4), [200, 200, 200, 403]);
    let mut connection = celwall.connect();
    for number in 0..5000 {
        connection.send(&request("HEAD", "/flood").from(&format!("10.0.{}.{}", number / 256, number % 256)));
    }
    assert!(celwall.metric(&["celwall_table_entries", "counters"]) < 2000);
    assert!(celwall.metric(&["celwall_table_evictions_total", "counters"]) > 3000);
    assert_eq!(celwall.status(&get("/")), 403);
}

#[test]
fn repeating_a_key_does_not_escape_its_counter() {
    for filter in ["", "status_list=[200], "] {
        let (celwall, _origin) = Celwall::start(&blocking(&format!(
            "request.limit_rate({filter}interval=60, requests=2, key=request.args['user'])"
        )));
        let statuses = [0, 1, 2].map(|decoy| celwall.status(&post(&format!("/?user={decoy}"), "user=bob")));
        assert_eq!(statuses, [200, 200, 403]);
        assert_eq!(celwall.status(&get("/?user=eve&user=eve&user=eve")), 200);
        assert_eq!(celwall.status(&get(&(10..19).fold("/?".to_owned(), |url, n| format!("{url}user={n}&")))), 403);
    }
}
