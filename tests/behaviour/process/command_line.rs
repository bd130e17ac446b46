//! Flags, environment variables, exit codes, and the `health` and `demo` commands.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::support::celwall::{command, finish};
use crate::support::origin::closed_port;
use crate::support::*;

#[test]
fn wrong_usage_exits_2() {
    for arguments in [
        &[][..],
        &["check"],
        &["frobnicate"],
        &["eval", "true", "--ip", "nope"],
        &["run", "a.yaml", "--origin", "ftp://a"],
    ] {
        assert_eq!(run(arguments).code, 2, "{arguments:?}");
    }
}

#[test]
fn flags_beat_the_environment_which_beats_the_file() {
    let origin = Origin::echo();
    let folder = Folder::new("origin: ${NEVER_SET}\nlisten: 192.0.2.1:1\ndata_dir: /proc/nowhere");
    let mut server = folder.server();
    server
        .env("CELWALL_ORIGIN", "http://127.0.0.1:1")
        .env("CELWALL_DATA_DIR", folder.path("data"))
        .args(["--origin", &origin.url()]);
    assert_eq!(folder.start(&mut server).status(&get("/")), 200);
    assert_eq!(folder.path("data/signing.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_reason_not_to_serve_is_reported_at_once() {
    let taken = Origin::echo();
    let fails = |folder: Folder, flags: &[&str], message: &str| {
        let outcome = finish(folder.server().args(flags));
        assert_eq!(outcome.code, 1);
        assert_contains(&outcome.stderr, message);
    };
    let with_origin = || Folder::new(format!("origin: {}", taken.url()));
    fails(Folder::new("rules: []"), &[], "there is no origin");
    fails(Folder::new(blocking("nope")), &[], "unknown name `nope`");
    fails(with_origin(), &["--listen", &taken.address.to_string()], "cannot listen on");
    fails(with_origin(), &["--data-dir", "/proc/nowhere"], "cannot create the data directory");
    fails(
        with_origin().with("celwall-data/signing.key", "celwall-key-v9:x"),
        &[],
        "damaged, or was written by a newer version of celwall",
    );
}

#[test]
fn sigterm_lets_the_request_in_flight_finish() {
    let (origin, script) = Origin::scripted();
    let mut celwall = Celwall::in_front_of(&origin, "rules: []");
    let (_idle, mut busy) = (celwall.connect(), celwall.connect());
    busy.write(get("/").head());
    wait_for("the request", || (origin.count() == 1).then_some(()));
    celwall.signal(Signal::TERM);
    celwall.wait_for_log("stopping");
    script.send(origin::response(200, "", "late")).unwrap();
    assert_eq!(busy.response().text(), "late");
    assert!(celwall.exit().success());
}

#[test]
fn health_reports_on_the_running_server() {
    let (celwall, _origin) = Celwall::start("rules: []");
    let health = |admin: std::net::SocketAddr| {
        Folder::new(format!("admin: {{listen: '{admin}'}}")).run(&["health", "celwall.yaml"]).code
    };
    let (_reserved, down) = closed_port();
    assert_eq!([health(celwall.admin), health(down)], [0, 1]);
}

#[test]
fn the_demo_does_what_it_says() {
    let demo =
        Folder::new("").start(command().args(["demo", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]));
    assert_contains(&demo.log(), &format!("curl -I http://{}/.env", demo.address));
    assert!(!demo.log().contains("warning"));
    assert_contains(&demo.send(&get("/")).text(), "demo site");
    for request in [
        get("/.env"),
        get("/.git/config"),
        get("/").header("User-Agent", "sqlmap/1.8"),
        get("/images/%252e%252e/secret"),
    ] {
        assert_eq!(demo.status(&request), 403, "{}", request.head());
    }
    for ordinary in ["/.well-known/acme-challenge/x", "/.environment", "/a.github.io/", "/backup.sql"] {
        assert_eq!(demo.status(&get(ordinary)), 404, "{ordinary}");
    }
    assert_eq!(demo.statuses(&post("/login", "password=guess"), 11), [vec![401; 10], vec![429]].concat());
    assert_eq!(demo.status(&get("/")), 200);
}
