//! HTTP/2 from clients, and gRPC through to the origin.

use std::future::poll_fn;
use std::time::{Duration, Instant};

use bytes::Bytes;
use rustix::process::Signal;

use crate::support::celwall::in_shell;
use crate::support::http2::{GRPC_CRASH, Http2, block_on, grpc_origin, next_chunk, read_all, to};
use crate::support::*;

#[test]
fn the_rules_and_the_origin_see_the_same_request() {
    let (celwall, origin) = Celwall::start(&blocking(
        "request.headers['Cookie'] == 'a=1; b=2' and request.headers['Host'] == 'example.test' or request.headers['X-Role'] == 'admin'",
    ));
    block_on(async {
        let client = Http2::open(celwall.address).await;
        let with_cookies = |second| to("GET", "/a/../b?c").header("cookie", "a=1").header("cookie", second);
        assert_eq!(client.send(with_cookies("b=2"), b"").await.status(), 403);
        assert_eq!(client.send(with_cookies("b=3"), b"").await.body(), b"origin");
        let seen = origin.last();
        assert_eq!(
            (&*seen.first_line, seen.all("cookie"), seen.all("host")),
            ("GET /b?c HTTP/1.1", vec!["a=1; b=3"], vec!["example.test"])
        );
        assert_eq!(seen.header("transfer-encoding"), None);

        assert_eq!(client.send(to("GET", "/").header("x-role", "admin "), b"").await.status(), 403);
        assert_eq!(client.send(to("GET", "/").header("host", "other.test"), b"").await.status(), 400);
        assert_eq!(client.send(to("GET", "/a/..%2fb"), b"").await.status(), 400);
        assert_eq!(client.send(to("GET", &format!("/{}", "x".repeat(17_000))), b"").await.status(), 414);
        assert_eq!(origin.count(), 0);
    });
}

#[test]
fn bodies_pass_whole_and_are_inspected() {
    let rules = format!(
        "{}{}",
        blocking("'attack' in request.body"),
        rule("Leak", "'secret' in response.body", "phase: body_filter, action: block")
    );
    let (celwall, _origin) = Celwall::start(&rules);
    block_on(async {
        let client = Http2::open(celwall.address).await;
        let mut uploads = tokio::task::JoinSet::new();
        for (size, states_length) in
            [1, 65_536, 131_073, 2 << 20].into_iter().flat_map(|size| [(size, true), (size, false)])
        {
            let (client, body) = (client.clone(), noise(size));
            let head = if states_length { to("POST", "/").header("content-length", size) } else { to("POST", "/") };
            uploads.spawn(async move { assert!(*client.send(head, &body).await.body() == body, "{size}") });
        }
        uploads.join_all().await;
        for body in ["an attack", "a secret"] {
            assert_eq!(client.send(to("POST", "/"), body.as_bytes()).await.status(), 403);
        }
        for (head, status) in [(to("HEAD", "/"), 200), (to("HEAD", "/.celwall/none"), 404)] {
            let reply = client.send(head, b"").await;
            assert_eq!((reply.status().as_u16(), reply.body().len()), (status, 0));
        }
    });
}

#[test]
fn an_origin_that_dies_resets_only_its_stream() {
    let (origin, script) = Origin::scripted();
    let celwall = Celwall::in_front_of(&origin, &blocking("request.path == '/blocked'"));
    block_on(async {
        let client = Http2::open(celwall.address).await;
        script.send("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nfirst\r\n".into()).unwrap();
        let mut events = client.start(to("GET", "/"), true).await.0.await.unwrap().into_body();
        assert_eq!(next_chunk(&mut events).await.unwrap().unwrap(), "first");
        script.send(Vec::new()).unwrap();
        assert_eq!(read_all(&mut events).await.unwrap_err().reason(), Some(h2::Reason::INTERNAL_ERROR));
        assert_eq!(client.send(to("GET", "/blocked"), b"").await.status(), 403);
    });
}

