//! Three real nodes and a real Redis. `tests/sdk` runs the API's suite against both stores.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::api::{ADVANCED, blocking_path};
use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::redis::Redis;
use crate::support::solver::*;
use crate::support::*;

const CLEAR: &str = "/waap/v2/ip-reputation/clear-local-tags";

/// The limiter counts only 401s, so a test can ask whether it has tripped without adding to it.
pub fn config(store: &str) -> String {
    let rules = [
        rule(
            "Limit",
            "request.limit_rate(url='^/login', status_list=[401], interval=600, requests=6, scope='ip')",
            "action: {block: {status_code: 429}}",
        ),
        rule("Trap", "request.path == '/trap' or tags.exists('penalty')", "action: {block: {action_duration: 1h}}"),
        rule("Check", "request.path == '/check'", "action: handshake"),
    ];
    format!("{BEHIND_A_PROXY}store: {store}\nthreads: 1\nchallenge: {{difficulty: 8}}\nrules:\n{}", rules.concat())
}

fn fleet() -> (Redis, Origin, [Celwall; 3]) {
    let (redis, origin) = (Redis::start(), Origin::echo());
    let nodes = [(); 3].map(|()| Folder::new(config(&redis.url())).serve(&origin));
    (redis, origin, nodes)
}

pub fn stop(node: &mut Celwall) {
    node.signal(Signal::TERM);
    node.exit();
}

pub fn lift_penalty(node: &Celwall, ip: &str) {
    node.api().expect(200, "POST", CLEAR, &json!([{"ip": ip, "domain_id": 1}]));
}

pub fn restart(node: &mut Celwall, origin: &Origin) {
    node.signal(Signal::KILL);
    node.exit();
    *node = node.folder.clone().serve(origin);
}

/// Waits until every node answers `request` with `status`.
#[track_caller]
pub fn wait_for_status(nodes: &[Celwall], request: &Request, status: u16) {
    for node in nodes {
        wait_for(&format!("{status} for {}", request.head()), || (node.status(request) == status).then_some(()));
    }
}

pub fn fail_login(node: &Celwall, ip: &str, times: usize) {
    assert_eq!(node.statuses(&get("/login").header("Reply-Status", "401").from(ip), times), vec![401; times]);
}

#[track_caller]
pub fn wait_for_health(nodes: &[Celwall], status: &str) {
    for node in nodes {
        wait_for(status, || {
            (Connection::open(node.admin).send(&get("/healthz")).json()["status"] == status).then_some(())
        });
    }
}

/// Waits until every node has received all that `sender` has counted so far.
fn wait_for_replication(sender: &Celwall, nodes: &[Celwall], spare_ip: &str) {
    sender.status(&get("/trap").from(spare_ip));
    wait_for_status(nodes, &get("/").from(spare_ip), 403);
}

#[test]
fn counts_add_up_exactly_and_every_counter_expires() {
    let (redis, _origin, nodes) = fleet();
    for (node, (times, spare_ip)) in nodes.iter().zip([(2, "198.51.100.1"), (2, "198.51.100.2"), (1, "198.51.100.3")]) {
        fail_login(node, "192.0.2.1", times);
        wait_for_replication(node, &nodes, spare_ip);
    }
    nodes.iter().for_each(|node| assert_eq!(node.status(&get("/login").from("192.0.2.1")), 200));
    fail_login(&nodes[0], "192.0.2.1", 1);
    wait_for_status(&nodes, &get("/login").from("192.0.2.1"), 429);
    wait_for_status(&nodes, &get("/login").from("192.0.2.2"), 200);

    let keys: Vec<String> = redis.call(&["KEYS", "*"]);
    let counters: Vec<_> = keys.iter().filter(|key| key.starts_with("celwall:v1:count:1:192.0.2.1:")).collect();
    assert!(keys.iter().all(|key| key.starts_with("celwall:v")) && counters.len() == 1, "{keys:?}");
    assert!((600..=660).contains(&redis.call::<i64>(&["TTL", counters[0]])));
}

