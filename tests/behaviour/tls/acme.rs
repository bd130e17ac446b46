//! Automatic certificates on one node, from a real Pebble.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::storage::fleet::stop;
use crate::support::console::{assert_harmless, signed_in, use_a_phone};
use crate::support::pebble::Pebble;
use crate::support::tls::{self, CertificateAuthority};
use crate::support::*;

/// `acme` is more keys of `tls.acme`, and `rest` is the rest of the file.
pub fn config(directory: &str, acme: &str, rest: &str) -> String {
    let acme = format!("{{email: ops@shop.test, directory: '{directory}', ca_file: ca.pem, {acme}}}");
    format!("threads: 1\ntls:\n  listen: 127.0.0.1:0\n  acme: {acme}\n{rest}")
}

pub fn start(pebble: &Pebble, config: &str, origin: &Origin) -> Celwall {
    let node = Folder::new(config).with("ca.pem", pebble.api_ca()).serve(origin);
    pebble.validate_at(&node);
    node
}

pub fn edit(node: &Celwall, config: String) {
    node.folder.clone().with("celwall.yaml", config);
}

/// What the console is told about a name.
pub fn status(node: &Celwall, name: &str) -> Value {
    let overview = node.api().get("/console/api/overview?minutes=60");
    overview["certificates"].as_array().unwrap().iter().find(|own| own["names"][0] == name).cloned().unwrap_or_default()
}

#[track_caller]
pub fn wait_for_error(node: &Celwall, name: &str, part: &str) -> Value {
    wait_for(part, || {
        Some(status(node, name)).filter(|own| own["error"].as_str().is_some_and(|text| text.contains(part)))
    })
}

pub fn seconds(time: &Value) -> i64 {
    chrono::DateTime::parse_from_rfc3339(time.as_str().unwrap()).unwrap().timestamp()
}

pub fn stored_files(node: &Celwall) -> Vec<PathBuf> {
    let pattern = node.folder.path("celwall-data/acme/*/*.json");
    glob::glob(pattern.to_str().unwrap()).unwrap().map(Result::unwrap).collect()
}

#[test]
fn a_name_and_an_email_address_are_enough_whatever_the_rules_say() {
    let (pebble, origin) = (Pebble::with(json!({}), &[("PEBBLE_WFE_NONCEREJECT", "50")]), Origin::echo());
    let domain = "{name: shop.test, aliases: [WWW.shop.test, '*.shop.test', 192.0.2.1], rules: [{name: Plain, action: block, source: \"request.scheme == 'http'\"}]}";
    let node = start(
        &pebble,
        &config(&pebble.directory(), "", &format!("  redirect_http: true\ndomains: [{domain}]")),
        &origin,
    );
    for name in ["shop.test", "www.shop.test"] {
        pebble.wait_for_certificate(&node, name);
        let tcp = std::net::TcpStream::connect(node.tls_address()).unwrap();
        assert_eq!(
            tls::send_over(tcp, pebble.client(), name, &get("/").header("Host", name)).unwrap().text(),
            "origin"
        );
    }
    assert_eq!((pebble.orders(), pebble.https.connections(), origin.count()), (2, 0, 2));
    assert!(!node.log().contains("WARN"), "{}", node.log());
    // Only a token of ours gets past the rules.
    assert_eq!(node.status(&get("/.well-known/acme-challenge/other").header("Host", "shop.test")), 403);

    let shown = status(&node, "shop.test");
    let [from, to, renewal] = ["valid_from", "expires", "next_order"].map(|key| seconds(&shown[key]));
    assert!((renewal - from).abs_diff((to - from) * 2 / 3) <= 1, "{shown}");
    assert_eq!(node.metric(&["certificate_expiry_timestamp_seconds", "\"shop.test\"", "\"acme\""]), to as u64);
    assert_eq!(node.metric(&["certificate_lifetime_seconds", "\"shop.test\""]), (to - from) as u64);
    let mode = |path: &std::path::Path| path.metadata().unwrap().permissions().mode() & 0o777;
    let modes: Vec<_> = stored_files(&node).iter().map(|path| (mode(path), mode(path.parent().unwrap()))).collect();
    assert_eq!(modes, [(0o600, 0o700); 3]);
}

