//! The events and totals that are kept for the console.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::celwall::in_shell;
use crate::support::*;

const REQUESTS: &str = "/waap/v1/analytics/requests?start=2020-01-01";

fn stored_events(celwall: &Celwall, filter: &str) -> u64 {
    celwall.api().get(&format!("{REQUESTS}{filter}"))["count"].as_u64().unwrap()
}

fn total(celwall: &Celwall, action: &str) -> u64 {
    let overview = celwall.api().get("/console/api/overview");
    overview["traffic"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|row| row["action"] == action)
        .map(|row| row["count"].as_u64().unwrap())
        .sum()
}

/// Sends many requests quickly, by pipelining them.
fn flood(celwall: &Celwall, requests: impl Iterator<Item = Request>) {
    let (mut connection, requests) =
        (celwall.connect(), requests.map(|request| request.header("Accept", "application/json")).collect::<Vec<_>>());
    for batch in requests.chunks(20) {
        connection.write(batch.iter().flat_map(Request::bytes).collect::<Vec<_>>());
        batch.iter().for_each(|_| assert_eq!(connection.response().status(), 403));
    }
}

#[test]
fn filters_select_exclude_and_are_never_ignored() {
    let rules = [
        rule("Block, firmly", "request.path.startsWith('/b')", "action: {block: {status_code: 418}}"),
        rule("Check", "request.path == '/c'", "action: handshake"),
        rule("Watch", "tags.exists('sql')", "action: monitor"),
    ];
    let (celwall, _origin) = Celwall::start(&format!("rules:\n{}", rules.concat()));
    let reference = celwall
        .send(&get("/b/%5B1%5D").from("8.8.8.8").header("User-Agent", "Curl/8"))
        .header("x-request-id")
        .unwrap()
        .to_owned();
    [post("/b/2", "").from("2001:db8::1"), get("/c"), get("/?a=1+or+1=1"), get("/")]
        .iter()
        .for_each(|request| drop(celwall.send(request)));
    wait_for("the events", || (stored_events(&celwall, "") == 4).then_some(()));
    for (filter, count) in [
        (&*format!("reference_ids={reference}"), 1),
        ("ips=2001:DB8:0::1&ips=8.8.8.8", 2),
        ("path=/b/*", 2),
        ("path=/b/%5B1%5D", 1),
        ("path=/b/%3F", 0),
        ("countries=us", 1),
        ("status_codes=418", 2),
        ("http_methods=POST", 1),
        ("security_rule_names=Block,+firmly", 2),
        ("decision=blocked", 3),
        ("decision=monitored", 1),
        ("optional_action=challenge", 1),
        ("tags=sql", 1),
        ("user_agent=curl", 1),
        ("domains=2", 0),
        ("tags='+or+1=1--", 0),
    ] {
        let opposite = filter.split('&').map(|part| format!("&exclude_{part}")).collect::<String>();
        assert_eq!(
            [stored_events(&celwall, &format!("&{filter}")), stored_events(&celwall, &opposite)],
            [count, 4 - count],
            "{filter}"
        );
    }
    assert_eq!(stored_events(&celwall, "&end=2021-01-01T00:00:00%2B01:00"), 0);
    assert_eq!(
        celwall.api().column(&format!("{REQUESTS}&ordering=path&limit=2&offset=1"), "path"),
        json!(["/b/2", "/b/[1]"])
    );
    for refused in ["&ja3=abc", "&session_ids=a", "&asns=1", "&decision=passed", "&ordering=weight", "&end=yesterday"] {
        celwall.api().expect(422, "GET", &format!("{REQUESTS}{refused}"), &Value::Null);
    }
}