#[test]
fn session_rate_is_shared_and_redis_s_load_follows_keys_not_requests() {
    let (redis, origin) = (Redis::start(), Origin::echo());
    let config = format!("{BEHIND_A_PROXY}store: {}\n{}", redis.url(), blocking("session.rate('10m') > 1000"));
    let nodes = [(); 2].map(|()| Folder::new(&config).serve(&origin));
    assert_eq!(nodes[0].statuses(&get("/"), 1000), vec![200; 1000]);
    wait_for("the other node to hear", || (nodes[1].metric(&["table_entries", "counters"]) == 1).then_some(()));
    wait_for("the limit", || (nodes[1].status(&get("/")) == 403).then_some(()));
    let stats: String = redis.call(&["INFO", "commandstats"]);
    let calls: u64 = stats.split_once("cmdstat_evalsha:calls=").unwrap().1.split(',').next().unwrap().parse().unwrap();
    assert!(calls < 500 && origin.count() <= 1001, "{calls} calls, {} requests", origin.count());
}

#[test]
fn setting_and_lifting_a_penalty_reach_every_node_even_one_that_was_down() {
    let (_redis, origin, mut nodes) = fleet();
    let (page, login) = (get("/").from("2001:db8::1"), get("/login").from("2001:db8::1"));
    fail_login(&nodes[0], "2001:db8::1", 6);
    nodes[2].signal(Signal::STOP);
    nodes[0].status(&get("/trap").from("2001:db8::2"));
    wait_for_status(&nodes[..2], &page, 403);
    nodes[2].signal(Signal::CONT);
    wait_for_status(&nodes, &page, 403);

    stop(&mut nodes[2]);
    assert_eq!(
        nodes[1].api().expect(200, "POST", CLEAR, &json!([{"ip": "2001:db8::1", "domain_id": 1}]))["num_cleared"],
        1
    );
    wait_for_status(&nodes[..2], &login, 200);
    nodes[2] = nodes[2].folder.clone().serve(&origin);
    assert_eq!(nodes[2].status(&page), 200);

    fail_login(&nodes[2], "2001:db8::1", 1);
    wait_for_replication(&nodes[2], &nodes, "198.51.100.1");
    nodes.iter().for_each(|node| assert_eq!(node.status(&login), 200));
    nodes[1].status(&get("/trap").from("2001:db8::1"));
    wait_for_status(&nodes, &page, 403);
    assert_eq!(
        Folder::new(std::fs::read(nodes[0].folder.path("celwall.yaml")).unwrap()).serve(&origin).status(&page),
        403
    );
}

#[test]
fn rules_and_statuses_reach_every_node_and_no_update_is_lost() {
    let (_redis, _origin, nodes) = fleet();
    let path = nodes[0].api().create(ADVANCED, &blocking_path("/a"));
    wait_for_status(&nodes, &get("/a"), 403);
    let changes =
        [json!({"name": "Renamed"}), json!({"description": "Described"}), json!({"source": "request.path == '/b'"})];
    std::thread::scope(|scope| {
        for (api, change) in nodes.iter().map(Celwall::api).zip(&changes) {
            let path = &path;
            scope.spawn(move || {
                (0..5).for_each(|_| drop(api.create(ADVANCED, &blocking_path("/c"))));
                api.expect(204, "PATCH", path, change);
            });
        }
    });
    let rule = nodes[1].api().get(&path);
    assert_eq!(
        [&rule["name"], &rule["description"], &rule["source"]],
        ["Renamed", "Described", "request.path == '/b'"]
    );
    assert_eq!(nodes[2].api().get(&format!("{ADVANCED}?name=Under*"))["count"], 15);
    wait_for_status(&nodes, &get("/b"), 403);
    nodes[2].api().expect(204, "DELETE", &path, &Value::Null);
    wait_for_status(&nodes, &get("/b"), 200);
    nodes[1].api().expect(204, "PATCH", "/waap/v1/domains/1", &json!({"status": "monitor"}));
    wait_for_status(&nodes, &get("/c"), 200);
}

