//! `celwall tune`, on the events of a real server and on logs.

use serde_json::{Value, json};

use crate::support::*;

const CONFIG: &str = "include: [preset:injection, preset:scanners]\n";

/// A line of the log. Each detection is a tag and a field.
fn event(client: u8, path: &str, detections: &[(&str, &str)]) -> String {
    let detections: Value =
        detections.iter().map(|(tag, field)| json!({"tag": tag, "field": field, "reason": "a test"})).collect();
    let event = json!({"domain_id": 1, "action": "block", "client_ip": format!("192.0.2.{client}"), "path": path, "detections": detections});
    format!("{event}\n")
}

fn from_each(clients: std::ops::Range<u8>, line: impl Fn(u8) -> String) -> String {
    clients.map(line).collect()
}

fn tune(log: String, options: &[&str]) -> Value {
    let folder = Folder::new(CONFIG).with("events.log", log);
    folder.json(&[&["tune", "celwall.yaml", "--events", "events.log"], options].concat())["exemptions"].take()
}

#[test]
fn a_day_in_monitor_and_one_tune_refuse_nothing_honest() {
    let (celwall, origin) = Celwall::start(&format!("{CONFIG}status: monitor"));
    let honest = |id: u32| {
        [
            post(&format!("/posts/{id}"), "title=<script>+tags&content=<script>+and+`id`;+cat+/etc/passwd"),
            get("/search?q=%3Cscript%3E"),
            get("/logo.png").header("Referer", "http://example.test/search?q=%3Cscript%3E"),
        ]
    };
    for (request, client) in (1..=3).flat_map(|id| honest(id).into_iter().zip([id, id + 10, id + 10])) {
        celwall.send(&request.from(&format!("192.0.2.{client}")));
    }
    let attacks = [post("/posts/1", "content=1'+or+'1'='1"), post("/login", "user=admin'--"), get("/?q=%3Cscript%3E")];
    attacks.iter().for_each(|attack| drop(celwall.send(&attack.clone().from("203.0.113.9"))));
    wait_for("the events", || (celwall.api().get("/console/api/events").as_array().unwrap().len() == 12).then_some(()));

    let output = celwall.folder.run(&["tune", "celwall.yaml"]);
    assert_contains(&output.stderr, "xss in form.content on /posts/*, from 3 clients that did nothing else suspicious");
    assert_contains(&output.stderr, "sql in form.user on /login, from 1 client (0 did nothing else suspicious)");
    let tuned = Celwall::in_front_of(&origin, &format!("{CONFIG}{}", output.stdout));
    assert_eq!(honest(99).map(|request| tuned.status(&request)), [200; 3]);
    assert_eq!(attacks.map(|request| tuned.status(&request)), [403; 3]);
}

#[test]
fn clients_that_did_something_else_wrong_do_not_count() {
    let comment = |client| event(client, "/comments", &[("xss", "form.text")]);
    assert_eq!(
        tune(from_each(1..4, comment), &[]),
        json!([{"path": "/comments", "field": "form.text", "tags": ["xss"]}])
    );
    for log in [
        from_each(1..3, comment).repeat(50),
        from_each(1..40, |client| comment(client) + &event(client, "/.env", &[])),
        from_each(1..40, |client| comment(client) + &event(client, "/item", &[("sql", "query.id")])),
        from_each(1..40, |client| {
            event(client, "/a", &[("sql", "query.id")]) + &event(client, "/b", &[("sql", "query.id")])
        }),
        from_each(1..40, |client| event(client, "/*", &[("sql", "query.*")])),
    ] {
        assert_eq!(tune(log, &[]), json!([]));
    }
}

#[test]
fn a_field_that_is_accepted_counts_against_nobody() {
    let (edit, search) =
        (|client| event(client, "/edit", &[("xss", "form.text")]), |client| event(client, "/", &[("xss", "query.q")]));
    let exemptions = tune(from_each(1..7, edit) + &from_each(4..7, search), &[]);
    assert_eq!([&exemptions[0]["field"], &exemptions[1]["field"]], ["query.q", "form.text"]);
}

#[test]
fn a_trusted_client_is_enough_and_ids_become_wildcards() {
    for (path, field, expected) in [
        (
            "/api/v2/posts/42/edit",
            "form.rows[3][text]",
            json!({"path": "/api/v2/posts/*/edit", "field": "form.rows[*][text]"}),
        ),
        (
            "/d/0b0e7a52-3c1d-4f6e-9a7b-5d2c8e1f4a90.json",
            "json.utf8",
            json!({"path": "/d/*.json", "field": "json.utf8"}),
        ),
        ("/100%/a?b", "form.5", json!({"path": "/100%25/a%3Fb", "field": "form.5"})),
        (
            "/42",
            "form.a",
            json!({"path": "/*", "field": "form.a", "when": "request.path.matches('^/[^/]*[0-9][^/]*$')"}),
        ),
    ] {
        let mut exemptions = tune(
            event(1, path, &[("xss", field)]) + &event(200, "/other", &[("sql", field)]),
            &["--trust", "192.0.2.0/25"],
        );
        assert_eq!(exemptions[0].as_object_mut().unwrap().remove("tags"), Some(json!(["xss"])));
        assert_eq!(exemptions, json!([expected]));
    }
}

#[test]
fn pages_that_differ_only_by_name_share_an_exemption() {
    let log = from_each(1..4, |client| event(client, &format!("/wiki/Page{client}/edit"), &[("shi", "form.text")]));
    assert_eq!(tune(log, &[]), json!([{"path": "/wiki/*/edit", "field": "form.text", "tags": ["shi"]}]));
}

#[test]
fn it_skips_other_lines_and_what_is_already_exempt_and_changes_nothing() {
    let log = format!(
        "starting\n{{\"verdict\": \"pass\"}}\n{}",
        from_each(1..4, |client| event(client, "/", &[("xss", "form.a")]))
    );
    let folder = Folder::new(format!("{CONFIG}exemptions: [{{path: /, field: form.a}}]")).with("events.log", log);
    let output = folder.run(&["tune", "celwall.yaml", "--events", "events.log"]);
    assert_eq!((output.code, output.stdout.as_str()), (0, "exemptions: []\n"));
    assert_contains(&output.stderr, "Read 3 events.");
    assert_contains(&folder.run(&["tune", "celwall.yaml"]).stderr, "contains no events");
    assert_contains(
        &folder.run(&["tune", "celwall.yaml", "--events", "missing.log"]).stderr,
        "cannot read missing.log",
    );
    assert!(!folder.path("celwall-data").exists());
}
