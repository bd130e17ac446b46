//! Each expression that Gcore's documents give as an example, exactly as they
//! spell it, with a request that it matches and one that it does not.

use crate::support::*;

const US: &str = "8.8.8.8";
const CHINA: &str = "114.114.114.114";
const RUSSIA: &str = "77.88.8.8";
const NORTH_KOREA: &str = "175.45.176.1";
const BRAZIL: &str = "200.160.2.3";

fn cookie(value: &str) -> Request {
    get("/").header("Cookie", value)
}

#[track_caller]
fn assert_matches(source: &str, matching: &[Request], others: &[Request]) {
    let (celwall, _origin) = Celwall::start(&blocking(source));
    for (requests, status) in [(matching, 403), (others, 200)] {
        for request in requests {
            assert_eq!(celwall.status(request), status, "{source}\n{}", request.head());
        }
    }
}

#[test]
fn scraper_limits_trip_on_the_201st_request_and_spare_known_clients() {
    for source in [
        "request.limit_rate(url='.*events', interval=5, requests=200, scope='ip') and not ('mb-web-ui' in request.headers['Cookie'] or 'mb-mobile-ios' in request.headers['Cookie'] or 'mb-mobile-android' in request.headers['Cookie'] or 'session-token' in request.headers['Cookie']) and not request.headers['session']",
        "((request.limit_rate(url='.*events', interval=5, requests=200, scope='ip')) and not ('mb-web-ui' in request.headers['Cookie'] or 'mb-mobile-ios' in request.headers['Cookie'] or 'session-token' in request.headers['Cookie']) and not request.headers['session']) or tags.exists('penalty')",
        "(request.rate_limit([], '.*events', 5, 200, [], [], '', 'ip') and not ('mb-web-ui' in request.headers['Cookie'] or 'mb-mobile-ios' in request.headers['Cookie'] or 'mobile-android' in request.headers['Cookie'] or 'mb-mobile-android' in request.headers['Cookie'] or 'session-token' in request.headers['Cookie']) and not request.headers['session']) or tags.exists('penalty')",
        "request.rate_limit([], '.*events', 5, 200, [], [], '', 'ip') and not ('mb-web-ui' in request.headers['Cookie'] or 'mb-mobile-ios' in request.headers['Cookie'] or 'session-token' in request.headers['Cookie']) and not request.headers['session']",
    ] {
        let (celwall, _origin) = Celwall::start(&blocking(source));
        let events = get("/api/events?page=2");
        assert_eq!(celwall.statuses(&events, 201), [vec![200; 200], vec![403]].concat(), "{source}");
        assert_eq!(celwall.status(&events.clone().header("Cookie", "a=1; session-token=2")), 200);
        assert_eq!(celwall.status(&events.clone().header("Session", "1")), 200);
        assert_eq!(celwall.status(&events.from(US)), 200);
        assert_eq!(celwall.status(&get("/other")), 200);
    }
}

#[test]
fn limits_on_every_path() {
    for source in ["request.limit_rate(url='.*', interval=5, requests=100, scope='ip')", "session.rate('1m') > 100"] {
        let (celwall, _origin) = Celwall::start(&blocking(source));
        assert_eq!(celwall.statuses(&get("/"), 101), [vec![200; 100], vec![403]].concat(), "{source}");
        assert_eq!(celwall.status(&get("/").from(US)), 200);
    }
}

#[test]
fn a_country_a_path_and_a_rate_together() {
    let (celwall, _origin) =
        Celwall::start(&blocking("whois.country == 'US' && request.path.contains('/api/') && session.rate('1m') < 50"));
    assert_eq!(celwall.statuses(&get("/v1/api/x").from(US), 50), [vec![403; 49], vec![200]].concat());
    assert_eq!(celwall.status(&get("/v1/api/x").from(CHINA)), 200);
}

#[test]
fn the_penalty_tag() {
    let trap = rule("Trap", "request.path == '/trap'", "action: {block: {action_duration: 10m}}");
    let (celwall, _origin) = Celwall::start(&(blocking("tags.exists('penalty')") + &trap));
    assert_eq!(
        [get("/"), get("/trap"), get("/"), get("/").from(US)].map(|request| celwall.status(&request)),
        [200, 403, 403, 200]
    );
}

#[test]
fn countries() {
    let from = |client| get("/").from(client);
    assert_matches("whois.country in ['CN', 'RU']", &[from(CHINA), from(RUSSIA)], &[from(US), from(NORTH_KOREA)]);
    assert_matches("whois.country in ['CN', 'RU', 'KP']", &[from(NORTH_KOREA)], &[from(US), get("/")]);
    assert_matches(
        "whois.country in ['BR', 'VN', 'ID', 'TH', 'ME', 'XK', 'LK'] and not ('mb-web-ui' in request.headers['Cookie'] or 'mb-mobile-ios' in request.headers['Cookie'] or 'mobile-android' in request.headers['Cookie'] or 'mb-mobile-android' in request.headers['Cookie'])",
        &[from(BRAZIL), cookie("other=1").from(BRAZIL)],
        &[from(US), cookie("mb-mobile-ios=1").from(BRAZIL)],
    );
}

#[test]
fn owners() {
    let (google, home) = ([get("/").from(US)], [get("/").from("73.15.0.1")]);
    assert_matches("whois.org in ['Google Inc', 'Google Inc.', 'Google LLC', 'Google Incorporated']", &google, &home);
    assert_matches("whois.owner_type != 'hosting services'", &home, &google);
}

#[test]
fn addresses() {
    assert_matches(
        "request.ip == '117.20.32.5' or request.ip == '117.20.32.4' or request.ip_in_range('72.21.217.0', '72.21.217.255')",
        &["117.20.32.5", "117.20.32.4", "72.21.217.0", "72.21.217.255"].map(|client| get("/").from(client)),
        &["117.20.32.6", "72.21.216.255", "72.21.218.0"].map(|client| get("/").from(client)),
    );
    assert_matches(
        "request.path.startsWith('/admin/') && !request.ip in ['1.2.3.4']",
        &[get("/admin/users")],
        &[get("/admin/users").from("1.2.3.4"), get("/about")],
    );
}

#[test]
fn paths_methods_and_headers() {
    assert_matches(
        "['url1/login','url2/signup'] in request.uri",
        &[get("/url1/login"), get("/?to=url2/signup")],
        &[get("/url1/signup")],
    );
    assert_matches("request.method in ['GET', 'POST']", &[get("/"), post("/", "")], &[request("DELETE", "/")]);
    assert_matches("!request.headers.has('Authorization')", &[get("/")], &[get("/").header("authorization", "")]);
    let agent = |value| get("/").header("User-Agent", value);
    assert_matches(
        "user_agent.is_mobile == true",
        &[agent(
            "Mozilla/5.0 (Linux; Android 14; Pixel 8) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0.0.0 Mobile Safari/537.36",
        )],
        &[agent("Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0")],
    );
}

#[test]
fn tags_set_by_one_rule_and_read_by_another() {
    let tagger = rule(
        "Tagger",
        "'mb-mobile-android' in request.headers['Cookie']",
        "action: {tag: {tags: [registered, suspicious_activity]}}",
    );
    for source in ["tags.exists('registered')", "'suspicious_activity' in user_defined_tags"] {
        let (celwall, _origin) = Celwall::start(&(blocking(source) + &tagger));
        assert_eq!(celwall.status(&cookie("mb-mobile-android=1")), 403);
        assert_eq!(celwall.status(&cookie("mb-mobile-ios=1")), 200);
    }
}
