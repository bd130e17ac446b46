//! TLS from clients, the redirect to it, and the PROXY protocol.

use std::io::Write;
use std::net::TcpStream;
use std::sync::Arc;

use rustix::process::Signal;
use serde_json::json;

use crate::support::api::CUSTOM;
use crate::support::http2::{Http2, block_on, to};
use crate::support::tls::{CertificateAuthority, send_over};
use crate::support::*;

fn secure(options: &str, rest: &str) -> (Celwall, Origin, CertificateAuthority) {
    let (origin, authority) = (Origin::echo(), CertificateAuthority::new());
    let tls = format!(
        "tls: {{listen: '127.0.0.1:0', certificates: [{{cert: a.pem, key: a.pem}}, {{cert: b.pem}}], {options}}}\n"
    );
    let folder =
        Folder::new(tls + rest).with("a.pem", authority.issue("a.test")).with("b.pem", authority.issue("*.b.test"));
    (folder.serve(&origin), origin, authority)
}

#[test]
fn the_certificate_is_chosen_by_name_and_can_be_replaced() {
    let (celwall, origin, authority) = secure("", &blocking("request.scheme != 'https'"));
    let body = noise(3 << 20);
    for name in ["a.test", "www.b.test"] {
        let request = post("/", &body).header("X-Forwarded-Proto", "http");
        assert!(authority.send(celwall.tls_address(), name, &request).unwrap().body == body);
        assert_eq!(origin.last().all("x-forwarded-proto"), ["https"]);
    }
    assert_contains(&authority.send(celwall.tls_address(), "c.test", &get("/")).unwrap_err().to_string(), "a.test");
    assert_eq!(celwall.status(&get("/")), 403);
    assert_contains(&Connection::open(celwall.tls_address()).send(&get("/")).text(), "speaks HTTPS");

    let successor = CertificateAuthority::new();
    celwall.folder.clone().with("a.pem", successor.issue("a.test"));
    wait_for("the new certificate", || successor.send(celwall.tls_address(), "a.test", &get("/")).ok());
}

#[test]
fn an_exact_name_wins_over_a_wildcard_that_comes_first() {
    let (wild, exact) = (CertificateAuthority::named("wild"), CertificateAuthority::named("exact"));
    let folder = Folder::new("tls: {listen: '127.0.0.1:0', certificates: [{cert: wild.pem}, {cert: exact.pem}]}");
    let folder = folder.with("wild.pem", wild.issue("*.a.test")).with("exact.pem", exact.issue("Shop.a.test"));
    let celwall = folder.serve(&Origin::echo());
    for (issuer, name) in [(&exact, "shop.a.test"), (&exact, "SHOP.a.test"), (&wild, "blog.a.test")] {
        assert_eq!(issuer.send(celwall.tls_address(), name, &get("/")).unwrap().status(), 200, "{name}");
    }
}

#[test]
fn a_bad_certificate_is_named() {
    let authority = CertificateAuthority::new();
    let folder = Folder::new("")
        .with("a.pem", authority.issue("a.test"))
        .with("b.pem", authority.issue("b.test"))
        .with("ca.pem", authority.pem());
    for (pair, message) in [
        ("{cert: a.pem, key: b.pem}", "does not match the first certificate"),
        ("{cert: ca.pem}", "no unencrypted PEM private key"),
        ("{cert: celwall.yaml}", "no PEM certificate"),
        ("{cert: none.pem}", "cannot read"),
        ("", "at least one"),
    ] {
        let outcome = folder.clone().with("celwall.yaml", format!("tls: {{certificates: [{pair}]}}")).check();
        assert_eq!(outcome.code, 1);
        assert_contains(&outcome.stderr, message);
    }
}

#[test]
fn http2_is_negotiated() {
    let (celwall, _origin, authority) =
        secure("", &blocking("request.http_version != '2.0' or !request.ja4.contains('h2_')"));
    block_on(async {
        let connector = tokio_rustls::TlsConnector::from(Arc::new(authority.client(&["h2", "http/1.1"])));
        let tcp = tokio::net::TcpStream::connect(celwall.tls_address()).await.unwrap();
        let stream = connector.connect("a.test".try_into().unwrap(), tcp).await.unwrap();
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
        let body = noise(3 << 20);
        assert!(*Http2::over(stream).await.send(to("POST", "/"), &body).await.body() == body);
    });
}

