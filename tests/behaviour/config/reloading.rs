//! Reloading the configuration while the server runs.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;

use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::*;

fn blocking_path(path: &str) -> String {
    blocking(&format!("request.path == '{path}'"))
}

fn wait_for_status(celwall: &Celwall, request: &Request, status: u16) {
    wait_for("the edit to take effect", || (celwall.status(request) == status).then_some(()));
}

fn wait_for_reloads(celwall: &Celwall, result: &str, count: u64) {
    wait_for("a reload", || (celwall.metric(&["celwall_reloads_total", result]) >= count).then_some(()));
}

#[test]
fn every_file_that_the_configuration_names_is_watched() {
    let origin = Origin::echo();
    let config = format!(
        "{BEHIND_A_PROXY}include: [rules/*.yaml]\nlists: {{bad: {{file: bad.txt}}}}\n{}",
        blocking("request.ip in lists.bad")
    );
    let folder = Folder::new(config).with("bad.txt", "192.0.2.1").with("rules/a.yaml", "[]");
    let celwall = folder.serve(&origin);
    for (name, content, request) in [
        ("bad.txt", "192.0.2.2".to_owned(), get("/").from("192.0.2.2")),
        ("rules/a.yaml", blocking_path("/a"), get("/a")),
        ("rules/new.yaml", blocking_path("/new"), get("/new")),
        ("celwall.yaml", blocking_path("/main"), get("/main")),
    ] {
        assert_eq!(celwall.status(&request), 200);
        folder.clone().with(name, content);
        wait_for_status(&celwall, &request, 403);
    }
}

#[test]
fn a_swapped_symlink_is_followed_even_to_an_older_file() {
    let origin = Origin::echo();
    let folder =
        Folder::new("").with("..two/celwall.yaml", blocking_path("/2")).with("..one/celwall.yaml", blocking_path("/1"));
    fs::remove_file(folder.path("celwall.yaml")).unwrap();
    symlink("..one", folder.path("..data")).unwrap();
    symlink("..data/celwall.yaml", folder.path("celwall.yaml")).unwrap();
    let celwall = folder.serve(&origin);
    assert_eq!(celwall.status(&get("/1")), 403);
    symlink("..two", folder.path("..next")).unwrap();
    fs::rename(folder.path("..next"), folder.path("..data")).unwrap();
    fs::remove_dir_all(folder.path("..one")).unwrap();
    wait_for_status(&celwall, &get("/2"), 403);
}

#[test]
fn a_bad_or_half_written_file_leaves_the_rules_in_force() {
    let (celwall, _origin) = Celwall::start(&blocking_path("/a"));
    let edits = [
        (Some(blocking("request.pth == '/b'")), "did you mean"),
        (Some(String::new()), "is empty"),
        (Some(format!("{BEHIND_A_PROXY}rules:\n")), "would lose all of its rules"),
        (None, "cannot read"),
    ];
    for (edit, reason) in edits {
        let path = celwall.folder.path("celwall.yaml");
        edit.map_or_else(|| fs::remove_file(&path), |edit| fs::write(&path, edit)).unwrap();
        celwall.wait_for_log(reason);
        assert_eq!(celwall.status(&get("/a")), 403);
    }
    assert_eq!(celwall.metric(&["celwall_config_valid"]), 0);
    celwall.folder.clone().with("celwall.yaml", "threads: 77\nrules: []");
    celwall.wait_for_log("`threads` needs a restart");
    assert_eq!((celwall.status(&get("/a")), celwall.metric(&["celwall_config_valid"])), (200, 1));
}

#[test]
fn reloads_under_traffic_fail_nothing_and_keep_counters_and_penalties() {
    let config = |round| {
        let limit = rule(
            "Limit",
            "request.limit_rate(url='^/limited', interval=600, requests=20, scope='ip')",
            "action: {block: {status_code: 429}}",
        );
        let trap =
            rule("Trap", "request.path == '/trap' or tags.exists('penalty')", "action: {block: {action_duration: 1h}}");
        format!("{BEHIND_A_PROXY}{}{limit}{trap}", blocking_path(&format!("/{round}")))
    };
    let (celwall, _origin) = Celwall::start(&config(0));
    assert_eq!(celwall.status(&get("/trap").from("192.0.2.1")), 403);
    let (done, mut connection) = (AtomicBool::new(false), celwall.connect());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let deadline = std::time::Instant::now() + TIMEOUT;
            while !done.load(SeqCst) && std::time::Instant::now() < deadline {
                assert_eq!(connection.send(&post("/", "body")).text(), "body");
            }
        });
        for round in 1..=20 {
            assert_eq!(celwall.status(&get("/limited")), 200);
            celwall.folder.clone().with("celwall.yaml", config(round));
            celwall.signal(Signal::HUP);
            wait_for_reloads(&celwall, "ok", round);
        }
        done.store(true, SeqCst);
    });
    wait_for_status(&celwall, &get("/20"), 403);
    assert_eq!([get("/limited"), get("/").from("192.0.2.1")].map(|request| celwall.status(&request)), [429, 403]);
}

#[test]
fn a_list_that_never_stops_growing_does_not_delay_a_reload() {
    let (origin, lists) = (Origin::echo(), "lists: {bad: {file: bad.txt}}\n");
    let folder = Folder::new(lists.to_owned() + &blocking("false")).with("bad.txt", "/a\n");
    let celwall = folder.serve(&origin);
    folder.clone().with("celwall.yaml", lists.to_owned() + &blocking("request.path in lists.bad"));
    let mut list = fs::File::options().append(true).open(folder.path("bad.txt")).unwrap();
    wait_for("the edit and the new entries", || {
        std::io::Write::write_all(&mut list, b"/b\n").unwrap();
        (celwall.status(&get("/b")) == 403).then_some(())
    });
}

#[test]
fn the_log_of_a_reload_gives_the_status_that_is_in_effect() {
    let (celwall, _origin) = Celwall::start(&blocking("request.path == '/a'"));
    fs::write(celwall.folder.path("celwall.yaml"), format!("status: monitor\n{}", blocking("true"))).unwrap();
    celwall.wait_for_log("(enabled rules: 1; status: monitor)");

    let domains = "domains: [{name: a.test, rules: []}, {name: b.test}, {name: c.test, status: monitor}]";
    fs::write(celwall.folder.path("celwall.yaml"), domains).unwrap();
    celwall.wait_for_log("(enabled rules: 0; status: 2 active, 1 monitor)");
}
