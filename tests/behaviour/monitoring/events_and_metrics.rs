//! Events, metrics and the health endpoint.

use serde_json::json;

use crate::support::*;

#[test]
fn an_event_says_what_happened_and_keeps_no_secret() {
    let rules =
        rule("Tagger", "true", "action: {tag: {tags: [seen]}}") + &rule("Say \"no\"", "true", "id: 42, action: block");
    let (celwall, _origin) = Celwall::start(&format!("rules:\n{rules}"));
    let response = celwall.send(
        &post("/a%0A%22b?token=secret", "secret")
            .header("Cookie", "a=secret")
            .header("Authorization", "secret")
            .from("8.8.8.8"),
    );
    let mut event = celwall.events(1).remove(0);
    assert!(chrono::DateTime::parse_from_rfc3339(event["time"].take().as_str().unwrap()).is_ok());
    assert_eq!(
        event,
        json!({
            "time": null, "reference_id": response.header("x-request-id"), "domain": "*", "domain_id": 1, "rule_id": 42,
            "rule_name": "Say \"no\"", "phase": "access", "action": "block", "enforced": true, "client_ip": "8.8.8.8",
            "country": "US", "method": "POST", "host": "example.test", "path": "/a\n\"b", "status": 403, "user_agent": "", "tags": ["seen"],
        })
    );
}

#[test]
fn a_rules_id_does_not_depend_on_its_neighbours() {
    let ids = ["", &rule("New", "false", "action: block")].map(|before| {
        let (celwall, _origin) = Celwall::start(&format!("rules:\n{before}{}", rule("Old", "true", "action: allow")));
        celwall.send(&get("/"));
        celwall.events(1)[0]["rule_id"].as_u64().unwrap()
    });
    assert_eq!(ids[0], ids[1]);
}

#[test]
fn metrics_and_health_are_on_the_admin_port_alone() {
    let (celwall, _origin) = Celwall::start(&blocking("request.path == '/deny'"));
    assert_eq!(celwall.send(&get("/metrics")).text(), "origin");
    celwall.statuses(&get("/deny"), 2);
    assert_eq!(Connection::open(celwall.admin).send(&get("/healthz")).json()["status"], "ok");
    assert_eq!(celwall.metric(&["celwall_requests_total", "action=\"block\""]), 2);
    assert_eq!(celwall.metric(&["celwall_rule_matches_total", "rule=\"Under test\""]), 2);
    assert!(celwall.metrics().lines().all(|line| line.starts_with('#') || line.starts_with("celwall_")));
    assert!(!celwall.metrics().contains("example.test"));
}

#[test]
fn an_unread_stdout_costs_events_and_not_traffic() {
    let folder = Folder::new(blocking("true"));
    let celwall = folder.start_unread(folder.server().env("CELWALL_ORIGIN", Origin::echo().url()));
    let long = request("HEAD", &format!("/{}", "%01".repeat(1000)));
    wait_for("events to be dropped", || {
        assert_eq!(celwall.statuses(&long, 200), [403; 200]);
        (celwall.metric(&["celwall_events_dropped_total"]) > 0).then_some(())
    });
}
