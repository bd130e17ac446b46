//! Stored data stays with its site when `domains` is edited.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::storage::fleet::{restart, stop, wait_for_health, wait_for_status};
use crate::support::api::blocking_path;
use crate::support::celwall::{BEHIND_A_PROXY, finish};
use crate::support::redis::Redis;
use crate::support::solver::*;
use crate::support::*;

const RULES: &str = "rules: [
      {name: Trap, source: \"request.path == '/trap' or tags.exists('penalty')\",
        action: {block: {action_duration: 1h}}},
      {name: Check, source: \"request.path == '/check'\", action: handshake}]";

/// Writes a file from a list such as `a+www b@other 7=c`: `+` adds an alias, `@` names the origin and `=` follows an
/// id. A bare `@origin` is a file without `domains`. The origins are only written: `CELWALL_ORIGIN` replaces them.
fn file(store: &str, list: &str) -> String {
    let top = format!("{BEHIND_A_PROXY}store: {store}\nthreads: 1\nchallenge: {{difficulty: 8}}\n");
    if let Some(origin) = list.strip_prefix('@') {
        return format!("{top}origin: http://{origin}.invalid\n{RULES}\n");
    }
    let domain = |item: &str| {
        let (id, item) = item.split_once('=').map_or((String::new(), item), |(id, rest)| (format!("id: {id}, "), rest));
        let (names, origin) = item.split_once('@').unwrap_or((item, "shared"));
        let names: Vec<_> = names.split('+').collect();
        format!(
            "  - {{{id}name: {:?}, aliases: {:?}, origin: 'http://{origin}.invalid', {RULES}}}\n",
            names[0],
            &names[1..]
        )
    };
    format!("{top}domains:\n{}", list.split(' ').map(domain).collect::<String>())
}

fn serve(store: &str, list: &str, origin: &Origin) -> Celwall {
    Folder::new(file(store, list)).serve(origin)
}

fn write(node: &Celwall, store: &str, list: &str) {
    fs::write(node.folder.path("new.yaml"), file(store, list)).unwrap();
    fs::rename(node.folder.path("new.yaml"), node.folder.path("celwall.yaml")).unwrap();
}

/// Edits the file, and gives whether the reload was accepted.
fn reload(node: &Celwall, store: &str, list: &str) -> bool {
    let count = |result| node.metric(&["reloads", result]);
    let before = ["\"ok\"", "\"refused\""].map(count);
    write(node, store, list);
    node.signal(Signal::HUP);
    wait_for("the reload", || Some(["\"ok\"", "\"refused\""].map(count)).filter(|after| *after != before))[0]
        > before[0]
}

/// The domains as `1=a 2=b`, in the order of their ids.
fn ids(node: &Celwall) -> String {
    let mut domains = node.api().get("/waap/v1/domains")["results"].as_array().unwrap().clone();
    domains.sort_by_key(|domain| domain["id"].as_u64());
    let pair = |domain: &Value| format!("{}={}", domain["id"], domain["name"].as_str().unwrap());
    domains.iter().map(pair).collect::<Vec<_>>().join(" ")
}

fn add_rule(node: &Celwall, id: u32) {
    node.api().create(&format!("/waap/v1/domains/{id}/advanced-rules"), &blocking_path(&format!("/{id}")));
}

fn on(host: &str, path: &str) -> Request {
    get(path).header("Host", host)
}

fn refusal_to_start(folder: &Folder, origin: &Origin) -> String {
    let outcome = finish(folder.server().env("CELWALL_ORIGIN", origin.url()));
    assert_eq!(outcome.code, 1, "{outcome:?}");
    outcome.stderr
}

#[test]
fn rules_status_penalties_and_passes_stay_with_their_site() {
    let origin = Origin::echo();
    let mut node = serve("embedded", "example.test b", &origin);
    add_rule(&node, 1);
    node.api().expect(204, "PATCH", "/waap/v1/domains/2", &json!({"status": "monitor"}));
    assert_eq!(node.status(&on("example.test", "/trap").from("192.0.2.1")), 403);
    let pass = cookie_of(&node.send(&verify(&solution(&setup_of(&node.send(&get("/check")))["ticket"]))));
    let rule_ids = node.api().column("/waap/v1/domains/1/advanced-rules", "id");
    let assert_unmoved = |node: &Celwall| {
        let statuses =
            |request: &dyn Fn(&str) -> Request| ["example.test", "b", "new"].map(|host| node.status(&request(host)));
        assert_eq!(statuses(&|host| on(host, "/1")), [403, 200, 200]);
        assert_eq!(statuses(&|host| on(host, "/").from("192.0.2.1")), [403, 200, 200]);
        assert_eq!(statuses(&|host| on(host, "/check")), [403, 200, 403]);
        assert_eq!(statuses(&|host| on(host, "/check").header("Cookie", &pass)), [200, 200, 403]);
        assert_eq!(node.api().column("/waap/v1/domains/1/advanced-rules", "id"), rule_ids);
    };

    assert!(reload(&node, "embedded", "new example.test b"));
    assert_unmoved(&node);
    stop(&mut node);
    write(&node, "embedded", "newer b new example.test");
    node = node.folder.clone().serve(&origin);
    assert_unmoved(&node);
    assert_eq!(ids(&node), "1=example.test 2=b 3=new 4=newer");
}

#[test]
fn each_clear_edit_keeps_the_ids() {
    let origin = Origin::echo();
    let histories: &[&[(&str, &str)]] = &[
        // Removal, an id that is not reused, and a return.
        &[("a b", "1=a 2=b"), ("b", "2=b"), ("c b", "2=b 3=c"), ("c b a", "1=a 2=b 3=c")],
        // Renames: in place, through an alias, and by an origin that only one site has.
        &[("a b", "1=a 2=b"), ("c b", "1=c 2=b"), ("b d+c@moved", "1=d 2=b"), ("e@moved x b", "1=e 2=b 3=x")],
        &[("a@one b@two", "1=a 2=b"), ("d@two c@one", "1=c 2=d"), ("c@two d@one", "1=c 2=d")],
        // An alias is swapped with the name, moved, split off and merged again.
        &[
            ("a+x b", "1=a 2=b"),
            ("x+a b", "1=x 2=b"),
            ("x b+a", "1=x 2=b"),
            ("a x b", "1=x 2=b 3=a"),
            ("x b+a", "1=x 2=b"),
        ],
        &[("@one", "1=*"), ("b@two a@one", "1=a 2=b"), ("@two", "2=*"), ("a@one *@two", "1=a 2=*")],
        // Written ids are added, mixed with others and deleted.
        &[("a 7=b", "1=a 7=b"), ("c 1=a b", "1=a 2=c 7=b"), ("c 1=d@other b", "1=d 2=c 7=b"), ("b d c", "1=d 2=c 7=b")],
    ];
    for history in histories {
        let node = serve("embedded", history[0].0, &origin);
        assert_eq!(ids(&node), history[0].1);
        history[0].1.split(' ').for_each(|pair| add_rule(&node, pair[..1].parse().unwrap()));
        for (list, expected) in &history[1..] {
            assert!(reload(&node, "embedded", list), "{list}");
            assert_eq!(ids(&node), *expected, "{list}");
        }
    }
}

#[test]
fn an_ambiguous_edit_is_refused_with_the_ids_to_write() {
    let origin = Origin::echo();
    let of_a = "write `id: 1` to give it the stored data of `a`";
    let cases = [
        ("a@one b", "c@other b", format!("{of_a}, or `id: 3` if it is a new site"), "1=c@other b", "1=c 2=b"),
        ("a b", "b c", format!("{of_a}, or `id: 3` if"), "b 3=c", "2=b 3=c"),
        ("a b", "a+b", format!("{of_a}, `id: 2` to give it the stored data of `b`"), "2=a+b", "2=a"),
        ("a+x+y b", "x y b", of_a.into(), "x 1=y b", "1=y 2=b 3=x"),
        (
            "*@one b",
            "a@one *@other b",
            "`id: 1` to give it the stored data of `*`".into(),
            "1=a@one 3=*@other b",
            "1=a 2=b 3=*",
        ),
        ("a b", "1=c a b", "the id 1 belongs to `a`".into(), "3=c a b", "1=a 2=b 3=c"),
        ("a b", "@other", "move the site into `domains`".into(), "2=*@other", "2=*"),
    ];
    for (before, after, advice, settled, expected) in cases {
        let mut node = serve("embedded", before, &origin);
        [1, 2].into_iter().for_each(|id| add_rule(&node, id));
        let served = ids(&node);
        assert!(!reload(&node, "embedded", after), "{after}");
        node.wait_for_log(&advice);
        assert_eq!(ids(&node), served);
        let checked = node.folder.check();
        assert_eq!(checked.code, 1);
        assert_contains(&checked.stderr, &advice);
        stop(&mut node);
        assert_contains(&refusal_to_start(&node.folder, &origin), &advice);
        write(&node, "embedded", settled);
        assert_eq!(ids(&node.folder.serve(&origin)), expected);
    }
}

#[test]
fn an_edit_is_ambiguous_only_if_there_is_data_to_lose() {
    let origin = Origin::echo();
    let node = serve("embedded", "@one", &origin);
    assert!(reload(&node, "embedded", "a b"));
    assert_eq!(ids(&node), "1=a 2=b");
    assert!(reload(&node, "embedded", "c@other b"));
    assert_eq!(ids(&node), "2=b 3=c");
    assert_eq!(node.status(&on("c", "/trap").from("192.0.2.1")), 403);
    assert!(!reload(&node, "embedded", "d b"));
}

#[test]
fn offline_commands_use_the_same_ids_and_record_nothing() {
    let origin = Origin::echo();
    let mut node = serve("embedded", "a b", &origin);
    [1, 2].into_iter().for_each(|id| add_rule(&node, id));
    stop(&mut node);
    write(&node, "embedded", "new b a");
    let database = || fs::read(node.folder.path("celwall-data/celwall.db")).unwrap();
    let before = database();
    let explain = |url| node.folder.run(&["explain", "celwall.yaml", url]).stdout;
    assert_contains(&explain("http://a/1"), "Under test");
    assert!(!explain("http://new/1").contains("Under test"));
    assert_contains(&node.folder.check().stdout, "ok, 6 rules in 3 domains, 0 warnings");
    assert_contains(&node.folder.run(&["export", "celwall.yaml"]).stderr, "the domains 1 (a), 2 (b) all have");
    assert!(database() == before);
}

#[test]
fn events_catch_an_insertion_into_a_data_directory_without_a_registry() {
    let origin = Origin::echo();
    let release = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/0.2.0/alone/data");
    let mut folder = Folder::new(file("embedded", "new * flooded.test"));
    for name in ["celwall.db", "events.db", "events.db-wal"] {
        folder = folder.with(&format!("celwall-data/{name}"), fs::read(format!("{release}/{name}")).unwrap());
    }
    let refusal = refusal_to_start(&folder, &origin);
    assert_contains(&refusal, "the stored events show `*` with the id 1, but its position gives it the id 2");
    assert_contains(&refusal, "write `id: 3` if it is new");

    let node = folder.with("celwall.yaml", file("embedded", "* flooded.test")).serve(&origin);
    assert!(reload(&node, "embedded", "new * flooded.test"));
    assert_eq!(["other", "new"].map(|host| node.status(&on(host, "/advanced"))), [418, 200]);
}

#[test]
fn a_fleet_agrees_while_a_file_is_rolled_out() {
    let redis = Redis::start();
    let origin = Origin::echo();
    let store = &redis.url();
    let mut old = serve(store, "a+x b", &origin);
    add_rule(&old, 1);

    let new = serve(store, "top x b a", &origin);
    assert_eq!(ids(&new), "1=a 2=b 3=top 4=x");
    assert_eq!(["a", "top"].map(|host| new.status(&on(host, "/1"))), [403, 200]);
    add_rule(&new, 4);
    // With the old file, `a` and `x` would look like two sites that have been merged.
    restart(&mut old, &origin);
    assert_eq!(ids(&old), "1=a 2=b");
    assert!(reload(&old, store, "top x b a"));
    assert_eq!(ids(&old), ids(&new));
    wait_for_status(&[old, new], &on("x", "/4"), 403);

    let replaced = Folder::new(file(store, "top x b c@other"));
    assert_contains(&refusal_to_start(&replaced, &origin), "`id: 1` to give it the stored data of `a`");
}

#[test]
fn nodes_that_reload_at_once_never_give_one_id_to_two_sites() {
    let redis = Redis::start();
    let origin = Origin::echo();
    let store = &redis.url();
    let nodes = [(); 3].map(|()| serve(store, "a", &origin));
    let lists = ["x@x a", "y@y a", "z@z a"];
    std::thread::scope(|scope| {
        for (node, list) in nodes.iter().zip(lists) {
            scope.spawn(move || assert!(reload(node, store, list)));
        }
    });
    let own: Vec<_> = nodes.iter().map(|node| ids(node).replace("1=a ", "")).collect();
    for node in &nodes {
        assert!(reload(node, store, "z@z y@y x@x a"));
        own.iter().for_each(|pair| assert_contains(&ids(node), pair));
    }
}

#[test]
fn ids_survive_an_outage_that_empties_redis() {
    let mut redis = Redis::start();
    let origin = Origin::echo();
    let store = &redis.url();
    let old = serve(store, "a b", &origin);
    add_rule(&old, 1);
    redis.kill();
    assert!(reload(&old, store, "top a b"));
    let new = serve(store, "top a b", &origin);
    assert_eq!(ids(&new), "1=top 2=a 3=b");

    // The new node reaches the empty Redis first, and still gives way.
    old.signal(Signal::STOP);
    redis.restart();
    wait_for_health(std::slice::from_ref(&new), "ok");
    old.signal(Signal::CONT);
    let nodes = [old, new];
    wait_for_status(&nodes, &on("a", "/1"), 403);
    for node in &nodes {
        assert_eq!(ids(node), "1=a 2=b 3=top");
        assert_eq!(node.status(&on("top", "/1")), 200);
    }
    wait_for_health(&nodes, "ok");
}

#[test]
fn a_node_does_not_bring_its_rules_into_a_fleet_that_has_other_ids() {
    let redis = Redis::start();
    let origin = Origin::echo();
    let _member = serve(&redis.url(), "a b", &origin);
    let mut joiner = serve("embedded", "b a", &origin);
    add_rule(&joiner, 1);
    stop(&mut joiner);
    write(&joiner, &redis.url(), "a b");
    assert_contains(&refusal_to_start(&joiner.folder, &origin), "stored data for `b` under the id 1");
}
