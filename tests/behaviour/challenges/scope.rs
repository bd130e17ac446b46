//! Which requests a challenge stops and which a pass covers: requests without the cookie, skipped paths, API paths and
//! the cookie's domain. `site_wide_challenge.rs` has the same in a real browser.

use serde_json::json;

use crate::support::challenge::config;
use crate::support::redis::Redis;
use crate::support::solver::*;
use crate::support::*;

fn everyone(action: &str) -> String {
    format!("rules:\n{}", rule("Everyone", "true", &format!("action: {action}")))
}

/// Gives the `Set-Cookie` value that `from` gets for a solved challenge.
fn pass(celwall: &Celwall, path: &str, from: impl Fn(Request) -> Request) -> String {
    let ticket = setup_of(&celwall.send(&from(get(path))))["ticket"].take();
    celwall.send(&from(verify(&solution(&ticket)))).header("set-cookie").unwrap().to_owned()
}

fn cookie(set_cookie: &str) -> &str {
    set_cookie.split(';').next().unwrap()
}

fn image(path: &str) -> Request {
    get(path).header("Sec-Fetch-Dest", "image").header("Sec-Fetch-Site", "same-site")
}

#[test]
fn only_the_browser_that_passed_gains_by_sending_a_page_s_request() {
    let (celwall, _origin) = Celwall::start(&config(""));
    let browser = |request: Request, address: &str, agent: &str| request.from(address).header("User-Agent", agent);
    let requests = [
        image("/handshake"),
        get("/handshake").header("Sec-Fetch-Dest", "iframe"),
        request("OPTIONS", "/handshake")
            .header("Origin", "http://a.test")
            .header("Access-Control-Request-Method", "PUT"),
        get("/handshake").header("Accept", "*/*").header("Referer", "http://example.test/"),
        post("/handshake", "a=1").header("Sec-Fetch-Dest", "document").header("Sec-Fetch-Site", "same-origin"),
    ];
    let statuses = |address, agent| requests.clone().map(|request| celwall.status(&browser(request, address, agent)));
    assert_eq!(statuses("192.0.2.1", "A"), [403; 5]);
    pass(&celwall, "/handshake", |request| browser(request, "192.0.2.1", "A"));
    pass(&celwall, "/handshake", |request| browser(request, "2001:db8::1", "A"));
    assert_eq!([statuses("192.0.2.1", "A"), statuses("2001:db8::2", "A")], [[200; 5]; 2]);
    for (address, agent) in [("192.0.2.2", "A"), ("192.0.2.1", "B"), ("2001:db8:0:1::1", "A")] {
        assert_eq!(statuses(address, agent), [403; 5], "{address} {agent}");
    }
    // A page that is opened directly still needs the cookie, and the record covers no stronger rule.
    for request in [
        get("/handshake").header("Accept", "*/*"),
        get("/handshake").header("Accept", "text/html"),
        get("/handshake").header("Sec-Fetch-Dest", "document").header("Sec-Fetch-Site", "cross-site"),
        image("/captcha"),
        image("/block"),
    ] {
        assert_eq!(celwall.status(&browser(request.clone(), "192.0.2.1", "A")), 403, "{}", request.head());
    }
}

#[test]
fn the_record_comes_back_with_the_cookie_and_ends_with_the_pass() {
    let (origin, folder) = (Origin::echo(), Folder::new(config("pass_duration: 5s")));
    let earned = pass(&folder.serve(&origin), "/handshake", |request| request);
    let restarted = folder.serve(&origin);
    let with_cookie = get("/").header("Cookie", cookie(&earned));
    assert_eq!(
        [image("/handshake"), with_cookie, image("/handshake")].map(|request| restarted.status(&request)),
        [403, 200, 200]
    );
    wait_for("the record to expire", || (restarted.status(&image("/handshake")) == 403).then_some(()));
}

#[test]
fn the_records_are_capped() {
    let (celwall, _origin) =
        Celwall::start(&format!("limits: {{state_memory: 1MiB}}\n{}", config("bind_network: false")));
    let (earned, mut connection) = (pass(&celwall, "/handshake", |request| request), celwall.connect());
    for number in 0..3000 {
        connection.send(&get("/block").header("Cookie", cookie(&earned)).from(&format!(
            "10.0.{}.{}",
            number / 256,
            number % 256
        )));
    }
    assert!(celwall.metric(&["celwall_table_entries", "visitors"]) < 2000);
    assert!(celwall.metric(&["celwall_table_evictions_total", "visitors"]) > 0);
}

