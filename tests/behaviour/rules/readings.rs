//! A request that origins would read in different ways is taken in the way that is worse for the client.

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::support::compress::compress;
use crate::support::forms::*;
use crate::support::*;

const HEARTBEAT: &str = "request.args['action'] == 'heartbeat'";

#[track_caller]
fn assert_statuses(config: &str, refused: &[Request], passed: &[Request]) {
    let (celwall, _origin) = Celwall::start(config);
    for (requests, status) in [(refused, 403), (passed, 200)] {
        for request in requests {
            let start = String::from_utf8_lossy(&request.bytes()).chars().take(400).collect::<String>();
            assert_eq!(celwall.status(request), status, "{config}\n{start}");
        }
    }
}

/// Each way to let only the requests that meet `condition` through.
fn ways_to_require(condition: &str) -> Vec<String> {
    let block_all = rule("Block", "request.path == '/'", "action: block");
    let tag = rule("Tag", condition, "action: {tag: {tags: [good]}}");
    let rules = [
        rule("Allow", condition, "action: allow") + &block_all,
        rule("Block", &format!("not ({condition})"), "action: block"),
        rule("Block", &format!("({condition}) == false"), "action: block"),
        rule("Block", &format!("({condition}) ? false : true"), "action: block"),
        tag.clone() + &rule("Allow", "tags.exists('good')", "action: allow") + &block_all,
        tag + &rule("Block", "not tags.exists('good')", "action: block"),
    ];
    rules.map(|rules| format!("rules:\n{rules}")).into()
}