#[test]
fn only_a_reload_adds_an_order_and_neither_a_restart_nor_a_client_does() {
    let (pebble, origin) = (Pebble::start(), Origin::echo());
    let mut node = start(&pebble, &config(&pebble.directory(), "names: a.test", ""), &origin);
    let first = pebble.wait_for_certificate(&node, "a.test");
    stop(&mut node);
    let node = node.folder.clone().serve(&origin);
    pebble.validate_at(&node);
    assert_eq!(pebble.served(&node, "a.test"), Some(first.clone()));

    assert_eq!(pebble.served(&node, "stranger.test"), None);
    assert_eq!(node.status(&get("/").header("Host", "stranger.test")), 200);
    let validator = CertificateAuthority::new().client(&["acme-tls/1"]);
    assert_contains(&tls::handshake(node.tls_address(), validator, "a.test").unwrap_err().to_string(), "alert");

    edit(&node, config(&pebble.directory(), "names: [a.test, b.test]", ""));
    pebble.wait_for_certificate(&node, "b.test");
    assert_eq!((pebble.orders(), pebble.served(&node, "a.test")), (2, Some(first)));
    assert!(!node.log().contains("registered") && !node.log().contains("for a.test"), "{}", node.log());

    edit(&node, config(&pebble.directory(), "names: b.test", ""));
    wait_for("the name to be dropped", || pebble.served(&node, "a.test").is_none().then_some(()));
    assert_eq!(node.metric(&["celwall_certificate", "a.test"]), 0);
}

#[test]
fn tls_alpn_is_used_when_port_80_is_closed() {
    let (pebble, origin, (_held, closed)) = (Pebble::start(), Origin::echo(), origin::closed_port());
    pebble.http.lead_to(closed);
    let node =
        Folder::new(config(&pebble.directory(), "names: a.test", "")).with("ca.pem", pebble.api_ca()).serve(&origin);
    pebble.https.lead_to(node.tls_address());
    pebble.wait_for_certificate(&node, "a.test");
    node.wait_for_log("HTTP-01 validation failed, and the CA said: ");
    assert_eq!((node.metric(&["celwall_acme_"]), &status(&node, "a.test")["error"]), (0, &Value::Null));
}

#[test]
fn without_a_plain_listener_http_is_not_tried() {
    let (pebble, address) = (Pebble::start(), free_port());
    let config =
        config(&pebble.directory(), "names: a.test", "listen: []\norigin: 127.0.0.1:1\nadmin: {listen: '127.0.0.1:0'}");
    let folder = Folder::new(config.replacen("127.0.0.1:0", &address.to_string(), 1)).with("ca.pem", pebble.api_ca());
    pebble.https.lead_to(address);
    let node = folder.start_at(&mut folder.command(&["run", "celwall.yaml"]), "listening on https://");
    pebble.wait_for_certificate(&node, "a.test");
    assert_eq!((pebble.orders(), pebble.http.connections()), (1, 0));
}

#[test]
fn a_name_that_fails_holds_up_no_other_and_shows_the_authority_s_words() {
    let (pebble, origin) = (Pebble::with(json!({"domainBlocklist": ["banned.test"]}), &[]), Origin::echo());
    pebble.set_address("elsewhere.test", "127.0.0.9");
    let node =
        start(&pebble, &config(&pebble.directory(), "names: [banned.test, elsewhere.test, good.test]", ""), &origin);
    pebble.wait_for_certificate(&node, "good.test");
    wait_for_error(&node, "banned.test", "forbidden by policy");
    let failing = wait_for_error(&node, "elsewhere.test", "TLS-ALPN-01 validation failed");
    for part in ["HTTP-01 validation failed", "127.0.0.9", "(connection)"] {
        assert_contains(failing["error"].as_str().unwrap(), part);
    }
    assert_eq!(node.metric(&["celwall_acme_failures", "elsewhere.test"]), 2);
    assert_eq!(node.metric(&["celwall_acme_error_info", "banned.test", "forbidden by policy"]), 1);

    let browser = signed_in(&node);
    for text in ["The certificate order for banned.test failed", "forbidden by policy", "good.test", "valid"] {
        browser.wait_for_text(text);
    }
    use_a_phone(&browser);
    assert_harmless(&browser);

    // The next attempt would be a minute after the second.
    pebble.set_address("elsewhere.test", "127.0.0.1");
    node.signal(Signal::HUP);
    pebble.wait_for_certificate(&node, "elsewhere.test");
}

