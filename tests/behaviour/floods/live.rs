//! Flood mode on live traffic. `thresholds` tests when it starts, on a simulated clock.

use serde_json::{Value, json};

use crate::storage::fleet::{restart, stop, wait_for_status};
use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::console::{assert_harmless, open, signed_in, use_a_phone};
use crate::support::redis::Redis;
use crate::support::solver::*;
use crate::support::*;

const SWITCH: &str = "/console/api/domains/1/flood";
const SETTINGS: &str = "/waap/v2/domains/1/settings";
const ATTACKS: &str = "/waap/v1/domains/1/ddos-attacks";
/// Low enough for a debug build on a busy machine to reach, and for no test's other requests to.
const DDOS: &str = "ddos: {global_threshold: 100, burst_threshold: 60, sub_second_threshold: 1000, duration: 1h}\n";

fn is_on(celwall: &Celwall) -> bool {
    celwall.metric(&["celwall_ddos_mode{"]) == 1
}

/// Sends `count` requests, each from an address of its own.
fn send_from_many(celwall: &Celwall, path: &str, count: usize) -> Vec<u16> {
    let mut connection = celwall.connect();
    (0..count).map(|at| connection.send(&get(path).from(&format!("10.0.{}.{}", at / 250, at % 250))).status()).collect()
}

fn flood(celwall: &Celwall) {
    wait_for("flood mode", || {
        send_from_many(celwall, "/", 50);
        is_on(celwall).then_some(())
    });
}

fn switch(celwall: &Celwall, is_on: bool) {
    celwall.api().expect(204, "PUT", SWITCH, &json!({"is_on": is_on}));
}

fn visitor() -> Request {
    get("/").from("192.0.2.1")
}

fn wait_for_event(celwall: &Celwall, action: &str) -> Value {
    wait_for(action, || celwall.events(1).into_iter().find(|event| event["action"] == action))
}

#[test]
fn without_the_setting_a_load_test_measures_the_proxy() {
    let (celwall, _origin) = Celwall::start("rules: []");
    assert_eq!(celwall.statuses(&get("/"), 3000), [200; 3000]);
    assert_contains(&celwall.metrics(), "celwall_ddos_mode{domain=\"*\"} 0");
}

#[test]
fn only_passes_allowed_clients_and_verified_crawlers_get_through() {
    let rules = [
        rule("Office", "request.ip == '192.0.2.50'", "action: allow"),
        rule("No search", "tags.exists('ddosmode') and request.path == '/search'", "action: block"),
    ];
    let lists = "lists: {duckduckbot: [192.0.2.60]}\nchallenge: {difficulty: 8}\n";
    let (celwall, origin) = Celwall::start(&format!("{DDOS}{lists}rules:\n{}", rules.concat()));
    assert_eq!(celwall.status(&get("/search")), 200);
    flood(&celwall);

    let served = origin.count();
    assert_eq!(send_from_many(&celwall, "/", 100), [403; 100]);
    let page = celwall.send(&visitor());
    assert_eq!((page.header("x-celwall-action"), origin.count()), (Some("handshake"), served));
    let pass = cookie_of(&celwall.send(&verify(&solution(&setup_of(&page)["ticket"])).from("192.0.2.1")));
    assert_eq!(celwall.status(&visitor().header("Cookie", &pass)), 200);
    let search = celwall.send(&get("/search").from("192.0.2.1").header("Cookie", &pass));
    assert_eq!(search.header("x-celwall-action"), Some("block"));

    assert_eq!(celwall.status(&get("/").from("192.0.2.50")), 200);
    let crawler = get("/").header("User-Agent", "DuckDuckBot/1.1; (+http://duckduckgo.com/duckduckbot.html)");
    assert_eq!(["192.0.2.60", "192.0.2.61"].map(|ip| celwall.status(&crawler.clone().from(ip))), [200, 403]);

    let start = wait_for_event(&celwall, "ddos_start");
    assert_eq!((&start["domain_id"], &start["enforced"]), (&json!(1), &json!(true)));
    assert!(start["requests"]["last_10s"].as_u64() >= Some(60), "{start}");
    let refusal = wait_for_event(&celwall, "handshake");
    assert_eq!((&refusal["rule_name"], &refusal["tags"]), (&json!("Flood mode"), &json!(["ddosmode"])));
}

#[test]
fn it_ends_by_itself_and_can_start_again() {
    let (celwall, _origin) = Celwall::start("ddos: {burst_threshold: 40, sub_second_threshold: 1000, duration: 1s}");
    flood(&celwall);
    assert_eq!(celwall.api().column(ATTACKS, "cause"), json!(["burst_threshold"]));
    wait_for_event(&celwall, "ddos_end");
    assert_eq!((is_on(&celwall), celwall.status(&visitor())), (false, 200));
    flood(&celwall);
    let ends = celwall.api().column(&format!("{ATTACKS}?ordering=start_time"), "end_time");
    assert!(ends[0].is_string() && ends.as_array().unwrap().len() == 2, "{ends}");
}

