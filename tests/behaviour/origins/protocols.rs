//! HTTP/2 to an origin, client certificates, and a server name that follows the client's Host.

use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use http::{HeaderMap, Response};

use crate::support::http2::{Http2, block_on, origin_handling, read_all, to};
use crate::support::nginx::Nginx;
use crate::support::tls::{self, CertificateAuthority};
use crate::support::*;

/// celwall, a real nginx that takes only HTTP/2, and the origin behind that.
fn through_nginx(more: &str, rest: &str) -> (Celwall, Nginx, Origin) {
    let (origin, folder) = (Origin::echo(), Folder::new(""));
    let socket = format!("unix:{}", folder.path("h2.sock").display());
    let nginx = Nginx::with(folder, &origin, &format!("listen {socket} http2; {more}"));
    drop(nginx.connect());
    let folder = Folder::new(format!("origin: {socket}\norigin_protocol: http2\nthreads: 1\n{rest}"));
    (folder.start(&mut folder.server()), nginx, origin)
}

#[test]
fn every_kind_of_request_reaches_an_http2_origin_whole() {
    let edit = rule("Edit", "true", "action: {headers: {set: {Keep-Alive: a, X-Edited: b}}}");
    for rest in ["health_check: {interval: 1h}".to_owned(), blocking("'attack' in request.body") + &edit] {
        let (celwall, _nginx, origin) = through_nginx("", &rest);
        let (mut connection, large) = (celwall.connect(), noise(5 << 20));
        for (request, body) in [
            (get("/a%2Fb|c?d=é").header("Cookie", "a=1; b=2"), &b"origin"[..]),
            (post("/", "small"), b"small"),
            (post("/", ""), b"origin"),
            (post("/", &large), &large),
            (post("/", &large).chunked(), &large),
            (post("/", "waited").header("Expect", "100-continue"), b"waited"),
            (request("GET", "/").body("odd"), b"odd"),
            (request("HEAD", "/"), b""),
            (get("/").header("Reply-Status", "204"), b""),
        ] {
            let reply = connection.send(&request);
            assert!(reply.status() < 300 && reply.body == body, "{}{}", request.head(), reply.first_line);
        }
        let first = origin.all().into_iter().find(|request| request.header("cookie").is_some()).unwrap();
        assert_eq!((first.target(), first.header("host")), ("/a%2Fb|c?d=é", Some("example.test")));
        let reply = block_on(async { Http2::open(celwall.address).await.send(to("PUT", "/"), &large).await });
        assert!(*reply.body() == large);
        assert_eq!((celwall.metric(&["origin_up"]), celwall.metric(&["origin_errors"])), (1, 0));
    }
}

#[test]
fn an_early_refusal_and_the_end_of_a_connection_lose_nothing() {
    let (celwall, _nginx, _origin) =
        through_nginx("keepalive_requests 3; location /small { client_max_body_size 1; return 200; }", "");
    assert_eq!(celwall.statuses(&post("/", "a"), 20), [200; 20]);
    for _ in 0..10 {
        let refusal = celwall.send(&post("/small", noise(900_000)));
        assert_eq!((refusal.status(), refusal.text().trim_end().ends_with("</html>")), (413, true));
    }
}

