//! Limiters that count different values, and those that count by session.

use crate::storage::fleet::wait_for_status;
use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::redis::Redis;
use crate::support::solver::cookie_of;
use crate::support::*;

const MISSING_PAGES: &str =
    "request.limit_rate(status_list=[404], distinct=request.path, interval=600, requests=4, scope='ip')";

fn missing(path: &str) -> Request {
    get(path).header("Reply-Status", "404")
}

#[test]
fn a_value_counts_once_however_often_it_comes() {
    let source = "request.limit_rate(distinct=request.args['user'], interval=600, requests=3, scope='ip')";
    let (celwall, _origin) = Celwall::start(&blocking(source));
    assert_eq!(celwall.statuses(&post("/", "user=a"), 10), [200; 10]);
    // The origin may use either value of a repeated field, so both count.
    let statuses = ["user=b&user=c", "user=a", "user=d", "user=a"].map(|body| celwall.status(&post("/", body)));
    assert_eq!(statuses, [200, 200, 403, 403]);
    assert_eq!(celwall.status(&post("/", "user=d").from("192.0.2.2")), 200);
    crate::storage::fleet::lift_penalty(&celwall, "127.0.0.1");
    assert_eq!(celwall.status(&post("/", "user=d")), 200);
}

#[test]
fn with_a_status_filter_the_next_new_value_is_refused() {
    let (celwall, _origin) = Celwall::start(&blocking(MISSING_PAGES));
    let statuses = ["/a", "/a", "/b", "/c", "/d", "/d", "/e"].map(|path| celwall.status(&missing(path)));
    assert_eq!(statuses, [404, 404, 404, 404, 404, 404, 403]);
}

#[test]
fn a_fleet_counts_a_value_once() {
    let (redis, origin) = (Redis::start(), Origin::echo());
    let config = format!("{BEHIND_A_PROXY}store: {}\n{}", redis.url(), blocking(MISSING_PAGES));
    let nodes = [(); 2].map(|()| Folder::new(&config).serve(&origin));
    for (node, paths) in nodes.iter().zip([["/a", "/b", "/c"], ["/a", "/b", "/d"]]) {
        assert_eq!(paths.map(|path| node.status(&missing(path))), [404; 3]);
    }
    wait_for_status(&nodes, &get("/new"), 403);
    assert_eq!(nodes.each_ref().map(|node| node.status(&missing("/a"))), [404; 2]);
}

#[test]
fn a_flood_of_values_stays_under_the_cap() {
    let source = "request.limit_rate(key=request.path, distinct=request.uri, interval=600, requests=10000)";
    let (celwall, _origin) = Celwall::start(&format!("limits: {{state_memory: 1MiB}}\n{}", blocking(source)));
    let mut connection = celwall.connect();
    (0..2000).for_each(|number| assert_eq!(connection.send(&get(&format!("/{}?{number}", number % 5))).status(), 200));
    assert!(celwall.metric(&["evictions_total", "distinct"]) > 0);

    let too_many = Folder::new(blocking(&source.replace("10000", "10001"))).check();
    assert_contains(&too_many.stderr, "`requests` must be from 0 to 10000");
}

#[test]
fn sessions_at_one_address_are_counted_apart() {
    let (celwall, _origin) = Celwall::start(&blocking("request.limit_rate(interval=600, requests=2, scope='session')"));
    let [first, second] = [(); 2].map(|()| get("/").header("Cookie", &cookie_of(&celwall.send(&get("/")))));
    assert_eq!(celwall.statuses(&first, 3), [200, 200, 403]);
    assert_eq!([second, get("/")].map(|request| celwall.status(&request)), [200, 403]);
}
