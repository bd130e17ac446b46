//! Proxying over HTTP/1: what the origin receives, client addresses, keep-alive and WebSockets.

use std::io::{self, BufReader, Read, Write};

use crate::support::message::Message;
use crate::support::origin::{closed_port, response};
use crate::support::*;

const NO_RULES: &str = "rules: []";

#[test]
fn the_origin_gets_the_path_that_the_rules_saw() {
    let (celwall, origin) = Celwall::start(&blocking("request.path.startsWith('/admin')"));
    for target in [
        "/%61dmin",
        "//admin",
        "/x/../admin",
        "/x/%2e%2E/admin",
        "/./admin",
        "/../admin",
        "/x//../admin",
        "/%2fadmin",
        "http://example.test/admin",
    ] {
        assert_eq!(celwall.status(&get(target)), 403, "{target}");
    }
    for (sent, forwarded) in [
        ("/admin/../a%2Fb//%63;d?e=../%2e%zz+", "/a%2Fb//%63;d?e=../%2e%zz+"),
        ("/admin/%2e%2e", "/"),
        ("/a/./b/.", "/a/b/"),
        ("/%2561dmin/...", "/%2561dmin/..."),
        ("/é?", "/é?"),
        ("/<a>`{|}^?b=<\"c\">`{|}^\\[]", "/%3Ca%3E%60{|}^?b=%3C%22c%22%3E`{|}^\\[]"),
        ("http://example.test?a", "/?a"),
    ] {
        assert_eq!(celwall.status(&get(sent)), 200, "{sent}");
        assert_eq!(origin.last().target(), forwarded);
    }
    assert_eq!(celwall.status(&request("OPTIONS", "*")), 200);
}

#[test]
fn an_ambiguous_request_gets_400() {
    let (celwall, origin) = Celwall::start(NO_RULES);
    let targets = [
        "admin/x",
        "/a%2f..%2fb",
        "/a/..%2Fb",
        "/a\\..\\b",
        "/a/..%5cb",
        "/a/..;/b",
        "/a%00",
        "/%zz",
        "/a%",
        "*",
        "http://other.test/",
    ];
    let others = [
        get("/").header("Host", "a.test").header("Host", "b.test"),
        get("/").header("Host", "a.test/x"),
        get("/").header("Host", "a.test:80x"),
        get("/").header("Connection", "Host"),
        request("POST", "/").header("Transfer-Encoding", "gzip, chunked"),
        request("POST", "/").header("Content-Length", "1").header("Content-Length", "2"),
        request("CONNECT", "example.test:443"),
    ];
    for request in targets.map(get).iter().chain(&others) {
        assert_eq!(celwall.status(request), 400, "{}", request.head());
    }
    assert_eq!(celwall.connect().write("GET / HTTP/1.1\r\n\r\n").response().status(), 400);
    assert_eq!(origin.connections(), 0);
}

#[test]
fn a_header_named_in_connection_is_hidden_from_the_rules_too() {
    let (celwall, origin) = Celwall::start(&blocking("not request.headers.has('X-Token')"));
    assert_eq!(celwall.status(&get("/").header("X-Token", "1").header("Connection", "x-token")), 403);
    celwall.send(&get("/").header("X-Token", "1").header("Connection", "X-Real-IP, X-Request-Id"));
    assert_eq!(origin.last().header("x-real-ip"), Some("127.0.0.1"));
}

#[test]
fn an_untrusted_client_cannot_forge_who_it_is() {
    let (celwall, origin) = Celwall::start("client_ip: {trusted_proxies: [10.0.0.0/8]}");
    let names = [
        "X-Forwarded-For",
        "X-Real-IP",
        "X-Request-Id",
        "X-Forwarded-Proto",
        "X_Real_IP",
        "X-Forwarded-Host",
        "Forwarded",
    ];
    celwall.send(
        &names.iter().fold(get("/").header("Host", "Shop.test:8080").header("x-CuStOm", "kept"), |request, name| {
            request.header(name, "192.0.2.66")
        }),
    );
    let request = origin.last();
    assert!(!format!("{:?}", request.headers).contains("192.0.2.66"), "{:?}", request.headers);
    assert_eq!(
        ["host", "x-forwarded-for", "x-real-ip", "x-forwarded-proto"].map(|name| request.all(name)),
        [["Shop.test:8080"], ["127.0.0.1"], ["127.0.0.1"], ["http"]]
    );
    assert!(request.headers.contains(&("x-CuStOm".into(), "kept".into())));
}

