//! Redis as clouds offer it: in cluster mode, and with a user that has few permissions.

use crate::storage::fleet::{config, fail_login, lift_penalty, wait_for_health, wait_for_status};
use crate::support::api::{ADVANCED, blocking_path};
use crate::support::origin::closed_port;
use crate::support::redis::Redis;
use crate::support::*;

fn cluster_node() -> Redis {
    Redis::with(Folder::new(""), &format!("--port PORT --cluster-enabled yes --cluster-port {}", free_port().port()))
}

fn wait_for_slots(redis: &Redis) {
    wait_for("the cluster", || redis.call::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok").then_some(()));
}

pub fn cluster() -> Redis {
    let redis = cluster_node();
    redis.call::<()>(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    wait_for_slots(&redis);
    redis
}

/// Shares each kind of record between two nodes, and checks how the keys start.
fn share_everything(redis: &Redis, store: &str, start: &str) {
    let (_socket, authority) = closed_port();
    let more = [
        rule("Mark", "request.path == '/mark'", "action: {tag: {tags: [marked], duration: 1h}}"),
        rule("Marked", "tags.exists('marked')", "action: {block: {status_code: 418}}"),
        format!("tls: {{listen: '127.0.0.1:0', acme: {{directory: 'https://{authority}/dir', names: [a.test]}}}}"),
    ];
    let origin = Origin::echo();
    let nodes = [(); 2].map(|()| Folder::new(config(store) + &more.concat()).serve(&origin));
    nodes[0].api().create(ADVANCED, &blocking_path("/a"));
    wait_for_status(&nodes, &get("/a"), 403);
    fail_login(&nodes[0], "192.0.2.1", 6);
    wait_for_status(&nodes, &get("/login").from("192.0.2.1"), 429);
    for (path, status) in [("/trap", 403), ("/mark", 418)] {
        nodes[0].status(&get(path).from("192.0.2.2"));
        wait_for_status(&nodes, &get("/").from("192.0.2.2"), status);
        lift_penalty(&nodes[1], "192.0.2.2");
        wait_for_status(&nodes, &get("/").from("192.0.2.2"), 200);
    }
    wait_for("an ACME record", || redis.call::<Vec<String>>(&["KEYS", "*:records"]).pop());
    wait_for_health(&nodes, "ok");
    assert!(nodes.iter().all(|node| !node.log().contains("cannot use Redis")));
    let keys: Vec<String> = redis.call(&["KEYS", "*"]);
    assert!(keys.iter().all(|key| key.starts_with(start)), "{keys:?}");
}

/// Makes the manual's user, and gives the URL that logs in as it.
pub fn documented_user(redis: &Redis) -> String {
    let line = include_str!("../../../docs/reference/fleet.md").lines().find(|line| line.starts_with("ACL SETUSER"));
    redis.call::<()>(&line.unwrap().split(' ').collect::<Vec<_>>());
    format!("redis://celwall:PASSWORD@{}", redis.address)
}

#[test]
fn the_documented_acl_is_enough() {
    let redis = Redis::start();
    share_everything(&redis, &documented_user(&redis), "celwall:v");
    let denials = format!("{:?}", redis.call::<Vec<::redis::Value>>(&["ACL", "LOG"]));
    // The client library offers its name to newer servers, and ignores a refusal.
    assert_eq!(denials.matches("\"object\"").count(), denials.matches("client|setinfo\"").count(), "{denials}");
}

#[test]
fn cluster_mode_needs_no_setting() {
    let redis = cluster();
    share_everything(&redis, &documented_user(&redis), "celwall:{fleet}:v");
}

#[test]
fn a_prefix_with_a_hash_tag_keeps_its_keys() {
    let redis = cluster();
    share_everything(&redis, &format!("{{url: '{}', prefix: '{{shop}}'}}", redis.url()), "{shop}:v");
}

#[test]
fn a_redirection_is_reported_with_its_target() {
    let owner = cluster();
    let other = cluster_node();
    let bus: Vec<String> = owner.call(&["CONFIG", "GET", "cluster-port"]);
    other.call::<()>(&["CLUSTER", "MEET", "127.0.0.1", &owner.address.port().to_string(), &bus[1]]);
    wait_for_slots(&other);
    let node = Folder::new(config(&other.url())).serve(&Origin::echo());
    assert_contains(&node.wait_for_fault("redis_moved"), &owner.address.to_string());
    assert!(!node.log().contains("sharing state"));
}