#[test]
fn streams_that_outnumber_the_file_descriptors_wait_for_them() {
    static ALL_HAVE_ARRIVED: std::sync::OnceLock<()> = std::sync::OnceLock::new();
    let origin = Origin::replying(|_| {
        ALL_HAVE_ARRIVED.wait();
        origin::response(200, "", "")
    });
    let folder = Folder::new(format!("threads: 2\n{}", blocking("request.path == '/blocked'")));
    let celwall = folder.start(in_shell("ulimit -n 128", &folder.server()).env("CELWALL_ORIGIN", origin.url()));
    block_on(async {
        let mut streams = Vec::new();
        for _ in 0..3 {
            let client = Http2::open(celwall.address).await;
            for _ in 0..100 {
                streams.push(client.start(to("POST", "/"), true).await);
            }
            // Its answer shows that celwall has taken the streams before it.
            assert_eq!(client.send(to("GET", "/blocked"), b"").await.status(), 403);
        }
        ALL_HAVE_ARRIVED.set(()).unwrap();
        for (response, _) in streams {
            assert_eq!(response.await.unwrap().status(), 200);
        }
    });
    assert!(!celwall.log().contains("is down"), "{}", celwall.log());
}

#[test]
fn one_connection_s_streams_leave_file_descriptors_for_other_clients() {
    let origin = Origin::echo();
    let folder = Folder::new("{threads: 2, request_buffering: false}");
    let celwall = folder.start(in_shell("ulimit -n 128", &folder.server()).env("CELWALL_ORIGIN", origin.url()));
    block_on(async {
        let greedy = Http2::open(celwall.address).await;
        let mut unfinished_uploads = Vec::new();
        for _ in 0..100 {
            unfinished_uploads.push(greedy.start(to("POST", "/"), false).await);
        }
        // More than one thread's half of the 28 slots are in use.
        while origin.connections() < 22 {
            tokio::task::yield_now().await;
        }
        let others = [Http2::open(celwall.address).await, Http2::open(celwall.address).await];
        for other in others {
            assert_eq!(other.send(to("GET", "/"), b"").await.status(), 200);
        }
        assert_eq!(celwall.status(&get("/")), 200);
    });
}

#[test]
fn a_stalled_body_and_an_idle_connection_time_out() {
    let (celwall, _origin) = Celwall::start("limits: {stall_timeout: 200ms, idle_timeout: 1s}");
    block_on(async {
        let client = Http2::open(celwall.address).await;
        let (response, _upload) = client.start(to("POST", "/"), false).await;
        assert_eq!(response.await.unwrap().status(), 408);
    });
    Connection::open(celwall.address).write("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").rest();
}