#[test]
fn trusted_proxies_are_walked_from_the_right() {
    let (celwall, origin) = Celwall::start("client_ip: {trusted_proxies: [127.0.0.1, 10.0.0.0/8]}");
    for (header, chain) in [
        ("6.6.6.6, 192.0.2.1, 10.0.0.1", "192.0.2.1, 10.0.0.1, 127.0.0.1"),
        ("192.0.2.1:4711", "192.0.2.1, 127.0.0.1"),
        ("[2001:db8::1]:443,[::ffff:10.0.0.1]", "2001:db8::1, 10.0.0.1, 127.0.0.1"),
        ("6.6.6.6, unknown, 10.0.0.1", "10.0.0.1, 127.0.0.1"),
        ("", "127.0.0.1"),
    ] {
        celwall.send(&get("/").from(header).header("X-Forwarded-Proto", "https"));
        let request = origin.last();
        assert_eq!(request.all("x-forwarded-for"), [chain]);
        assert_eq!(
            (request.header("x-real-ip"), request.header("x-forwarded-proto")),
            (chain.split(',').next(), Some("https"))
        );
    }
    celwall.send(&get("/").from("6.6.6.6").from("192.0.2.1"));
    assert_eq!(origin.last().header("x-real-ip"), Some("192.0.2.1"));
}

#[test]
fn the_address_can_come_from_another_header() {
    for (name, value) in
        [("CF-Connecting-IP", "2001:db8::1"), ("Forwarded", "for=6.6.6.6, proto=http;For=\"[2001:db8::1]:80\"")]
    {
        let (celwall, origin) = Celwall::start(&format!("client_ip: {{trusted_proxies: 127.0.0.1, header: {name}}}"));
        celwall.send(&get("/").from("6.6.6.6").header(name, value));
        assert_eq!(origin.last().header("x-real-ip"), Some("2001:db8::1"));
    }
}

#[test]
fn each_domain_has_its_own_origin_rules_and_counters() {
    let (shop, blog) = (Origin::echo(), Origin::echo());
    let folder = Folder::new(format!(
        "domains:
- {{id: 7, name: shop.test, aliases: [www.shop.test], origin: '{}', include: limit.yaml}}
- {{name: '*.shop.test', origin: '{}', include: limit.yaml}}",
        shop.url(),
        blog.url()
    ))
    .with("limit.yaml", rule("Limit", "request.limit_rate(interval=3600, requests=2)", "action: block"));
    let celwall = folder.start(&mut folder.server());
    let hosts = ["SHOP.test:8080", "www.shop.test.", "shop.test", "a.b.shop.test", "other.test", "myshop.test"];
    assert_eq!(hosts.map(|host| celwall.status(&get("/").header("Host", host))), [200, 200, 403, 200, 421, 421]);
    assert_eq!((shop.count(), blog.count(), &celwall.events(1)[0]["domain_id"]), (2, 1, &7.into()));
}

#[test]
fn origins_are_used_round_robin_and_one_that_refuses_is_skipped() {
    let (first, second, (_reserved, down)) = (Origin::echo(), Origin::echo(), closed_port());
    let folder = Folder::new(format!(
        "origin: [{}, 'localhost:{}', {down}]\n{}",
        first.url(),
        second.address.port(),
        blocking("request.origin_ip == ''")
    ));
    let celwall = folder.start(&mut folder.server());
    assert_eq!(celwall.statuses(&post("/", "once"), 6), [200; 6]);
    assert!(first.count() >= 2 && second.count() >= 2 && first.count() + second.count() == 6);
}

#[test]
fn an_origin_that_is_down_or_silent_gets_a_page() {
    let (_reserved, down) = closed_port();
    let folder = Folder::new(format!("origin: {down}"));
    let celwall = folder.start(&mut folder.server());
    assert_eq!(celwall.statuses(&get("/"), 2), [502, 502]);
    assert_contains(&celwall.send(&get("/")).text(), "not answering");

    let (silent, _script) = Origin::scripted();
    assert_eq!(Celwall::in_front_of(&silent, "limits: {origin_timeout: 100ms}").status(&get("/")), 504);
}

#[test]
fn only_a_safe_request_is_repeated_when_a_pooled_connection_dies() {
    let origin = Origin::raw(|stream| {
        let mut reader = BufReader::new(stream);
        Message::read_head(&mut reader)?;
        reader.get_mut().write_all(&response(200, "", "first"))?;
        Message::read_head(&mut reader).map(drop)
    });
    let celwall = Celwall::in_front_of(&origin, NO_RULES);
    let mut connection = celwall.connect();
    assert_eq!(
        [get("/"), get("/"), request("DELETE", "/")].map(|request| connection.send(&request).status()),
        [200, 200, 502]
    );
}

#[test]
fn connections_are_kept_on_both_sides() {
    let (celwall, origin) = Celwall::start(NO_RULES);
    assert_eq!(celwall.statuses(&get("/"), 20), [200; 20]);
    assert_eq!(origin.connections(), 1);

    let mut connection = celwall.connect();
    connection.write(get("/").header("Reply-Status", "201").head() + &get("/").header("Reply-Status", "202").head());
    assert_eq!([connection.response().status(), connection.response().status()], [201, 202]);
}

#[test]
fn http_1_0_clients_and_origins_work() {
    let origin = Origin::serving(|_, stream| {
        stream.write_all(b"HTTP/1.0 200 OK\r\nConnection: close, X-Hop\r\nX-Hop: 1\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\n\r\nuntil the end")?;
        Err(io::ErrorKind::ConnectionAborted.into())
    });
    let celwall = Celwall::in_front_of(&origin, NO_RULES);
    let mut connection = celwall.connect();
    for _ in 0..2 {
        let response = connection.send(&get("/"));
        assert_eq!(
            (response.text().as_str(), response.all("set-cookie"), response.header("x-hop")),
            ("until the end", vec!["a=1", "b=2"], None)
        );
    }
    let old = celwall.connect().write("GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n").rest();
    assert!(old.ends_with("\r\n\r\nuntil the end") && !old.contains("chunked"), "{old}");
}

