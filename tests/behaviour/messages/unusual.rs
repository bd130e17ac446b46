//! Requests and responses that are unusual or slightly invalid, and the parts of HTTP that few of them use.

use std::io::{self, Write};
use std::sync::mpsc;
use std::time::Duration;

use crate::support::http2::{Http2, block_on, read_all, to};
use crate::support::origin::response;
use crate::support::*;

/// An origin that answers each request with the bytes of its body.
fn scripted_by_request() -> Origin {
    Origin::replying(|request| request.body.clone())
}

#[test]
fn a_header_edit_covers_every_spelling_that_an_origin_may_merge() {
    let rules = rule("In", "true", "action: {headers: {remove: [X-Admin, Content_Length], set: {X_Role: guest}}}")
        + &rule("Out", "true", "phase: header_filter, action: {headers: {remove: [X-Debug]}}");
    let (celwall, origin) = Celwall::start(&format!("rules:\n{rules}"));
    let spellings = ["X-Admin", "x_admin", "X.Admin", "X~Admin", "X-Role", "X.Role", "X.Real.IP", "X_Forwarded.Host"];
    let request = spellings
        .iter()
        .chain(&["Content_Type", "Transfer_Encoding"])
        .fold(post("/", "a"), |request, name| request.header(name, "forged"));
    let reply = celwall.send(&request.header("X_Other", "kept").header("Reply-Header", "X_Debug: 1"));
    let seen = origin.last();
    assert!(!format!("{:?}", seen.headers).contains("forged"), "{:?}", seen.headers);
    assert_eq!((seen.all("x_role"), seen.all("x_other"), seen.text()), (vec!["guest"], vec!["kept"], "a".into()));
    assert_eq!(reply.header("x_debug"), None);
}

#[test]
fn a_target_that_is_not_utf8_is_judged_and_forwarded_byte_for_byte() {
    let source = "'attack' in request.query_params or 'é' in request.uri or request.path.startsWith('/admin')";
    let (celwall, origin) = Celwall::start(&format!("access_log: stdout\n{}", blocking(source)));
    let send = |method: &str, target: &[u8]| {
        let request = [method.as_bytes(), b" ", target, b" HTTP/1.1\r\nHost: a\r\n\r\n"].concat();
        celwall.connect().write(request).response().status()
    };
    assert_eq!(send("GET", b"/s?q=caf\xe9"), 200);
    assert_eq!((origin.last().target(), &celwall.events(1)[0]["uri"]), (r"/s?q=caf\xe9", &"/s?q=caf%E9".into()));
    assert_eq!(send("DELETE", b"/x/../\xff<?\xe9 a"), 200);
    assert_eq!(origin.last().target(), r"/\xff%3C?\xe9%20a");
    for target in [&b"/s?q=\xe9attack"[..], b"/s?q=\xc3%A9", b"/%C3\xa9", b"/\xe9/../admin"] {
        assert_eq!(send("GET", target), 403, "{}", target.escape_ascii());
    }
}

#[test]
fn a_request_header_is_repaired_only_where_no_other_parser_could_disagree() {
    let (celwall, origin) = Celwall::start(&blocking("request.headers['X-Role'] == 'admin'"));
    let with_line = |line: &str| {
        celwall.connect().write(format!("POST / HTTP/1.1\r\nHost: a\r\n{line}\r\n\r\n0\r\n\r\n")).response().status()
    };
    assert_eq!([with_line("X-Role: admin\x01"), with_line("X-Role: a\x7fb")], [403, 200]);
    assert_eq!(origin.last().header("x-role"), Some("a b"));
    for line in [
        "Transfer-Encoding: \x0bchunked",
        "Transfer-Encoding : chunked",
        "[Transfer-Encoding]: chunked",
        "Content-Length: 5\x01",
        "X-A: b\rContent-Length: 5",
        "X-A: b\r\n Content-Length: 5",
        "X-A: \0",
        "\r\r\nContent-Length: 5",
        "Transfer-Encoding: chunked\r",
    ] {
        assert_eq!(with_line(line), 400, "{line:?}");
    }
    assert_eq!(origin.count(), 0);
}

