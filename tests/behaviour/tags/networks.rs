//! The network tags, and the downloaded lists that can supply them.

use std::sync::{Arc, Mutex};

use serde_json::json;

use crate::support::celwall::BEHIND_A_PROXY;
use crate::support::*;

const ALL: &str = "tags.any(['hostingservices', 'proxynetwork', 'vpnnetwork', 'tor', 'cdn'])";

const AMAZON: &str = "52.95.110.1";
const CLOUDFLARE: &str = "104.16.0.1";

#[test]
fn hosting_networks_and_cdns_need_no_set_up() {
    let (hosting, _origin) = Celwall::start(&blocking("tags.exists('hostingservices')"));
    let (cdn, _origin) = Celwall::start(&blocking("tags.exists('cdn')"));
    for (network, client, expected) in [
        ("Amazon", AMAZON, [403, 200]),
        ("Google Cloud", "34.120.0.1", [403, 200]),
        ("Hetzner", "2a01:4f8::1", [403, 200]),
        ("Cloudflare", "2606:4700::1", [200, 403]),
        ("Cloudflare, for WARP", "104.28.0.1", [200, 403]),
        ("Akamai, for iCloud Private Relay", "172.224.226.1", [200, 403]),
        ("Fastly", "151.101.1.1", [200, 403]),
        ("Comcast", "73.15.0.1", [200, 200]),
        ("Google Fiber", "136.32.0.1", [200, 200]),
        ("T-Mobile", "172.56.0.1", [200, 200]),
        ("T-Mobile", "2607:fb90::1", [200, 200]),
        ("Zscaler", "165.225.0.1", [200, 200]),
        ("a private network", "10.0.0.1", [200, 200]),
    ] {
        assert_eq!([&hosting, &cdn].map(|celwall| celwall.status(&get("/").from(client))), expected, "{network}");
    }
}

#[test]
fn the_operators_own_source_takes_the_place_of_the_built_in_one() {
    for (source, expected) in [
        ("lists: {cdn: [203.0.113.0/24]}", [403, 200, 403]),
        ("lists: {hostingservices: [203.0.113.0/24]}", [200, 403, 403]),
        ("geoip: {databases: [a.mmdb]}", [200, 403, 403]),
    ] {
        let database = mmdb::database("GeoIP2-Anonymous-IP", &json!({"is_hosting_provider": true}));
        let folder = Folder::new(format!("{BEHIND_A_PROXY}{source}\n{}", blocking(ALL))).with("a.mmdb", database);
        let origin = Origin::echo();
        let celwall = folder.serve(&origin);
        let statuses = [AMAZON, CLOUDFLARE, "203.0.113.9"].map(|ip| celwall.status(&get("/").from(ip)));
        assert_eq!(statuses, expected, "{source}");
    }
}

#[test]
fn databases_supply_the_tags() {
    for (kind, record, tags) in [
        (
            "GeoIP2-Anonymous-IP",
            json!({"is_public_proxy": true, "is_tor_exit_node": true}),
            json!(["proxynetwork", "tor"]),
        ),
        (
            "GeoIP2-Anonymous-IP",
            json!({"is_anonymous_vpn": true, "is_hosting_provider": true}),
            json!(["hostingservices", "vpnnetwork"]),
        ),
        (
            "GeoIP2-Enterprise",
            json!({"traits": {"user_type": "content_delivery_network"}}),
            json!(["cdn", "hostingservices"]),
        ),
        ("ipinfo privacy", json!({"hosting": "", "proxy": "", "tor": "", "vpn": "true"}), json!(["vpnnetwork"])),
    ] {
        let config = format!("{BEHIND_A_PROXY}geoip: {{databases: [a.mmdb]}}\n{}", blocking(ALL));
        let celwall = Folder::new(config).with("a.mmdb", mmdb::database(kind, &record)).serve(&Origin::echo());
        assert_eq!(["203.0.113.9", "198.51.100.9"].map(|ip| celwall.status(&get("/").from(ip))), [403, 200]);
        assert_eq!(celwall.events(1)[0]["tags"], tags);
    }
}

#[test]
fn a_list_supplies_the_tag_of_its_name() {
    let (celwall, _origin) = Celwall::start(&(blocking("tags.exists('Tor')") + "lists: {tor: [192.0.2.0/28]}"));
    assert_eq!(["192.0.2.9", "192.0.2.16"].map(|ip| celwall.status(&get("/").from(ip))), [403, 200]);
    let listed = celwall.api().column("/waap/v1/tags", "name").to_string();
    assert_eq!(
        ["\"tor\"", "\"sql\"", "\"knownbot\"", "\"cdn\"", "\"vpnnetwork\""].map(|tag| listed.contains(tag)),
        [true, true, true, true, false]
    );
    assert!(!celwall.log().contains("warning"));
}

#[test]
fn a_bad_download_keeps_the_last_good_copy_even_across_a_restart() {
    let reply = Arc::new(Mutex::new(origin::response(
        200,
        "",
        "# exits\r\n192.0.2.1\r\n; a remark\r\n192.0.2.64/26 ; SBL1\r\n",
    )));
    let (served, origin) = (reply.clone(), Origin::echo());
    let publisher = Origin::replying(move |_| served.lock().unwrap().clone());
    let lists = format!("lists: {{tor: {{url: '{}/exits?key=secret', refresh: 1s}}}}\n", publisher.url());
    let folder = Folder::new(format!("{BEHIND_A_PROXY}{lists}{}", blocking("tags.exists('tor')")));
    let statuses =
        |celwall: &Celwall| ["192.0.2.1", "192.0.2.70", "192.0.2.2"].map(|ip| celwall.status(&get("/").from(ip)));
    assert_eq!((folder.check().code, publisher.count()), (0, 0));
    let mut celwall = folder.serve(&origin);
    assert_eq!(statuses(&celwall), [403, 403, 200]);

    for (bad, reason) in [
        (origin::response(500, "", "192.0.2.2"), "500"),
        (origin::response(200, "", r#"{"error": "denied", "your_ip": "192.0.2.2"}"#), "no entries"),
        (origin::response(200, "", "<!DOCTYPE html><p>Sign in"), "a web page"),
        (origin::response(200, "", "192.0.2.2\nrate limited"), "`rate limited` is not an IP address"),
    ] {
        *reply.lock().unwrap() = bad;
        celwall.wait_for_log(reason);
        assert_eq!(statuses(&celwall), [403, 403, 200], "{reason}");
        assert!(celwall.metric(&["list_downloads_total", "failed"]) > 0 && !celwall.log().contains("secret"));
        // A restart tries again at once, where this process would wait longer after each failure.
        drop(celwall);
        celwall = folder.serve(&origin);
    }
    assert_eq!(statuses(&celwall), [403, 403, 200]);

    *reply.lock().unwrap() = origin::response(200, "", b"# caf\xE9\n192.0.2.2");
    wait_for("the new list", || (statuses(&celwall) == [200, 200, 403]).then_some(()));
}

#[test]
fn a_list_that_cannot_be_fetched_at_first_is_empty_and_says_so() {
    let (_held, nowhere) = origin::closed_port();
    let (celwall, _origin) =
        Celwall::start(&format!("lists: {{tor: {{url: 'http://{nowhere}/'}}}}\n{}", blocking("tags.exists('tor')")));
    assert_contains(&celwall.log(), "the list is empty until a download succeeds");
    assert_eq!(celwall.status(&get("/")), 200);
}
