//! Stopping: readiness, the drain, and what happens to tunnels and event streams.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;

use crate::support::http2::{Http2, block_on, next_chunk, read_all, to};
use crate::support::message::as_chunk;
use crate::support::*;

const NEVER_GIVES_UP: &str = "limits: {drain_timeout: 1h}";
const EVENT_STREAM: &str = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";

fn probe(celwall: &Celwall, path: &str) -> (u16, String) {
    let reply = Connection::open(celwall.admin).send(&get(path));
    (reply.status(), reply.json()["status"].as_str().unwrap().to_owned())
}

fn read_exactly(connection: &mut Connection, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    connection.0.read_exact(&mut bytes).unwrap();
    bytes
}

fn stop(celwall: &Celwall) {
    celwall.signal(Signal::TERM);
    wait_for("the port to close", || TcpStream::connect(celwall.address).err());
}

#[test]
fn after_the_signal_it_is_not_ready_but_serves_for_the_delay() {
    let (mut celwall, _origin) = Celwall::start("limits: {shutdown_delay: 1h}");
    assert_eq!(probe(&celwall, "/readyz"), (200, "ready".into()));
    let mut kept = celwall.connect();
    assert_eq!(kept.send(&get("/")).header("connection"), Some("keep-alive"));
    celwall.signal(Signal::QUIT);
    wait_for("503", || (probe(&celwall, "/readyz") == (503, "stopping".into())).then_some(()));
    assert_eq!(probe(&celwall, "/healthz"), (200, "stopping".into()));
    for reply in [kept.send(&get("/")), celwall.send(&get("/"))] {
        assert_eq!((reply.status(), reply.header("connection")), (200, Some("close")));
    }
    celwall.signal(Signal::TERM);
    assert!(celwall.exit().success());

    let (mut celwall, _origin) = Celwall::start("limits: {shutdown_delay: 50ms}");
    celwall.signal(Signal::TERM);
    assert!(celwall.exit().success());
}

#[test]
fn a_websocket_gets_the_rest_of_its_frame_and_a_close_that_reaches_both_ends() {
    const CLIENT_S_CLOSE: &[u8] = b"\x88\x82\0\0\0\0\x03\xE9";
    let (closes, received_closes) = std::sync::mpsc::channel();
    let origin = Origin::serving(move |_, stream| {
        stream.write_all(b"HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: WebSocket\r\n\r\n\x81\x05he")?;
        stream.read_exact(&mut [0])?;
        stream.write_all(b"llo\x81\x04late")?;
        let mut close = [0; CLIENT_S_CLOSE.len()];
        stream.read_exact(&mut close)?;
        closes.send(close).unwrap();
        stream.write_all(b"\x88\x02\x03\xE9").and(stream.shutdown(std::net::Shutdown::Both))
    });
    let mut celwall = Celwall::in_front_of(&origin, &format!("threads: 1\n{NEVER_GIVES_UP}"));
    let mut connection = celwall.connect();
    connection.write(get("/").header("Connection", "Upgrade").header("Upgrade", "websocket").head()).head();
    assert_eq!(read_exactly(&mut connection, 4), b"\x81\x05he");
    stop(&celwall);
    assert_eq!(read_exactly(connection.write("."), 7), b"llo\x88\x02\x03\xE9");
    assert_eq!(connection.write(CLIENT_S_CLOSE).rest(), "");
    assert_eq!(received_closes.recv().unwrap(), CLIENT_S_CLOSE);
    assert!(celwall.exit().success());
}

#[test]
fn no_tunnel_holds_up_a_stop() {
    let origin = Origin::serving(|request, stream| {
        write!(
            stream,
            "HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: {}\r\n\r\n",
            request.header("upgrade").unwrap()
        )
    });
    let mut celwall = Celwall::in_front_of(&origin, NEVER_GIVES_UP);
    let [mut other, mut silent] = ["tunnel/1", "websocket"].map(|protocol| {
        let mut connection = celwall.connect();
        connection.write(get("/").header("Connection", "Upgrade").header("Upgrade", protocol).head()).head();
        connection
    });
    celwall.signal(Signal::TERM);
    assert!(celwall.exit().success());
    assert_eq!((other.rest(), read_exactly(&mut silent, 4)), (String::new(), b"\x88\x02\x03\xE9".to_vec()));
}

#[test]
fn an_event_stream_is_ended_properly_and_the_answer_to_a_post_may_finish() {
    let (finish, finishes) = std::sync::mpsc::channel();
    let finishes = std::sync::Mutex::new(finishes);
    let origin = Origin::serving(move |request, stream| {
        stream.write_all(&[EVENT_STREAM.as_bytes(), &as_chunk(b"data: 1\n\n")].concat())?;
        if request.target() == "/answer" && finishes.lock().unwrap().recv() == Ok(()) {
            stream.write_all(&[as_chunk(b"data: 2\n\n"), as_chunk(b"")].concat())?;
        }
        Ok(())
    });
    let mut celwall = Celwall::in_front_of(&origin, NEVER_GIVES_UP);
    let (mut events, mut answer) = (celwall.connect(), celwall.connect());
    let mut heads = [events.write(get("/").head()).head(), answer.write(post("/answer", "q").bytes()).head()];
    assert_eq!(message::chunk(&mut events.0).unwrap(), b"data: 1\n\n");
    block_on(async {
        let mut body =
            Http2::open(celwall.address).await.start(to("GET", "/"), true).await.0.await.unwrap().into_body();
        assert_eq!(next_chunk(&mut body).await.unwrap().unwrap(), "data: 1\n\n");
        stop(&celwall);
        assert_eq!(read_all(&mut body).await.unwrap(), b"");
    });
    assert_eq!(events.rest(), "0\r\n\r\n");
    finish.send(()).unwrap();
    heads[1].read_body(&mut answer.0).unwrap();
    assert_eq!(heads[1].text(), "data: 1\n\ndata: 2\n\n");
    assert!(celwall.exit().success());
}

#[test]
fn shutdown_waits_for_requests_and_not_for_idle_connections() {
    let (origin, script) = Origin::scripted();
    let mut celwall = Celwall::in_front_of(&origin, "limits: {drain_timeout: 1h}");
    let (mut idle, mut busy) = (celwall.connect(), celwall.connect());
    busy.write(get("/").head());
    wait_for("the request", || (origin.count() == 1).then_some(()));
    celwall.signal(Signal::TERM);
    assert_eq!(idle.rest(), "");
    wait_for("the port to close", || TcpStream::connect(celwall.address).err());
    script.send(origin::response(200, "", "late")).unwrap();
    assert_eq!(busy.response().text(), "late");
    assert!(celwall.exit().success());
}

#[test]
fn shutdown_gives_up_after_the_drain_timeout() {
    let (origin, _script) = Origin::scripted();
    let mut celwall = Celwall::in_front_of(&origin, "limits: {drain_timeout: 100ms}");
    let mut busy = celwall.connect();
    busy.write(get("/").head());
    wait_for("the request", || (origin.count() == 1).then_some(()));
    celwall.signal(Signal::TERM);
    assert!(celwall.exit().success());
}
