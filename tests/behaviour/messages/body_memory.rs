//! The total for buffered bodies, and each address's share of it.

use std::io::Write;
use std::sync::{Mutex, mpsc};

use crate::support::compress::compress;
use crate::support::http2::{Http2, block_on, to};
use crate::support::message::as_chunk;
use crate::support::origin::response;
use crate::support::*;

/// With `body_memory: 1MiB`, one body of this length takes an address's whole share, and three take the total.
const LENGTH: usize = 120 << 10;
const RESERVED: &str = "celwall_body_buffer_bytes";
const WAITING: &str = "celwall_body_buffer_waiting";

fn start(limits: &str) -> (Celwall, Origin) {
    Celwall::start(&format!("limits: {{{limits}}}\n{}", blocking("'forbidden' in request.body")))
}

#[track_caller]
fn wait_for_metric(celwall: &Celwall, name: &str, value: u64) {
    wait_for(&format!("{name} to be {value}"), || (celwall.metric(&[name]) == value).then_some(()));
}

/// Sends the head of an upload of `LENGTH` bytes, and its first byte.
fn pause(celwall: &Celwall, client: &str) -> Connection {
    let mut connection = celwall.connect();
    connection.write(post("/", vec![b'x'; LENGTH]).from(client).head()).write("x");
    connection
}

fn finish(connection: &mut Connection, end: &str) -> u16 {
    connection.write("x".repeat(LENGTH - 1 - end.len()) + end).response().status()
}

#[test]
fn an_upload_past_the_total_waits_and_is_still_inspected() {
    let (celwall, origin) = start("body_memory: 1MiB, inspect_timeout: 5m");
    let mut holders = ["192.0.2.1", "192.0.2.2", "192.0.2.3"].map(|client| pause(&celwall, client));
    wait_for_metric(&celwall, RESERVED, 768 << 10);
    let mut waiter = pause(&celwall, "192.0.2.4");
    wait_for_metric(&celwall, WAITING, 1);

    for small in [get("/"), post("/", noise(16 << 10)), post("/", "small").chunked()] {
        assert_eq!(celwall.status(&small.from("192.0.2.1")), 200);
    }
    assert_eq!(finish(&mut holders[0], ""), 200);
    assert_eq!(finish(&mut waiter, "forbidden"), 403);
    assert_eq!(origin.count(), 4);
    drop(holders);
    wait_for_metric(&celwall, RESERVED, 0);
}

#[test]
fn one_address_or_network_cannot_use_up_the_total() {
    let (celwall, _origin) = start("body_memory: 1MiB, inspect_timeout: 5m");
    let _paused: Vec<_> = (1..=10).map(|host| pause(&celwall, &format!("2001:db8::{host}"))).collect();
    wait_for_metric(&celwall, WAITING, 9);
    assert_eq!(celwall.metric(&[RESERVED]), 256 << 10);
    assert_eq!(celwall.status(&post("/", noise(LENGTH)).from("192.0.2.1")), 200);
}

#[test]
fn a_body_of_unknown_length_or_a_compressed_one_needs_room_too() {
    let config = format!("limits: {{inspect_timeout: 5m}}\n{}", blocking("request.args['a'] == 'b'"));
    let (celwall, _origin) = Celwall::start(&config);
    let mut chunked = celwall.connect();
    chunked.write(post("/", "").chunked().head()).write(as_chunk(&[b'x'; 20 << 10]));
    wait_for_metric(&celwall, RESERVED, 448 << 10);
    drop(chunked);
    wait_for_metric(&celwall, RESERVED, 0);

    let small = post("/", compress("br", b"a=c")).header("Content-Encoding", "br").bytes();
    let mut compressed = celwall.connect();
    compressed.write(&small[..small.len() - 1]);
    wait_for("room for the decoder", || (celwall.metric(&[RESERVED]) > 16 << 20).then_some(()));
}