#[test]
fn a_listed_certificate_is_used_instead() {
    let (pebble, origin, own) = (Pebble::start(), Origin::echo(), CertificateAuthority::new());
    let config = config(&pebble.directory(), "names: [a.shop.test, shop.test]", "  certificates: [{cert: own.pem}]");
    let node =
        Folder::new(config).with("ca.pem", pebble.api_ca()).with("own.pem", own.issue("*.shop.test")).serve(&origin);
    pebble.validate_at(&node);
    pebble.wait_for_certificate(&node, "shop.test");
    assert_eq!((own.send(node.tls_address(), "a.shop.test", &get("/")).unwrap().status(), pebble.orders()), (200, 1));
    assert!(node.metric(&["certificate_expiry_timestamp_seconds", "*.shop.test", "\"file\""]) > 0);
}

#[test]
fn external_account_binding_is_sent_and_its_absence_is_explained() {
    let key = "zWNDZM6eQGHWpSRTPal5eIUYFTu7EajVIoguysqZ9wG44nMEtx3MUAsUDkMTQ12W";
    let settings = json!({"externalAccountBindingRequired": true, "externalAccountMACKeys": {"kid-1": key}});
    let (pebble, origin) = (Pebble::with(settings, &[]), Origin::echo());
    let node = start(&pebble, &config(&pebble.directory(), "names: a.test", ""), &origin);
    wait_for_error(&node, "a.test", "externalAccountRequired");
    edit(&node, config(&pebble.directory(), &format!("names: a.test, eab: {{key_id: kid-1, hmac_key: {key}}}"), ""));
    pebble.wait_for_certificate(&node, "a.test");
    assert!(!node.log().contains(key));
}

#[test]
fn a_damaged_or_newer_file_is_set_aside() {
    let (pebble, origin) = (Pebble::with(json!({}), &[("PEBBLE_AUTHZREUSE", "100")]), Origin::echo());
    let mut node = start(&pebble, &config(&pebble.directory(), "names: [a.test, b.test]", ""), &origin);
    ["a.test", "b.test"].iter().for_each(|name| drop(pebble.wait_for_certificate(&node, name)));
    stop(&mut node);
    let (files, contents) = (stored_files(&node), ["{\"format\": 1, \"iss", "{\"format\": 2}"]);
    files[1..].iter().zip(contents).for_each(|(path, content)| std::fs::write(path, content).unwrap());
    let node = node.folder.clone().serve(&origin);
    pebble.validate_at(&node);
    ["a.test", "b.test"].iter().for_each(|name| drop(pebble.wait_for_certificate(&node, name)));
    ["a.test.json: it is damaged", "b.test.json: it is in format 2"].iter().for_each(|part| node.wait_for_log(part));
    let kept = files[1..].iter().map(|path| std::fs::read_to_string(path.with_extension("bad")).unwrap());
    assert_eq!(kept.collect::<Vec<_>>(), contents);
}

#[test]
fn mistakes_in_the_settings_are_named() {
    for (settings, code, message) in [
        ("tls: {}", 1, "`tls` has no certificate"),
        ("tls: {acme: {email: a@b.test}}", 1, "list the site's host names under `names`"),
        (
            "tls: {acme: {}}\ndomains: [{name: localhost, aliases: ['*.example.com', app.internal]}]",
            1,
            "no host name to get a certificate for",
        ),
        ("tls: {acme: {names: '*.a.test'}}", 1, "needs the DNS-01 challenge"),
        ("tls: {acme: {names: 192.0.2.1}}", 1, "is not a host name"),
        ("tls: {acme: {names: ../a}}", 1, "is not a host name"),
        ("tls: {acme: {names: bücher.test}}", 1, "xn--"),
        ("tls: {acme: {names: a.test, email: ops}}", 1, "is not a single email address"),
        ("tls: {acme: {names: a.test, directory: 'http://ca.test/dir'}}", 1, "is not an https:// URL"),
        ("tls: {acme: {names: a.test, eab: {key_id: a}}}", 1, "`hmac_key` is missing"),
        ("tls: {acme: {names: a.test, eab: {key_id: a, hmac_key: '?'}}}", 1, "is not base64"),
        ("tls: {acme: {names: b.test}}\ndomains: [{name: a.test}]", 0, "no domain serves b.test"),
    ] {
        let outcome = Folder::new(settings).check();
        assert_eq!((outcome.code, outcome.stderr.matches("-->").count()), (code, 1), "{}", outcome.stderr);
        assert_contains(&outcome.stderr, message);
    }
}
