//! Bodies that declare no length, and reach an HTTP/1 origin with one.

use std::fs;
use std::io::{BufReader, Write};
use std::sync::mpsc::{self, Receiver};

use bytes::Bytes;

use crate::support::celwall::in_shell;
use crate::support::http2::{Http2, block_on, to};
use crate::support::message::{Message, as_chunk};
use crate::support::origin::{LONG_KEEP_ALIVE, response};
use crate::support::*;

const SIZES: [usize; 7] = [0, 1, 1000, 16 << 10, (16 << 10) + 1, 200 << 10, 3 << 20];
const ON_DISK: [&str; 2] = ["celwall_body_buffer_bytes", "disk"];
/// One address can have 1 MiB of it.
const SMALL_DISK: &str = "limits: {body_disk: 3MiB}\nrules: []";

fn put(body: impl AsRef<[u8]>) -> Request {
    request("PUT", "/file").body(body).chunked()
}

#[track_caller]
fn assert_has_length(received: &Message, body: &[u8]) {
    assert_eq!(received.all("content-length"), [body.len().to_string()]);
    assert_eq!(received.header("transfer-encoding"), None);
    assert!(received.body == body, "a body of {} bytes was changed", body.len());
}

/// An origin that reports each request's head as soon as it arrives.
fn origin_of_heads() -> (Origin, Receiver<Message>) {
    let (arrived, heads) = mpsc::channel();
    let origin = Origin::raw(move |stream| {
        let _ = arrived.send(Message::read_head(&mut BufReader::new(stream))?);
        Ok(())
    });
    (origin, heads)
}

/// Sends a chunked body's head and first chunk.
fn begin(celwall: &Celwall, head: Request, chunk: &[u8]) -> Connection {
    let mut connection = celwall.connect();
    connection.write(head.header("Transfer-Encoding", "chunked").head()).write(as_chunk(chunk));
    connection
}

#[test]
fn a_chunked_body_reaches_the_origin_with_its_length() {
    for config in ["rules: []".into(), blocking("'forbidden' in request.body"), blocking("request.args['a'] == 'b'")] {
        let (celwall, origin) = Celwall::start(&config);
        let mut connection = celwall.connect();
        for body in SIZES.map(noise) {
            for request in [put(&body), put(&body).header("Expect", "100-continue")] {
                assert_eq!(connection.send(&request).status(), 200);
                assert_has_length(&origin.last(), &body);
            }
        }
        wait_for("the disk to be given back", || (celwall.metric(&ON_DISK) == 0).then_some(()));
    }
}

#[test]
fn so_does_an_http2_body_without_a_length() {
    let (celwall, origin) = Celwall::start("rules: []");
    block_on(async {
        let client = Http2::open(celwall.address).await;
        for body in SIZES.map(noise) {
            let (response, mut upload) = client.start(to("PUT", "/file"), false).await;
            upload.send_data(body.clone().into(), false).unwrap();
            upload.send_trailers([(http::header::ETAG, "1".parse().unwrap())].into_iter().collect()).unwrap();
            assert_eq!(response.await.unwrap().status(), 200);
            assert_has_length(&origin.last(), &body);
        }
    });
}

#[test]
fn trailers_are_dropped_and_the_connection_is_kept() {
    let (celwall, origin) = Celwall::start("rules: []");
    let mut connection = begin(&celwall, request("PUT", "/file"), b"hello");
    assert_eq!(connection.write("0\r\nContent-Length: 1\r\n\r\n").response().status(), 200);
    assert_has_length(&origin.last(), b"hello");
    assert_eq!(connection.send(&get("/")).status(), 200);
}

#[test]
fn a_domain_or_a_route_can_stream_and_an_upgrade_always_does() {
    let (origin, heads) = origin_of_heads();
    let routes = format!(
        "rules: []\nroutes:\n\
         - {{path: /inherits, origin: '{0}'}}\n\
         - {{path: /off, origin: '{0}', request_buffering: false}}\n\
         - {{path: /on, origin: '{0}', request_buffering: true}}\n",
        origin.url()
    );
    let assert_streams = |celwall: &Celwall, head: Request| {
        let _connection = begin(celwall, head, b"start");
        assert_eq!(heads.recv_timeout(TIMEOUT).unwrap().header("transfer-encoding"), Some("chunked"));
    };
    let assert_collects = |celwall: &Celwall, path: &str| {
        celwall.send(&post(path, "whole").chunked());
        assert_eq!(heads.recv_timeout(TIMEOUT).unwrap().header("content-length"), Some("5"));
    };

    let collecting = Celwall::in_front_of(&origin, &routes);
    assert_collects(&collecting, "/inherits");
    assert_streams(&collecting, request("PUT", "/off"));
    assert_streams(&collecting, request("POST", "/").header("Connection", "Upgrade").header("Upgrade", "tunnel/1"));

    let streaming = Celwall::in_front_of(&origin, &format!("request_buffering: false\n{routes}"));
    assert_streams(&streaming, request("PUT", "/"));
    assert_streams(&streaming, request("PUT", "/inherits"));
    assert_collects(&streaming, "/on");
}

