//! The `redact` action, which rewrites response bodies.

use crate::support::compress::{CODINGS, compress, gunzip, label};
use crate::support::message::{as_chunk, chunk};
use crate::support::origin::response;
use crate::support::*;

const CARDS: &str =
    r"rules: [{name: Cards, source: 'true', action: {redact: {pattern: '\b\d{4}-\d{4}\b', with: '$1'}}}]";

fn echoed(body: impl AsRef<[u8]>, header: &str) -> Request {
    post("/", body).header("Reply-Header", header)
}

#[test]
fn text_of_any_length_is_redacted_and_the_framing_kept_right() {
    let (celwall, _origin) = Celwall::start(CARDS);
    let mut connection = celwall.connect();
    for (lines, kind) in [(1, "text/html; charset=utf-8"), (1, "application/problem+json"), (50_000, "text/plain")] {
        let page =
            connection.send(&echoed("é 1234-5678 and 11234-5678\n".repeat(lines), &format!("Content-Type: {kind}")));
        assert!(page.text() == "é $1 and 11234-5678\n".repeat(lines), "{kind}");
    }
    for kind in [
        "image/png",
        "application/octet-stream",
        "application/vnd.openxmlformats-officedocument.wordprocessingml.document",
    ] {
        let file = connection.send(&echoed("1234-5678", &format!("Content-Type: {kind}")));
        assert_eq!((file.text().as_str(), file.header("content-length")), ("1234-5678", Some("9")));
    }
}

#[test]
fn a_match_is_found_across_chunks() {
    let (origin, script) = Origin::scripted();
    let celwall = Celwall::in_front_of(&origin, CARDS);
    let mut connection = celwall.connect();
    connection.write(get("/").head());
    script
        .send([b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n".into(), as_chunk(b"card 1234-5")].concat())
        .unwrap();
    let mut page = connection.head();
    assert_eq!(chunk(&mut connection.0).unwrap(), b"card ");
    script.send([as_chunk(b"678"), as_chunk(b"")].concat()).unwrap();
    page.read_body(&mut connection.0).unwrap();
    assert_eq!(page.text(), "$1");
}

#[test]
fn compressed_text_is_redacted() {
    let (celwall, _origin) = Celwall::start(CARDS);
    let (text, redacted) = ("card 1234-5678\n".repeat(10_000), "card $1\n".repeat(10_000));
    for coding in CODINGS {
        let request = echoed(compress(coding, &text), &format!("Content-Encoding: {}", label(coding)));
        let plain = celwall.send(&request.clone().header("Accept-Encoding", "br, gzip;q=0"));
        assert!(plain.header("content-encoding").is_none() && plain.text() == redacted, "{coding}");
        let packed = celwall.send(&request.header("Accept-Encoding", "br, gzip"));
        assert!(
            packed.header("content-encoding") == Some("gzip") && gunzip(&packed.body) == redacted.as_bytes(),
            "{coding}"
        );
    }
}

#[test]
fn text_that_cannot_be_read_is_not_passed_on() {
    let (celwall, _origin) = Celwall::start(CARDS);
    assert_eq!(celwall.status(&echoed("1234-5678", "Content-Encoding: unknown")), 502);
    let gzip = compress("gzip", "card 1234-5678");
    for broken in [&b"plain 1234-5678"[..], &gzip[..gzip.len() - 4]] {
        let request = echoed(broken, "Content-Encoding: gzip");
        let received = celwall.connect().write(request.head()).write(broken).rest();
        assert!(!received.contains("1234-5678") && !received.ends_with("0\r\n\r\n"), "{received}");
    }
}

#[test]
fn a_redacted_response_has_none_of_the_origins_validators() {
    let origin = Origin::replying(|_| {
        response(200, "ETag: \"v1\"\r\nContent-Digest: sha-256=:x:\r\nAccept-Ranges: bytes\r\n", "1234-5678")
    });
    let celwall = Celwall::in_front_of(&origin, CARDS);
    let mut connection = celwall.connect();
    for method in ["HEAD", "GET"] {
        let page = connection.send(&request(method, "/"));
        assert_eq!(
            ["etag", "content-digest", "accept-ranges", "content-length"].map(|name| page.header(name)),
            [Some("\"v1-celwall\""), None, None, None]
        );
    }
}

#[test]
fn a_range_is_no_way_round_a_redaction_and_still_serves_video() {
    let origin = Origin::replying(|request| {
        let kind = format!("Content-Type: {}\r\n", &request.target()[1..]);
        if request.header("range").is_some() {
            response(206, &kind, "1234-")
        } else {
            response(200, &kind, "1234-5678")
        }
    });
    let celwall = Celwall::in_front_of(&origin, CARDS);
    for (kind, status, body) in [("/text/plain", 200, "$1"), ("/video/mp4", 206, "1234-")] {
        let part = celwall.send(&get(kind).header("Range", "bytes=0-4"));
        assert_eq!((part.status(), part.text().as_str()), (status, body));
    }
}

#[test]
fn redaction_follows_its_condition_and_applies_to_allowed_traffic() {
    let rules = rule("Friend", "true", "action: allow")
        + &rule("Keys", "'private' in response.body", "action: {redact: {pattern: key}}");
    let (celwall, _origin) = Celwall::start(&format!("rules:\n{rules}"));
    assert_eq!(
        ["private key", "public key"].map(|body| celwall.send(&post("/", body)).text()),
        ["private [redacted]", "public key"]
    );
}

#[test]
fn text_that_cannot_be_searched_is_not_sent() {
    let (celwall, _origin) = Celwall::start(CARDS);
    assert_eq!(celwall.status(&echoed("1\x002\x00", "Content-Type: text/plain; charset=UTF-16LE")), 502);
}

#[test]
fn conditional_requests_work_with_the_etag_that_was_received() {
    for etag in ["\"v1\"", "W/\"v1\"", "v1"] {
        let origin = Origin::replying(move |request| {
            let head = format!("ETag: {etag}\r\n");
            match ["if-match", "if-none-match", "range"].map(|name| request.header(name)) {
                [Some(expected), ..] if expected != etag => response(412, "", ""),
                [_, Some(held), _] if held.ends_with(etag) => response(304, &head, ""),
                [.., Some(_)] => response(206, &head, "1234-"),
                _ => response(200, &head, "1234-5678"),
            }
        });
        let celwall = Celwall::in_front_of(&origin, &CARDS.replace("'true'", "\"request.method == 'GET'\""));
        let page = celwall.send(&get("/"));
        let received = page.header("etag").unwrap();
        let put = |tag| celwall.status(&request("PUT", "/").body("new").header("If-Match", tag));
        assert_eq!([received, etag, "\"v0-celwall\""].map(put), [200, 200, 412]);
        for held in [received, etag] {
            let unchanged = celwall.send(&get("/").header("If-None-Match", &format!("\"v0\", {held}")));
            assert_eq!((unchanged.status(), unchanged.header("etag")), (304, Some(held)));
            for condition in ["If-Range", "If-Match"] {
                let resumed = celwall.send(&get("/").header("Range", "bytes=0-4").header(condition, held));
                assert_eq!((resumed.status(), resumed.text().as_str()), (200, "$1"));
            }
        }
    }
}