#[test]
fn a_pass_works_on_every_node_and_a_solution_on_only_one() {
    let (_redis, _origin, nodes) = fleet();
    let solved = verify(&solution(&setup_of(&nodes[0].send(&get("/check")))["ticket"]));
    let cookie = cookie_of(&nodes[1].send(&solved));
    nodes.iter().for_each(|node| assert_eq!(node.status(&get("/check").header("Cookie", &cookie)), 200));
    wait_for_replication(&nodes[1], &nodes, "198.51.100.1");
    nodes.iter().for_each(|node| assert_eq!(node.send(&solved).json()["error"], "expired"));
}

#[test]
fn traffic_flows_through_an_outage_and_the_nodes_converge_after_it() {
    for is_killed in [true, false] {
        let (mut redis, origin, mut nodes) = fleet();
        let kept = nodes[0].api().create(ADVANCED, &blocking_path("/kept"));
        let cookie = cookie_of(&nodes[0].send(&verify(&solution(&setup_of(&nodes[0].send(&get("/check")))["ticket"]))));
        fail_login(&nodes[0], "192.0.2.1", 2);
        wait_for_replication(&nodes[0], &nodes, "198.51.100.1");
        wait_for_status(&nodes, &get("/kept"), 403);

        if is_killed {
            redis.kill()
        } else {
            redis.signal(Signal::STOP)
        }
        fail_login(&nodes[0], "192.0.2.1", 1);
        fail_login(&nodes[1], "192.0.2.1", 2);
        fail_login(&nodes[1], "192.0.2.2", 6);
        assert_eq!(
            [nodes[1].status(&get("/login").from("192.0.2.2")), nodes[1].status(&get("/trap").from("192.0.2.3"))],
            [429, 403]
        );
        wait_for_health(&nodes, "degraded");
        assert_eq!(nodes[0].metric(&["celwall_store_up"]), 0);
        nodes[0].api().expect(503, "POST", ADVANCED, &blocking_path("/refused"));
        nodes[0].api().expect(503, "POST", CLEAR, &json!([{"ip": "192.0.2.3", "domain_id": 1}]));
        restart(&mut nodes[2], &origin);
        assert_eq!(nodes[2].api().get(&kept)["name"], "Under test");
        assert_eq!(
            [get("/kept"), get("/check").header("Cookie", &cookie)].map(|request| nodes[2].status(&request)),
            [403, 200]
        );

        if is_killed {
            redis.restart()
        } else {
            redis.signal(Signal::CONT)
        }
        wait_for_health(&nodes, "ok");
        wait_for_status(&nodes, &get("/").from("192.0.2.3"), 403);
        wait_for_status(&nodes, &get("/login").from("192.0.2.2"), 429);
        wait_for_replication(&nodes[0], &nodes, "198.51.100.2");
        // Five so far. A batch that was sent twice would have made it six.
        nodes.iter().for_each(|node| assert_eq!(node.status(&get("/login").from("192.0.2.1")), 200));
        if !is_killed {
            fail_login(&nodes[2], "192.0.2.1", 1);
            wait_for_status(&nodes, &get("/login").from("192.0.2.1"), 429);
        }
        nodes[2].api().create(ADVANCED, &blocking_path("/new"));
        wait_for_status(&nodes, &get("/new"), 403);
        assert_eq!([get("/kept"), get("/refused")].map(|request| nodes[1].status(&request)), [403, 200]);
    }
}

#[test]
fn an_empty_or_outdated_redis_neither_wipes_rules_nor_revives_deleted_ones() {
    for is_outdated in [false, true] {
        let (mut redis, origin, mut nodes) = fleet();
        let deleted = nodes[0].api().create(ADVANCED, &blocking_path("/deleted"));
        wait_for_status(&nodes, &get("/deleted"), 403);
        nodes[2].signal(Signal::KILL);
        if is_outdated {
            redis.call::<()>(&["SAVE"]);
        }
        nodes[0].api().expect(204, "DELETE", &deleted, &Value::Null);
        nodes[0].api().create(ADVANCED, &blocking_path("/kept"));
        fail_login(&nodes[0], "192.0.2.1", 5);
        wait_for_replication(&nodes[0], &nodes[..2], "198.51.100.1");

        if is_outdated {
            redis.restart()
        } else {
            redis.call(&["FLUSHALL"])
        }
        nodes[2].exit();
        nodes[2] = nodes[2].folder.clone().serve(&origin);
        let newcomer = [Folder::new(config(&redis.url())).serve(&origin)];
        for group in [&nodes[..], &newcomer] {
            wait_for_status(group, &get("/kept"), 403);
            wait_for_status(group, &get("/deleted"), 200);
            wait_for_status(group, &get("/").from("198.51.100.1"), 403);
        }
        wait_for_replication(&nodes[0], &newcomer, "198.51.100.2");
        fail_login(&newcomer[0], "192.0.2.1", 1);
        wait_for_status(&nodes, &get("/login").from("192.0.2.1"), 429);
    }
}