#[test]
fn a_late_field_is_refused_before_the_origin_is_contacted() {
    let (celwall, origin) = Celwall::start(&blocking("request.args['role'] == 'admin'"));
    let form = |role| {
        let body = format!("padding={}&role={role}", "x".repeat(500 << 10));
        (post("/", &body).header("Content-Type", "application/x-www-form-urlencoded").chunked(), body)
    };
    assert_eq!(celwall.status(&form("admin").0), 403);
    assert_eq!(origin.connections(), 0);
    let (request, body) = form("guest");
    assert_eq!(celwall.status(&request), 200);
    assert_has_length(&origin.last(), body.as_bytes());
}

#[test]
fn a_body_that_stalls_or_is_abandoned_never_reaches_the_origin() {
    let (celwall, origin) = Celwall::start("limits: {stall_timeout: 200ms}\nrules: []");
    assert_eq!(begin(&celwall, request("PUT", "/"), &noise(100 << 10)).response().status(), 408);
    assert_eq!(origin.connections(), 0);

    let (celwall, origin) = Celwall::start("rules: []");
    let has_file = |expected: bool| (expected == (celwall.metric(&ON_DISK) > 0)).then_some(());
    let connection = begin(&celwall, request("PUT", "/"), &noise(100 << 10));
    wait_for("the file", || has_file(true));
    drop(connection);
    wait_for("the file to go", || has_file(false));
    block_on(async {
        let (_response, mut upload) = Http2::open(celwall.address).await.start(to("PUT", "/"), false).await;
        upload.send_data(Bytes::from(noise(100 << 10)), false).unwrap();
        for expected in [true, false] {
            while has_file(expected).is_none() {
                tokio::time::sleep(std::time::Duration::from_millis(5)).await;
            }
            upload.send_reset(h2::Reason::NO_ERROR);
        }
    });
    assert_eq!(origin.connections(), 0);
}

#[test]
fn a_second_attempt_sends_the_whole_file_again() {
    let (arrived, requests) = mpsc::channel();
    // It answers the first request on each connection, and hangs up on the second.
    let origin = Origin::raw(move |stream| {
        let mut reader = BufReader::new(stream);
        for answers in [true, false] {
            let mut request = Message::read_head(&mut reader)?;
            request.read_body(&mut reader)?;
            arrived.send(request).unwrap();
            if answers {
                reader.get_mut().write_all(&response(200, LONG_KEEP_ALIVE, ""))?;
            }
        }
        Ok(())
    });
    let (celwall, body) = (Celwall::in_front_of(&origin, "rules: []"), noise(300 << 10));
    let mut connection = celwall.connect();
    assert_eq!(connection.send(&get("/")).status(), 200);
    assert_eq!(connection.send(&get("/search").body(&body).chunked()).status(), 200);
    let attempts: Vec<_> = requests.try_iter().skip(1).collect();
    assert_eq!(attempts.len(), 2);
    for attempt in attempts {
        assert_has_length(&attempt, &body);
        assert_eq!(attempt.header("connection"), Some("close"));
    }
}

#[test]
fn one_address_gets_only_its_share_of_the_disk() {
    let (celwall, origin) = Celwall::start(SMALL_DISK);
    assert_eq!(celwall.status(&put(noise((1 << 20) + 1)).from("192.0.2.9")), 413);
    assert_eq!(origin.connections(), 0);
    assert_eq!(celwall.status(&request("PUT", "/").body(noise(4 << 20))), 200);
    wait_for("the disk to be given back", || (celwall.metric(&ON_DISK) == 0).then_some(()));

    let mut paused = begin(&celwall, request("PUT", "/").from("192.0.2.1"), &noise(700 << 10));
    wait_for("the file", || (celwall.metric(&ON_DISK) >= 680 << 10).then_some(()));
    assert_eq!(celwall.status(&put(noise(700 << 10)).from("192.0.2.2")), 200);
    let refused = celwall.send(&put(noise(700 << 10)).from("192.0.2.1"));
    assert_eq!((refused.status(), refused.header("retry-after")), (503, Some("10")));
    celwall.wait_for_log("limits.body_disk");
    assert_eq!(paused.write("0\r\n\r\n").response().status(), 200);
}

#[test]
fn a_full_disk_is_named_and_truncates_nothing() {
    let (origin, folder) = (Origin::echo(), Folder::new("rules: []"));
    // A shell counts this limit in blocks of 512 or 1,024 bytes.
    let mut server = in_shell("trap '' XFSZ; ulimit -f 2048", folder.server().env("CELWALL_ORIGIN", origin.url()));
    let celwall = folder.start(&mut server);
    let refused = celwall.send(&put(noise(3 << 20)));
    assert_eq!(refused.status(), 507);
    assert_contains(&refused.text(), "disk has no space");
    celwall.wait_for_log("cannot buffer a request's body in");
    assert_eq!(origin.connections(), 0);
}

#[test]
fn without_a_usable_directory_only_small_bodies_are_collected() {
    let (celwall, origin) = Celwall::start("rules: []");
    fs::rename(celwall.folder.path("celwall-data"), celwall.folder.path("moved")).unwrap();
    assert_eq!(celwall.status(&put(noise(100 << 10))), 500);
    celwall.wait_for_log("No such file or directory");
    assert_eq!(origin.connections(), 0);
    assert_eq!(celwall.status(&put(noise(1000))), 200);
}