#[test]
fn a_fleet_shares_the_records() {
    let (mut redis, origin) = (Redis::start(), Origin::echo());
    let file = format!("store: {}\n{}", redis.url(), config(""));
    let node = || Celwall::in_front_of(&origin, &file);
    let wait_for_record =
        |node: &Celwall| wait_for("the record", || (node.status(&image("/handshake")) == 200).then_some(()));
    let (first, second) = (node(), node());
    pass(&first, "/handshake", |request| request);
    wait_for_record(&second);
    wait_for_record(&node());
    assert!((1..=86_400).contains(&redis.call::<i64>(&["TTL", "celwall:v2:visitors"])));

    redis.restart();
    wait_for_record(&node());
    assert_eq!(second.status(&image("/handshake").from("192.0.2.1")), 403);
}

#[test]
fn challenges_skip_the_listed_paths_and_blocks_do_not() {
    let block = rule("Block", "request.headers.has('X-Bad')", "action: block");
    let (celwall, _origin) = Celwall::start(&(everyone("captcha") + &block));
    for (request, status) in [
        (get("/robots.txt"), 200),
        (request("HEAD", "/robots.txt?a"), 200),
        (get("/.well-known/acme-challenge/TOKEN"), 200),
        (get("/robots.txt").header("X-Bad", "1"), 403),
        (post("/robots.txt", "a"), 403),
        (get("/robots.txt/a"), 403),
        (get("/.well-known/acme-challenge/%2e%2e/../admin"), 403),
        (get("/a?/robots.txt"), 403),
    ] {
        assert_eq!(celwall.status(&request), status, "{}", request.head());
    }
    let rules = "rules: [{name: All, source: 'true', action: handshake}]";
    let celwall = Folder::new(format!(
        "challenge: {{skip_paths: ['/feeds/*.xml']}}\ndomains: [{{name: a.test, {rules}}}, {{name: b.test, challenge: {{skip_paths: []}}, {rules}}}]"
    ))
    .serve(&Origin::echo());
    let statuses = |host| ["/feeds/a.xml", "/robots.txt"].map(|path| celwall.status(&get(path).header("Host", host)));
    assert_eq!([statuses("a.test"), statuses("b.test")], [[200, 403], [403, 403]]);
}

#[test]
fn api_paths_count_as_an_api_and_get_challenges_as_json() {
    let rules = format!("rules:\n{}", rule("API", "request.is_api()", "action: handshake"));
    let (celwall, _origin) = Celwall::start(&format!("api: {{api_urls: [rest/, /V2/.*, é]}}\n{rules}"));
    for path in ["/rest/a", "/REST/", "/v2/a", "//x/../%72est/a", "/é"] {
        assert_eq!(celwall.send(&get(path).header("Accept", "text/html")).json()["error"], "handshake", "{path}");
    }
    assert_eq!(["/restful", "/a/rest/", "/"].map(|path| celwall.status(&get(path))), [200; 3]);
    assert_eq!(Celwall::start(&format!("api: {{is_api: true}}\n{rules}")).0.send(&get("/")).json()["status"], 403);
}

#[test]
fn the_offline_commands_know_these_settings() {
    let rules = format!("rules:\n{}", rule("Pages", "not request.is_api()", "action: handshake"));
    let line = |path| format!("192.0.2.1 - - [10/Oct/2026:13:55:36 +0000] \"GET {path} HTTP/1.1\" 200 1 \"-\" \"a\"\n");
    let folder =
        Folder::new(format!("api: {{api_urls: rest/}}\n{rules}")).with("log", line("/rest/a") + &line("/robots.txt"));
    let actions =
        ["/", "/rest/a", "/robots.txt"].map(|url| folder.json(&["explain", "celwall.yaml", url])["action"].take());
    assert_eq!(actions, ["handshake", "pass", "pass"]);
    assert_contains(&folder.run(&["explain", "celwall.yaml", "/robots.txt"]).stdout, "challenge.skip_paths");
    assert_eq!(
        folder.run(&["eval", "request.is_api()", "--config", "celwall.yaml", "--url", "/rest/"]).stdout,
        "true\n"
    );
    assert_eq!(folder.json(&["replay", "celwall.yaml", "log"])["actions"]["pass"], json!(2));
}