#[test]
fn a_response_head_is_repaired_unless_its_framing_is_in_doubt() {
    let celwall = Celwall::in_front_of(&scripted_by_request(), "");
    let mut connection = celwall.connect();
    let mut relay =
        |head: &str, body: &str| connection.send(&post("/", format!("{head}\r\nConnection: close\r\n\r\n{body}")));
    let chunks = "2\r\nok\r\n0\r\n\r\n";
    for (headers, body) in [
        ("Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked", chunks),
        ("Transfer-Encoding: chunked, Chunked", chunks),
        ("Transfer-Encoding: chunked, identity", chunks),
        ("Content-Length: 1\r\nTransfer-Encoding: chunked", chunks),
        ("Transfer-Encoding: identity\r\nContent-Length: 2", "ok"),
        ("Transfer-Encoding:\r\nContent-Length : 2", "ok"),
        ("Content-Length: 2\r\nno colon\r\n: no name\r\nBad Name: 1\r\n continued", "ok"),
    ] {
        let reply = relay(&format!("\r\nHTTP/1.1 200 O\x01K\r\nX-A: b\x01c\r\n d\r\n{headers}"), body);
        assert_eq!((reply.status(), reply.header("x-a"), &*reply.text()), (200, Some("b c d"), "ok"), "{headers}");
    }
    assert_eq!(relay("HTTP/1.1 200OK\r\nContent-Length-Hint: \x01\r\nContent-Length: 2", "ok").text(), "ok");
    let extra = "0\r\n\r\nHTTP/1.1 200 OK\r\nSet-Cookie: other=1\r\n\r\n";
    assert_eq!(relay("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked", extra).trailers, []);
    assert_eq!(relay("HTTP/1.1 403.1 Forbidden\r\nContent-Length: 0", "").status(), 403);
    for headers in [
        "Content-Length: 1\r\nContent-Length: 2",
        "Content-Length: +2",
        "Content-Length: 2\x01",
        "Content Length: 2",
        "Transfer-Encoding\x0b: chunked",
        "Transfer-Encoding: chunked, gzip",
    ] {
        assert_eq!(relay(&format!("HTTP/1.1 200 OK\r\n{headers}"), chunks).status(), 502, "{headers:?}");
    }
}

const WITH_HINTS: &str = "HTTP/1.1 100 Continue\r\n\r\n\
    HTTP/1.1 103 Early Hints\r\nLink: </a>\r\nX-Debug: \x01\r\nConnection: X-Hop\r\nX-Hop: 1\r\n\
    Keep-Alive: timeout=5\r\nContent-Length: 0\r\n\r\nHTTP/1.1 200 OK\r\nDate: yesterday\r\nContent-Length: 0\r\n\r\n";

#[test]
fn early_hints_lose_their_hop_by_hop_headers_and_the_date_is_the_origin_s() {
    let origin = scripted_by_request();
    let edit =
        format!("rules:\n{}", rule("Hide", "true", "phase: header_filter, action: {headers: {remove: [X-Debug]}}"));
    for (config, kept) in [("", &["link", "x-debug"][..]), (&edit, &["link"])] {
        let celwall = Celwall::in_front_of(&origin, config);
        let mut connection = celwall.connect();
        let hints = connection.send(&post("/", WITH_HINTS));
        assert_eq!(hints.headers.iter().map(|(name, _)| name.to_lowercase()).collect::<Vec<_>>(), kept);
        assert_eq!(connection.response().all("date"), ["yesterday"]);
        assert!(connection.send(&post("/", response(200, "", ""))).header("date").unwrap().ends_with(" GMT"));

        block_on(async {
            let (mut reply, mut upload) = Http2::open(celwall.address).await.start(to("POST", "/"), false).await;
            upload.send_data(WITH_HINTS.into(), true).unwrap();
            let hints = std::future::poll_fn(|context| reply.poll_informational(context)).await.unwrap().unwrap();
            assert_eq!(hints.headers().keys().collect::<Vec<_>>(), kept);
            assert_eq!(reply.await.unwrap().headers()["date"], "yesterday");
        });
    }
}

#[test]
fn trailers_are_passed_on_where_the_client_s_protocol_has_them() {
    let origin = scripted_by_request();
    let rules = rule("Hide", "true", "phase: header_filter, action: {headers: {remove: [X-Debug]}}")
        + &rule("Read", "request.path == '/read' and 'secret' in response.body", "phase: body_filter, action: block");
    let celwall = Celwall::in_front_of(&origin, &format!("rules:\n{rules}"));
    for (path, size) in [("/", 0), ("/", 1), ("/", 300_000), ("/read", 1), ("/read", 300_000)] {
        let body = "0\r\nX-Sum: false\r\n\r\n".repeat(size / 20) + &"a".repeat(size % 20);
        let chunk = if size == 0 { String::new() } else { format!("{:x}\r\n{body}\r\n", body.len()) };
        let script = format!(
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{chunk}0;a=b:c\r\nx-sum: 1\r\nX-Debug: 2\r\n\
             Content-Length: 3\r\nx-sum: 4\r\n\r\n"
        );
        let reply = celwall.send(&post(path, &script));
        assert!(reply.text() == body);
        assert_eq!(reply.trailers, [("x-sum".into(), "1".into()), ("x-sum".into(), "4".into())]);

        let old = format!("POST {path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{script}", script.len());
        assert!(celwall.connect().write(old).response().text() == body);
        block_on(async {
            let (reply, mut upload) = Http2::open(celwall.address).await.start(to("POST", path), false).await;
            upload.send_data(script.into(), true).unwrap();
            let mut download = reply.await.unwrap().into_body();
            assert!(read_all(&mut download).await.unwrap() == body.as_bytes());
            let trailers = download.trailers().await.unwrap().unwrap();
            assert_eq!((trailers.len(), trailers.get_all("x-sum").iter().count()), (2, 2));
        });
    }
}