#[test]
fn a_monitored_domain_only_records_it() {
    let (celwall, _origin) = Celwall::start(&format!("{DDOS}status: monitor"));
    flood(&celwall);
    assert_eq!(celwall.status(&visitor()), 200);
    assert_eq!(wait_for_event(&celwall, "ddos_start")["enforced"], false);
    assert_eq!(wait_for_event(&celwall, "handshake")["enforced"], false);
}

#[test]
fn each_domain_has_its_own() {
    let origin = Origin::echo();
    let domain = |name: &str| format!("  - name: {name}\n    origin: {}\n    {DDOS}", origin.url());
    let folder = Folder::new(format!("{BEHIND_A_PROXY}domains:\n{}{}", domain("example.test"), domain("other.test")));
    let celwall = folder.start(&mut folder.server());
    flood(&celwall);
    assert_eq!([celwall.status(&visitor()), celwall.status(&visitor().header("Host", "other.test"))], [403, 200]);
}

#[test]
fn paths_that_cannot_be_challenged_are_shared_out() {
    let (celwall, _origin) = Celwall::start("api: {api_urls: [api/]}");
    switch(&celwall, true);
    for (path, greedy) in [("/api/items", "192.0.2.7"), ("/robots.txt", "192.0.2.8")] {
        let (request, mut connection) = (get(path).from(greedy), celwall.connect());
        let refusal =
            wait_for("a 429", || (0..50).map(|_| connection.send(&request)).find(|reply| reply.status() != 200));
        assert_eq!((refusal.status(), refusal.header("retry-after")), (429, Some("10")));
        assert_eq!(celwall.status(&get(path).from("192.0.2.9")), 200);
    }
}

#[test]
fn one_fast_address_is_challenged_alone() {
    let (celwall, _origin) =
        Celwall::start("ddos: {burst_threshold: 1000000, global_threshold: 1000000, sub_second_threshold: 3}");
    assert_eq!(celwall.statuses(&get("/logo.png").from("192.0.2.7"), 200), [200; 200]);
    wait_for("a challenge", || celwall.statuses(&get("/").from("192.0.2.7"), 20).contains(&403).then_some(()));
    assert_eq!(celwall.status(&get("/logo.png").from("192.0.2.7")), 403);
    assert_eq!((celwall.status(&visitor()), is_on(&celwall)), (200, false));
}

#[test]
fn the_switch_needs_no_setting_and_outlives_a_restart() {
    let (mut celwall, origin) = Celwall::start("rules: []");
    switch(&celwall, true);
    assert_eq!((celwall.status(&visitor()), is_on(&celwall)), (403, true));
    assert_eq!(wait_for_event(&celwall, "ddos_start")["cause"], "manual");
    restart(&mut celwall, &origin);
    assert_eq!(celwall.status(&visitor()), 403);
    switch(&celwall, false);
    assert_eq!((celwall.status(&visitor()), is_on(&celwall)), (200, false));
}

#[test]
fn a_flood_outlives_a_reload_and_a_restart_until_it_is_switched_off() {
    let (mut celwall, origin) = Celwall::start(DDOS);
    flood(&celwall);
    celwall.folder.clone().with("celwall.yaml", format!("{BEHIND_A_PROXY}{DDOS}{}", blocking("request.path == '/x'")));
    wait_for("the reload", || (celwall.send(&get("/x")).header("x-celwall-action") == Some("block")).then_some(()));
    assert_eq!(celwall.status(&visitor()), 403);

    stop(&mut celwall);
    let celwall = celwall.folder.clone().serve(&origin);
    assert_eq!(celwall.status(&visitor()), 403);
    assert_eq!(celwall.api().column(ATTACKS, "cause")[0], "joined");
    switch(&celwall, false);
    assert_eq!((celwall.status(&visitor()), is_on(&celwall)), (200, false));
}

#[test]
fn the_api_s_settings_last_until_the_file_s_are_edited() {
    let (mut celwall, origin) = Celwall::start("api: {api_urls: [v1/]}");
    assert_eq!(celwall.api().get(SETTINGS), json!({"api": {"is_api": false, "api_urls": ["v1/"]}, "ddos": {}}));
    let changes = json!({"api": {"api_urls": ["v2/"]}, "ddos": {"burst_threshold": 30}});
    let changed = celwall.api().expect(200, "PATCH", SETTINGS, &changes);
    assert_eq!(changed["ddos"], json!({"global_threshold": 5000, "burst_threshold": 30, "sub_second_threshold": 50}));
    restart(&mut celwall, &origin);
    assert_eq!(celwall.api().get(SETTINGS), changed);
    flood(&celwall);
    assert_eq!(["/v1/a", "/v2/a"].map(|path| celwall.status(&get(path))), [403, 200]);
    assert_contains(
        &celwall.folder.run(&["explain", "celwall.yaml", "/v2/a", "--rule", "Flood mode"]).stdout,
        "Flood mode",
    );

    for (file, urls) in [("api: {api_urls: [v3/]}", "v3/"), ("api: {api_urls: [v1/]}", "v1/")] {
        celwall.folder.clone().with("celwall.yaml", file);
        wait_for(urls, || (celwall.api().get(SETTINGS)["api"]["api_urls"] == json!([urls])).then_some(()));
        assert_eq!(celwall.api().get(SETTINGS)["ddos"], changed["ddos"]);
    }
    celwall.api().expect(204, "DELETE", &format!("{SWITCH}/settings"), &Value::Null);
    assert_eq!((&celwall.api().get(SETTINGS)["ddos"], celwall.status(&visitor())), (&json!({}), 200));
}