#[test]
fn a_grant_must_hold_for_every_value() {
    let conditions = [
        HEARTBEAT,
        "request.args['action'] == 'heartbeat' or request.args['action'] == 'ping'",
        "request.args['action'] in ['heartbeat', 'ping']",
        "request.args.map(name, request.args[name]).all(value, 'delete' not in value)",
    ];
    for (index, condition) in conditions.into_iter().enumerate() {
        let refused = [
            get("/?action=heartbeat&action=delete"),
            get("/?action=delete&action=heartbeat"),
            get("/?action=heartbeat&+Action[]=delete"),
            post("/?action=heartbeat", "action=delete"),
            post("/?action=heartbeat", "a=1;action=delete"),
            typed("POST", JSON, r#"{"action": "heartbeat", "action": "delete"}"#),
        ];
        let second = if index == 0 { "heartbeat" } else { "ping" };
        let passed = [get("/?action=heartbeat"), get(&format!("/?action=heartbeat&action={second}"))];
        ways_to_require(condition).iter().for_each(|config| assert_statuses(config, &refused, &passed));
    }
}

#[test]
fn an_ambiguous_request_gets_no_header_and_keeps_none_that_a_rule_removes() {
    let rules = rule("Set", HEARTBEAT, "action: {headers: {set: {X-Trusted: '1'}}}")
        + &rule("Remove", HEARTBEAT, "action: {headers: {remove: [X-Debug]}}");
    let (celwall, origin) = Celwall::start(&format!("rules:\n{rules}"));
    for (target, trusted) in [("/?action=heartbeat", Some("1")), ("/?action=heartbeat&action=delete", None)] {
        celwall.send(&get(target).header("X-Debug", "1"));
        let received = origin.last();
        assert_eq!((received.header("x-trusted"), received.header("x-debug")), (trusted, None), "{target}");
    }
    let late = post("/?action=heartbeat", format!("pad={}&action=delete", "a".repeat(400_000)));
    assert_eq!((celwall.status(&late), origin.count()), (400, 0));
    assert_eq!(celwall.metric(&["celwall_rule_errors_total"]), 0);

    let remove = rule("Remove", HEARTBEAT, "action: {headers: {remove: [X-Debug]}}");
    let (celwall, origin) = Celwall::start(&format!("rules:\n{remove}"));
    let late = post("/", format!("pad={}&action=heartbeat", "a".repeat(400_000))).header("X-Debug", "1");
    assert_eq!((celwall.status(&late), origin.count()), (400, 0));
}

#[test]
fn an_ambiguous_request_earns_no_lasting_tag_and_escapes_none() {
    let rules = rule("Member", "request.args['code'] == 'club'", "action: {tag: {tags: [member], duration: 1h}}")
        + &rule("Trap", "request.args['trap'] == '1'", "action: {tag: {tags: [trapped], duration: 1h}}")
        + &rule(
            "Block",
            "tags.exists('trapped') or request.path == '/club' and not tags.exists('member')",
            "action: block",
        );
    let (celwall, _origin) = Celwall::start(&format!("rules:\n{rules}"));
    let padded = |last: &str| post("/", format!("code=club&pad={}{last}", "a".repeat(400_000)));
    let requests = [padded("&code=a"), get("/club"), padded(""), get("/club")];
    assert_eq!(requests.map(|request| celwall.status(&request.from("192.0.2.9"))), [200, 403, 200, 200]);
    let targets = ["/?code=a&code=club", "/club", "/?code=club", "/club", "/?trap=1&trap=0", "/"];
    assert_eq!(targets.map(|target| celwall.status(&get(target))), [200, 403, 200, 200, 403, 403]);
}

#[test]
fn many_repeated_fields_do_not_refuse_an_honest_form() {
    let form: String = (0..60).map(|number| format!("f{number}=a&f{number}=b&f{number}=c&")).collect();
    let config = blocking("request.args.exists(name, 'evil' in request.args[name])");
    assert_statuses(&config, &[post("/", format!("{form}f7=evil"))], &[post("/", form)]);
}

#[test]
fn a_dot_matches_a_line_break_in_a_url_or_an_argument() {
    let refused = [get("/s?a=x%0a&debug=1")];
    for source in [
        "request.uri.matches('^/s[?].*debug=1')",
        "request.url.lowerAscii().matches('/s.*debug')",
        "request.query_params.matches('^a=.*debug')",
        "request.args['a'].matches('^x.$')",
        "request.query_params.split('&').exists(pair, pair.matches('^a=x.$'))",
        "request.limit_rate(url='^/s.*debug', interval=60, requests=0, scope='ip')",
    ] {
        assert_statuses(&blocking(source), &refused, &[get("/s?a=x")]);
    }
    let custom = "rules: [{name: A, conditions: [{url: {url: '^/a.*b$', match_type: Regex}}], action: block}]";
    assert_statuses(custom, &[get("/a%0ab")], &[get("/a")]);
    assert_statuses(&blocking("request.body.matches('a.*b')"), &[post("/", "a b")], &[post("/", "a\nb")]);
}

#[test]
fn a_line_break_earns_no_grant() {
    for config in ways_to_require("request.args['a'].matches('^safe.*$')") {
        assert_statuses(&config, &[get("/?a=safe%0d%0aSet-Cookie:x")], &[get("/?a=safely")]);
    }
    assert_statuses(&blocking("not request.args['a'].matches('(?s)^.+$')"), &[get("/")], &[get("/?a=x%0ay")]);
}

#[test]
fn a_form_s_arguments_are_found_however_the_body_starts() {
    let long = "a".repeat(300_000);
    let mut refused = vec![
        get("/?action=delete;x=1"),
        post("/", "x=1;action=delete"),
        post("/", format!("x={long};action=delete;y")),
        post("/", format!("action%00{long}=delete")),
        post("/", format!("{}action=delete", "+".repeat(300_000))),
        post("/", "{=1&user role=admin"),
        post("/", "{\"a\":\"&action\0=delete&\"}"),
        typed("POST", JSON, format!(r#"{{"{}action": [1, 2, "delete"]}}"#, " ".repeat(500))),
    ];
    refused.extend(["é", "a b", &long].map(|name| request("PUT", "/").body(format!("{name}=1&action=delete"))));
    let source = "request.args['action'] == 'delete' or request.args['user role'] == 'admin'";
    assert_statuses(&blocking(source), &refused, &[post("/", "x=1%3Baction=delete"), get("/?x=1%3Baction=delete")]);
}

#[test]
fn a_member_of_an_argument_makes_it_present() {
    let refused = [get("/?debug[x]=1"), get("/?a=1;debug"), get("/?debug;a=1"), post("/", "debug[x][y]=1")];
    assert_statuses(&blocking("'debug' in request.args"), &refused, &[get("/?x[debug]=1")]);
    let refused =
        [get("/?action=heartbeat&action[x]=delete"), typed("POST", JSON, r#"{"action": ["heartbeat", {"a": 1}]}"#)];
    ways_to_require(HEARTBEAT)
        .iter()
        .for_each(|config| assert_statuses(config, &refused, &[get("/?action=heartbeat")]));
}

#[test]
fn a_loop_over_names_finds_other_spellings_but_permits_only_those_that_were_sent() {
    for source in ["request.headers.exists(h, h.startsWith('x-admin'))", "not request.headers.all(h, h != 'x-admin')"] {
        assert_statuses(&blocking(source), &[get("/").header("X_Admin", "1")], &[get("/").header("X_Other", "1")]);
    }
    let refused = [get("/?user.role=1"), get("/?a=1;user_role=1"), post("/", "user_role[x]=1")];
    assert_statuses(&blocking("request.args.exists(n, n == 'user_role')"), &refused, &[get("/?user.name=1")]);
    let permitted = blocking("not request.args.all(n, n in ['userName', 'a.b', 'c[d]'])");
    assert_statuses(&permitted, &[get("/?username=1")], &[get("/?userName=1&a.b=1&c[d]=1")]);
}

#[test]
fn a_number_is_read_as_lenient_origins_read_it() {
    let with = |values: &[&str]| values.iter().map(|value| get(&format!("/?qty={value}"))).collect::<Vec<_>>();
    let twenty_digits = "9".repeat(20);
    let refused = ["101", "101.0", "%20101", "101%0a", "%2B101", &twenty_digits, "1e3", "0x65", "101x", "many&qty=101"];
    let passed = [with(&["100", "5.0", "many", "", "-101"]), vec![get("/")]].concat();
    for source in [
        "int(request.args['qty']) > 100",
        "double(request.args['qty']) > 100.0",
        "uint(request.args['qty']) > 100u",
        "int(request.args['qty']) * 3 > 300",
    ] {
        assert_statuses(&blocking(source), &with(&refused), &passed);
    }
    let allow = rule("Allow", "int(request.args['qty']) < 100", "action: allow");
    let config = blocking("request.path == '/'") + &allow;
    assert_statuses(&config, &with(&["5+or+1", "1e3", "5&qty=many"]), &with(&["5", "5.0"]));
}

#[test]
fn args_has_the_top_level_values_of_json() {
    let json = |body: &str| typed("POST", JSON, body);
    let refused = [
        json(r#"{"user": "admin"}"#),
        json(r#"{"\u0075ser": "\u0061dmin"}"#),
        json(r#"{"user": ["guest", "admin"]}"#),
        json(r#"{"a": {"b": [1, {}]}, /* " */ "USER": "admin"}"#),
        json(r#"{"count": 7}"#),
        json(r#"{"debug": true}"#),
        json(r#"{"secret": {}}"#),
        typed("PUT", "text/plain", r#"{"user": "admin"}"#),
        typed("POST", FORM, r#"{"user": "admin"}"#),
    ];
    let passed = [
        json(r#"{"filter": {"user": "admin"}}"#),
        json(r#"{"user": {"name": "admin"}, "debug": null}"#),
        json(r#"[{"user": "admin"}]"#),
        typed("PUT", "application/octet-stream", r#"{"user": "admin"}"#),
    ];
    let source = "request.args['user'] == 'admin' or int(request.args['count']) == 7 or request.args['debug'] \
        or 'secret' in request.args";
    assert_statuses(&blocking(source), &refused, &passed);
}

#[test]
fn a_limiter_keys_on_json_and_counts_an_empty_key_by_address() {
    let limiter =
        |argument: &str| format!("request.limit_rate({argument}=request.args['user'], interval=60, requests=2)");
    let as_user = |user: &str| typed("POST", JSON, json!({"user": user}).to_string());
    let (celwall, _origin) = Celwall::start(&blocking(&limiter("key")));
    assert_eq!(["ann", "ann", "bob", "ann"].map(|user| celwall.status(&as_user(user))), [200, 200, 200, 403]);
    assert_eq!(celwall.statuses(&get("/").from("192.0.2.1"), 3), [200, 200, 403]);
    assert_eq!(celwall.status(&get("/").from("192.0.2.2")), 200);
    let padded = typed("POST", JSON, json!({"pad": "a".repeat(400_000), "user": "ann"}).to_string());
    assert_eq!(celwall.status(&padded.from("192.0.2.3")), 403);

    let (celwall, _origin) = Celwall::start(&blocking(&limiter("distinct")));
    assert_eq!(["ann", "bob", "ann", "cy"].map(|user| celwall.status(&as_user(user))), [200, 200, 200, 403]);
}

#[test]
fn a_key_is_not_escaped_by_a_repeat_or_a_spelling() {
    let source = "request.limit_rate(key=request.headers['X-Key'] + request.cookies['id'], interval=60, requests=1)";
    let (celwall, _origin) = Celwall::start(&blocking(source));
    let requests = [
        get("/").header("X-Key", "k"),
        get("/").header("X-Key", "k").header("X-Key", "other"),
        get("/").header("X_Key", "k"),
        get("/").header("Cookie", "id=%6b"),
    ];
    assert_eq!(requests.map(|request| celwall.status(&request)), [200, 403, 403, 403]);
}

#[test]
fn a_header_is_seen_under_every_spelling_that_cgi_merges() {
    let with = |names: &[&str]| names.iter().map(|name| get("/").header(name, "1")).collect::<Vec<_>>();
    for source in [
        "request.headers.has('X-Admin')",
        "request.headers['X-Admin'] == '1'",
        "request.headers['x_admin']",
        "request.headers['X-' + (request.path == '/' ? 'Admin' : 'Other')] == '1'",
    ] {
        assert_statuses(&blocking(source), &with(&["X-Admin", "X_Admin", "x.admin"]), &with(&["XAdmin", "X_Other"]));
    }
    let refused = [get("/").header("X_Role", "user"), get("/").header("X-Role", "user").header("X_Role", "admin")];
    for config in ways_to_require("request.headers['X-Role'] == 'user'") {
        assert_statuses(&config, &refused, &[get("/").header("X-Role", "user")]);
    }
    let injection = "1' UNION SELECT password FROM users--";
    assert_statuses("include: [preset:injection]", &[get("/").header("X_Id", injection)], &[]);
}

/// A refused request, to which disguises are added.
struct Disguised {
    random: StdRng,
    /// Encoded as in a form.
    pairs: Vec<(String, String)>,
}

impl Disguised {
    fn pick(&mut self, choices: &[&str]) -> String {
        choices.choose(&mut self.random).unwrap().to_string()
    }

    fn in_head(&mut self, place: &str) -> Request {
        let joined = |separator| {
            self.pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(separator)
        };
        match place {
            "args" => get(&format!("/?{}", joined("&"))),
            "cookies" => get("/").header("Cookie", &joined("; ")),
            _ => self.pairs.iter().fold(get("/"), |request, (name, value)| request.header(name, value)),
        }
    }

    fn in_body(&mut self) -> Request {
        let length = self.random.random_range(120_000..200_000);
        let padding = match self.random.random_range(0..4) {
            0 => vec![],
            1 => vec![("pad".into(), "a".repeat(length))],
            2 => vec![("user_role".into(), "guest".repeat(length / 5))],
            _ => (0..length / 40).map(|number| (format!("pad{number:032}"), "1".into())).collect(),
        };
        let at = self.random.random_range(0..=self.pairs.len());
        self.pairs.splice(at..at, padding);
        let decode = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        let each = |write: &dyn Fn(&str, &str) -> String| {
            self.pairs.iter().map(|(name, value)| write(name, value)).collect::<Vec<_>>()
        };
        let (content_type, body) = match self.random.random_range(0..3) {
            0 => (FORM, each(&|name, value| format!("{name}={value}")).join("&")),
            1 => (JSON, format!("{{{}}}", each(&|name, value| format!("{name:?}: {:?}", decode(value))).join(","))),
            _ => (
                MULTIPART,
                each(&|name, value| String::from_utf8(field(name, &decode(value))).unwrap()).concat() + "--b--",
            ),
        };
        match self.random.random_range(0..3) {
            0 => typed("POST", content_type, compress("gzip", body)).header("Content-Encoding", "gzip"),
            1 => typed("PATCH", content_type, body).chunked(),
            _ => typed("POST", content_type, body),
        }
    }
}

#[test]
fn no_duplicate_padding_or_spelling_gets_a_refused_request_through() {
    for (map, name) in [("args", "user_role"), ("cookies", "user_role"), ("headers", "User-Role")] {
        let role = format!("request.{map}['{name}']");
        let mut configs = ways_to_require(&format!("{role} in ['guest', 'member']"));
        configs.extend(
            [format!("{role} == 'admin'"), format!("{role}.matches('^ad.in$')")].map(|source| blocking(&source)),
        );
        for (seed, config) in configs.iter().enumerate() {
            let (celwall, origin) = Celwall::start(config);
            for round in 0..20 {
                let random = StdRng::seed_from_u64(seed as u64 * 100 + round);
                let mut request = Disguised { random, pairs: Vec::new() };
                let (names, values) = match map {
                    "headers" => (&["User-Role", "user_role", "USER.ROLE"][..], &["admin"][..]),
                    _ => (
                        &["user_role", "user.role", "USER_ROLE", "user[role", "user_role[]"][..],
                        &["admin", "%61dmin"][..],
                    ),
                };
                let refused = (request.pick(names), request.pick(values));
                request.pairs.push(refused);
                for _ in 0..request.random.random_range(0..3) {
                    let duplicate = (request.pick(&[name, name, names[1]]), request.pick(&["guest", "member"]));
                    request.pairs.push(duplicate);
                }
                request.pairs.shuffle(&mut request.random);
                let pairs = format!("{:?}", request.pairs);
                let request = if map == "args" && round % 4 > 0 { request.in_body() } else { request.in_head(map) };
                assert_eq!(celwall.status(&request), 403, "{config}round {round}: {pairs}\n{}", request.head());
            }
            assert_eq!(origin.count(), 0, "{config}");
            let mut honest = Disguised { random: StdRng::seed_from_u64(0), pairs: vec![(name.into(), "guest".into())] };
            assert_eq!(celwall.status(&honest.in_head(map)), 200, "{config}");
        }
    }
}
