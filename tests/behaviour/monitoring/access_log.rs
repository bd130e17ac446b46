//! The access log, and its rotation.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn the_access_log_has_every_request_and_survives_rotation() {
    let (celwall, _origin) = Celwall::start(&format!("access_log: access.log\n{}", blocking("request.path == '/b'")));
    let lines = |count| {
        let text = wait_for("the log", || {
            fs::read_to_string(celwall.folder.path("access.log"))
                .ok()
                .filter(|text| text.matches('\n').count() == count)
        });
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>()
    };
    let mut connection = celwall.connect();
    connection.send(
        &get("/a?q=%0A").from("192.0.2.7").header("User-Agent", "a \"quoted\\ agent").header("Cookie", "secret=1"),
    );
    let blocked = connection.send(&get("/b"));
    connection.send(&get("/a/..%2f"));
    let logged = lines(3);
    let fields = |line: &Value| json!(["client_ip", "uri", "status", "verdict"].map(|name| &line[name]));
    assert_eq!(
        logged.iter().map(fields).collect::<Value>(),
        json!([
            ["192.0.2.7", "/a?q=%0A", 200, "pass"],
            ["127.0.0.1", "/b", 403, "block"],
            ["127.0.0.1", "/a/..%2f", 400, "refused"]
        ])
    );
    assert_eq!((&logged[0]["user_agent"], &logged[0]["bytes"]), (&json!("a \"quoted\\ agent"), &json!(6)));
    assert_eq!(logged[1]["reference_id"].as_str(), blocked.header("x-request-id"));
    assert!(!logged[0].to_string().contains("secret"));

    fs::rename(celwall.folder.path("access.log"), celwall.folder.path("access.log.1")).unwrap();
    celwall.send(&get("/c"));
    assert_eq!(lines(1)[0]["uri"], "/c");
}

#[test]
fn nginx_s_signals_do_not_kill_it_and_usr1_reopens_the_log() {
    let (celwall, _origin) = Celwall::start("access_log: access.log");
    let path = celwall.folder.path("access.log");
    fs::rename(&path, celwall.folder.path("access.log.1")).unwrap();
    celwall.signal(Signal::USR1);
    wait_for("a new file", || path.exists().then_some(()));
    celwall.signal(Signal::USR2);
    celwall.wait_for_log("SIGUSR2 does nothing");
    celwall.send(&get("/after"));
    wait_for("the line", || fs::read_to_string(&path).unwrap().contains("/after").then_some(()));
}

#[cfg(target_os = "linux")]
#[test]
fn a_log_that_cannot_be_written_is_reported() {
    let (celwall, _origin) = Celwall::start("access_log: /dev/full");
    assert_eq!(celwall.status(&get("/")), 200);
    celwall.wait_for_log("cannot write to a log");
}
