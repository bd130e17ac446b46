//! The log line and the banner about a proxy that is missing from `trusted_proxies`.

use serde_json::{Value, json};

use crate::support::console::{assert_harmless, signed_in, use_a_phone};
use crate::support::*;

fn advice(celwall: &Celwall) -> Value {
    celwall.api().get("/console/api/node")["untrusted_proxies"].take()
}

#[test]
fn a_private_peer_is_named_until_the_suggested_line_is_added() {
    let origin = Origin::echo();
    let celwall = Folder::new("rules: []\n").serve(&origin);
    let forwarded = get("/").from("192.0.2.7");
    celwall.statuses(&get("/"), 20);
    celwall.statuses(&forwarded, 9);
    assert_eq!(advice(&celwall), Value::Null);

    celwall.statuses(&forwarded, 50);
    let line = "client_ip: {trusted_proxies: [127.0.0.1]}";
    celwall.wait_for_log(line);
    let browser = signed_in(&celwall);
    browser.wait_for_text("127.0.0.1 keeps sending X-Forwarded-For");
    browser.wait_for_text(line);
    use_a_phone(&browser);
    assert_harmless(&browser);

    celwall.folder.clone().with("celwall.yaml", format!("rules: []\n{line}\n"));
    browser.wait_until("!document.body.innerText.includes('keeps sending')");
    celwall.statuses(&forwarded, 20);
    assert_eq!(origin.last().header("x-real-ip"), Some("192.0.2.7"));
    assert_eq!(celwall.log().matches("127.0.0.1 keeps sending X-Forwarded-For").count(), 1);
}

#[test]
fn the_line_keeps_the_other_settings_and_names_the_header() {
    let others = "client_ip: {trusted_proxies: [10.0.0.0/8, 10.1.0.1, 192.0.2.1-192.0.2.6, 'fd00::/8'], header: CF-Connecting-IP, ipv6_prefix: 56}";
    let with_others = r#"client_ip: {trusted_proxies: [10.0.0.0/8, 192.0.2.1-192.0.2.6, "fd00::/8", 127.0.0.1], header: Cf-Connecting-IP, ipv6_prefix: 56}"#;
    let origin = Origin::echo();
    for (config, header, line, required) in [
        ("rules: []", "X-Real-IP", "client_ip: {trusted_proxies: [127.0.0.1], header: X-Real-IP}", None),
        ("rules: []", "Forwarded", "client_ip: {trusted_proxies: [127.0.0.1], header: Forwarded}", None),
        (others, "CF-Connecting-IP", with_others, None),
        (others, "X-Forwarded-For", with_others, Some("Cf-Connecting-IP")),
    ] {
        let celwall = Folder::new(config).serve(&origin);
        celwall.statuses(&get("/").header(header, "192.0.2.7"), 10);
        let advice = advice(&celwall);
        assert_eq!([&advice["line"], &advice["required_header"]], [&json!(line), &json!(required)]);
        assert_eq!(Folder::new(line).check().stderr, "");
    }
}

#[test]
fn only_private_peers_are_named_and_only_so_many() {
    let (celwall, _origin) = Celwall::start("client_ip: {trusted_proxies: [127.0.0.1], proxy_protocol: true}");
    // The PROXY header gives each loopback connection the peer's address that the test needs.
    let send_as = |peer: &str, times: usize| {
        let route = if peer.contains(':') { format!("TCP6 {peer} ::1") } else { format!("TCP4 {peer} 127.0.0.1") };
        let mut connection = celwall.connect();
        connection.write(format!("PROXY {route} 1000 80\r\n"));
        (0..times).for_each(|_| assert_eq!(connection.send(&get("/").from("192.0.2.7")).status(), 200));
    };
    let private = ["10.0.0.1", "172.16.0.1", "192.168.0.1", "100.64.0.1", "169.254.1.1", "fd00::1", "fe80::1"];
    (0..100).for_each(|n| send_as(&format!("10.1.0.{n}"), 1));
    ["203.0.113.1", "100.128.0.1", "2001:db8::1"].iter().chain(&private).for_each(|peer| send_as(peer, 10));
    let named = || advice(&celwall)["addresses"].as_array().unwrap().clone();
    assert!(named().len() == private.len() && private.iter().all(|peer| named().contains(&json!(peer))));

    (0..40).for_each(|n| send_as(&format!("10.2.0.{n}"), 10));
    assert_eq!(named().len(), 32);
}
