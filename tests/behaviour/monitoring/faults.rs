//! A full disk, and a Redis that is full or refuses a node: the cause is named, and nothing is lost once it is gone.
#![cfg(target_os = "linux")]

use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

use rustix::process::Signal;

use crate::storage::fleet::{config, lift_penalty, restart, wait_for_health, wait_for_status};
use crate::support::api::{ADVANCED, blocking_path};
use crate::support::browser::Browser;
use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::origin::{closed_port, response};
use crate::support::redis::Redis;
use crate::support::*;

fn recover(node: &Celwall) {
    node.limit_file_size(None);
    wait_for_health(slice::from_ref(node), "ok");
    assert_eq!(node.metric(&["celwall_degraded"]), 0);
}

#[test]
fn penalties_and_tags_are_saved_once_the_disk_has_room() {
    let rules = [
        rule("Mark", "request.path == '/mark'", "action: {tag: {tags: [marked], duration: 1h}}"),
        rule("Marked", "request.path == '/' and tags.exists('marked')", "action: {block: {status_code: 429}}"),
    ];
    let origin = Origin::echo();
    let mut node = Folder::new(config("embedded") + &rules.concat()).serve(&origin);
    node.status(&get("/mark").from("192.0.2.3"));
    lift_penalty(&node, "192.0.2.3");
    node.limit_file_size(Some(0));
    node.status(&get("/trap").from("192.0.2.1"));
    node.status(&get("/mark").from("192.0.2.2"));
    assert_contains(&node.wait_for_fault("state_unsaved"), "the disk may be full");

    let browser = Browser::open();
    browser.visit(&format!("http://{}/#token={}", node.admin, node.api().token));
    browser.wait_for_text("This node is degraded: penalties, lasting tags and domain records cannot be saved");

    recover(&node);
    restart(&mut node, &origin);
    assert_eq!(["192.0.2.1", "192.0.2.2", "192.0.2.3"].map(|ip| node.status(&get("/").from(ip))), [403, 429, 200]);
}

#[test]
fn domain_ids_are_saved_once_the_disk_has_room() {
    let origin = Origin::echo();
    let mut node = Folder::new("domains: [{name: a.test}]").serve(&origin);
    node.limit_file_size(Some(0));
    node.folder.clone().with("celwall.yaml", "domains: [{name: b.test}, {name: a.test}]");
    node.signal(Signal::HUP);
    node.wait_for_fault("state_unsaved");
    recover(&node);
    node.signal(Signal::KILL);
    node.exit();
    let node = node.folder.clone().with("celwall.yaml", "domains: [{name: c.test}, {name: b.test}, {name: a.test}]");
    assert_eq!(node.serve(&origin).api().get("/waap/v1/domains/2")["name"], "b.test");
}

#[test]
fn a_downloaded_list_is_saved_once_the_disk_has_room() {
    let version = Arc::new(AtomicU16::new(1));
    let published = version.clone();
    let publisher = Origin::replying(move |_| match published.load(SeqCst) {
        0 => response(503, "", ""),
        version => response(200, "", format!("192.0.2.{version}")),
    });
    let lists = format!("{BEHIND_A_PROXY}lists: {{bad: {{url: '{}', refresh: 1s}}}}\n", publisher.url());
    let origin = Origin::echo();
    let mut node = Folder::new(lists + &blocking("request.ip in lists.bad")).serve(&origin);
    node.limit_file_size(Some(0));
    version.store(2, SeqCst);
    wait_for_status(slice::from_ref(&node), &get("/").from("192.0.2.2"), 403);
    version.store(0, SeqCst);
    node.wait_for_log("the list download failed");
    assert_contains(&node.wait_for_fault("list_unsaved"), "bad: File too large");
    recover(&node);
    restart(&mut node, &origin);
    assert_eq!(node.status(&get("/").from("192.0.2.2")), 403);
}

