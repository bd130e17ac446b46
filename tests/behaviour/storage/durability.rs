//! The data directory: what survives a restart, a kill or a full disk.

use std::io::Write;
use std::sync::mpsc;
use std::{fs, thread};

use rustix::process::Signal;
use serde_json::Value::Null;
use serde_json::json;

use crate::support::api::{ADVANCED, CUSTOM, FIREWALL, blocking_path};
use crate::support::celwall::{BEHIND_A_PROXY, finish, in_shell};
use crate::support::*;

const STORE: &str = "celwall-data/celwall.db";

fn restart(mut celwall: Celwall, signal: Signal, origin: &Origin) -> Celwall {
    celwall.signal(signal);
    celwall.exit();
    celwall.folder.serve(origin)
}

#[test]
fn a_kill_during_writes_loses_no_acknowledged_change() {
    let (mut celwall, origin) = Celwall::start("");
    let mut acknowledged = Vec::new();
    for round in 0..8 {
        let (api, (sender, receiver)) = (celwall.api(), mpsc::channel());
        let mut connection = Connection::open(api.address);
        let writer = thread::spawn(move || -> std::io::Result<()> {
            for path in (0..).map(|number| format!("/{round}/{number}")) {
                let rule = blocking_path(&path);
                write!(connection.0.get_mut(), "{}{rule}", api.request("POST", ADVANCED, &rule).head())?;
                let mut reply = message::Message::read_head(&mut connection.0)?;
                assert_eq!(reply.status(), 201);
                sender.send(path).unwrap();
                reply.read_body(&mut connection.0)?;
            }
            Ok(())
        });
        acknowledged.extend(receiver.iter().take(round + 1));
        celwall = restart(celwall, Signal::KILL, &origin);
        writer.join().unwrap().unwrap_err();
        acknowledged.extend(receiver);
        for path in &acknowledged {
            assert_eq!(celwall.status(&get(path)), 403, "{path} was lost");
        }
    }
}

#[test]
fn ids_are_never_reused_and_the_token_and_the_status_stay() {
    let (celwall, origin) = Celwall::start("");
    let api = celwall.api();
    let deleted = api.create(ADVANCED, &blocking_path("/"));
    api.expect(204, "DELETE", &deleted, &Null);
    api.expect(204, "PATCH", "/waap/v1/domains/1", &json!({"status": "monitor"}));
    let celwall = restart(celwall, Signal::KILL, &origin);
    assert_eq!(celwall.api().token, api.token);
    assert_ne!(celwall.api().create(ADVANCED, &blocking_path("/")), deleted);
    assert_eq!(celwall.api().get("/waap/v1/domains/1")["status"], "monitor");
    assert_eq!(celwall.status(&get("/")), 200);
}

#[test]
fn a_penalty_survives_a_restart_and_clearing_it_clears_the_counters() {
    let limit = rule(
        "Limit",
        "request.limit_rate(interval=600, requests=1, scope='ip')",
        "action: {block: {status_code: 429, action_duration: 1h}}",
    );
    let (celwall, origin) = Celwall::start(&format!("{}{limit}", blocking("tags.exists('penalty')")));
    let (offender, neighbour) = (get("/").from("2001:db8::1"), get("/").from("2001:db8::2"));
    let clear = json!([{"ip": "2001:db8::3", "domain_id": 1}]);
    assert_eq!(celwall.statuses(&offender, 2), [200, 429]);
    assert_eq!(
        celwall.api().expect(200, "POST", "/waap/v2/ip-reputation/clear-local-tags", &clear),
        json!({"num_cleared": 1})
    );
    assert_eq!(celwall.statuses(&neighbour, 2), [200, 429]);

    let celwall = restart(celwall, Signal::TERM, &origin);
    assert_eq!(celwall.status(&offender), 403);
    assert_eq!(celwall.api().column("/waap/v1/ip-reputation?ip=2001:db8::1", "local_tags"), json!([["penalty"]]));
    assert_eq!(celwall.api().get("/waap/v1/ip-reputation?ip=192.0.2.1")["count"], 0);
    celwall.api().expect(204, "POST", "/waap/v1/ip-reputation/clear-local-tags", &clear);
    assert_eq!(restart(celwall, Signal::KILL, &origin).status(&offender), 200);
}