#[test]
fn shutdown_lets_a_stream_end() {
    let (origin, script) = Origin::scripted();
    let mut celwall = Celwall::in_front_of(&origin, "limits: {drain_timeout: 1h}");
    let mut silent = celwall.connect();
    silent.write("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
    block_on(async {
        script.send("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nab".into()).unwrap();
        let mut body =
            Http2::open(celwall.address).await.start(to("GET", "/"), true).await.0.await.unwrap().into_body();
        celwall.signal(Signal::TERM);
        silent.rest();
        script.send("cd".into()).unwrap();
        assert_eq!(read_all(&mut body).await.unwrap(), b"abcd");
    });
    assert!(celwall.exit().success());
}

#[test]
fn grpc_streams_both_ways_and_keeps_its_trailers() {
    let origin = grpc_origin();
    let rules = format!(
        "{}{}",
        blocking("'attack' in request.body or request.path == '/Admin'"),
        rule("Leak", "'secret' in response.body", "phase: body_filter, action: block")
    );
    let celwall = Celwall::in_front_of(&origin, &rules);
    let call = |path| to("POST", path).header("content-type", "application/grpc+proto").header("te", "trailers");
    block_on(async {
        let client = Http2::open(celwall.address).await;
        for size in [5, 3 << 20] {
            let (response, mut upload) = client.start(call("/Echo"), false).await;
            let (head, mut download) = response.await.unwrap().into_parts();
            assert_eq!(
                ["saw-te", "saw-x-real-ip", "saw-uri"].map(|name| head.headers[name].clone()),
                ["trailers", "127.0.0.1", "http://example.test/Echo"]
            );
            assert_eq!(next_chunk(&mut download).await.unwrap().unwrap(), "hello");
            let message = [&[0], &noise(size)[..]].concat();
            upload.send_data(message.clone().into(), true).unwrap();
            assert!(read_all(&mut download).await.unwrap() == message);
            assert_eq!(download.trailers().await.unwrap().unwrap()["grpc-status"], "0");
        }
        let failed = client.start(call("/Missing"), false).await.0.await.unwrap();
        assert!(failed.headers()["grpc-status"] == "12" && failed.body().is_end_stream());
        assert_eq!(origin.connections(), 1);
        assert_eq!(client.send(call("/Admin"), &[0; 5]).await.status(), 403);

        let (response, mut upload) = client.start(call("/Echo"), false).await;
        let mut download = response.await.unwrap().into_body();
        upload.send_data(r#"{"an": "attack"}"#.into(), true).unwrap();
        assert!(read_all(&mut download).await.is_err());
    });
}

#[test]
fn a_grpc_origin_that_dies_is_reported_as_unavailable() {
    let celwall = Celwall::in_front_of(&grpc_origin(), "");
    let call = |path| to("POST", path).header("content-type", "application/grpc");
    block_on(async {
        let client = Http2::open(celwall.address).await;
        let (response, mut upload) = client.start(call("/Echo"), false).await;
        let mut download = response.await.unwrap().into_body();
        assert_eq!(next_chunk(&mut download).await.unwrap().unwrap(), "hello");
        upload.send_data(Bytes::from_static(GRPC_CRASH), false).unwrap();
        read_all(&mut download).await.unwrap();
        assert_eq!(download.trailers().await.unwrap().unwrap()["grpc-status"], "14");

        let failed = client.start(call("/Crash"), false).await.0.await.unwrap();
        assert!(failed.headers()["grpc-status"] == "14" && failed.body().is_end_stream());
    });
}

/// Sends a body only as fast as flow control allows. It returns false if the server resets the stream first.
async fn upload_with_flow_control(upload: &mut h2::SendStream<Bytes>, mut remaining: usize) -> bool {
    while remaining > 0 {
        upload.reserve_capacity(remaining);
        let Some(Ok(capacity)) = poll_fn(|context| upload.poll_capacity(context)).await else { return false };
        let size = capacity.min(remaining);
        remaining -= size;
        if upload.send_data(vec![0; size].into(), remaining == 0).is_err() {
            return false;
        }
    }
    true
}

/// Some clients lose the response if the stream is reset while they upload, so celwall reads and drops the rest.
#[test]
fn an_upload_may_finish_after_it_has_been_refused() {
    /// How long celwall keeps reading.
    const LINGERING_TIME: Duration = Duration::from_secs(5);
    /// Four times a stream's flow-control window, so it can be sent only if celwall reads it.
    const SIZE: usize = 1 << 20;

    let (celwall, origin) = Celwall::start(&blocking("true"));
    block_on(async {
        let client = Http2::open(celwall.address).await;
        loop {
            let started = Instant::now();
            let (response, mut upload) = client.start(to("POST", "/"), false).await;
            let mut response = response.await.unwrap();
            assert_eq!(response.status(), 403);
            read_all(response.body_mut()).await.expect("the stream was reset");
            if upload_with_flow_control(&mut upload, SIZE).await {
                break;
            }
            // A reset is correct if a loaded machine has made the upload too slow. Then try again.
            assert!(started.elapsed() >= LINGERING_TIME, "the stream was reset");
        }
    });
    assert_eq!(origin.connections(), 0);
}