#[test]
fn the_cookie_takes_the_domain_that_its_host_may_set() {
    let rules = "rules: [{name: All, source: 'true', action: handshake}]";
    let celwall = Folder::new(format!(
        "challenge: {{difficulty: 8, cookie_domain: .Shop.test}}
domains:
- {{id: 1, name: shop.test, aliases: [myshop.test], {rules}}}
- {{id: 2, name: blog.shop.test, {rules}}}
- {{id: 3, name: www.own.test, challenge: {{cookie_domain: own.test}}, {rules}}}"
    ))
    .serve(&Origin::echo());
    for (host, name, domain) in [
        ("shop.test", "celwall_handshake_1", Some("shop.test")),
        ("myshop.test", "celwall_handshake", None),
        ("blog.shop.test", "celwall_handshake_2", Some("shop.test")),
        ("www.own.test", "celwall_handshake", Some("own.test")),
    ] {
        let earned = pass(&celwall, "/", |request| request.header("Host", host));
        let set_for = earned.split("; ").find_map(|attribute| attribute.strip_prefix("Domain="));
        assert_eq!((earned.split('=').next().unwrap(), set_for), (name, domain));
        assert_eq!(celwall.status(&get("/").header("Host", host).header("Cookie", cookie(&earned))), 200);
    }
}

#[test]
fn cors_headers_go_on_our_own_responses_only() {
    let rules = config("");
    let allowed = |celwall: &Celwall, path, origin| {
        let reply = celwall.send(&get(path).header("Origin", origin));
        ["origin", "credentials"].map(|name| reply.all(&format!("access-control-allow-{name}")).concat()).join(" ")
    };
    let (open, _origin) = Celwall::start(&rules);
    assert_eq!(["/block", "/handshake", "/"].map(|path| allowed(&open, path, "https://a.test")), ["* ", "* ", " "]);
    assert_eq!(
        ["https://a.test", "null"].map(|origin| allowed(&open, "/.celwall/ticket/captcha", origin)),
        [" ", "* "]
    );
    assert_eq!(open.send(&get("/block")).header("access-control-allow-origin"), None);

    let (listed, _origin) = Celwall::start(&format!(
        "cors: {{origins: ['HTTPS://A.test:443/', 'https://*.b.test'], credentials: true}}\n{rules}"
    ));
    for origin in ["https://a.test", "https://www.b.test"] {
        assert_eq!(
            [allowed(&listed, "/block", origin), allowed(&listed, "/", origin)],
            [format!("{origin} true"), " ".into()]
        );
    }
    for origin in ["http://a.test", "https://a.test.evil.test", "https://evilb.test", "null"] {
        assert_eq!(allowed(&listed, "/block", origin), " ");
    }
}

#[test]
fn mistakes_in_these_settings_are_named() {
    for (file, code, message) in [
        ("api: {api_urls: [/]}", 1, "is_api: true"),
        ("api: {api_urls: ['https://a.test/api']}", 1, "not a path prefix"),
        ("cors: {origins: [app.test]}", 1, "write a scheme and a host"),
        ("cors: {origins: ['https://app.test/page']}", 1, "write a scheme and a host"),
        ("cors: {origins: '*', credentials: true}", 1, "would trust every site"),
        ("challenge: {cookie_domain: 'https://a.test'}", 1, "is not a valid cookie domain"),
        ("challenge: {cookie_domain: 'a.test; Secure'}", 1, "is not a valid cookie domain"),
        ("cors: {origins: 'https://*.com', credentials: true}", 1, "would trust every site"),
        ("challenge: {skip_paths: ['/feed?a']}", 1, "no query"),
        ("challenge: {skip_paths: [robots.txt]}", 1, "must start with a slash"),
        ("domains: [{name: a.test, challenge: {difficulty: 8}}]", 1, "unknown key"),
        (
            "domains: [{name: a.test, challenge: {cookie_domain: b.test}}]",
            0,
            "no host name is b.test or a subdomain of it",
        ),
    ] {
        let outcome = Folder::new(file).check();
        assert_eq!(outcome.code, code, "{file}");
        assert_contains(&outcome.stderr, message);
    }
}
