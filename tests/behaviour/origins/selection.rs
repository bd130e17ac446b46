//! Several origins, their health, their names, and TLS to them.

use std::io::{ErrorKind, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

use crate::support::message::Message;
use crate::support::origin::{LONG_KEEP_ALIVE, closed_port, response};
use crate::support::tls::{self, CertificateAuthority};
use crate::support::*;

fn serve(folder: Folder) -> Celwall {
    folder.start(&mut folder.server())
}

fn wait_until_up(celwall: &Celwall, count: u64) {
    wait_for("the origins' health", || (celwall.metric(&["celwall_origin_up"]) == count).then_some(()));
}

#[test]
fn an_origin_that_is_down_is_skipped_until_it_is_back() {
    let (good, (late, address)) = (Origin::echo(), closed_port());
    let celwall = serve(Folder::new(format!("origin: ['http://{address}', '{}']", good.url())));
    assert_eq!(celwall.statuses(&post("/", "once"), 4), [200; 4]);
    assert_eq!(good.count(), 4);
    wait_until_up(&celwall, 1);

    late.listen(16).unwrap();
    wait_until_up(&celwall, 2);
    let _late = Origin::on(late.into(), |stream| Connection::from(stream).answer(204));
    let mut statuses = celwall.statuses(&get("/"), 2);
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 204]);
}

#[test]
fn a_health_check_takes_an_origin_out_and_puts_it_back() {
    let health = Arc::new(AtomicU16::new(503));
    let reported = health.clone();
    let unhealthy = Origin::replying(move |request| match (request.target(), request.header("host")) {
        ("/ready?deep", Some("app.test")) => response(reported.load(SeqCst), "", ""),
        _ => response(418, "", ""),
    });
    let good = Origin::echo();
    let check = "health_check: {path: '/ready?deep', host: app.test, interval: 20ms, timeout: 20s}";
    let celwall = serve(Folder::new(format!("origin: ['{}', '{}']\n{check}", unhealthy.url(), good.url())));
    wait_until_up(&celwall, 1);
    assert_eq!(celwall.statuses(&get("/"), 4), [200; 4]);
    health.store(200, SeqCst);
    wait_until_up(&celwall, 2);
    assert!(celwall.statuses(&get("/"), 2).contains(&418));

    health.store(503, SeqCst);
    let alone = serve(Folder::new(format!("origin: {}\n{check}", unhealthy.url())));
    alone.wait_for_log("is down");
    assert_eq!(alone.status(&get("/")), 418);
}

#[test]
fn a_request_that_may_have_had_an_effect_is_never_sent_twice() {
    let dying = || {
        Origin::serving(|request, stream| match request.target() {
            "/warm" => stream.write_all(&response(200, "", "")),
            _ => Err(ErrorKind::ConnectionAborted.into()),
        })
    };
    let origins = [dying(), dying()];
    let celwall = serve(Folder::new(format!("origin: ['{}', '{}']", origins[0].url(), origins[1].url())));
    let mut connection = celwall.connect();
    for (round, request) in
        [post("/pay", "1"), post("/pay", ""), request("PUT", "/pay"), request("DELETE", "/pay")].iter().enumerate()
    {
        assert_eq!([get("/warm"), get("/warm")].map(|warm| connection.send(&warm).status()), [200; 2]);
        assert_eq!(connection.send(request).status(), 502);
        assert_eq!(origins[0].count() + origins[1].count(), 3 * (round + 1));
    }
}

#[test]
fn an_origin_that_hangs_up_after_refusing_a_body_fails_no_other_request() {
    // The origin closes as late as it can, when the next request is already on its way.
    let origin = Origin::raw(|stream| {
        let mut connection = Connection::from(stream);
        Message::read_head(&mut connection.0)?.read_body(&mut connection.0)?;
        connection.write(response(401, "", ""));
        Message::read_head(&mut connection.0).map(drop)
    });
    let celwall = serve(Folder::new(format!("origin: {}", origin.url())));
    let mut connection = celwall.connect();
    let login = post("/login", "password=guess");
    for request in [&login, &login.clone().chunked(), &get("/").body("1"), &login, &login, &login, &get("/")] {
        assert_eq!(connection.send(request).status(), 401, "{}", request.head());
    }
}

#[test]
fn a_flood_of_refused_bodies_does_not_open_a_connection_each() {
    let origin = Origin::replying(|_| response(401, LONG_KEEP_ALIVE, ""));
    let celwall = serve(Folder::new(format!("origin: {}", origin.url())));
    let mut connection = celwall.connect();
    for _ in 0..300 {
        assert_eq!(connection.send(&post("/login", "password=guess")).status(), 401);
    }
    assert!(origin.connections() < 150, "{}", origin.connections());
}

