//! Request bodies, and that no body is damaged on its way.

use std::io::{BufReader, Write};
use std::sync::Mutex;
use std::sync::mpsc;

use crate::support::compress::{CODINGS, compress, label};
use crate::support::message::{Message, as_chunks};
use crate::support::origin::{LONG_KEEP_ALIVE, response};
use crate::support::*;

const LIMIT: usize = 128 << 10;
const SIZES: [usize; 9] = [0, 1, (64 << 10) - 1, 64 << 10, (64 << 10) + 1, LIMIT - 1, LIMIT, LIMIT + 1, 50 << 20];

fn assert_round_trips(config: &str) {
    let origin = Origin::replying(|request| match request.header("reply-chunked") {
        Some(_) => {
            let head = format!("HTTP/1.1 200 OK\r\n{LONG_KEEP_ALIVE}Transfer-Encoding: chunked\r\n\r\n");
            [head.into(), as_chunks(&request.body, 7919)].concat()
        }
        None => response(200, LONG_KEEP_ALIVE, &request.body),
    });
    let celwall = Celwall::in_front_of(&origin, config);
    let mut connection = celwall.connect();
    for size in SIZES {
        let body = noise(size);
        let plain = post("/", &body);
        let chunked = plain.clone().chunked().header("Reply-Chunked", "yes");
        for request in [chunked, plain.clone().header("Expect", "100-continue"), plain] {
            let received = connection.send(&request);
            assert!(origin.last().body == body, "upload of {}", request.head());
            assert!(received.body == body, "download of {}", request.head());
        }
    }
    assert_eq!(origin.connections(), 1);
}

#[test]
fn bodies_arrive_byte_for_byte_without_body_rules() {
    assert_round_trips("rules: []");
}

#[test]
fn bodies_arrive_byte_for_byte_when_they_stream() {
    assert_round_trips(&format!("request_buffering: false\n{}", blocking("'forbidden' in request.body")));
}

#[test]
fn bodies_arrive_byte_for_byte_under_body_rules() {
    assert_round_trips(
        &(blocking("'forbidden' in request.body")
            + &rule("Response", "'forbidden' in response.body", "phase: body_filter, action: block")),
    );
}

#[test]
fn the_verdict_comes_before_the_origin_is_contacted() {
    let (celwall, origin) = Celwall::start(&blocking("'forbidden' in request.body"));
    let body = [vec![b'a'; LIMIT - 9], b"forbidden".into(), vec![b'a'; LIMIT]].concat();
    let mut connection = celwall.connect();
    for request in [post("/", &body), post("/", &body).chunked(), post("/", &body).header("Expect", "100-continue")] {
        assert_eq!(connection.send(&request).status(), 403);
    }
    assert_eq!(origin.connections(), 0);
    assert_eq!(connection.send(&post("/", [b"a", &body[..]].concat())).status(), 200);
}

#[test]
fn body_truncated_is_exact_at_the_limit() {
    let (celwall, _origin) =
        Celwall::start(&format!("limits: {{inspect_body: 2KiB}}\n{}", blocking("request.body_truncated")));
    for (size, status) in [(0, 200), (2048, 200), (2049, 403)] {
        let body = vec![b'a'; size];
        let requests = [
            post("/", &body),
            post("/", &body).chunked(),
            post("/", compress("gzip", &body)).header("Content-Encoding", "gzip"),
        ];
        assert_eq!(requests.map(|request| celwall.status(&request)), [status; 3], "{size}");
    }
}

#[test]
fn args_come_from_the_query_and_the_form() {
    let (celwall, _origin) = Celwall::start(&blocking("request.args['user role'] == 'admin'"));
    let form = |body| post("/", body).header("Content-Type", "application/x-www-form-urlencoded; charset=utf-8");
    let multipart = "--b\r\nContent-Disposition: form-data; name=\"user role\"\r\n\r\nadmin\r\n--b--\r\n";
    for request in [
        get("/?user+role=%61dmin"),
        get("/?user%20role=guest&user%20role=admin"),
        form("a=1&user+role=admin"),
        post("/?user+role=guest", "user+role=admin"),
        post("/", multipart).header("Content-Type", "multipart/form-data; boundary=b"),
    ] {
        assert_eq!(celwall.status(&request), 403, "{}", request.head());
    }
    for request in [
        get("/?user+role=guest"),
        form("a=user+role%3Dadmin"),
        post("/", "user+role=admin").header("Content-Type", "text/plain"),
    ] {
        assert_eq!(celwall.status(&request), 200, "{}", request.head());
    }
}

#[test]
fn compression_is_undone_for_the_rules_and_kept_for_the_origin() {
    let (celwall, origin) = Celwall::start(&blocking("'forbidden' in request.body or request.body_truncated"));
    for coding in CODINGS {
        let send = |body: &[u8]| celwall.status(&post("/", body).header("Content-Encoding", label(coding)));
        assert_eq!(send(&compress(coding, "a forbidden, forbidden word")), 403, "{coding}");
        let harmless = compress(coding, "harmless ".repeat(9000));
        assert_eq!((send(&harmless), origin.last().body), (200, harmless), "{coding}");
    }
}