#[test]
fn a_websocket_is_inspected_and_then_tunnelled() {
    let origin = Origin::serving(|request, stream| {
        assert_eq!(request.header("upgrade"), Some("websocket"));
        stream
            .write_all(b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nhello")?;
        io::copy(&mut stream.try_clone()?, stream).map(drop)
    });
    let body_rule = rule("Body", "'x' in request.body or 'x' in response.body", "phase: body_filter, action: block");
    let celwall = Celwall::in_front_of(&origin, &(blocking("request.path == '/private'") + &body_rule));
    let handshake = |path| get(path).header("Connection", "keep-alive, Upgrade").header("Upgrade", "websocket");
    assert_eq!(celwall.status(&handshake("/private")), 403);

    let mut connection = celwall.connect();
    let accepted = connection.send(&handshake("/chat"));
    assert_eq!((accepted.status(), accepted.header("upgrade")), (101, Some("websocket")));
    let mut received = [0; 5];
    for (sent, expected) in [("", b"hello"), ("x one", b"x one"), ("x two", b"x two")] {
        connection.write(sent).0.read_exact(&mut received).unwrap();
        assert_eq!(&received, expected);
    }
}

#[test]
fn a_slow_response_with_a_length_is_not_buffered() {
    let (origin, script) = Origin::scripted();
    let celwall = Celwall::in_front_of(&origin, NO_RULES);
    let mut connection = celwall.connect();
    script.send(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nab".into()).unwrap();
    connection.write(get("/").head()).head();
    let mut start = [0; 2];
    connection.0.read_exact(&mut start).unwrap();
    assert_eq!(&start, b"ab");
}

#[test]
fn a_websocket_carries_large_messages_and_its_first_and_last_bytes() {
    const MESSAGE: usize = 12 << 20;
    let origin = Origin::serving(|_, stream| {
        stream.write_all(b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n<")?;
        let mut message = Vec::new();
        while Read::take(&mut *stream, MESSAGE as u64).read_to_end(&mut message)? > 0 {
            stream.write_all(&std::mem::take(&mut message))?;
        }
        stream.write_all(b">").and(stream.shutdown(std::net::Shutdown::Both))
    });
    let celwall = Celwall::in_front_of(&origin, NO_RULES);
    let mut connection = celwall.connect();
    connection.write(get("/").header("Connection", "Upgrade").header("Upgrade", "websocket").head()).head();
    let (sent, mut writer) = ("0123456789abcdef".repeat(MESSAGE / 8), connection.0.get_ref().try_clone().unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| writer.write_all(sent.as_bytes()).and(writer.shutdown(std::net::Shutdown::Write)).unwrap());
        assert!(connection.rest() == format!("<{sent}>"));
    });
}

#[test]
fn bytes_sent_with_a_websocket_s_handshake_arrive() {
    let origin = Origin::raw(|mut stream| {
        let mut reader = io::BufReader::new(stream.try_clone()?);
        io::BufRead::lines(&mut reader).map_while(Result::ok).find(String::is_empty);
        stream.write_all(b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")?;
        io::copy(&mut reader.take(100_000), &mut stream).map(drop)
    });
    let celwall = Celwall::in_front_of(&origin, NO_RULES);
    let (head, early) =
        (get("/").header("Connection", "Upgrade").header("Upgrade", "websocket").head(), "early".repeat(20_000));
    let mut connection = celwall.connect();
    connection.write(head + &early).head();
    assert!(connection.rest() == early);
}

#[test]
fn an_http_1_0_client_can_tell_that_a_body_was_cut_short() {
    let origin = Origin::serving(|_, stream| {
        stream.write_all(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n")?;
        stream.shutdown(std::net::Shutdown::Both)
    });
    let celwall = Celwall::in_front_of(&origin, NO_RULES);
    let read = celwall.connect().write("GET / HTTP/1.0\r\n\r\n").0.read_to_end(&mut Vec::new());
    assert_eq!(read.unwrap_err().kind(), io::ErrorKind::ConnectionReset);
}

#[test]
fn a_repeated_length_is_sent_on_once() {
    let origin = Origin::replying(|request| match request.first_line.starts_with("GET") {
        true => b"HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n".into(),
        false => b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nok".into(),
    });
    let celwall = Celwall::in_front_of(&origin, NO_RULES);
    let response = celwall.connect().write("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1, 1\r\n\r\nx").response();
    assert_eq!(origin.last().header("content-length"), Some("1"));
    assert_eq!(response.headers.iter().filter(|(name, _)| name.eq_ignore_ascii_case("content-length")).count(), 1);
    assert_eq!(celwall.send(&get("/")).header("content-length"), None);
}
