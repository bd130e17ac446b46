//! Routes by path prefix, a path in an origin's URL, and Unix sockets.

use std::io::{BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use rustix::process::Signal;
use serde_json::json;

use crate::support::http2::{Http2, block_on, to};
use crate::support::message::Message;
use crate::support::nginx::Nginx;
use crate::support::origin::response;
use crate::support::*;

/// Answers with its name and the target that it got.
fn named(name: &'static str) -> Origin {
    Origin::replying(move |request| response(200, "", format!("{name} {}", request.target())))
}

/// The default origin and an API, with routes in no order of length.
fn shop(rest: &str) -> (Celwall, [Origin; 2]) {
    let (app, api) = (named("app"), named("api"));
    let routes = "routes:
      - {path: /api/, origin: API/v2/, strip: true}
      - {path: /api/admin, origin: API, strip: true}
      - {path: /files/, origin: API/store}
      - {path: /plain/, origin: API}
      - {path: /café/a b/, origin: API, strip: true}\n";
    (Celwall::in_front_of(&app, &(routes.replace("API", &api.url()) + rest)), [app, api])
}

#[test]
fn the_longest_prefix_wins_in_every_spelling_and_explain_agrees() {
    let (celwall, [app, _api]) = shop("");
    for (target, expected) in [
        ("/api/users?a=%2F&b=/api/", "api /v2/users?a=%2F&b=/api/"),
        ("/api", "api /v2/"),
        ("/api?a", "api /v2/?a"),
        ("/api/", "api /v2/"),
        ("/apix", "app /apix"),
        ("/api../x", "app /api../x"),
        ("/API/x", "app /API/x"),
        ("/api;a/x", "app /api;a/x"),
        ("/%2561pi/x", "app /%2561pi/x"),
        ("/%61pi/a%2Fb//c%20d", "api /v2/a%2Fb//c%20d"),
        ("//api//x", "api /v2/x"),
        ("/api%2Fx", "api /v2/x"),
        ("/%2fapi/%2F/x", "api /v2/x"),
        ("/x/../api/y", "api /v2/y"),
        ("/api/../secret", "app /secret"),
        ("/api/a/%2e%2e/%2E./secret", "app /secret"),
        ("/api/admin", "api /"),
        ("/api//admin//host/x", "api /host/x"),
        ("/api/administrators", "api /v2/administrators"),
        ("/files/a%2Fb", "api /store/files/a%2Fb"),
        ("/plain//a", "api /plain//a"),
        ("/caf%C3%A9/a%20b/c", "api /c"),
        ("http://example.test/api/x", "api /v2/x"),
    ] {
        assert_eq!(celwall.send(&get(target)).text(), expected, "{target}");
        assert_eq!(celwall.send(&post(target, "a").chunked()).text(), expected, "{target}");
        if let Some(sent) = expected.strip_prefix("api ") {
            let url = if target.starts_with('/') { format!("http://example.test{target}") } else { target.into() };
            assert_eq!(celwall.folder.json(&["explain", "celwall.yaml", &url])["route"]["origins"][0]["target"], sent);
        }
    }
    assert_eq!((celwall.status(&request("OPTIONS", "*")), app.last().target()), (200, "*"));
    let over_http2 = block_on(async { Http2::open(celwall.address).await.send(to("GET", "/x/../api/y"), b"").await });
    assert_eq!(over_http2.body(), b"api /v2/y");
    assert_contains(&celwall.folder.run(&["explain", "celwall.yaml", "/api/users"]).stdout, "Route: /api/\n");
    assert_eq!(celwall.folder.json(&["explain", "celwall.yaml", "/"])["route"]["path"], json!(null));
}

#[test]
fn nothing_climbs_out_of_an_origin_s_path() {
    let (celwall, [_app, api]) = shop("");
    for rest in [
        "..%2f",
        "..%5c",
        "..\\",
        "..;/",
        "%2e%2e%2f",
        "%252e%252e/",
        "..%252f",
        "..%20/",
        "..%20./",
        "..%3f",
        "..%23",
        ".%09./",
    ] {
        for prefix in ["/api/", "/files/"] {
            assert_eq!(celwall.status(&get(&format!("{prefix}{rest}secret"))), 400, "{prefix}{rest}");
        }
    }
    celwall.send(&get("/api/..#/secret"));
    assert_eq!(api.count(), 0);
    assert_eq!(celwall.send(&get("/api/.../a..b/..c?d=../")).text(), "api /v2/.../a..b/..c?d=../");
    assert_eq!(celwall.send(&get("/%252e%252e/a")).text(), "app /%252e%252e/a");
}

#[test]
fn rules_see_the_client_s_path_and_the_route_s_origin() {
    let (celwall, _origins) = shop(&blocking("request.path == '/api/secret' or request.path.startsWith('/v2')"));
    assert_eq!(["/api/secret", "/api%2f/secret", "/api/other"].map(|path| celwall.status(&get(path))), [403, 403, 200]);
    let routes = "routes: [{path: /far, origin: 127.0.0.9}]\n";
    let (celwall, _origin) = Celwall::start(&(routes.to_owned() + &blocking("request.origin_ip == '127.0.0.9'")));
    assert_eq!(["/far", "/near"].map(|path| celwall.status(&get(path))), [403, 200]);
    assert_eq!(celwall.folder.json(&["explain", "celwall.yaml", "/far"])["action"], "block");
}

#[test]
fn a_route_inherits_origin_host_and_the_origin_is_told_what_the_client_asked_for() {
    let origin = Origin::echo();
    let config = "origin_host: app.internal:3000\nroutes:
      - {path: /inherits, origin: URL, strip: true}
      - {path: /own, origin: URL/v2, origin_host: own.internal, strip: true}
      - {path: /off, origin: URL, origin_host: false}\n"
        .replace("URL", &origin.url());
    let seen = |celwall: &Celwall, request: Request| {
        assert_eq!(celwall.status(&request), 200);
        let last = origin.last();
        ["host", "x-forwarded-host", "x-forwarded-prefix"].map(|name| last.all(name).join("|"))
    };
    let forged = || get("/inherits/a").header("X-Forwarded-Host", "outer.test").header("X-Forwarded-Prefix", "/outer/");
    let celwall = Celwall::in_front_of(&origin, &format!("client_ip: {{}}\n{config}"));
    assert_eq!(seen(&celwall, get("/")), ["app.internal:3000", "example.test", ""]);
    assert_eq!(seen(&celwall, forged()), ["app.internal:3000", "example.test", "/inherits"]);
    assert_eq!(seen(&celwall, get("/own/a")), ["own.internal", "example.test", ""]);
    assert_eq!(seen(&celwall, get("/off")), ["example.test", "", ""]);
    let behind_proxy = Celwall::in_front_of(&origin, &config);
    assert_eq!(seen(&behind_proxy, forged()), ["app.internal:3000", "outer.test", "/outer/inherits"]);
}

#[test]
fn each_route_has_its_own_health_checks_and_failover() {
    let sick = Origin::replying(|request| response(if request.target() == "/ready" { 503 } else { 200 }, "", "sick"));
    let (app, well, (_held, closed)) = (named("app"), named("well"), origin::closed_port());
    let config = format!(
        "health_check: {{path: /healthz, interval: 50ms}}\nroutes:
          - {{path: /checked, origin: [{0}, {1}], health_check: {{path: /ready, interval: 50ms}}}}
          - {{path: /inherits, origin: {0}/x}}
          - {{path: /spare, origin: ['{closed}/one', {1}/two], health_check: false, strip: true}}",
        sick.url(),
        well.url()
    );
    let celwall = Celwall::in_front_of(&app, &config);
    celwall.wait_for_log("its health check got 503");
    for _ in 0..4 {
        let answers = ["/checked", "/inherits", "/spare/a"].map(|path| celwall.send(&get(path)).text());
        assert_eq!(answers, ["well /checked", "sick", "well /two/a"]);
    }
    wait_for("the inherited check", || sick.all().iter().any(|request| request.target() == "/healthz").then_some(()));
    assert!(well.all().iter().all(|request| request.target() != "/healthz"));
    let up = ["/checked", "/inherits", "/spare", ""]
        .map(|route| celwall.metric(&["origin_up", &format!("route=\"{route}\"")]));
    assert_eq!(up, [1; 4]);
}

#[test]
fn a_websocket_follows_its_route_even_to_an_http2_origin() {
    let chat = Origin::raw(|mut stream| {
        let target = Message::read_head(&mut BufReader::new(&stream))?.target().to_owned();
        write!(stream, "HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\nTarget: {target}\r\n\r\n")?;
        std::io::copy(&mut stream.try_clone()?, &mut stream).map(drop)
    });
    let (celwall, _origin) = Celwall::start(&format!(
        "routes: [{{path: /chat, origin: {}/ws, strip: true, origin_protocol: http2}}]",
        chat.url()
    ));
    let mut connection = celwall.connect();
    let accepted = connection.send(&get("/chat/room").header("Connection", "Upgrade").header("Upgrade", "websocket"));
    assert_eq!((accepted.status(), accepted.header("target")), (101, Some("/ws/room")));
    let mut echoed = [0; 4];
    connection.write(b"\x81\x02hi").0.read_exact(&mut echoed).unwrap();
    assert_eq!(&echoed, b"\x81\x02hi");
}

#[test]
fn a_reload_changes_the_routes() {
    let (celwall, [_app, api]) = shop("");
    celwall.folder.clone().with("celwall.yaml", format!("routes: [{{path: /new, origin: {}}}]", api.url()));
    celwall.wait_for_log("reloaded");
    assert_eq!(["/new", "/api/"].map(|path| celwall.send(&get(path)).text()), ["api /new", "app /api/"]);
}

#[test]
fn an_origin_may_be_a_unix_socket() {
    let (app, origin) = (named("app"), named("nginx"));
    let nginx = Nginx::in_front_of(&origin);
    drop(nginx.connect());
    let config = "health_check: {}\nroutes:
      - {path: /git/, origin: ['unix:missing.sock', 'unix:link.sock']}
      - {path: /api/, origin: 'http://unix:SOCKET:/v2/', strip: true}";
    let folder = Folder::new(config.replace("SOCKET", nginx.folder.path("socket").to_str().unwrap()));
    std::os::unix::fs::symlink(nginx.folder.path("socket"), folder.path("link.sock")).unwrap();
    let celwall = folder.serve(&app);
    for _ in 0..2 {
        assert_eq!(["/git/a", "/api/a"].map(|path| celwall.send(&get(path)).text()), ["nginx /git/a", "nginx /v2/a"]);
    }
    celwall.wait_for_log("missing.sock is down");
    assert_eq!(celwall.metric(&["origin_up", "address=\"unix:"]), 2);
}

#[test]
fn a_full_backlog_of_a_unix_socket_is_waited_for() {
    let folder = Folder::new("origin: unix:app.sock");
    let socket = socket2::Socket::new(socket2::Domain::UNIX, socket2::Type::STREAM, None).unwrap();
    socket.bind(&socket2::SockAddr::unix(folder.path("app.sock")).unwrap()).and_then(|()| socket.listen(0)).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    let celwall = folder.start(&mut folder.server());
    let mut clients = [(); 8].map(|()| celwall.connect());
    clients.iter_mut().for_each(|client| _ = client.write(get("/").bytes()));
    for _ in &clients {
        let mut stream = BufReader::new(socket.accept().unwrap().0);
        Message::read_head(&mut stream)
            .and_then(|_| stream.get_mut().write_all(&response(200, "Connection: close\r\n", "")))
            .unwrap();
    }
    assert_eq!(clients.map(|mut client| client.response().status()), [200; 8]);
}

#[test]
fn a_listener_may_be_a_unix_socket_and_replaces_only_a_stale_one() {
    let origin = Origin::echo();
    let config = "listen: ['127.0.0.1:0', 'unix:waf.sock']\nthreads: 2\nclient_ip: {trusted_proxies: [127.0.0.1]}";
    let folder = Folder::new(config);
    let command = || {
        let mut command = folder.server();
        command.env_remove("CELWALL_LISTEN").env("CELWALL_ORIGIN", origin.url());
        command
    };
    for _ in 0..2 {
        let mut celwall = folder.start(&mut command());
        assert_contains(&celwall::finish(&mut command()).stderr, "waf.sock: Address already in use");
        assert_eq!(folder.path("waf.sock").metadata().unwrap().permissions().mode() & 0o777, 0o666);
        for (request, client) in [(get("/"), "127.0.0.1"), (get("/").from("192.0.2.7"), "192.0.2.7")] {
            let mut stream = UnixStream::connect(folder.path("waf.sock")).unwrap();
            stream.write_all(&request.bytes()).unwrap();
            assert_eq!(Message::read_head(&mut BufReader::new(stream)).unwrap().status(), 200);
            assert_eq!(origin.last().header("x-real-ip"), Some(client));
        }
        celwall.signal(Signal::KILL);
        celwall.exit();
    }
    assert_eq!(
        celwall::finish(command().env("CELWALL_LISTEN", format!("unix:{}", folder.path("celwall.yaml").display())))
            .code,
        1
    );
    assert_eq!(std::fs::read_to_string(folder.path("celwall.yaml")).unwrap(), config);
}

#[test]
fn check_warns_of_a_route_that_can_never_match_and_names_mistakes() {
    let route = |path: &str| format!("routes: [{{path: /api/, origin: a}}, {{path: '{path}', origin: b}}]");
    for (config, code, message) in [
        (route("/api"), 0, "an earlier route has the same path"),
        (route("/.celwall/x"), 0, "celwall serves these paths itself"),
        (route("/a/../b"), 0, "write /b"),
        (route("/a//b"), 0, "write /a/b"),
        (route("/a%20b"), 0, "write /a b"),
        (route("/a?b=c"), 0, "without a query"),
        (route("/a/*"), 0, "has no wildcards"),
        (route("/a/..;/"), 0, "gets 400"),
        (route("a/"), 1, "does not start with a slash"),
        (route("/") + "\norigin: c", 0, "`origin` is never used"),
        ("routes: [{path: /a}]".into(), 1, "`origin` is missing"),
        ("routes: [{path: /a, origin: []}]".into(), 1, "at least one origin"),
        ("routes: [{path: /a, origin: a, origin_tls: {server_name: a}}]".into(), 0, "no origin uses TLS"),
        ("origin: http://a/b/../c".into(), 1, "is not a valid path for an origin URL"),
        ("origin: 'unix:'".into(), 1, "needs the path of a socket"),
        (format!("origin: unix:/{}", "a".repeat(200)), 1, "is not a valid Unix socket path"),
        ("origin_host: http://a".into(), 1, "is not a host name"),
        ("origin_protocol: http3".into(), 1, "not a valid value"),
        (
            "origin: https://192.0.2.1\nhealth_check: {}\norigin_tls: {server_name_from_host: true}".into(),
            0,
            "`health_check.host`",
        ),
        ("listen: unix:a.sock".into(), 0, "every client of a Unix socket has the IP address 127.0.0.1"),
    ] {
        let outcome = Folder::new(&config).check();
        assert_eq!((outcome.code, outcome.stderr.matches("-->").count()), (code, 1), "{config}\n{}", outcome.stderr);
        assert_contains(&outcome.stderr, message);
    }
    let inherited_tls = "origin: a\norigin_tls: {server_name: a}\nroutes: [{path: /a, origin: 'https://a'}]";
    for config in [&route("/100%/é"), &route("/"), "origin: 'unix:3000'", inherited_tls] {
        assert_eq!(Folder::new(config).check().stderr, "", "{config}");
    }
    assert_contains(
        &Folder::new(route("/b")).run(&["run", "celwall.yaml"]).stderr,
        "there is no origin server to serve the paths that match no route",
    );
}
