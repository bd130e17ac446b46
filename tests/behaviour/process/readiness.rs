//! A node is not ready until it has all of its rules, or a copy of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;

use crate::storage::fleet::{config, restart, wait_for_health, wait_for_status};
use crate::support::api::{ADVANCED, blocking_path};
use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::origin::response;
use crate::support::redis::Redis;
use crate::support::*;

/// The reason, if the node is not ready.
fn unready(node: &Celwall) -> Option<String> {
    let reply = Connection::open(node.admin).send(&get("/readyz"));
    (reply.status() != 200).then(|| reply.json()["reason"].to_string())
}

fn wait_until_ready(node: &Celwall) {
    wait_for("readiness", || unready(node).is_none().then_some(()));
}

#[test]
fn a_new_node_waits_for_the_fleets_rules() {
    let mut redis = Redis::start();
    let origin = Origin::echo();
    let mut old = Folder::new(config(&redis.url())).serve(&origin);
    old.api().create(ADVANCED, &blocking_path("/a"));
    redis.call::<()>(&["SAVE"]);
    redis.kill();
    restart(&mut old, &origin);
    assert_eq!(unready(&old), None);

    let mut new = Folder::new(config(&redis.url())).serve(&origin);
    restart(&mut new, &origin);
    assert_contains(&unready(&new).unwrap(), "does not have the fleet's rules yet: Redis cannot be reached");
    redis.restart();
    wait_until_ready(&new);
    assert_eq!(new.status(&get("/a")), 403);
}

#[test]
fn a_new_node_waits_for_its_lists_but_a_reload_does_not_end_readiness() {
    let is_up = Arc::new(AtomicBool::new(false));
    let answers = is_up.clone();
    let publisher = Origin::replying(move |_| response(if answers.load(SeqCst) { 200 } else { 503 }, "", "192.0.2.1"));
    let list = |name| format!("  {name}: {{url: '{}/{name}', refresh: 1s}}\n", publisher.url());
    let origin = Origin::echo();
    let mut node = Folder::new(format!("lists:\n{}", list("office"))).serve(&origin);
    assert_contains(&unready(&node).unwrap(), "a list has never been downloaded (office)");
    is_up.store(true, SeqCst);
    wait_until_ready(&node);
    node.wait_for_log("downloaded 1 entries");

    is_up.store(false, SeqCst);
    restart(&mut node, &origin);
    assert_eq!(unready(&node), None);
    node.folder.clone().with("celwall.yaml", format!("lists:\n{}{}", list("office"), list("partners")));
    assert_contains(&node.wait_for_fault("list_missing"), "partners");
    assert_eq!(unready(&node), None);
}

#[test]
fn a_list_with_no_entries_yet_is_no_reason_to_be_unready() {
    for (body, is_ready) in [("", true), ("# None today\n", true), ("[]", true), (r#"{"error": "denied"}"#, false)] {
        let publisher = Origin::replying(move |_| response(200, "", body));
        let node = Folder::new(format!("lists: {{banned: {{url: '{}'}}}}", publisher.url())).serve(&Origin::echo());
        assert_eq!(unready(&node).is_none(), is_ready, "{body}");
    }
}

#[test]
fn a_penalty_under_a_wrongly_guessed_id_reaches_no_other_site() {
    let mut redis = Redis::start();
    let origin = Origin::echo();
    let trap = "{name: Trap, source: \"request.path == '/trap' or tags.exists('penalty')\", \
        action: {block: {action_duration: 1h}}}";
    let file = |names: &[&str]| {
        let domains: String = names.iter().map(|name| format!("- {{name: {name}, rules: [{trap}]}}\n")).collect();
        format!("{BEHIND_A_PROXY}store: {}\ndomains:\n{domains}", redis.url())
    };
    let after = file(&["b.test", "a.test"]);
    let on_a = |path, ip| get(path).header("Host", "a.test").from(ip);
    let old = Folder::new(file(&["a.test"])).serve(&origin);
    old.status(&on_a("/trap", "192.0.2.1"));
    wait_for("the penalty", || redis.call::<bool>(&["EXISTS", "celwall:v2:penalties"]).then_some(()));
    redis.call::<()>(&["SAVE"]);
    redis.kill();

    let new = Folder::new(after).serve(&origin);
    assert_eq!(new.status(&get("/trap").header("Host", "b.test").from("192.0.2.2")), 403);
    redis.restart();
    let mut nodes = [old, new];
    wait_for_health(&nodes, "ok");
    nodes[1].status(&on_a("/trap", "192.0.2.3"));
    wait_for_status(&nodes, &on_a("/", "192.0.2.3"), 403);
    wait_for_status(&nodes, &on_a("/", "192.0.2.1"), 403);
    nodes[1].signal(Signal::TERM);
    nodes[1].exit();
    nodes[1] = nodes[1].folder.clone().serve(&origin);
    assert_eq!(nodes.each_ref().map(|node| node.status(&on_a("/", "192.0.2.2"))), [200, 200]);
}