#[test]
fn a_damaged_or_newer_store_stops_start_up_and_is_left_alone() {
    let (celwall, origin) = Celwall::start("");
    celwall.api().create(ADVANCED, &blocking_path("/"));
    let folder = celwall.folder.clone();
    let refusal = || finish(folder.server().env("CELWALL_ORIGIN", origin.url()));
    assert_contains(&refusal().stderr, "another celwall process is using");
    drop(celwall);

    let good = fs::read(folder.path(STORE)).unwrap();
    // SQLite keeps `user_version` in bytes 60 to 63.
    let newer = [&good[..63], &[99], &good[64..]].concat();
    let scrambled = [&good[..4096], &noise(good.len() - 4096)].concat();
    for (bytes, message) in [
        (newer, "written by a newer version of celwall"),
        (scrambled, "damaged"),
        (good[..5000].to_vec(), "damaged"),
        (noise(9000), "damaged"),
        (Vec::new(), "damaged"),
    ] {
        fs::write(folder.path(STORE), &bytes).unwrap();
        let outcome = refusal();
        assert_eq!(outcome.code, 1);
        assert_contains(&outcome.stderr, message);
        assert!(fs::read(folder.path(STORE)).unwrap() == bytes, "the store was changed");
    }
}

#[test]
fn a_full_disk_is_an_error_reply_and_loses_nothing() {
    let (folder, origin) = (Folder::new("rules: []"), Origin::echo());
    let mut with_full_disk = in_shell("trap '' XFSZ; ulimit -f 128", &folder.server());
    let celwall = folder.start(with_full_disk.env("CELWALL_ORIGIN", origin.url()));

    let path = |number| format!("/{number}/{}", "x".repeat(4000));
    let replies = (0..100).map(|number| (number, celwall.api().call("POST", ADVANCED, &blocking_path(&path(number)))));
    let (stored, refusal) = replies.into_iter().find(|(_, reply)| reply.status() != 201).unwrap();
    assert!(stored > 0 && refusal.status() >= 500, "{}", refusal.text());
    assert_contains(&refusal.text(), "Nothing was changed");
    let check = |celwall: &Celwall| {
        assert_eq!(celwall.api().get(ADVANCED)["count"], stored);
        assert_eq!([stored - 1, stored].map(|number| celwall.status(&get(&path(number)))), [403, 200]);
    };
    check(&celwall);
    check(&restart(celwall, Signal::KILL, &origin));
}

#[test]
fn exported_rules_can_be_included_and_mean_the_same() {
    let (celwall, origin) = Celwall::start("");
    let api = celwall.api();
    let conditions =
        |name, action, condition| json!({"name": name, "enabled": true, "action": action, "conditions": [condition]});
    api.create(ADVANCED, &blocking_path("/a: #${HOME}"));
    api.create(
        CUSTOM,
        &conditions("NO", json!({"block": {"status_code": 418}}), json!({"url": {"url": "/b", "match_type": "Exact"}})),
    );
    api.create(FIREWALL, &conditions("007", json!({"allow": {}}), json!({"ip": {"ip_address": "192.0.2.1"}})));

    let exported = celwall.folder.run(&["export", "celwall.yaml"]);
    let copy = Folder::new(format!("{BEHIND_A_PROXY}include: [saved.yaml]"))
        .with("saved.yaml", exported.stdout)
        .serve(&origin);
    for collection in [ADVANCED, CUSTOM, FIREWALL] {
        for field in ["name", "enabled", "action", "source", "conditions"] {
            assert_eq!(copy.api().column(collection, field), api.column(collection, field));
        }
    }
    assert_eq!(
        [get("/a:%20%23$%7BHOME%7D"), get("/b"), get("/b").from("192.0.2.1")].map(|request| copy.status(&request)),
        [403, 418, 200]
    );
}

#[test]
fn a_stored_rule_that_the_file_breaks_is_never_dropped_silently() {
    let (celwall, origin) = Celwall::start("lists: {bad: [192.0.2.1]}");
    let mut rule = blocking_path("/");
    rule["source"] = "request.ip in lists.bad".into();
    celwall.api().create(ADVANCED, &rule);
    let folder = celwall.folder.clone().with("celwall.yaml", BEHIND_A_PROXY);
    celwall.wait_for_log("the previous configuration stays in effect");
    assert_eq!(celwall.status(&get("/").from("192.0.2.1")), 403);
    drop(celwall);
    assert_contains(&finish(folder.server().env("CELWALL_ORIGIN", origin.url())).stderr, "the API's rule 1");
    assert_contains(&folder.run(&["export", "celwall.yaml"]).stdout, "lists.bad");
}
