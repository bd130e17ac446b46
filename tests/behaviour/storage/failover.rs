//! A fleet whose Redis changes: a demoted server, and a failover that real Sentinels carry out.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;

use crate::storage::fleet::{config, fail_login, wait_for_health, wait_for_status};
use crate::support::api::{ADVANCED, blocking_path};
use crate::support::redis::Redis;
use crate::support::*;

/// A master, its replica, and three Sentinels that know of both and of each other.
fn watched_pair() -> (Redis, Redis, [Redis; 3]) {
    let master = Redis::with(Folder::new(""), "--port PORT --repl-diskless-sync-delay 0");
    let replica = Redis::with(Folder::new(""), &format!("--port PORT --replicaof 127.0.0.1 {}", master.address.port()));
    wait_for("the replica", || master.call::<String>(&["INFO", "replication"]).contains("state=online").then_some(()));
    let sentinels = [(); 3].map(|()| Redis::sentinel("shop", &master));
    for sentinel in &sentinels {
        wait_for("the Sentinels to meet", || {
            sentinel.call::<String>(&["INFO", "sentinel"]).contains("slaves=1,sentinels=3").then_some(())
        });
    }
    (master, replica, sentinels)
}

fn nodes_behind(sentinels: &[Redis], origin: &Origin) -> [Celwall; 2] {
    let addresses: Vec<_> = sentinels.iter().map(|sentinel| sentinel.address.to_string()).collect();
    [(); 2].map(|()| Folder::new(config(&format!("redis+sentinel://{}/shop", addresses.join(",")))).serve(origin))
}

/// Runs `fail_over` while both nodes take traffic and new rules, and checks that nothing was lost.
fn survives(nodes: &[Celwall; 2], new_master: &Redis, fail_over: impl FnOnce()) {
    let (is_done, mut acknowledged) = (AtomicBool::new(false), Vec::new());
    let mut create = |number: usize| {
        let path = format!("/rule{number}/");
        let status = nodes[number % 2].api().call("POST", ADVANCED, &blocking_path(&path)).status();
        assert!(matches!(status, 201 | 503), "{status}");
        acknowledged.extend((status == 201).then_some(path));
        status == 201
    };
    std::thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            wait_for("the failover", || {
                nodes.iter().for_each(|node| assert_eq!(node.status(&get("/")), 200));
                is_done.load(SeqCst).then_some(())
            })
        });
        assert!((0..4).all(&mut create));
        fail_over();
        let mut numbers = 4..;
        wait_for("both nodes to use the new master", || {
            let are_created = [(); 2].map(|()| create(numbers.next().unwrap()));
            // Sentinel closes every client's connection when it promotes a replica, and that may be this one.
            let clients = new_master.try_call::<String>(&["CLIENT", "LIST"]).ok()?;
            (are_created == [true; 2] && clients.matches("cmd=hmget").count() >= 2).then_some(())
        });
        is_done.store(true, SeqCst);
        traffic.join().unwrap();
    });
    acknowledged.iter().for_each(|path| wait_for_status(nodes, &get(path), 403));
    let ledger = new_master.call::<Vec<String>>(&["HVALS", "celwall:v2:ledger"]).concat();
    assert!(acknowledged.iter().all(|path| ledger.contains(path)));
    nodes.iter().for_each(|node| fail_login(node, "192.0.2.9", 3));
    wait_for_status(nodes, &get("/login").from("192.0.2.9"), 429);
}

#[test]
fn no_acknowledged_rule_is_lost_when_the_master_dies() {
    let ((mut master, replica, sentinels), origin) = (watched_pair(), Origin::echo());
    let nodes = nodes_behind(&sentinels, &origin);
    survives(&nodes, &replica, || master.kill());
}

#[test]
fn nodes_leave_a_master_that_still_takes_writes_even_if_a_sentinel_is_frozen() {
    let ((_master, replica, sentinels), origin) = (watched_pair(), Origin::echo());
    let nodes = nodes_behind(&sentinels, &origin);
    survives(&nodes, &replica, || {
        sentinels[0].signal(Signal::STOP);
        sentinels[1].call::<()>(&["SENTINEL", "FAILOVER", "shop"]);
    });
}