#[test]
fn a_wait_that_is_too_long_gets_503() {
    // The origin never answers, so the first upload keeps its room.
    let (origin, _script) = Origin::scripted();
    let config = format!("limits: {{body_memory: 1MiB, inspect_timeout: 3s}}\n{}", blocking("'bad' in request.body"));
    let celwall = Celwall::in_front_of(&origin, &config);
    let mut holder = celwall.connect();
    holder.write(post("/", vec![b'x'; LENGTH]).from("192.0.2.1").bytes());
    wait_for("the first upload", || (origin.count() == 1).then_some(()));

    let refused = celwall.send(&post("/", vec![b'x'; LENGTH]).from("192.0.2.1").header("Expect", "100-continue"));
    assert_eq!((refused.status(), refused.header("retry-after")), (503, Some("10")));
    assert_contains(&refused.text(), "no room to buffer");
    celwall.wait_for_log("limits.body_memory");
    assert_eq!((origin.count(), celwall.metric(&[WAITING])), (1, 0));
}

#[test]
fn many_uploads_take_turns_without_a_deadlock() {
    let (celwall, origin) = start("body_memory: 1MiB, inspect_timeout: 5m");
    std::thread::scope(|scope| {
        for number in 0..24 {
            let upload = post("/", noise(200 << 10)).from(&format!("192.0.2.{}", number % 6));
            let (mut connection, upload) = (celwall.connect(), if number < 12 { upload } else { upload.chunked() });
            scope.spawn(move || assert_eq!(connection.send(&upload).status(), 200));
        }
    });
    assert_eq!(origin.count(), 24);
    wait_for_metric(&celwall, RESERVED, 0);
}

#[test]
fn by_default_all_the_streams_of_an_http2_connection_have_room() {
    let (celwall, _origin) = start("inspect_timeout: 5m");
    block_on(async {
        let (client, mut streams) = (Http2::open(celwall.address).await, Vec::new());
        for _ in 0..120 {
            let (response, mut upload) = client.start(to("POST", "/"), false).await;
            upload.send_data(vec![b'x'; 20 << 10].into(), false).unwrap();
            streams.push((response, upload));
        }
        while celwall.metric(&[RESERVED]) < 120 * (448 << 10) {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
        for (response, mut upload) in streams {
            upload.send_data("forbidden".into(), true).unwrap();
            assert_eq!(response.await.unwrap().status(), 403);
        }
    });
}

#[test]
fn http2_uploads_that_wait_do_not_stall_their_connection_for_good() {
    let (celwall, origin) = start("body_memory: 1MiB, inspect_timeout: 5m");
    block_on(async {
        let (client, mut responses) = (Http2::open(celwall.address).await, Vec::new());
        // Together they overfill the connection's window, and only one at a time has room.
        for _ in 0..60 {
            let (response, mut upload) = client.start(to("POST", "/"), false).await;
            upload.send_data(vec![b'x'; LENGTH].into(), true).unwrap();
            responses.push(tokio::spawn(async { response.await.unwrap().status().as_u16() }));
        }
        let mut statuses = Vec::new();
        for response in responses {
            statuses.push(response.await.unwrap());
        }
        assert!(statuses.contains(&200) && statuses.iter().all(|status| [200, 503].contains(status)), "{statuses:?}");
    });
    assert!(origin.all().iter().all(|request| request.body.len() == LENGTH));
}

#[test]
fn a_response_waits_for_room_and_is_still_inspected() {
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let origin = Origin::serving(move |request, stream| {
        let bytes = response(200, "", "x".repeat(LENGTH) + request.target());
        let (start, end) = bytes.split_at(LENGTH);
        stream.write_all(start)?;
        if request.target() == "/slow" {
            let _ = released.lock().unwrap().recv();
        }
        stream.write_all(end)
    });
    let rule = rule("Secrets", "'secret' in response.body", "phase: body_filter, action: block");
    let limits = "limits: {body_memory: 1MiB, inspect_timeout: 5m, response_hold: 5m}";
    let celwall = Celwall::in_front_of(&origin, &format!("{limits}\nrules:\n{rule}"));
    let (mut slow, mut waiter) = (celwall.connect(), celwall.connect());
    slow.write(get("/slow").from("192.0.2.1").bytes());
    wait_for("the first response", || (celwall.metric(&[RESERVED, "responses"]) > 0).then_some(()));
    waiter.write(get("/secret").from("192.0.2.1").bytes());
    wait_for_metric(&celwall, WAITING, 1);
    assert_eq!(celwall.status(&get("/").from("192.0.2.2")), 200);

    drop(release);
    assert_eq!(slow.response().body.len(), LENGTH + "/slow".len());
    assert_eq!(waiter.response().status(), 403);
    wait_for_metric(&celwall, RESERVED, 0);
}
