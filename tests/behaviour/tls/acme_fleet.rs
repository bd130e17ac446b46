//! Automatic certificates in a fleet, with a real Pebble and a real Redis.

use rustix::process::Signal;

use crate::support::pebble::Pebble;
use crate::support::redis::Redis;
use crate::support::*;
use crate::tls::acme::{config, edit, status, stored_files, wait_for_error};

fn fleet_config(pebble: &Pebble, redis: &Redis, names: &str) -> String {
    config(&pebble.directory(), &format!("names: [{names}]"), &format!("store: {}", redis.url()))
}

fn node(pebble: &Pebble, redis: &Redis, names: &str, origin: &Origin) -> Celwall {
    Folder::new(fleet_config(pebble, redis, names)).with("ca.pem", pebble.api_ca()).serve(origin)
}

#[test]
fn one_node_orders_any_node_answers_and_all_serve_the_result() {
    for is_port_80_open in [true, false] {
        let (pebble, redis, origin, (_held, closed)) =
            (Pebble::start(), Redis::start(), Origin::echo(), origin::closed_port());
        // Every validation reaches a node that orders none of the names but its own.
        let bystander = node(&pebble, &redis, "other.test", &origin);
        pebble.http.lead_to(if is_port_80_open { bystander.address } else { closed });
        pebble.https.lead_to(bystander.tls_address());
        let nodes = [(); 2].map(|()| node(&pebble, &redis, "a.test, b.test", &origin));
        for name in ["a.test", "b.test"] {
            assert_eq!(pebble.wait_for_certificate(&nodes[0], name), pebble.wait_for_certificate(&nodes[1], name));
        }
        pebble.wait_for_certificate(&bystander, "other.test");
        let logs = [&nodes[0], &nodes[1], &bystander].map(Celwall::log).concat();
        assert_eq!((logs.matches("registered the").count(), pebble.orders()), (1, if is_port_80_open { 3 } else { 6 }));
        assert_eq!(origin.count(), 0);
    }
}

#[test]
fn a_new_node_serves_at_once_and_an_empty_redis_is_refilled() {
    let (pebble, mut redis, origin) = (Pebble::start(), Redis::start(), Origin::echo());
    let first = node(&pebble, &redis, "a.test", &origin);
    pebble.validate_at(&first);
    let certificate = pebble.wait_for_certificate(&first, "a.test");
    redis.restart();
    wait_for("the account and the certificate", || {
        let key = redis.call::<Vec<String>>(&["KEYS", "celwall:v1:acme:*:records"]).pop()?;
        (redis.call::<u32>(&["HLEN", &key]) == 2).then_some(())
    });
    let mut second = node(&pebble, &redis, "a.test", &origin);
    assert_eq!(pebble.served(&second, "a.test").as_ref(), Some(&certificate));

    // It has its own copy, so it needs no Redis to start again.
    redis.kill();
    crate::storage::fleet::restart(&mut second, &origin);
    assert_eq!((pebble.served(&second, "a.test"), pebble.orders()), (Some(certificate), 1));
    assert_eq!(stored_files(&second).len(), 2);
}

#[test]
fn another_node_takes_over_from_one_that_dies_during_an_order() {
    let (pebble, redis, origin) = (Pebble::start(), Redis::start(), Origin::echo());
    let mut first = node(&pebble, &redis, "a.test", &origin);
    wait_for("the validation to begin", || (pebble.http.connections() > 0).then_some(()));
    let second = node(&pebble, &redis, "a.test", &origin);
    first.signal(Signal::KILL);
    first.exit();
    pebble.validate_at(&second);
    pebble.wait_for_certificate(&second, "a.test");
    assert!(!second.log().contains("registered"));
}

#[test]
fn the_nodes_share_a_failure_and_its_wait() {
    let (pebble, redis, origin) = (Pebble::start(), Redis::start(), Origin::echo());
    pebble.set_address("b.test", "127.0.0.9");
    let nodes = [(); 2].map(|()| node(&pebble, &redis, "a.test", &origin));
    pebble.validate_at(&nodes[0]);
    nodes.iter().for_each(|node| edit(node, fleet_config(&pebble, &redis, "a.test, b.test")));
    nodes.iter().for_each(|node| drop(wait_for_error(node, "b.test", "TLS-ALPN-01 validation failed")));
    pebble.wait_for_certificate(&nodes[1], "a.test");
    assert_eq!((status(&nodes[0], "b.test"), pebble.orders()), (status(&nodes[1], "b.test"), 3));
}

#[test]
fn a_node_without_a_certificate_does_not_wait_for_redis_for_ever() {
    let (pebble, mut redis, origin) = (Pebble::start(), Redis::start(), Origin::echo());
    redis.kill();
    let first = node(&pebble, &redis, "a.test", &origin);
    pebble.validate_at(&first);
    first.wait_for_log("cannot share certificates through Redis");
    pebble.wait_for_certificate(&first, "a.test");
}
