//! Every connection that celwall makes trusts the same kinds of file.

use crate::support::api::{ADVANCED, blocking_path};
use crate::support::challenge::{self, ticket};
use crate::support::origin::response;
use crate::support::pebble::Pebble;
use crate::support::redis::Redis;
use crate::support::solver::{solution, verify};
use crate::support::tls::{self, CertificateAuthority};
use crate::support::*;

const HOST: &str = "127.0.0.1";

struct Case {
    name: &'static str,
    /// The server's certificate and key.
    served: String,
    ca_file: Vec<u8>,
    is_trusted: bool,
}

fn cases() -> Vec<Case> {
    let authority = CertificateAuthority::new();
    let other = CertificateAuthority::named("other.test");
    let own = CertificateAuthority::named(HOST);
    let windows = |pem: String| format!("\u{FEFF}{}", pem.replace('\n', "\r\n"));
    let utf_16 = windows(authority.pem()).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let rows: [(_, _, Vec<u8>, _); 8] = [
        ("a CA", authority.issue(HOST), authority.pem().into(), true),
        ("a self-signed certificate", own.self_signed(), own.pem().into(), true),
        ("a bundle", authority.issue(HOST), (other.pem() + &authority.pem()).into(), true),
        ("joined Windows files", own.self_signed(), (windows(other.pem()) + &windows(own.pem())).into(), true),
        ("UTF-16", authority.issue(HOST), utf_16, true),
        ("another CA", authority.issue(HOST), other.pem().into(), false),
        ("another name", authority.issue("other.test"), authority.pem().into(), false),
        ("another self-signed one", own.self_signed(), CertificateAuthority::named(HOST).pem().into(), false),
    ];
    rows.map(|(name, served, ca_file, is_trusted)| Case { name, served, ca_file, is_trusted }).into()
}

impl Case {
    fn folder(&self, config: String) -> Folder {
        println!("{}", self.name);
        Folder::new(config).with("ca.pem", &self.ca_file)
    }

    /// Waits for the log to have `success` if the server is to be trusted, and a refusal otherwise.
    fn expect(&self, node: &Celwall, success: &str) {
        node.wait_for_log(if self.is_trusted { success } else { "invalid peer certificate" });
        assert_eq!(node.log().contains(success), self.is_trusted);
    }
}

#[test]
fn an_origin() {
    for case in cases() {
        let origin = tls::origin(&case.served);
        let folder = case.folder(format!("origin: https://{}\norigin_tls: {{ca_file: ca.pem}}", origin.address));
        let node = folder.start(&mut folder.server());
        assert_eq!(node.status(&get("/")), if case.is_trusted { 200 } else { 502 });
    }
}

#[test]
fn an_acme_authority() {
    let origin = Origin::echo();
    for case in cases() {
        let pebble = Pebble::start();
        let directory = pebble.behind_certificate(&case.served, |_, ask_pebble| ask_pebble());
        let node = case.folder(super::acme::config(&directory, "names: [shop.test]", "")).serve(&origin);
        pebble.validate_at(&node);
        if case.is_trusted {
            pebble.wait_for_certificate(&node, "shop.test");
        } else {
            super::acme::wait_for_error(&node, "shop.test", "invalid peer certificate");
        }
    }
}

fn redis_serving(pem: &str) -> Redis {
    let options = "--port 0 --tls-port PORT --tls-cert-file a.pem --tls-key-file a.pem --tls-auth-clients no";
    Redis::with(Folder::new("").with("a.pem", pem), &format!("{options} --user me on >secret ~* &* +@all"))
}

#[test]
fn a_redis_server() {
    let origin = Origin::echo();
    for case in cases() {
        let redis = redis_serving(&case.served);
        let store = format!("store: {{url: 'rediss://{}', ca_file: ca.pem}}", redis.address);
        case.expect(&case.folder(store).serve(&origin), "sharing state");
    }
}

#[test]
fn the_user_and_the_database_of_a_redis_url_apply_over_tls() {
    let authority = CertificateAuthority::new();
    let redis = redis_serving(&authority.issue(HOST));
    let origin = Origin::echo();
    let node = |login: &str, database: u8| {
        let store = format!("store: {{url: 'rediss://{login}@{}/{database}', ca_file: ca.pem}}", redis.address);
        Folder::new(store).with("ca.pem", authority.pem()).serve(&origin)
    };
    node("me:secret", 3).api().create(ADVANCED, &blocking_path("/a"));
    assert_eq!([3, 4].map(|database| node("me:secret", database).status(&get("/a"))), [403, 200]);
    assert_contains(&node("me:wrong", 3).wait_for_fault("redis_login"), "WRONGPASS");
}

/// Neither has a `ca_file`.
#[test]
fn a_list_publisher_and_a_captcha_provider_are_checked_against_the_system() {
    let origin = Origin::echo();
    for case in cases().iter().filter(|case| ["a CA", "a bundle"].contains(&case.name) || !case.is_trusted) {
        let server = tls::server(&case.served, rustls::DEFAULT_VERSIONS, |request, _| match request.target() {
            "/list" => response(200, "", "192.0.2.1"),
            _ => response(200, "", r#"{"success": true, "hostname": "example.test"}"#),
        });
        let url = format!("https://{}", server.address);
        let captcha = format!("captcha: {{provider: turnstile, site_key: a, secret: b, verify_url: '{url}/verify'}}");
        let folder = case.folder(format!("lists: {{a: {{url: '{url}/list'}}}}\n{}", challenge::config(&captcha)));
        let node = folder
            .start(folder.server().env("CELWALL_ORIGIN", origin.url()).env("SSL_CERT_FILE", folder.path("ca.pem")));
        case.expect(&node, "downloaded");
        let mut answer = solution(&ticket(&node, &get("/captcha")));
        answer["answer"] = "token".into();
        assert_eq!(node.send(&verify(&answer)).header("set-cookie").is_some(), case.is_trusted);
    }
}

#[test]
fn an_unusable_ca_file_gets_the_same_message_everywhere() {
    let unmarked: Vec<u8> = CertificateAuthority::new().pem().encode_utf16().flat_map(u16::to_le_bytes).collect();
    for config in [
        "origin: https://127.0.0.1:1\norigin_tls: {ca_file: ca.pem}".into(),
        "store: {url: 'rediss://127.0.0.1:1', ca_file: ca.pem}".into(),
        super::acme::config("https://127.0.0.1:1/dir", "names: [shop.test]", ""),
    ] {
        for (content, message) in [
            (&unmarked[..], "neither UTF-8 nor UTF-16 with a byte order mark"),
            (b"\x30\x82\x01\x00", "if it is DER or PKCS #12, convert it"),
            (b"words", "contains no PEM certificate"),
            (
                b"-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----",
                "no certificate in this file can be read",
            ),
        ] {
            let outcome = Folder::new(&config).with("ca.pem", content).check();
            assert_eq!(outcome.code, 1);
            assert_contains(&outcome.stderr, message);
        }
    }
    let plain = Folder::new("store: {url: 'redis://127.0.0.1:1', ca_file: ca.pem}");
    let outcome = plain.with("ca.pem", CertificateAuthority::new().pem()).check();
    assert_contains(&outcome.stderr, "`ca_file` needs a rediss:// URL");
}