#[test]
fn nodes_that_served_alone_bring_their_rules_with_them() {
    let (redis, origin) = (Redis::start(), Origin::echo());
    let nodes = ["/one", "/two"].map(|path| {
        let alone = Folder::new(config("embedded")).serve(&origin);
        alone.api().create(ADVANCED, &blocking_path(path));
        alone.api().create(ADVANCED, &blocking_path("/both"));
        let folder = alone.folder.clone();
        drop(alone);
        folder.with("celwall.yaml", config(&redis.url())).serve(&origin)
    });
    ["/one", "/two", "/both"].into_iter().for_each(|path| wait_for_status(&nodes, &get(path), 403));
    assert_eq!(nodes[0].api().column(&format!("{ADVANCED}?name=Under*"), "id"), json!([1, 2, 3]));
    assert_contains(&nodes[1].log(), "rule 1 has been renumbered to 3");

    let [leaving, _staying] = nodes;
    let folder = leaving.folder.clone();
    drop(leaving);
    assert_eq!(folder.with("celwall.yaml", config("embedded")).serve(&origin).status(&get("/two")), 403);
}

#[test]
fn a_rule_that_does_not_compile_on_a_node_is_reported_there() {
    let (redis, origin) = (Redis::start(), Origin::echo());
    let mut nodes = ["lists: {a: [/a]}\n", ""].map(|lists| Folder::new(config(&redis.url()) + lists).serve(&origin));
    let path = nodes[0].api().create(
        ADVANCED,
        &json!({"name": "Listed", "enabled": true, "source": "request.path in lists.a", "action": {"block": {}}}),
    );
    wait_for_health(&nodes[1..], "degraded");
    nodes[1].wait_for_log("there is no list `a`");
    nodes[1].folder.clone().with("celwall.yaml", config(&redis.url()) + "lists: {a: [/a]}\n");
    wait_for_status(&nodes, &get("/a"), 403);
    wait_for_health(&nodes, "ok");

    stop(&mut nodes[1]);
    nodes[0].api().expect(204, "DELETE", &path, &Value::Null);
    let returned = nodes[1].folder.clone().with("celwall.yaml", config(&redis.url())).serve(&origin);
    assert_eq!(returned.status(&get("/a")), 200);
}

#[test]
fn tls_a_password_and_a_prefix_work() {
    let (authority, origin) = (tls::CertificateAuthority::new(), Origin::echo());
    let options = "--port 0 --tls-port PORT --tls-cert-file a.pem --tls-key-file a.pem --tls-auth-clients no --requirepass s3cr@t";
    let redis = Redis::with(Folder::new("").with("a.pem", authority.issue("127.0.0.1")), options);
    let node = |password: &str, prefix: &str, ca: String| {
        let store = format!("{{url: 'rediss://:{password}@{}', prefix: {prefix}, ca_file: ca.pem}}", redis.address);
        Folder::new(config(&store)).with("ca.pem", ca).serve(&origin)
    };
    let nodes = ["shop", "shop", "blog"].map(|prefix| node("s3cr%40t", prefix, authority.pem()));
    nodes[0].api().create(ADVANCED, &blocking_path("/a"));
    wait_for_status(&nodes[..2], &get("/a"), 403);
    assert_eq!(nodes[2].api().get(&format!("{ADVANCED}?name=Under*"))["count"], 0);
    for refused in [
        node("wr0ng", "shop", authority.pem()),
        node("s3cr%40t", "shop", tls::CertificateAuthority::named("Other").pem()),
    ] {
        refused.wait_for_log("cannot use Redis");
        assert!(
            refused.status(&get("/a")) == 200 && !refused.log().contains("wr0ng") && !refused.log().contains("s3cr")
        );
    }
}

