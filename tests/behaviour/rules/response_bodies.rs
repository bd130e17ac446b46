//! The body_filter phase.

use std::sync::mpsc::Sender;

use crate::support::compress::{CODINGS, compress, label};
use crate::support::message::{as_chunk, chunk};
use crate::support::origin::response;
use crate::support::*;

const CHUNKED: &str = "HTTP/1.1 200 OK\r\nX-Origin: yes\r\nTransfer-Encoding: chunked\r\n";

fn blocking_body(source: &str) -> String {
    format!("rules:\n{}", rule("Leak", source, "phase: body_filter, action: block"))
}

fn no_secrets() -> String {
    blocking_body("'secret' in response.body") + &rule("Head seen", "true", "phase: header_filter, action: monitor")
}

/// Sends a request, to which the origin has so far answered only `head`.
fn start_response(config: &str, head: &str) -> (Celwall, Connection, Sender<Vec<u8>>) {
    let (origin, script) = Origin::scripted();
    let celwall = Celwall::in_front_of(&origin, config);
    let mut connection = celwall.connect();
    connection.write(get("/").head());
    script.send(format!("{head}\r\n").into()).unwrap();
    (celwall, connection, script)
}

#[test]
fn a_late_body_is_inspected_and_replaced_whole() {
    let (celwall, mut connection, script) = start_response(&no_secrets(), CHUNKED);
    celwall.events(1);
    for chunk in ["a sec", "ret", ""] {
        script.send(as_chunk(chunk.as_bytes())).unwrap();
    }
    let page = connection.response();
    assert_eq!((page.status(), page.header("x-origin"), page.header("connection")), (403, None, Some("keep-alive")));
    assert!(!page.text().contains("a sec"));
}

#[test]
fn a_compressed_response_is_inspected_and_forwarded_unchanged() {
    let (celwall, _origin) = Celwall::start(&no_secrets());
    for coding in CODINGS {
        let fetch = |body: &[u8]| {
            celwall.send(&post("/", body).header("Reply-Header", &format!("Content-Encoding: {}", label(coding))))
        };
        assert_eq!(fetch(&compress(coding, "a secret, secret word")).status(), 403, "{coding}");
        let bomb = compress(coding, vec![b'a'; 4 << 20]);
        assert_eq!(fetch(&bomb).body, bomb, "{coding}");
    }
}

#[test]
fn the_origin_is_offered_only_codings_that_can_be_read() {
    let (celwall, origin) = Celwall::start(&no_secrets());
    for (offered, forwarded) in
        [("gzip, dcb, br;q=0.5", "gzip, br;q=0.5"), ("*", "identity"), ("gzip,zstd", "gzip,zstd")]
    {
        celwall.send(&get("/").header("Accept-Encoding", offered));
        assert_eq!(origin.last().header("accept-encoding"), Some(forwarded));
    }
}

#[test]
fn the_first_server_sent_event_arrives_at_once() {
    let redaction = rule("Redact", "true", "action: {redact: {pattern: 'key-\\d+'}}");
    let (_celwall, mut connection, script) = start_response(
        &format!("limits: {{response_hold: 1h}}\n{}{redaction}", no_secrets()),
        &format!("{CHUNKED}Content-Type: text/event-stream\r\n"),
    );
    assert_eq!(connection.head().status(), 200);
    for (sent, received) in [("data: 1\n\n", "data: 1\n\n"), ("data: key-7\n\n", "data: [redacted]\n\n")] {
        script.send(as_chunk(sent.as_bytes())).unwrap();
        assert_eq!(chunk(&mut connection.0).unwrap(), received.as_bytes());
    }
}

#[test]
fn a_slow_response_is_buffered_only_until_the_deadline() {
    let (_celwall, mut connection, script) =
        start_response(&format!("limits: {{response_hold: 50ms}}\n{}", no_secrets()), CHUNKED);
    script.send(as_chunk(b"start")).unwrap();
    assert_eq!((connection.head().status(), chunk(&mut connection.0).unwrap()), (200, b"start".to_vec()));

    let (_celwall, mut connection, script) = start_response(
        &format!("limits: {{response_hold: 50ms}}\n{}", blocking_body("response.body_truncated")),
        CHUNKED,
    );
    script.send(as_chunk(b"start")).unwrap();
    assert_eq!(connection.head().status(), 403);
}

#[test]
fn a_response_that_no_rule_needs_is_not_buffered() {
    let (_celwall, mut connection, _script) =
        start_response(&blocking_body("response.status == 500 and 'secret' in response.body"), CHUNKED);
    assert_eq!(connection.head().status(), 200);
}

#[test]
fn responses_without_a_body_behave() {
    let origin = Origin::replying(|request| match request.target() {
        "/204" => b"HTTP/1.1 204 No Content\r\n\r\n".into(),
        "/304" => b"HTTP/1.1 304 Not Modified\r\nContent-Length: 6\r\n\r\n".into(),
        "/103" => [&b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n"[..], &response(200, "", "secret")].concat(),
        _ => response(200, "", "secret"),
    });
    let celwall = Celwall::in_front_of(&origin, &no_secrets());
    let mut connection = celwall.connect();
    let head = connection.send(&request("HEAD", "/"));
    assert_eq!((head.status(), head.header("content-length")), (200, Some("6")));
    for status in [204, 304] {
        let empty = connection.send(&get(&format!("/{status}")));
        assert_eq!((empty.status(), empty.header("transfer-encoding")), (status, None));
    }
    let hints = connection.send(&get("/103"));
    assert_eq!((hints.status(), hints.header("link"), connection.response().status()), (103, Some("</a.css>"), 403));
    assert_eq!(connection.send(&get("/204")).status(), 204);
}

#[test]
fn an_origin_that_dies_mid_body_never_looks_finished() {
    for head in [CHUNKED, "HTTP/1.1 200 OK\r\nContent-Length: 100\r\n"] {
        let (_celwall, mut connection, script) = start_response(&no_secrets(), head);
        script.send(as_chunk(b"start")).and_then(|()| script.send(Vec::new())).unwrap();
        assert_eq!(connection.response().status(), 502);

        let (_celwall, mut connection, script) = start_response("rules: []", head);
        script.send(as_chunk(b"start")).unwrap();
        let mut partial = connection.head();
        script.send(Vec::new()).unwrap();
        assert!(partial.read_body(&mut connection.0).is_err());
    }
}

#[test]
fn a_range_is_no_way_round_a_body_rule() {
    let origin = Origin::replying(|request| {
        if request.header("range").is_some() { response(206, "", "sec") } else { response(200, "", "secret") }
    });
    let celwall = Celwall::in_front_of(
        &origin,
        &blocking_body("not request.path.endsWith('.mp4') and response.status == 200 and 'secret' in response.body"),
    );
    assert_eq!(["/page", "/film.mp4"].map(|path| celwall.status(&get(path).header("Range", "bytes=0-2"))), [403, 206]);
}