#[test]
fn expect_is_answered_on_every_protocol_once_the_rules_have_passed_the_head() {
    for config in
        [blocking("request.path == '/private'"), blocking("request.path == '/private' or 'x' in request.body")]
    {
        let (celwall, origin) = Celwall::start(&config);
        let mut connection = celwall.connect();
        assert_eq!(connection.write(post("/", "a").header("Expect", "100-Continue").head()).head().status(), 100);
        assert_eq!(connection.write("a").response().text(), "a");
        assert_eq!(origin.last().header("expect"), None);
        assert_eq!(connection.write(post("/", "a").header("Expect", "other").bytes()).response().status(), 200);
        block_on(async {
            let client = Http2::open(celwall.address).await;
            let (mut reply, mut upload) = client.start(to("POST", "/").header("expect", "100-continue"), false).await;
            let go_on = std::future::poll_fn(|context| reply.poll_informational(context)).await.unwrap().unwrap();
            assert_eq!(go_on.status(), 100);
            upload.send_data("a".into(), true).unwrap();
            assert_eq!(read_all(reply.await.unwrap().body_mut()).await.unwrap(), b"a");
        });
    }
}

#[test]
fn an_empty_http2_post_reaches_the_origin_with_a_length() {
    let (celwall, origin) = Celwall::start("");
    block_on(async { Http2::open(celwall.address).await.send(to("POST", "/"), b"").await });
    assert_eq!(origin.last().all("content-length"), ["0"]);
    let unreadable = to("POST", "/").header("content-length", "");
    assert_eq!(block_on(async { Http2::open(celwall.address).await.send(unreadable, b"").await }).status(), 400);
}

#[test]
fn a_line_break_after_a_body_starts_no_request() {
    let (celwall, _origin) = Celwall::start("limits: {header_timeout: 300ms, idle_timeout: 1s}");
    let (mut together, mut apart) = (celwall.connect(), celwall.connect());
    together.write([post("/", "a").bytes(), b"\r\n".into()].concat()).response();
    apart.send(&post("/", "a"));
    apart.write("\r\n");
    assert_eq!([together.rest(), apart.rest()], ["", ""]);
}

#[test]
fn the_early_answer_of_an_origin_that_stops_reading_is_relayed() {
    let (accepted, uploads) = mpsc::channel();
    let origin = Origin::raw(move |stream| {
        let mut connection = Connection::from(stream);
        connection.head();
        accepted.send(connection).map_err(io::Error::other)
    });
    let config = "threads: 1\nrequest_buffering: false\nlimits: {origin_timeout: 3s}\n";
    let celwall = Celwall::in_front_of(&origin, &(config.to_owned() + &blocking("request.path == '/blocked'")));
    let mut connection = celwall.connect();
    // One chunk that never ends, so that a partial write cannot break the framing.
    connection.write(request("POST", "/").header("Transfer-Encoding", "chunked").head()).write("FFFFFFFF\r\nx");
    let mut at_origin = uploads.recv_timeout(TIMEOUT).unwrap();

    let mut upload = connection.0.get_ref();
    upload.set_write_timeout(Some(Duration::from_millis(100))).unwrap();
    let mut is_refused = || match upload.write(&[0; 64 << 10]) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => true,
        written => written.unwrap() == 0,
    };
    // A worker that serves another client and still takes nothing is not slow: the origin's socket is full.
    wait_for("the sockets to fill", || {
        while !is_refused() {}
        assert_eq!(celwall.status(&get("/blocked")), 403);
        is_refused().then_some(())
    });
    // celwall reads this once its write has timed out.
    at_origin.write(response(413, "", ""));
    assert_eq!(connection.response().status(), 413);
}

#[test]
fn a_trusted_proxy_can_name_the_scheme_in_each_usual_way() {
    let rules = blocking("request.scheme != 'https'");
    let (celwall, _origin) =
        Celwall::start(&format!("client_ip: {{trusted_proxies: 127.0.0.1, header: Forwarded}}\n{rules}"));
    for (name, value, status) in [
        ("X-Forwarded-Proto", "wss", 200),
        ("X-Forwarded-Proto", "HTTPS", 200),
        ("X-Forwarded-Proto", "ws", 403),
        ("Forwarded", "for=192.0.2.1;proto=\"https\"", 200),
        ("Forwarded", "for=192.0.2.2;proto=https, for=192.0.2.1;proto=http", 403),
    ] {
        assert_eq!(celwall.status(&get("/").header(name, value)), status, "{value}");
    }
}