#[test]
fn a_flood_is_sampled_a_bystander_is_kept_and_the_totals_outlive_a_restart() {
    let (mut celwall, origin) = Celwall::start(&blocking("request.path != '/'"));
    flood(&celwall, (0..4000).map(|_| get("/flood").from("192.0.2.1")));
    celwall.send(&get("/bystander").from("192.0.2.2"));
    celwall.send(&get("/"));
    let unstored = celwall.metric(&["events_unkept_total"]);
    celwall.signal(Signal::TERM);
    celwall.exit();

    let celwall = celwall.folder.clone().serve(&origin);
    assert_eq!(
        [total(&celwall, "block"), total(&celwall, "pass"), stored_events(&celwall, "&path=/bystander")],
        [4001, 1, 1]
    );
    assert!(unstored > 0 && stored_events(&celwall, "") + unstored == 4001);
    let overview = celwall.api().get("/console/api/overview");
    assert_eq!(
        (&overview["addresses"][0], &overview["rules"][0]["count"]),
        (&json!({"name": "192.0.2.1", "count": 4000}), &json!(4001))
    );
}

#[test]
fn events_stay_under_their_size_and_their_age() {
    let (celwall, _origin) = Celwall::start(&format!("limits: {{events_size: 1MiB}}\n{}", blocking("true")));
    flood(&celwall, (0..1500).map(|number| get(&format!("/{number}/{}", "a".repeat(1000)))));
    wait_for("the oldest to go", || {
        (stored_events(&celwall, "&path=/1499/*") == 1 && stored_events(&celwall, "&path=/0/*") == 0).then_some(())
    });
    wait_for("the file to shrink", || {
        (fs::metadata(celwall.folder.path("celwall-data/events.db")).unwrap().len() <= 1 << 20).then_some(())
    });
    assert_eq!(total(&celwall, "block"), 1500);
    celwall.folder.clone().with("celwall.yaml", format!("limits: {{events_age: 1s}}\n{}", blocking("true")));
    wait_for("the rest to go", || (stored_events(&celwall, "") == 0).then_some(()));
}

#[test]
fn a_damaged_event_store_is_left_alone_and_stops_nothing() {
    let folder = Folder::new(blocking("true")).with("celwall-data/events.db", noise(9000));
    let celwall = folder.serve(&Origin::echo());
    assert_eq!(celwall.status(&get("/")), 403);
    wait_for("the event", || (stored_events(&celwall, "") == 1).then_some(()));
    assert_contains(&celwall.wait_for_fault("events_unsaved"), "events are kept in memory only");
    assert_eq!(fs::read(folder.path("celwall-data/events.db")).unwrap(), noise(9000));
}

#[test]
fn allowed_traffic_does_not_crowd_out_a_block() {
    let rules = [rule("Watch", "true", "action: monitor"), rule("Stop", "request.path == '/b'", "action: block")];
    let (celwall, _origin) = Celwall::start(&format!("rules:\n{}", rules.concat()));
    let mut connection = celwall.connect();
    for number in 0..5000 {
        connection.send(&get("/").from(&format!("10.0.{}.{}", number / 256, number % 256)));
    }
    flood(&celwall, (0..100).map(|number| get("/b").from(&format!("192.0.2.{number}"))));
    wait_for("every block", || (stored_events(&celwall, "&decision=blocked") == 100).then_some(()));
    celwall.api().expect(422, "GET", &format!("{REQUESTS}&bogus"), &Value::Null);
}

#[test]
fn a_renamed_rule_keeps_its_hits() {
    let (celwall, _origin) = Celwall::start("");
    let path = celwall.api().create(api::ADVANCED, &api::blocking_path("/a"));
    for name in ["One", "Two", "Three"] {
        celwall.statuses(&get("/a"), 2);
        celwall.api().expect(204, "PATCH", &path, &json!({"name": name}));
    }
    wait_for("the totals", || (total(&celwall, "block") == 6).then_some(()));
    assert_eq!(celwall.api().get("/console/api/overview")["rules"][0]["count"], 6);
}

#[test]
fn a_sampled_request_with_several_events_counts_once() {
    let rules = [rule("Watch", "true", "action: monitor"), rule("Flood", "true", "action: block")];
    let (celwall, _origin) = Celwall::start(&format!("rules:\n{}", rules.concat()));
    flood(&celwall, (0..6000).map(|number| get("/").from(&format!("10.0.0.{}", number % 100))));
    let counts = || celwall.api().get("/waap/v1/domains/1/stats?start=2020-01-01")["count"].take();
    wait_for("every event", || (counts()["rule_name"] == json!([["Flood", 6000], ["Watch", 6000]])).then_some(()));
    assert_eq!(counts()["country"], json!([["", 6000]]));
}