#[test]
fn a_sentinel_that_names_a_dead_master_is_passed_over() {
    let (mut old, new, origin) = (Redis::start(), Redis::start(), Origin::echo());
    let sentinels = [Redis::sentinel("shop", &old), Redis::sentinel("shop", &new)];
    let nodes = nodes_behind(&sentinels, &origin);
    old.kill();
    nodes[0].wait_for_log(&format!("cannot use Redis at {}, the master of", old.address));
    wait_for("a node on the new master", || new.call::<bool>(&["EXISTS", "celwall:v2:ledger"]).then_some(()));
    wait_for_health(&nodes, "ok");
}

#[test]
fn a_change_of_scheme_or_database_needs_a_restart() {
    let (redis, origin) = (Redis::start(), Origin::echo());
    for edited in [redis.url().replace("redis:", "rediss:"), redis.url() + "/1"] {
        let node = Folder::new(config(&redis.url())).serve(&origin);
        node.folder.clone().with("celwall.yaml", config(&edited));
        node.wait_for_log("restart");
    }
}

#[test]
fn an_idle_node_notices_that_its_server_has_been_demoted() {
    let (redis, (_held, nowhere), origin) = (Redis::start(), origin::closed_port(), Origin::echo());
    let nodes = [Folder::new(config(&redis.url())).serve(&origin)];
    redis.call::<()>(&["REPLICAOF", "127.0.0.1", &nowhere.port().to_string()]);
    wait_for_health(&nodes, "degraded");
    redis.call::<()>(&["REPLICAOF", "NO", "ONE"]);
    wait_for_health(&nodes, "ok");
}

#[test]
fn sentinel_s_problems_are_named_and_its_password_may_be_the_server_s() {
    let (master, origin) = (Redis::start(), Origin::echo());
    let sentinel = Redis::sentinel("shop", &master);
    let node = |login: &str, name: &str, more: &str| {
        let store = format!("{{url: 'redis+sentinel://{login}{}/{name}'{more}}}", sentinel.address);
        Folder::new(config(&store)).serve(&origin)
    };
    node("", "blog", "").wait_for_log("it knows no master named `blog`");
    sentinel.call::<()>(&["SENTINEL", "SET", "shop", "auth-pass", "a/b"]);
    sentinel.call::<()>(&["ACL", "SETUSER", "default", ">a/b", ">watcher"]);
    master.call::<()>(&["CONFIG", "SET", "requirepass", "a/b"]);
    node("", "shop", "").wait_for_log("NOAUTH");
    node(":a%2Fb@", "shop/2", "").wait_for_log("sharing state through Redis");
    node("", "shop", ", password: a/b, sentinel_password: watcher").wait_for_log("sharing state through Redis");
}

#[test]
fn a_client_certificate_is_shown_and_a_renewed_one_is_picked_up() {
    let (authority, origin) = (tls::CertificateAuthority::new(), Origin::echo());
    let options = "--port 0 --tls-port PORT --tls-cert-file a.pem --tls-key-file a.pem --tls-ca-cert-file ca.pem";
    let files = Folder::new("").with("a.pem", authority.issue("127.0.0.1")).with("ca.pem", authority.pem());
    let redis = Redis::with(files, options);
    let store = format!("{{url: 'rediss://{}', ca_file: ca.pem, cert_file: node.pem}}", redis.address);
    let stranger = tls::CertificateAuthority::named("Other").issue("node.test");
    let nodes = [Folder::new(config(&store)).with("ca.pem", authority.pem()).with("node.pem", stranger).serve(&origin)];
    nodes[0].wait_for_log("cannot use Redis");
    nodes[0].folder.clone().with("node.pem", authority.issue("node.test"));
    wait_for_health(&nodes, "ok");
}

#[test]
fn a_mistake_in_the_url_says_how_to_write_it_and_repeats_no_password() {
    for (url, code, advice) in [
        ("redis://:se/cret@cache:6379", 1, "/ as %2F"),
        ("redis://user:12#cret@cache", 1, "# as %23"),
        ("redis://:se@cret@cache:6379", 0, "@ as %40"),
        ("redis+sentinel://:se/cret@a:26379,b/shop", 1, "/ as %2F"),
        ("redis+sentinel://:secret@a:26379,b:26379", 1, "HOST:PORT,HOST:PORT/NAME"),
        ("redis+sentinel://a:port/shop", 1, "HOST:PORT,HOST:PORT/NAME"),
    ] {
        let outcome = celwall::finish(Folder::new("store: ${URL}").command(&["check", "celwall.yaml"]).env("URL", url));
        assert_eq!((outcome.code, outcome.stderr.contains("cret")), (code, false), "{url}");
        assert_contains(&outcome.stderr, advice);
    }
}
