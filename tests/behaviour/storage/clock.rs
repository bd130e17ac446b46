//! A system clock that NTP steps, on one node and in a fleet.

use std::fs;

use crate::storage::fleet::{self, fail_login, lift_penalty, wait_for_status};
use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::redis::Redis;
use crate::support::solver::*;
use crate::support::*;

/// Starts celwall under libfaketime. Its wall clock is off by what the file `offset` says, and its timers are true.
fn with_settable_clock(config: &str, origin: &Origin) -> Celwall {
    let folders = fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path()).chain(["/usr/lib64".into()]);
    let library = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1")).find(|path| path.exists());
    let folder = Folder::new(config).with("offset", "+0");
    let mut command = folder.server();
    command.env("CELWALL_ORIGIN", origin.url()).env("LD_PRELOAD", library.expect("`make test` installs libfaketime"));
    command.env("FAKETIME_TIMESTAMP_FILE", folder.path("offset")).env("FAKETIME_NO_CACHE", "1");
    folder.start(command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1"))
}

fn set_clock(celwall: &Celwall, offset: &str) {
    let folder = celwall.folder.clone().with("next", offset);
    fs::rename(folder.path("next"), folder.path("offset")).unwrap();
}

#[test]
fn the_clock_follows_a_step_in_either_direction() {
    let rules = [
        rule("Check", "request.path == '/check'", "action: handshake"),
        rule("Limit", "request.limit_rate(url='^/limited', interval=600, requests=1, scope='ip')", "action: block"),
    ];
    let origin = Origin::echo();
    let celwall = with_settable_clock(
        &format!("{BEHIND_A_PROXY}challenge: {{difficulty: 8}}\nrules:\n{}", rules.concat()),
        &origin,
    );
    let earn_pass = || {
        let solved = verify(&solution(&setup_of(&celwall.send(&get("/check")))["ticket"]));
        get("/check").header("Cookie", &cookie_of(&celwall.send(&solved)))
    };
    let with_pass = earn_pass();
    assert_eq!(celwall.status(&with_pass), 200);
    set_clock(&celwall, "+400d");
    assert_eq!((celwall.status(&with_pass), celwall.statuses(&get("/limited"), 2)), (403, vec![200, 403]));

    set_clock(&celwall, "-1d");
    celwall.wait_for_log("the system clock was set back");
    assert_eq!((celwall.status(&earn_pass()), celwall.statuses(&get("/limited"), 2)), (200, vec![200, 403]));
}

#[test]
fn an_untrusted_proxy_is_forgotten_once_it_is_quiet() {
    let origin = Origin::echo();
    let celwall = with_settable_clock("rules: []", &origin);
    let is_reported = || !celwall.api().get("/console/api/node")["untrusted_proxies"].is_null();
    celwall.statuses(&get("/").from("192.0.2.1"), 10);
    set_clock(&celwall, "+9m");
    assert!(is_reported());
    set_clock(&celwall, "+11m");
    assert!(!is_reported());
    celwall.send(&get("/").from("192.0.2.1"));
    assert!(!is_reported());
}

#[test]
fn a_step_back_does_not_lengthen_a_penalty() {
    let origin = Origin::echo();
    let celwall = with_settable_clock(&fleet::config("embedded"), &origin);
    assert_eq!(celwall.status(&get("/trap")), 403);
    set_clock(&celwall, "-1d");
    celwall.wait_for_log("the system clock was set back");
    assert_eq!(celwall.status(&get("/")), 403);
    set_clock(&celwall, "-22h");
    assert_eq!(celwall.status(&get("/")), 200);
}

#[test]
fn a_node_whose_clock_is_ahead_does_not_spoil_the_others_counts_or_penalties() {
    let (redis, origin) = (Redis::start(), Origin::echo());
    let brief = rule("Brief", "request.path == '/brief'", "action: {block: {action_duration: 1s}}");
    let nodes = [(); 3].map(|()| with_settable_clock(&(fleet::config(&redis.url()) + &brief), &origin));
    let (fast, others) = (&nodes[0], &nodes[1..]);
    set_clock(fast, "+10d");
    fail_login(fast, "192.0.2.1", 1);
    // Penalties arrive in order, so once the second is there, so is the first.
    assert_eq!([fast.status(&get("/brief").from("192.0.2.3")), fast.status(&get("/trap").from("192.0.2.2"))], [403; 2]);
    wait_for_status(others, &get("/").from("192.0.2.2"), 403);
    wait_for_status(others, &get("/").from("192.0.2.3"), 200);

    others.iter().for_each(|node| fail_login(node, "192.0.2.1", 3));
    wait_for_status(others, &get("/login").from("192.0.2.1"), 429);

    lift_penalty(&others[0], "192.0.2.2");
    wait_for_status(&nodes, &get("/").from("192.0.2.2"), 200);
}