#[test]
fn a_logged_fingerprint_can_be_blocked_however_the_hello_is_cut() {
    let (celwall, _origin, authority) = secure("", "access_log: stdout");
    let status = |protocols: &[&str], fragment| {
        let mut config = authority.client(protocols);
        config.max_fragment_size = fragment;
        send_over(TcpStream::connect(celwall.tls_address()).unwrap(), config, "a.test", &get("/")).unwrap().status()
    };
    assert_eq!(status(&["http/1.1"], None), 200);
    let logged = &celwall.events(1)[0];
    let ja4 = logged["ja4"].as_str().unwrap();
    assert!(ja4.starts_with("t13d") && logged["ja3"].as_str().unwrap().len() == 32, "{logged}");
    let rule = json!({"name": "Tool", "enabled": true, "action": {"block": {}}, "conditions": [{"ja4": {"ja4_fingerprints": [ja4]}}]});
    celwall.api().create(CUSTOM, &rule);
    assert_eq!([status(&["http/1.1"], None), status(&["http/1.1"], Some(64)), status(&[], None)], [403, 403, 200]);
    assert_eq!(celwall.status(&get("/")), 200);
}

#[test]
fn plain_http_can_be_redirected() {
    let (celwall, origin, authority) = secure("redirect_http: true", "client_ip: {trusted_proxies: [127.0.0.1]}");
    let location = |celwall: &Celwall, host| {
        let reply = celwall.send(&post("//a%2Fb?c=d", "body").header("Host", host));
        assert_eq!(reply.status(), 308);
        reply.header("location").unwrap().to_owned()
    };
    assert_eq!(location(&celwall, "a.test"), "https://a.test//a%2Fb?c=d");
    assert_eq!(location(&celwall, "[::1]:8080"), format!("https://[::1]:{}//a%2Fb?c=d", celwall.tls_address().port()));
    let reply = celwall.send(&get("/café").header("Host", "a.test"));
    assert_eq!(reply.header("location"), Some("https://a.test/café"));
    let reply = block_on(async { Http2::open(celwall.address).await.send(to("GET", "/café"), b"").await });
    assert!(reply.headers()["location"].as_bytes().ends_with("/café".as_bytes()));
    assert_eq!(origin.count(), 0);
    assert_eq!(celwall.status(&get("/.well-known/acme-challenge/token")), 200);
    assert_eq!(celwall.status(&get("/.well-known/acme-challenge/../../admin")), 308);
    assert_eq!(celwall.status(&get("/").header("X-Forwarded-Proto", "https")), 200);
    assert_eq!(authority.send(celwall.tls_address(), "a.test", &get("/")).unwrap().status(), 200);
    assert_eq!(location(&secure("redirect_http: 444", "").0, "a.test"), "https://a.test:444//a%2Fb?c=d");
}

fn binary_header(command: u8, family: u8, payload: &[u8]) -> Vec<u8> {
    [&b"\r\n\r\n\0\r\nQUIT\n"[..], &[command, family], &(payload.len() as u16).to_be_bytes(), payload].concat()
}