#[test]
fn an_acme_record_is_saved_once_the_disk_has_room() {
    let (_socket, authority) = closed_port();
    let acme = |names| {
        format!("tls: {{listen: '127.0.0.1:0', acme: {{directory: 'https://{authority}/dir', names: [{names}]}}}}")
    };
    let (node, _origin) = Celwall::start(&acme("a.test"));
    node.limit_file_size(Some(0));
    node.folder.clone().with("celwall.yaml", acme("a.test, b.test"));
    node.wait_for_log("cannot get a certificate for b.test");
    assert_contains(&node.wait_for_fault("acme_unsaved"), "File too large");
    recover(&node);
    let folder = node.folder.path("celwall-data/acme").read_dir().unwrap().next().unwrap().unwrap();
    assert!(folder.path().join("b.test.json").exists());
}

#[test]
fn a_full_redis_is_named_and_read_and_catches_up() {
    let redis = Redis::start();
    let origin = Origin::echo();
    let first = Folder::new(config(&redis.url())).serve(&origin);
    first.api().create(ADVANCED, &blocking_path("/a"));
    redis.call::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    assert_contains(&first.wait_for_fault("redis_full"), "Redis is full");
    assert_eq!(first.metric(&["celwall_store_up"]), 1);
    let refusal = first.api().expect(503, "POST", ADVANCED, &blocking_path("/b")).to_string();
    assert!(refusal.contains("Nothing was changed") && refusal.contains("Redis is full"), "{refusal}");
    first.status(&get("/trap").from("192.0.2.1"));

    let nodes = [first, Folder::new(config(&redis.url())).serve(&origin)];
    wait_for_status(&nodes, &get("/a"), 403);
    redis.call::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
    wait_for_status(&nodes, &get("/").from("192.0.2.1"), 403);
    wait_for_health(&nodes, "ok");
}

#[test]
fn a_refused_password_or_command_is_named() {
    let redis = Redis::start();
    let locked = Redis::with(Folder::new(""), "--port PORT --requirepass s3cret");
    let origin = Origin::echo();
    for (user, denied) in [("timeless", "-time"), ("scripted", "-xadd")] {
        redis.call::<()>(&["ACL", "SETUSER", user, "on", ">s3cret", "~*", "+@all", denied]);
    }
    for (url, cause, words) in [
        (format!("redis://timeless:wr0ng@{}", redis.address), "redis_login", "user name and password"),
        (locked.url(), "redis_login", "user name and password"),
        (format!("redis://timeless:s3cret@{}", redis.address), "redis_acl", "'time'"),
        (format!("{}/99", redis.url()), "redis_error", "DB index is out of range"),
    ] {
        let reason = Folder::new(config(&url)).serve(&origin).wait_for_fault(cause);
        assert!(reason.contains(words) && !reason.contains("s3cret") && !reason.contains("wr0ng"), "{reason}");
    }
    let node = Folder::new(config(&format!("redis://scripted:s3cret@{}", redis.address))).serve(&origin);
    node.status(&get("/trap"));
    node.wait_for_log("the ACL of Redis does not allow");
}

#[test]
fn a_failure_to_prune_the_store_is_reported() {
    let (mut celwall, origin) = Celwall::start("rules: []");
    celwall.signal(Signal::TERM);
    celwall.exit();
    let store = rusqlite::Connection::open(celwall.folder.path("celwall-data/celwall.db")).unwrap();
    let ended = "INSERT INTO expiring VALUES ('flood', 1, '', 0, 0,
        json_object('flood', json_object('domain', 1, 'since', 0, 'until', 0, 'baseline', 0, 'ended_at', 0)))";
    let fault = "CREATE TRIGGER fault BEFORE DELETE ON expiring BEGIN SELECT RAISE(FAIL, 'the disk is broken'); END";
    store.execute_batch(&format!("{ended}; {fault}")).unwrap();
    celwall.folder.serve(&origin).wait_for_log("the disk is broken");
}
