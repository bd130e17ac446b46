//! Custom rules, which have `conditions` in place of an expression.

use crate::support::*;

fn config(conditions: &str) -> String {
    format!("rules:\n- {{name: Custom, conditions: [{conditions}], action: block}}\n")
}

/// Checks the condition as it is, and then negated.
#[track_caller]
fn assert_condition(kind: &str, options: &str, matching: &[Request], others: &[Request]) {
    let tagger = rule("Tagger", "'tagged' in request.path", "action: {tag: {tags: [Login Page]}}");
    let database = mmdb::database(
        "GeoIP2-Enterprise",
        &serde_json::json!({"traits": {"organization": "Example Ltd", "user_type": "hosting"}}),
    );
    for negation in [false, true] {
        let rules = config(&format!("{{{kind}: {{{options}, negation: {negation}}}}}")) + &tagger;
        let folder = Folder::new(format!("{}geoip: {{databases: db.mmdb}}\n{rules}", celwall::BEHIND_A_PROXY))
            .with("db.mmdb", &database);
        let celwall = folder.serve(&Origin::echo());
        for (requests, matches) in [(matching, true), (others, false)] {
            for request in requests {
                assert_eq!(
                    celwall.status(request),
                    if matches != negation { 403 } else { 200 },
                    "{rules}{}",
                    request.head()
                );
            }
        }
    }
}

#[test]
fn conditions_on_the_client() {
    let from = |client| [get("/").from(client)];
    assert_condition("ip", "ip_address: '2001:DB8::1'", &from("2001:db8:0::1"), &from("2001:db8::2"));
    assert_condition(
        "ip_range",
        "lower_bound: 192.0.2.9, upper_bound: 192.0.2.100",
        &from("192.0.2.10"),
        &from("192.0.2.101"),
    );
    assert_condition("country", "country_code: [NO, us]", &from("8.8.8.8"), &from("77.88.8.8"));
    assert_condition("organization", "organization: example ltd", &from("203.0.113.1"), &from("8.8.8.8"));
    assert_condition("owner_types", "owner_types: [ISP, HOSTING_SERVICES]", &from("203.0.113.1"), &from("8.8.8.8"));
}

#[test]
fn conditions_on_the_path() {
    assert_condition("url", "url: /admin", &[get("/x/admin/y"), get("/%61dmin")], &[get("/?next=/admin")]);
    assert_condition("url", "url: /a%20b, match_type: Exact", &[get("/a%20b?c")], &[get("/a%20b/c")]);
    assert_condition(
        "url",
        r"url: '^/upload(/\d+)?/\w+\b', match_type: Regex",
        &[get("/upload/12/a")],
        &[get("/x/upload/a")],
    );
    assert_condition(
        "file_extension",
        "file_extension: [php, .bak]",
        &[get("/a.PHP?x"), get("/b.bak")],
        &[get("/a?b.php"), get("/aphp")],
    );
}

#[test]
fn conditions_on_the_method_and_headers() {
    let with = |name, value| [get("/").header(name, value)];
    assert_condition("http_method", "http_method: DELETE", &[request("DELETE", "/")], &[get("/")]);
    assert_condition(
        "user_agent",
        r#"user_agent: "it's \\d""#,
        &with("User-Agent", r"so it's \d"),
        &with("User-Agent", "it's 1"),
    );
    assert_condition(
        "user_agent",
        "user_agent: curl, match_type: Exact",
        &with("User-Agent", "curl"),
        &with("User-Agent", "curl/8"),
    );
    assert_condition("user_agent", "user_agent: ''", &[get("/")], &with("User-Agent", "curl"));
    assert_condition(
        "header",
        "header: X-Version, value: 1.10",
        &with("x-version", "v1.10"),
        &with("X-Version", "1.1"),
    );
    assert_condition("header_exists", "header: X-Debug", &with("X-Debug", ""), &[get("/")]);
    assert_condition(
        "content_type",
        "content_type: [application/ld+json]",
        &with("Content-Type", "Application/LD+JSON; a=b"),
        &with("Content-Type", "application/ld+jsonp"),
    );
}

#[test]
fn a_response_condition_moves_the_rule_to_header_filter() {
    let replying = |header| [get("/").header("Reply-Header", header)];
    assert_condition(
        "response_header",
        "header: X-Debug, value: 'on', match_type: Exact",
        &replying("X-Debug: on"),
        &replying("X-Debug: only"),
    );
    assert_condition(
        "response_header_exists",
        "header: X-Debug",
        &replying("x-debug: 0"),
        &[get("/").header("X-Debug", "1")],
    );
}

#[test]
fn conditions_on_tags() {
    for kind in ["tags", "user_defined_tags"] {
        assert_condition(kind, "tags: [other, loginpage]", &[get("/tagged")], &[get("/")]);
    }
}

#[test]
fn every_condition_must_hold() {
    let (celwall, _origin) = Celwall::start(&config(
        "{url: {url: /a}, ip: null}, {http_method: {http_method: POST}, header_exists: {header: X}}",
    ));
    let requests =
        [post("/a", "").header("X", ""), post("/a", ""), post("/b", "").header("X", ""), get("/a").header("X", "")];
    assert_eq!(requests.map(|request| celwall.status(&request)), [403, 200, 200, 200]);
}

#[test]
fn request_rate_counts_each_address_by_path() {
    let (celwall, _origin) = Celwall::start(&config(
        "{request_rate: {path_pattern: '^/login$', requests: 2, time: 600, http_methods: [POST], ips: []}}",
    ));
    assert_eq!(celwall.statuses(&get("/login"), 3), [200; 3]);
    assert_eq!(celwall.statuses(&post("/login?next=/", ""), 3), [200, 200, 403]);
    assert_eq!(celwall.status(&post("/login", "").from("192.0.2.1")), 200);
}

#[test]
fn session_request_count_means_at_least_that_many() {
    let (celwall, _origin) = Celwall::start(&config("{session_request_count: {request_count: 3}}"));
    let first = celwall.send(&get("/"));
    let cookie = first.header("set-cookie").unwrap().split(';').next().unwrap();
    assert_eq!(celwall.statuses(&get("/app.js").header("Cookie", cookie), 5), [200; 5]);
    assert_eq!(celwall.statuses(&get("/").header("Cookie", cookie), 2), [200, 403]);

    // Without a cookie, or with a forged one, the address is the session.
    let forged = get("/").header("Cookie", &format!("{cookie}A")).from("192.0.2.1");
    assert_eq!(celwall.statuses(&forged, 3), [200, 200, 403]);
}

#[test]
fn the_session_cookie_is_set_only_when_a_rule_needs_it() {
    let (celwall, _origin) = Celwall::start(&blocking("session.rate('1m') > 5"));
    assert_eq!(celwall.send(&get("/")).header("set-cookie"), None);
}

#[test]
fn a_media_type_inside_a_quoted_parameter_is_ignored() {
    let (celwall, _origin) =
        Celwall::start("rules: [{name: A, conditions: [{content_type: {content_type: [a/b]}}], action: block}]");
    let status = |label| celwall.status(&get("/").header("Content-Type", label));
    assert_eq!([r#"c/d; e="x,a/b,""#, r#"c/d; e="x", A/b; f=g"#].map(status), [200, 403]);
}