#[test]
fn a_trusted_peer_names_the_client_with_the_proxy_protocol() {
    let (celwall, origin, authority) = secure("", "client_ip: {trusted_proxies: [127.0.0.1], proxy_protocol: true}");
    let six = "2001:db8::7".parse::<std::net::Ipv6Addr>().unwrap().octets();
    for (header, client) in [
        (b"PROXY TCP4 192.0.2.7 192.0.2.1 1234 80\r\n".to_vec(), "192.0.2.7"),
        (b"PROXY TCP6 2001:db8::7 ::1 1234 80\r\n".to_vec(), "2001:db8::7"),
        (binary_header(0x21, 0x11, &[&[192, 0, 2, 7][..], &[0; 8], b"\x04\0\x03tlv"].concat()), "192.0.2.7"),
        (binary_header(0x21, 0x21, &[&six[..], &[0; 20]].concat()), "2001:db8::7"),
    ] {
        // The client itself is not trusted, so its own claim counts for nothing.
        let request = get("/").from("203.0.113.9");
        celwall.connect().write([&header[..], &request.bytes()].concat()).response();
        assert_eq!(origin.last().header("x-real-ip"), Some(client));

        let mut tcp = TcpStream::connect(celwall.tls_address()).unwrap();
        tcp.set_nodelay(true).unwrap();
        header.chunks(3).for_each(|chunk| tcp.write_all(chunk).unwrap());
        send_over(tcp, authority.client(&[]), "a.test", &request).unwrap();
        assert_eq!(origin.last().header("x-real-ip"), Some(client));
    }
    for header in [b"PROXY UNKNOWN\r\n".to_vec(), binary_header(0x20, 0, &[])] {
        celwall.connect().write(header).send(&get("/"));
        assert_eq!(origin.last().header("x-real-ip"), Some("127.0.0.1"));
    }
    for header in [
        Vec::new(),
        b"PROXY TCP4 ::1 ::1 1 2\r\n".to_vec(),
        binary_header(0x21, 0x11, &[1]),
        binary_header(0x31, 0x11, &[0; 12]),
    ] {
        assert_eq!(celwall.connect().write([header, get("/").bytes()].concat()).rest(), "");
    }
    assert_eq!(origin.count(), 0);
}

#[test]
fn a_proxy_header_can_say_that_the_client_used_tls() {
    let (celwall, origin) = Celwall::start("client_ip: {trusted_proxies: [127.0.0.1], proxy_protocol: true}");
    for (fields, scheme) in [
        (&b"\x04\0\x01\x20\x20\0\x05\x01\0\0\0\0"[..], "https"),
        (b"\x20\0\x05\0\0\0\0\0", "http"),
        (b"\x04\0\x08\x20\0\x05\x01\0\0\0\0", "http"),
        (b"\x20\0\x09\x01", "http"),
    ] {
        let header = binary_header(0x21, 0x11, &[&[192, 0, 2, 7][..], &[0; 8], fields].concat());
        celwall.connect().write(header).send(&get("/"));
        assert_eq!(origin.last().header("x-forwarded-proto"), Some(scheme));
    }
}

#[test]
fn a_proxy_header_that_is_not_expected_is_explained_in_the_log() {
    for header in [b"PROXY TCP4 192.0.2.7 192.0.2.1 1234 80\r\n".to_vec(), binary_header(0x21, 0x11, &[0; 12])] {
        let (celwall, _origin) = Celwall::start("client_ip: {trusted_proxies: [127.0.0.1]}");
        assert_eq!(celwall.connect().write([&header[..], &get("/").bytes()].concat()).response().status(), 400);
        celwall.wait_for_log("set `client_ip.proxy_protocol`");

        let (celwall, ..) = secure("", "");
        TcpStream::connect(celwall.tls_address()).unwrap().write_all(&header).unwrap();
        celwall.wait_for_log("set `client_ip.proxy_protocol`");
    }
}

#[test]
fn a_request_with_the_method_proxy_is_not_reported_as_a_proxy_header() {
    let (celwall, _origin) = Celwall::start("rules: []");
    assert_eq!(celwall.status(&request("PROXY", "/")), 200);
    // A later line shows that the log has been read this far.
    celwall.signal(Signal::HUP);
    celwall.wait_for_log("reloaded");
    assert!(!celwall.log().contains("PROXY protocol"), "{}", celwall.log());
}

#[test]
fn an_untrusted_peer_cannot_use_the_proxy_protocol() {
    let (celwall, origin) = Celwall::start("client_ip: {trusted_proxies: [10.0.0.0/8], proxy_protocol: true}");
    assert_eq!(
        celwall
            .connect()
            .write(format!("PROXY TCP4 192.0.2.7 192.0.2.1 1234 80\r\n{}", get("/").head()))
            .response()
            .status(),
        400
    );
    assert_eq!(celwall.status(&get("/")), 200);
    assert_eq!(origin.last().header("x-real-ip"), Some("127.0.0.1"));
}