#[test]
#[cfg(target_os = "linux")]
fn an_origin_is_followed_when_its_dns_record_changes() {
    let (_refusing, address) = closed_port();
    let folder =
        Folder::new(format!("origin: http://app.test:{}", address.port())).with("hosts", "127.0.0.1 app.test\n");
    // nss_wrapper gives the process a hosts file of its own. The name is always in it, so no resolver is asked.
    let celwall = folder
        .start(folder.server().env("LD_PRELOAD", "libnss_wrapper.so").env("NSS_WRAPPER_HOSTS", folder.path("hosts")));
    assert_eq!(celwall.status(&get("/")), 502);
    assert_contains(&celwall.metrics(), &format!("address=\"{address}\""));

    let _moved = Origin::on(std::net::TcpListener::bind(("127.0.0.2", address.port())).unwrap(), |stream| {
        Connection::from(stream).answer(204)
    });
    // It notices an edit only by the second in which it was made.
    let hosts =
        std::fs::File::options().append(true).open(folder.with("hosts", "127.0.0.2 app.test\n").path("hosts")).unwrap();
    hosts.set_modified(std::time::SystemTime::now() + TIMEOUT).unwrap();
    assert_eq!(celwall.status(&post("/", "")), 204);
}

#[test]
fn an_https_origin_is_verified() {
    let (authority, untrusted, own) =
        (CertificateAuthority::new(), CertificateAuthority::new(), CertificateAuthority::named("app.test"));
    let (issued, self_signed) = (tls::origin(&authority.issue("app.test")), tls::origin(&own.self_signed()));
    let serve = |origin: &Origin, trusted: &CertificateAuthority, options: &str| {
        serve(
            Folder::new(format!("origin: https://{}\norigin_tls: {{{options}}}", origin.address))
                .with("ca.pem", trusted.pem()),
        )
    };
    let body = noise(1 << 20);
    for (origin, trusted) in [(&issued, &authority), (&self_signed, &own)] {
        let celwall = serve(origin, trusted, "ca_file: ca.pem, server_name: app.test");
        let mut connection = celwall.connect();
        for _ in 0..2 {
            let reply = connection.send(&post("/", &body));
            assert!(reply.header("server-name") == Some("app.test") && reply.body == body);
        }
        assert_eq!(origin.connections(), 1);
    }
    for (origin, trusted, options) in [
        (&issued, &authority, "server_name: app.test"),
        (&issued, &untrusted, "ca_file: ca.pem, server_name: app.test"),
        (&issued, &authority, "ca_file: ca.pem"),
        (&self_signed, &own, "ca_file: ca.pem, server_name: other.test"),
    ] {
        let celwall = serve(origin, trusted, options);
        assert_eq!(celwall.status(&get("/")), 502, "{options}");
        celwall.wait_for_log("certificate");
    }
}

/// A certificate with only a common name, and its key, as the two usual OpenSSL recipes make them. The second recipe
/// gives X.509 version 1 before OpenSSL 3.2.
fn certificates_without_names() -> [(String, String); 2] {
    let new = "openssl req -newkey rsa:2048 -nodes -keyout key -subj /CN=app";
    [format!("{new} -x509 -out cert"), format!("{new} -out csr && openssl x509 -req -in csr -signkey key -out cert")]
        .map(|recipe| {
            let folder = Folder::new("");
            let output = std::process::Command::new("sh").args(["-c", &recipe]).current_dir(folder.path("")).output();
            assert!(output.unwrap().status.success(), "`make test` installs openssl");
            ["cert", "key"].map(|name| std::fs::read_to_string(folder.path(name)).unwrap()).into()
        })
}

#[test]
fn a_pinned_certificate_needs_no_names_but_its_key_is_checked() {
    let [first, second] = certificates_without_names();
    for ((cert, key), (other_cert, other_key)) in [(&first, &second), (&second, &first)] {
        for version in [&rustls::version::TLS12, &rustls::version::TLS13] {
            for (served, status) in [([cert, key], 200), ([cert, other_key], 502), ([other_cert, other_key], 502)] {
                let origin = tls::origin_speaking(&served.map(String::as_str).concat(), &[version]);
                let config = format!("origin: https://{}\norigin_tls: {{ca_file: ca.pem}}", origin.address);
                assert_eq!(serve(Folder::new(config).with("ca.pem", cert)).status(&get("/")), status, "{version:?}");
            }
        }
    }
}