#[test]
fn a_fleet_counts_together_and_a_new_node_joins_in() {
    let (redis, origin) = (Redis::start(), Origin::echo());
    let config = format!("{BEHIND_A_PROXY}store: {}\nddos: {{global_threshold: 60, duration: 1h}}", redis.url());
    let mut nodes = Vec::from([(); 3].map(|()| Folder::new(&config).serve(&origin)));
    // Neither reaches the threshold alone, and the third gets no traffic.
    send_from_many(&nodes[0], "/", 40);
    send_from_many(&nodes[1], "/", 40);
    nodes.iter().for_each(|node| wait_for("flood mode", || is_on(node).then_some(())));
    nodes.push(Folder::new(&config).serve(&origin));
    assert!(nodes.iter().all(|node| node.status(&visitor()) == 403));
    assert_eq!(nodes[3].api().get("/console/api/penalties")["count"], 0);

    switch(&nodes[2], false);
    nodes.iter().for_each(|node| wait_for("the end", || (!is_on(node)).then_some(())));
    switch(&nodes[1], true);
    wait_for_status(&nodes, &visitor(), 403);
}

/// Gives a stopped node a record of 10,000 requests a second.
fn record_busy_hour(celwall: &Celwall) {
    let events = rusqlite::Connection::open(celwall.folder.path("celwall-data/events.db")).unwrap();
    events.execute("INSERT INTO totals VALUES (unixepoch() / 60 - 1, 1, 0, 'block', '', 600000)", []).unwrap();
}

#[test]
fn a_busy_site_is_not_taken_for_flooded_when_counting_begins() {
    let (mut celwall, origin) = Celwall::start("rules: []");
    stop(&mut celwall);
    record_busy_hour(&celwall);
    let celwall = celwall.folder.clone().with("celwall.yaml", format!("{BEHIND_A_PROXY}{DDOS}")).serve(&origin);
    assert_eq!(send_from_many(&celwall, "/", 500), [200; 500]);
    // The switch makes the node look at its traffic at once.
    switch(&celwall, false);
    assert_eq!(celwall.api().get(ATTACKS)["count"], 0);
}

#[test]
fn a_node_s_earlier_traffic_is_no_surge_for_the_fleet() {
    let (redis, origin) = (Redis::start(), Origin::echo());
    let config = format!("{BEHIND_A_PROXY}store: {}\n{DDOS}", redis.url());
    let [other, mut restarted] = [(); 2].map(|()| Folder::new(&config).serve(&origin));
    stop(&mut restarted);
    record_busy_hour(&restarted);
    let restarted = restarted.folder.clone().serve(&origin);
    assert_eq!(send_from_many(&restarted, "/", 5), [200; 5]);
    wait_for("the counts", || (other.metric(&["celwall_table_entries{table=\"counters"]) > 0).then_some(()));
    switch(&other, false);
    assert_eq!(other.api().get(ATTACKS)["count"], 0);
}

#[test]
fn the_console_switches_it_and_shows_a_banner_and_a_browser_gets_its_page() {
    let (celwall, _origin) = Celwall::start("rules: []");
    let browser = signed_in(&celwall);
    open(&browser, "overview", "Flood mode");
    browser.click("#flood .switch");
    browser.wait_for_text("Flood mode has been on since");
    assert_eq!(celwall.status(&visitor()), 403);
    open(&browser, "rules", "Flood mode, over the fair share");
    browser.wait_until("document.querySelector('.notice.flood')");

    browser.visit(&format!("http://{}/", celwall.address));
    browser.wait_until("document.body.innerText == 'origin'");

    celwall.api().expect(200, "PATCH", SETTINGS, &json!({"ddos": {"burst_threshold": 4321}}));
    browser.visit(&format!("http://{}/", celwall.admin));
    open(&browser, "overview", "started manually, and is still on");
    browser.click("#flood .switch");
    browser.wait_for_text("spikes to 4,321 requests in 2 s");
    browser.wait_until("!document.querySelector('.notice.flood')");
    use_a_phone(&browser);
    assert_harmless(&browser);
    browser.click("#reset-ddos");
    browser.wait_for_text("add ddos: {} to the configuration file");
    assert_eq!(celwall.status(&visitor()), 200);
}