#[test]
fn a_flood_is_bounded_and_hides_no_lone_block() {
    let rules = [rule("Flood", "request.path == '/f'", "action: block"), rule("Lone", "true", "action: block")];
    let (celwall, _origin) = Celwall::start(&format!("rules:\n{}", rules.concat()));
    let burst = |count| flood(&celwall, (0..count).map(|_| get("/f").from("192.0.2.1")));
    burst(5000);
    let lone = [get("/other").from("192.0.2.1"), get("/f").from("192.0.2.2")]
        .map(|request| celwall.send(&request).header("x-request-id").unwrap().to_owned());
    burst(998);
    let lines = wait_for("every event to be logged or counted", || {
        let lines = celwall.events(1);
        (lines.iter().map(|line| line["count"].as_u64().unwrap_or(1)).sum::<u64>() == 6000).then_some(lines)
    });
    assert!(lines.len() < 4000);
    for reference in lone {
        assert!(lines.iter().any(|line| line["reference_id"] == reference));
        wait_for("the event", || (stored_events(&celwall, &format!("&reference_ids={reference}")) == 1).then_some(()));
    }
    let counts = || celwall.api().get("/waap/v1/domains/1/stats?start=2020-01-01")["count"]["rule_name"].take();
    wait_for("exact counts", || (counts() == json!([["Flood", 5999], ["Lone", 1]])).then_some(()));
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_loses_counted_lines_and_no_stored_event() {
    let origin = Origin::echo();
    let folder = Folder::new(format!("access_log: access.log\n{}", blocking("true")));
    let setup = format!("exec >'{}'", folder.path("stdout.log").display());
    let celwall = folder.start(&mut in_shell(&setup, folder.server().env("CELWALL_ORIGIN", origin.url())));
    celwall.limit_file_size(Some(100));
    celwall.statuses(&get("/"), 20);
    wait_for("the lost lines", || (celwall.metric(&["events_dropped_total"]) == 40).then_some(()));
    celwall.wait_for_log("cannot store events");
    assert!(celwall.wait_for_fault("events_unsaved").contains("events cannot be saved"));
    celwall.limit_file_size(None);
    celwall.send(&get("/"));
    wait_for("the backlog", || (stored_events(&celwall, "") == 21 && total(&celwall, "block") == 21).then_some(()));
    let traffic = celwall.api().get("/waap/v1/analytics/traffic?start=2020-01-01&resolution=daily");
    assert_eq!(traffic.as_array().unwrap().iter().map(|day| day["customBlocked"].as_u64().unwrap()).sum::<u64>(), 21);
    for log in ["stdout.log", "access.log"] {
        wait_for("one whole line", || serde_json::from_slice::<Value>(&fs::read(folder.path(log)).unwrap()).ok());
    }
}

#[test]
fn a_long_query_delays_no_other_query_no_write_and_no_shutdown() {
    let (mut celwall, _origin) = Celwall::start(&blocking("true"));
    let database = rusqlite::Connection::open(celwall.folder.path("celwall-data/events.db")).unwrap();
    // Matching the patterns below against these paths would take many minutes.
    let fill = "WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 20000)
        INSERT INTO events (weight, time, domain_id, path) SELECT 1, unixepoch() * 1000000, 1, ? FROM numbers";
    database.execute(fill, ["a".repeat(1000)]).unwrap();
    let patterns = format!("&path=*{}b", "a".repeat(200)).repeat(50);
    let mut waiting = Connection::open(celwall.admin);
    waiting.write(celwall.api().request("GET", &format!("{REQUESTS}{patterns}"), &Value::Null).bytes());
    celwall.send(&get("/").from("192.0.2.9"));
    wait_for("the event", || (stored_events(&celwall, "&ips=192.0.2.9") == 1).then_some(()));
    celwall.signal(Signal::TERM);
    assert!(celwall.exit().success());
}
