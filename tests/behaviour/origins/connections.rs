//! When a connection to the origin is used again, for whom, and when a request is sent twice.

use std::io::{self, ErrorKind, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crate::support::http2::{Http2, block_on, to};
use crate::support::message::Message;
use crate::support::origin::{closed_port, response};
use crate::support::*;

const ONE_THREAD: &str = "threads: 1\n";

/// Signs in a connection in two steps, as NTLM does, and then answers with the user's name. It answers the first step
/// before it reads the body.
fn origin_with_connection_login() -> Origin {
    Origin::raw(|stream| {
        let (mut connection, mut was_challenged, mut user) = (Connection::from(stream), false, "nobody".to_owned());
        loop {
            let mut request = Message::read_head(&mut connection.0)?;
            let token = request.header("authorization").and_then(|value| value.rsplit(' ').next()).map(str::to_owned);
            if token.as_deref() == Some("hello") {
                was_challenged = true;
                connection.write(response(401, "", ""));
                request.read_body(&mut connection.0)?;
                continue;
            }
            request.read_body(&mut connection.0)?;
            user = token.filter(|_| was_challenged).unwrap_or(user);
            let reply = response(200, "", &user);
            connection
                .write(&reply[..reply.len() - if request.first_line.starts_with("HEAD") { user.len() } else { 0 }]);
        }
    })
}

#[test]
fn a_login_on_a_connection_lasts_for_its_client_and_reaches_no_other() {
    let origins = [origin_with_connection_login(), origin_with_connection_login()];
    let config =
        format!("{ONE_THREAD}origin: [{}, {}]\n{}", origins[0].url(), origins[1].url(), celwall::BEHIND_A_PROXY);
    let folder = Folder::new(config);
    let celwall = folder.start(&mut folder.server());
    let assert_strangers_are_nobody = || {
        for request in [get("/"), get("/"), post("/", "1"), post("/", "1")] {
            assert_eq!(celwall.send(&request).text(), "nobody");
        }
    };
    for scheme in ["NTLM", "Negotiate", "ntlm", "Kerberos", "Basic YQ==, NTLM"] {
        for request in [get("/"), post("/", noise(2 << 20))] {
            let with_token = |token| request.clone().header("Authorization", &format!("{scheme} {token}"));
            let mut alice = celwall.connect();
            assert_eq!(alice.send(&with_token("hello")).status(), 401);
            assert_strangers_are_nobody();
            assert_eq!(alice.send(&with_token("alice")).text(), "alice", "{scheme}");
            assert_strangers_are_nobody();
            // A proxy in front of celwall may send another client's request on the same connection.
            assert_eq!(alice.send(&get("/").from("192.0.2.7")).text(), "nobody");
            assert_eq!(alice.send(&client::request("HEAD", "/")).header("content-length"), Some("5"));
            assert_eq!([get("/"), post("/", "1")].map(|request| alice.send(&request).text()), ["alice"; 2]);
            drop(alice);
            assert_strangers_are_nobody();
        }
    }
    block_on(async {
        let alice = Http2::open(celwall.address).await;
        for token in ["NTLM hello", "NTLM alice"] {
            alice.send(to("GET", "/").header("authorization", token), b"").await;
        }
        assert_eq!(Http2::open(celwall.address).await.send(to("GET", "/"), b"").await.body(), b"nobody");
        assert_eq!(alice.send(to("GET", "/"), b"").await.body(), b"alice");
    });
}

#[test]
fn other_logins_share_connections() {
    let origin = Origin::echo();
    let celwall = Celwall::in_front_of(&origin, ONE_THREAD);
    let mut connections = [celwall.connect(), celwall.connect()];
    for connection in &mut connections {
        connection.send(&get("/").header("Authorization", "Bearer ntlm"));
    }
    assert_eq!(origin.connections(), 1);
}

#[test]
fn a_request_is_repeated_once_at_most_and_never_after_the_origin_has_begun_to_answer() {
    let origin = Origin::serving(|request, stream| {
        let answer = match request.target() {
            "/warm" => return stream.write_all(&response(200, "", "")),
            "/silent" => "",
            "/garbled" => "HTP/1.1 200 OK\r\nSet-Cookie: secret\r\n\r\nsecret",
            "/cut" => "HTTP/1.1 200 OK\r\nSet-Cookie: secret",
            "/hints" => "HTTP/1.1 103 Early Hints\r\n\r\n",
            _ => "HTTP/1.1 200 OK\r\nContent-Length: secret\r\n\r\n",
        };
        stream.write_all(answer.as_bytes()).and(Err(ErrorKind::ConnectionAborted.into()))
    });
    for (target, attempts) in [("/silent", 2), ("/garbled", 1), ("/cut", 1), ("/hints", 1), ("/length", 1)] {
        let celwall = Celwall::in_front_of(&origin, ONE_THREAD);
        let mut clients = [(); 4].map(|()| celwall.connect());
        clients.iter_mut().for_each(|client| _ = client.write(get("/warm").head()));
        clients.iter_mut().for_each(|client| _ = client.response());

        let before = origin.count();
        let first = clients[0].send(&get(target));
        assert_eq!(if first.status() == 103 { clients[0].response() } else { first }.status(), 502);
        assert_eq!(origin.count() - before, attempts, "{target}");
        celwall.wait_for_log("the request to the origin failed");
        assert!(!celwall.log().contains("secret"), "{}", celwall.log());
    }
}

#[test]
fn a_garbled_answer_to_a_health_check_stays_out_of_the_log() {
    let origin = Origin::replying(|_| b"HTTP/1.1 OK\r\nSet-Cookie: secret\r\n\r\n".into());
    let celwall = Celwall::in_front_of(&origin, "health_check: {interval: 20ms}");
    celwall.wait_for_log("is down");
    assert!(!celwall.log().contains("secret"), "{}", celwall.log());
}

/// Closes a connection as late as it can: when a request arrives on one that has been idle for `timeout`.
fn origin_that_closes_after(timeout: Duration, headers: &'static str) -> Origin {
    Origin::raw(move |stream| {
        let (mut connection, mut idle_since) = (Connection::from(stream), None::<Instant>);
        loop {
            Message::read_head(&mut connection.0)?.read_body(&mut connection.0)?;
            if idle_since.is_some_and(|since| since.elapsed() >= timeout) {
                return Ok(());
            }
            connection.write(response(200, headers, ""));
            idle_since = Some(Instant::now());
        }
    })
}

#[test]
fn a_post_never_gets_a_connection_that_the_origin_is_about_to_close() {
    std::thread::scope(|scope| {
        for (milliseconds, headers) in [
            (1000, ""),
            (1000, "Keep-Alive: timeout=1\r\n"),
            (2000, "Keep-Alive: max=9, Timeout=2\r\n"),
            (0, "Keep-Alive: timeout=0\r\n"),
            (0, "Keep-Alive: timeout=5, max=0\r\n"),
            (0, "Connection: keep-alive\r\nConnection: close\r\n"),
        ] {
            scope.spawn(move || {
                let timeout = Duration::from_millis(milliseconds);
                let celwall = Celwall::in_front_of(&origin_that_closes_after(timeout, headers), "");
                let mut connection = celwall.connect();
                let mut signed_in = celwall.connect();
                let with_login = post("/", "1").header("Authorization", "Negotiate token");
                assert_eq!(signed_in.send(&with_login).status(), 200);
                assert_eq!(connection.send(&post("/", "1")).status(), 200);
                // The idle time is this test's input.
                std::thread::sleep(timeout);
                assert_eq!(signed_in.send(&with_login).status(), 200, "{headers}");
                assert_eq!(connection.send(&post("/", "2")).status(), 200, "{headers}");
            });
        }
    });
}

#[test]
fn a_connection_that_may_hold_a_stray_message_is_not_used_again() {
    let origin = Origin::replying(|request| match request.target() {
        "/both" => b"HTTP/1.1 200 OK\r\nContent-Length: 90\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n".into(),
        "/204" => b"HTTP/1.1 204 No Content\r\nContent-Length: 90\r\n\r\n".into(),
        "/extra" => [response(200, "", ""), response(418, "", "")].concat(),
        _ => response(200, "", ""),
    });
    let celwall = Celwall::in_front_of(&origin, "");
    let mut connection = celwall.connect();
    for request in [get("/both"), get("/204"), get("/extra"), request("HEAD", "/"), get("/").body(get("/admin").head())]
    {
        connection.send(&request);
        let before = origin.connections();
        assert_eq!(connection.send(&get("/")).status(), 200);
        assert_eq!(origin.connections(), before + 1, "{}", request.head());
    }
    connection.send(&get("/").body("1"));
    assert_eq!(origin.last().header("connection"), Some("close"));
}

#[test]
fn an_origin_that_leads_back_to_celwall_gets_508_at_once() {
    let (listener, address) = closed_port();
    let folder = Folder::new(format!(
        "origin: {address}\nrules:\n{}",
        rule("Hide", "true", "action: {headers: {remove: [CDN-Loop]}}")
    ));
    let celwall = folder.start(&mut folder.server());
    listener.listen(16).unwrap();
    let (back, passes) = (celwall.address, Arc::new(AtomicUsize::new(0)));
    let counted = passes.clone();
    let _forwarder = Origin::on(listener.into(), move |mut from| {
        counted.fetch_add(1, SeqCst);
        let mut to = TcpStream::connect(back)?;
        let (mut from_copy, mut to_copy) = (from.try_clone()?, to.try_clone()?);
        std::thread::spawn(move || io::copy(&mut to_copy, &mut from_copy));
        io::copy(&mut from, &mut to).map(drop)
    });
    assert_eq!(celwall.status(&get("/a/../b?c")), 508);
    assert_eq!(passes.load(SeqCst), 1);
    celwall.wait_for_log("came back to celwall");
}

#[test]
fn two_celwalls_in_a_row_and_a_site_that_calls_itself_are_no_loop() {
    let (inner, origin) = Celwall::start("");
    let folder = Folder::new(format!("origin: {}", inner.address));
    let outer = folder.start(&mut folder.server());
    assert_eq!(outer.status(&get("/").header("CDN-Loop", "other.test; a=1")), 200);
    let request = origin.last();
    let mut passed = request.header("cdn-loop").unwrap().to_owned();
    assert!(passed.starts_with("other.test; a=1, celwall;") && passed.matches("celwall").count() == 2, "{passed}");
    assert_eq!(request.header("via"), None);

    // The application copies its request's headers into a call to another path, again and again.
    for depth in 1..8 {
        assert_eq!(inner.status(&get(&format!("/{depth}")).header("CDN-Loop", &passed)), 200);
        passed = origin.last().header("cdn-loop").unwrap().to_owned();
    }
    assert_eq!(inner.status(&get("/8").header("CDN-Loop", &passed)), 508);
}

#[test]
fn long_lived_connections_are_spread_over_the_threads() {
    // Each thread has a pool of its own, so the origin connection that a request uses shows its thread.
    let origin = Origin::serving(|_, stream| {
        let port = stream.peer_addr()?.port().to_string();
        std::io::Write::write_all(stream, &origin::response(200, "", port))
    });
    let celwall = Celwall::in_front_of(&origin, "threads: 2");
    let mut connections = Vec::new();
    for count in 1..=8 {
        connections.push(celwall.connect());
        celwall.status(&get("/"));
        wait_for("the short connection to end", || (celwall.metric(&["celwall_connections "]) == count).then_some(()));
    }
    let ports: Vec<_> =
        connections.iter_mut().map(|connection| connection.send(&get("/")).text().to_string()).collect();
    let on_first = ports.iter().filter(|port| **port == ports[0]).count();
    assert!((3..=5).contains(&on_first), "{ports:?}");
}