#[test]
fn a_node_that_was_frozen_for_longer_than_the_feed_lasts_catches_up() {
    let (redis, _origin, nodes) = fleet();
    fail_login(&nodes[0], "192.0.2.1", 6);
    wait_for_replication(&nodes[0], &nodes, "198.51.100.1");
    nodes[2].signal(Signal::STOP);
    ["192.0.2.1", "198.51.100.1"].into_iter().for_each(|ip| lift_penalty(&nodes[0], ip));
    wait_for_replication(&nodes[0], &nodes[..2], "198.51.100.2");
    wait_for("the feed to end", || (!redis.call::<bool>(&["EXISTS", "celwall:v2:feed"])).then_some(()));
    nodes[2].signal(Signal::CONT);
    wait_for_status(&nodes, &get("/").from("198.51.100.2"), 403);
    wait_for_replication(&nodes[2], &nodes, "198.51.100.3");
    for request in [get("/").from("198.51.100.1"), get("/login").from("192.0.2.1")] {
        nodes.iter().for_each(|node| assert_eq!(node.status(&request), 200));
    }
}

#[test]
fn neither_an_old_snapshot_nor_a_node_that_was_down_restores_a_lifted_penalty() {
    let (mut redis, origin, mut nodes) = fleet();
    wait_for_replication(&nodes[0], &nodes, "192.0.2.1");
    redis.call::<()>(&["SAVE"]);
    stop(&mut nodes[2]);
    lift_penalty(&nodes[0], "192.0.2.1");
    wait_for_status(&nodes[..2], &get("/").from("192.0.2.1"), 200);
    nodes[..2].iter_mut().for_each(stop);
    redis.restart();
    nodes.iter_mut().rev().for_each(|node| *node = node.folder.clone().serve(&origin));
    wait_for_replication(&nodes[0], &nodes, "198.51.100.1");
    wait_for_status(&nodes, &get("/").from("192.0.2.1"), 200);
}

#[test]
fn rules_that_took_the_same_id_all_survive_and_avoid_the_file_s() {
    let (mut redis, origin) = (Redis::start(), Origin::echo());
    let config = config(&redis.url()) + &rule("Numbered", "false", "id: 2, action: block");
    let mut nodes = [(); 2].map(|()| Folder::new(&config).serve(&origin));
    let path = nodes[0].api().create(ADVANCED, &blocking_path("/x"));
    wait_for_status(&nodes, &get("/x"), 403);
    stop(&mut nodes[1]);
    nodes[0].api().expect(204, "PATCH", &path, &json!({"source": "request.path == '/edited'"}));
    stop(&mut nodes[0]);
    redis.restart();
    let newcomer = Folder::new(&config).serve(&origin);
    newcomer.api().create(ADVANCED, &blocking_path("/y"));
    let nodes = [newcomer, nodes[1].folder.clone().serve(&origin), nodes[0].folder.clone().serve(&origin)];
    ["/edited", "/y"].into_iter().for_each(|path| wait_for_status(&nodes, &get(path), 403));
    assert_eq!(nodes[2].api().column(&format!("{ADVANCED}?name=Under*"), "id"), json!([1, 3]));
}

#[test]
fn rolling_out_a_status_in_the_file_leaves_the_api_s_in_force_until_it_is_rolled_back() {
    let (redis, origin) = (Redis::start(), Origin::echo());
    let file = |status| config(&redis.url()) + &format!("status: {status}\n");
    let mut nodes = [(); 2].map(|()| Folder::new(file("monitor")).serve(&origin));
    nodes[0].api().expect(204, "PATCH", "/waap/v1/domains/1", &json!({"status": "active"}));
    wait_for_status(&nodes, &get("/trap"), 403);
    for (status, answer) in [("active", 403), ("monitor", 200)] {
        stop(&mut nodes[1]);
        nodes[1] = nodes[1].folder.clone().with("celwall.yaml", file(status)).serve(&origin);
        // A read through the API catches up first.
        assert_eq!(nodes[0].api().get("/waap/v1/domains/1")["status"], status);
        wait_for_status(&nodes, &get("/trap"), answer);
    }
}