#[test]
fn hints_trailers_resets_and_silence_of_an_http2_origin_are_passed_on() {
    let (uploaded, lengths) = std::sync::mpsc::channel();
    let origin = origin_handling(move |request, mut respond, _| {
        let uploaded = uploaded.clone();
        async move {
            let head = Response::builder().header("content-type", "text/plain");
            match request.uri().path() {
                "/silent" => std::future::pending().await,
                "/accepts-early" => {
                    let _open = respond.send_response(head.status(202).body(()).unwrap(), true)?;
                    uploaded.send(read_all(&mut request.into_body()).await?.len()).unwrap();
                    Ok(())
                }
                "/two-lengths" => {
                    let head = head.header("content-length", "2").header("content-length", "1");
                    respond.send_response(head.body(()).unwrap(), false)?.send_data("ab".into(), true)
                }
                "/dies" => {
                    let mut body = respond.send_response(head.body(()).unwrap(), false)?;
                    body.send_data("start".into(), false)?;
                    read_all(&mut request.into_body()).await?;
                    body.send_reset(h2::Reason::INTERNAL_ERROR);
                    Ok(())
                }
                _ => {
                    respond
                        .send_informational(Response::builder().status(103).header("link", "</a>").body(()).unwrap())?;
                    let mut body = respond.send_response(head.body(()).unwrap(), false)?;
                    body.send_data(Bytes::from("a secret"), false)?;
                    body.send_trailers(HeaderMap::from_iter([("checksum".parse().unwrap(), "7".parse().unwrap())]))
                }
            }
        }
    });
    let rules =
        rule("Leak", "request.path == '/leak' and 'secret' in response.body", "phase: body_filter, action: block");
    let celwall = Celwall::in_front_of(&origin, &format!("origin_protocol: http2\nthreads: 1\nrules:\n{rules}"));
    let mut connection = celwall.connect();
    for target in ["/", "/leak"] {
        assert_eq!(connection.send(&get(target)).header("link"), Some("</a>"));
        let reply = connection.response();
        assert_eq!(
            (reply.status(), reply.text() == "a secret"),
            if target == "/" { (200, true) } else { (403, false) }
        );
    }
    assert_eq!(origin.connections(), 1);
    assert_contains(
        &celwall.connect().write(get("/").header("Connection", "close").bytes()).rest(),
        "0\r\nchecksum: 7\r\n",
    );
    let ambiguous = celwall.send(&get("/two-lengths"));
    assert!(ambiguous.status() == 502 || ambiguous.all("content-length") == ["2"]);

    // The origin's window is far smaller than this body, so celwall has to wait for it after the response.
    assert_eq!(celwall.status(&post("/accepts-early", noise(500_000))), 202);
    assert_eq!(lengths.recv_timeout(TIMEOUT), Ok(500_000));

    let mut connection = celwall.connect();
    connection.write(request("POST", "/dies").header("Content-Length", "1").head()).head();
    connection.0.read_exact(&mut [0; 10]).unwrap();
    connection.0.get_mut().write_all(b"a").unwrap();
    assert_eq!(connection.rest(), "");

    let impatient = Celwall::in_front_of(&origin, "origin_protocol: http2\nlimits: {origin_timeout: 1s}");
    assert_eq!([get("/silent"), post("/silent", noise(200_000))].map(|request| impatient.status(&request)), [504; 2]);
}

#[test]
fn an_address_that_does_not_speak_http2_is_down() {
    let ((_celwall, nginx, _origin), http1_only) = (through_nginx("", ""), Origin::echo());
    let config = format!(
        "origin: ['{}', 'unix:{}']\norigin_protocol: http2",
        http1_only.url(),
        nginx.folder.path("h2.sock").display()
    );
    let folder = Folder::new(config);
    let celwall = folder.start(&mut folder.server());
    assert_eq!((celwall.statuses(&post("/", "a"), 4), celwall.metric(&["origin_up"])), (vec![200; 4], 1));
    celwall.wait_for_log("it does not support HTTP/2");
}

#[test]
fn a_connection_that_is_closed_during_its_handshake_is_opened_again() {
    let server =
        origin_handling(|_, mut respond, _| async move { respond.send_response(Response::new(()), true).map(drop) });
    let accepted = AtomicUsize::new(0);
    let reloading = Origin::raw(move |client| match accepted.fetch_add(1, SeqCst) {
        0 => Ok(()),
        _ => origin::relay(client, server.address),
    });
    let celwall = Celwall::in_front_of(&reloading, "origin_protocol: http2");
    assert_eq!((celwall.status(&get("/")), reloading.connections()), (200, 2));
}

#[test]
fn a_request_that_was_not_processed_is_sent_again_and_no_other_post_is() {
    let attempts = Arc::new(AtomicUsize::new(0));
    let count = attempts.clone();
    let origin = origin_handling(move |request, mut respond, _| {
        let is_first = count.fetch_add(1, SeqCst) == 0;
        async move {
            let reason = if request.uri().path() == "/refused" {
                h2::Reason::REFUSED_STREAM
            } else {
                h2::Reason::INTERNAL_ERROR
            };
            let body = read_all(&mut request.into_body()).await?;
            if is_first {
                respond.send_reset(reason);
                return Ok(());
            }
            respond.send_response(Response::new(()), false)?.send_data(body.into(), true)
        }
    });
    for rules in [String::new(), blocking("'attack' in request.body")] {
        let celwall =
            Celwall::in_front_of(&origin, &format!("origin_protocol: http2\nlimits: {{inspect_body: 1KiB}}\n{rules}"));
        for (path, length, expected) in
            [("/refused", 40_000, (200, 2)), ("/refused", 400_000, (502, 1)), ("/failed", 1, (502, 1))]
        {
            for request in [post(path, noise(length)), post(path, noise(length)).chunked()] {
                attempts.store(0, SeqCst);
                let reply = celwall.send(&request);
                assert_eq!((reply.status(), attempts.load(SeqCst)), expected, "{}", request.head());
                assert!(reply.status() == 502 || reply.body == noise(length));
            }
        }
    }
}