#[test]
fn odd_or_broken_encodings_hide_nothing() {
    let (celwall, _origin) = Celwall::start(&blocking("'forbidden' in request.body"));
    let text = format!("{} forbidden {}", "padding ".repeat(50), "padding ".repeat(50));
    let gzip = compress("gzip", &text);
    let utf16: Vec<u8> = "{\"a\": \"forbidden\"}".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mut cases = vec![
        ("gzip", gzip[..gzip.len() - 8].to_vec()),
        ("gzip", [&gzip[..gzip.len() - 8], b"bad sums"].concat()),
        ("gzip", [compress("gzip", "first member"), gzip.clone()].concat()),
        ("gzip", [compress("gzip", "first member"), text.clone().into()].concat()),
        ("gzip, identity, BR", compress("br", &gzip)),
        ("unknown", text.clone().into()),
        ("identity", utf16),
    ];
    cases.extend(CODINGS.map(|coding| (label(coding), text.clone().into())));
    for (index, (coding, body)) in cases.into_iter().enumerate() {
        assert_eq!(celwall.status(&post("/", body).header("Content-Encoding", coding)), 403, "case {index}: {coding}");
    }
}

#[test]
fn a_compression_bomb_costs_only_the_limit() {
    let (celwall, _origin) =
        Celwall::start(&blocking(&format!("request.body_truncated and size(request.body) == {LIMIT}")));
    for coding in CODINGS {
        let bomb = compress(coding, vec![b'a'; 4 << 20]);
        assert_eq!(celwall.status(&post("/", bomb).header("Content-Encoding", label(coding))), 403, "{coding}");
    }
}

#[test]
fn a_slow_upload_cannot_pass_by_waiting() {
    let (celwall, origin) =
        Celwall::start(&format!("limits: {{inspect_timeout: 200ms}}\n{}", blocking("'forbidden' in request.body")));
    let mut connection = celwall.connect();
    assert_eq!(connection.write(post("/", "slow forbidden").head()).write("slow ").response().status(), 408);
    assert_eq!((connection.rest().as_str(), origin.connections()), ("", 0));
}

#[test]
fn a_body_that_no_rule_needs_is_not_buffered() {
    let (arrived, arrivals) = mpsc::channel();
    let arrived = Mutex::new(arrived);
    let origin = Origin::raw(move |stream| {
        arrived.lock().unwrap().send(Message::read_head(&mut BufReader::new(stream))?).unwrap();
        Ok(())
    });
    let celwall = Celwall::in_front_of(&origin, &blocking("request.path == '/login' and 'forbidden' in request.body"));
    let mut connection = celwall.connect();
    connection.write(post("/stream", "never sent").head());
    assert_eq!(arrivals.recv_timeout(TIMEOUT).unwrap().target(), "/stream");
}

#[test]
fn a_body_that_is_cut_short_never_looks_complete() {
    for config in ["rules: []", "request_buffering: false"] {
        let (celwall, origin) = Celwall::start(config);
        let mut connection = celwall.connect();
        connection.write(post("/", "").chunked().head()).write("5\r\nhello\r\nnot a chunk\r\n");
        assert_eq!(connection.response().status(), 400);
        assert_eq!(origin.count(), 0);
    }
}

#[test]
fn an_origin_may_answer_before_it_has_read_the_body() {
    let (finished, bodies) = mpsc::channel();
    let finished = Mutex::new(finished);
    let origin = Origin::raw(move |stream| {
        let mut reader = BufReader::new(stream);
        // Closing unannounced would race with the next POST, which cannot be sent twice.
        loop {
            let mut request = Message::read_head(&mut reader)?;
            let status = request.target()[1..].parse().unwrap();
            reader.get_mut().write_all(&response(status, "", "early"))?;
            request.read_body(&mut reader)?;
            finished.lock().unwrap().send(request.body).unwrap();
        }
    });
    let celwall = Celwall::in_front_of(&origin, "rules: []");
    let body = noise(4 << 20);
    for request in [post("/202", &body), post("/202", &body).chunked()] {
        assert_eq!(celwall.status(&request), 202);
        assert!(bodies.recv_timeout(TIMEOUT).unwrap() == body);
    }
    assert_eq!(celwall.status(&post("/413", &body)), 413);
}

#[test]
fn wide_encodings_hide_nothing() {
    let (celwall, _origin) = Celwall::start(&blocking("'evil' in request.body"));
    for (width, is_big, start) in [2, 4]
        .into_iter()
        .flat_map(|width| [(width, true), (width, false)])
        .flat_map(|(width, is_big)| ["", " ", "\u{FEFF}"].map(|start| (width, is_big, start)))
    {
        let unit = |c: char| {
            if is_big {
                u32::from(c).to_be_bytes()[4 - width..].to_vec()
            } else {
                u32::from(c).to_le_bytes()[..width].to_vec()
            }
        };
        let body: Vec<u8> = format!("{start}[\"evil\"]").chars().flat_map(unit).collect();
        assert_eq!(celwall.status(&post("/", &body)), 403, "{body:?}");
    }
}