#[test]
fn a_large_body_that_was_refused_unread_does_not_hold_up_the_next_request() {
    let origin = origin_handling(|request, mut respond, _| async move {
        if request.uri().path() == "/" {
            read_all(&mut request.into_body()).await?;
            return respond.send_response(Response::new(()), true).map(drop);
        }
        let _open = respond.send_response(Response::builder().status(400).body(()).unwrap(), true)?;
        std::future::pending().await
    });
    let config = format!("origin_protocol: http2\nthreads: 1\n{}", blocking("'attack' in request.body"));
    let celwall = Celwall::in_front_of(&origin, &config);
    assert_eq!([post("/unread", noise(120_000)), post("/", "a")].map(|request| celwall.status(&request)), [400, 200]);
}

#[test]
fn a_client_certificate_is_shown_over_both_protocols_and_a_renewed_one_is_picked_up() {
    let (authority, origin, address) = (CertificateAuthority::new(), Origin::echo(), free_port());
    let files = || Folder::new("").with("ca.pem", authority.pem());
    let server = format!(
        "listen {address} ssl http2; ssl_certificate own.pem; ssl_certificate_key own.pem;
        ssl_client_certificate ca.pem; ssl_verify_client on; add_header Protocol $server_protocol;"
    );
    let nginx = Nginx::with(files().with("own.pem", authority.issue("127.0.0.1")), &origin, &server);
    drop(nginx.connect());
    let config = format!(
        "origin: https://{address}\norigin_tls: {{ca_file: ca.pem, cert_file: client.pem}}\nroutes:
          - {{path: /h2, origin: 'https://{address}', origin_protocol: http2}}
          - {{path: /anonymous, origin: 'https://{address}', origin_tls: {{ca_file: ca.pem}}}}"
    );
    let stranger = CertificateAuthority::named("Other").issue("waf.test");
    let folder = files().with("celwall.yaml", config).with("client.pem", stranger);
    let celwall = folder.start(&mut folder.server());
    assert_eq!(celwall.status(&get("/")), 400);
    folder.with("client.pem", authority.issue("waf.test"));
    celwall.wait_for_log("reloaded");
    for (path, protocol) in [("/", "HTTP/1.1"), ("/h2", "HTTP/2.0")] {
        assert_eq!(celwall.send(&get(path)).header("protocol"), Some(protocol));
    }
    assert_eq!(celwall.status(&get("/anonymous")), 400);
}

#[test]
fn the_server_name_can_follow_the_host_and_each_connection_keeps_to_its_name() {
    let authority = CertificateAuthority::new();
    let origin = tls::origin(&authority.issue("*.shop.test"));
    let config = format!(
        "threads: 1\norigin: https://{}\norigin_tls: {{ca_file: ca.pem, server_name_from_host: true, server_name: www.shop.test}}",
        origin.address
    );
    let folder = Folder::new(config).with("ca.pem", authority.pem());
    let celwall = folder.start(&mut folder.server());
    let mut connection = celwall.connect();
    for _ in 0..2 {
        for (host, name) in
            [("a.shop.test", "a.shop.test"), ("B.shop.test.:8080", "b.shop.test"), ("192.0.2.1", "www.shop.test")]
        {
            assert_eq!(connection.send(&get("/").header("Host", host)).header("server-name"), Some(name));
        }
    }
    assert_eq!(origin.connections(), 3);
    // A name that the origin has no certificate for is refused, and says nothing of the origin's health.
    assert_eq!(celwall.status(&get("/").header("Host", "other.test")), 502);
    celwall.wait_for_log("the request to the origin failed");
    assert!(!celwall.log().contains("is down"));
}
