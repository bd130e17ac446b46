//! `celwall replay`, which runs the rules on an access log.

use std::fs::{self, File};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::support::celwall::{BEHIND_A_PROXY, finish};
use crate::support::*;

fn combined(ip: &str, time: &str, request: &str, status: u16) -> String {
    format!("{ip} - - [20/Dec/2026:{time} +0000] \"{request} HTTP/1.1\" {status} 5 \"-\" \"Mozilla/5.0\"\n")
}

fn replay(config: &str, log: impl AsRef<[u8]>) -> Value {
    Folder::new(config).with("log", log).json(&["replay", "celwall.yaml", "log"])
}

#[test]
fn replaying_the_proxy_s_own_log_gives_its_verdicts() {
    let rules = [
        rule("Office", "request.ip in ['192.0.2.0/30']", "action: allow"),
        rule("Label", "request.path == '/login' and request.method == 'POST'", "action: {tag: {tags: [login]}}"),
        rule(
            "Guess",
            "request.limit_rate(tag='login', status_list=[401], interval=3600, requests=1)",
            "action: {block: {action_duration: 1h}}",
        ),
        rule("Banned", "tags.exists('penalty')", "action: block"),
        rule("Busy", "session.rate('1h') > 14", "action: handshake"),
        rule("Bots", "user_agent.is_bot and request.args['q'] == 'a b' and request.method == 'GET'", "action: captcha"),
        rule("Crash", "response.status == 500", "phase: header_filter, action: block"),
    ];
    let (celwall, _origin) = Celwall::start(&format!("access_log: access.log\nrules:\n{}", rules.concat()));
    let (mut random, mut connection, mut live) = (StdRng::seed_from_u64(9), celwall.connect(), Vec::new());
    for _ in 0..600 {
        let pick = |random: &mut StdRng, items: &[&'static str]| *items.choose(random).unwrap();
        let request = request(
            pick(&mut random, &["GET", "POST"]),
            pick(&mut random, &["/", "/login", "/a/../login", "/é?q=a+b", "/?q=a%20b"]),
        )
        .header("User-Agent", pick(&mut random, &["curl/8", "Mozilla/5.0 (X11; Linux) Firefox/140.0"]))
        .header("Reply-Status", pick(&mut random, &["200", "200", "401", "401", "500"]))
        .from(&format!("192.0.2.{}", random.random_range(0..40)));
        live.push(connection.send(&request).header("x-celwall-action").map(str::to_owned));
    }
    wait_for("the log", || {
        fs::read_to_string(celwall.folder.path("access.log")).ok().filter(|log| log.lines().count() == 600)
    });

    // Against no rules, every request that is not simply passed is listed, in order.
    let folder = celwall.folder.clone().with("none.yaml", "rules: []");
    let report = folder.json(&["replay", "celwall.yaml", "access.log", "--against", "none.yaml"]);
    let replayed = report["changes"].as_array().unwrap().iter().map(|change| change["action"].as_str().unwrap());
    assert_eq!(
        replayed.filter(|action| *action != "allow").collect::<Vec<_>>(),
        live.iter().flatten().collect::<Vec<_>>()
    );
    for action in ["pass", "allow", "block", "captcha", "handshake"] {
        let counted = celwall.metric(&["celwall_requests_total", &format!("\"{action}\"")]);
        assert!(counted > 10 && report["actions"][action] == counted, "{action}: {counted} in {}", report["actions"]);
    }
    for rule in report["rules"].as_array().unwrap().iter().filter(|rule| rule["action"] != "tag") {
        assert_eq!(
            rule["verdicts"],
            celwall.metric(&["rule_matches_total", &format!("rule={}", rule["name"])]),
            "{rule}"
        );
    }
    assert_eq!((&report["skipped"], &report["uncertain"]), (&json!(0), &json!(0)));
}

#[test]
fn real_logs_are_read_and_the_rest_is_counted() {
    let log = [
        "\u{FEFF}2001:db8::1 - - [20/Dec/2026:10:00:00 +0100] \"GET /hit HTTP/2.0\" 200 5 \"-\" \"a\"\r",
        r#"192.0.2.1 - - [20/Dec/2026:09:00:01 +0000] "-" 400 0 "-" "-""#,
        r#"192.0.2.1 - - [20/Dec/2026:09:00:01 +0000] "\x16\x03\x01\x02" 400 0 "-" "-""#,
        r#"192.0.2.2 - Ann Lee [20/Dec/2026:09:00:02 +0000] "GET /h\xC3\xA9 HTTP/1.0" 200 -"#,
        r#"shop.test:443 192.0.2.3 - - [20/Dec/2026:09:00:03 +0000] "GET / HTTP/1.1" 200 5 "-" "say \"hit\"" rt=0.1 "x""#,
        r#"127.0.0.1 - - [20/Dec/2026:09:00:04 +0000] "GET / HTTP/1.1" 200 5 "-" "say \x22hit\x22" "192.0.2.4""#,
        r#"{"ts":1797757205.5,"request":{"remote_ip":"192.0.2.5","proto":"HTTP/1.1","method":"GET","host":"a.test","uri":"/","headers":{"X-Hit":["1"],"Cookie":["REDACTED"]}},"status":200}"#,
        r#"192.0.2.6 - - [20/Dec/2026:09:00:06 +0000] "GET /%zz HTTP/1.1" 400 5 "-" "-""#,
        "",
        &"x".repeat(2 << 20),
        r#"192.0.2.7 - - [20/Dec/2026:09:00:07 +0000] "GET /cut"#,
    ]
    .join("\n");
    let source = r#"request.path in ['/hit', '/hé'] or request.headers['User-Agent'] == 'say "hit"' or request.headers['X-Hit']"#;
    let folder = Folder::new(format!("{BEHIND_A_PROXY}{}", blocking(source)))
        .with("log", &log)
        .with("log.gz", compress::compress("gzip", &log));
    let report = folder.json(&["replay", "celwall.yaml", "log"]);
    assert_eq!(
        [&report["requests"], &report["skipped"], &report["actions"]["block"], &report["actions"]["refused"]],
        [6, 4, 5, 1]
    );
    assert_eq!((&report["first_skipped"]["line"], &report["from"]), (&json!(2), &json!("2026-12-20T09:00:00.000Z")));
    assert_eq!(
        (&report["rules"][0]["clients"], &report["rules"][0]["top_paths"][0]),
        (&json!(5), &json!({"path": "/", "count": 3}))
    );

    let piped =
        finish(folder.command(&["replay", "celwall.yaml", "-"]).stdin(File::open(folder.path("log.gz")).unwrap()));
    for part in [
        "6 requests, from 2026-12-20 09:00:00 UTC",
        "matches 5, verdicts 5, clients 5",
        "Lines skipped: 4. The first is -:2",
    ] {
        assert_contains(&piped.stdout, part);
    }
    assert_eq!((piped.stdout.contains('\x1b'), piped.stderr.as_str()), (false, ""));
}

#[test]
fn limiters_and_penalties_follow_the_log_s_clock_even_out_of_order() {
    let source = "request.limit_rate(status_list=[401], interval=60, requests=2, scope='ip') or tags.exists('penalty')";
    let config = format!("rules:\n{}", rule("Guard", source, "action: {block: {action_duration: 10m}}"));
    let lines = [
        ("09:00:02", 200),
        ("09:00:00", 401),
        ("09:00:01", 401),
        ("09:09:00", 200),
        ("09:11:00", 401),
        ("09:13:00", 401),
        ("09:15:00", 200),
    ];
    let report = replay(&config, lines.map(|(time, status)| combined("192.0.2.1", time, "GET /", status)).concat());
    let times: Vec<_> = report["rules"][0]["examples"]
        .as_array()
        .unwrap()
        .iter()
        .map(|example| &example["time"].as_str().unwrap()[11..19])
        .collect();
    assert_eq!(times, ["09:00:02", "09:09:00"]);
}

#[test]
fn what_the_log_lacks_is_named_and_not_guessed() {
    let rules = [
        rule("No token", "not request.headers['X-Token']", "action: block"),
        rule("Label", "request.cookies['a'] == 'b'", "action: {tag: {tags: [member]}}"),
        rule("Stranger", "request.path == '/club' and not tags.exists('member')", "action: block"),
        rule("Injection", "tags.exists('sql')", "action: block"),
        rule("Loser", "'or' in request.query_params", "action: captcha"),
    ];
    let log = ["GET /", "GET /club", "POST /", "GET /?a=1+or+1=1"]
        .map(|request| combined("192.0.2.1", "09:00:00", request, 200))
        .concat();
    let folder = Folder::new(format!("rules:\n{}", rules.concat())).with("log", log);
    let report = folder.json(&["replay", "celwall.yaml", "log"]);
    let column =
        |key: &str| report["rules"].as_array().unwrap().iter().map(|rule| rule[key].clone()).collect::<Value>();
    assert_eq!(
        [column("matches"), column("verdicts"), column("undecided")],
        [json!([0, 0, 0, 1, 1]), json!([0, 0, 0, 1, 0]), json!([4, 4, 1, 3, 0])]
    );
    assert_eq!([&report["actions"]["pass"], &report["uncertain"]], [3, 3]);
    assert_contains(
        &folder.run(&["replay", "celwall.yaml", "log"]).stdout,
        "Stranger: 1 request; not logged: cookies and credentials",
    );
}

#[test]
fn against_shows_only_what_changes() {
    let log = ["GET /a", "GET /b", "GET /c", "GET /d"]
        .map(|request| combined("192.0.2.1", "09:00:00", request, 200))
        .concat();
    let folder = Folder::new(blocking("request.path in ['/a', '/b']"))
        .with("old.yaml", blocking("request.path in ['/b', '/c']"))
        .with("log", log);
    let text = folder.run(&["replay", "celwall.yaml", "log", "--against", "old.yaml"]).stdout;
    assert_eq!(
        text.lines().take(2).collect::<Vec<_>>(),
        [
            "pass -> block (Under test)  2026-12-20 09:00:00 UTC  192.0.2.1  GET /a",
            "block (Under test) -> pass  2026-12-20 09:00:00 UTC  192.0.2.1  GET /c"
        ]
    );
    assert_contains(&text, "The verdict changes for 2 of 4 requests");
}

#[test]
fn a_log_that_cannot_be_used_is_an_error() {
    let line = combined("192.0.2.1", "09:00:00", "GET /", 200);
    let cut = compress::compress("gzip", line.repeat(5000));
    let folder = Folder::new("rules: []")
        .with("empty", "")
        .with("prose", "Dear log,\n")
        .with("log", &line)
        .with("cut.gz", &cut[..cut.len() - 20]);
    let folder = folder.with(
        "two.yaml",
        "domains: [{name: a.test}, {name: b.test, rules: [{name: All, source: 'true', action: block}]}]",
    );
    for (file, log, reason) in [
        ("celwall.yaml", "empty", "no line that can be replayed"),
        ("celwall.yaml", "prose", "prose:1 was skipped because it is not in a supported log format"),
        ("celwall.yaml", "absent", "cannot read absent"),
        ("celwall.yaml", "cut.gz", "cannot read cut.gz"),
        ("two.yaml", "log", "--host"),
    ] {
        let outcome = folder.run(&["replay", file, log]);
        assert_eq!(outcome.code, 1);
        assert_contains(&outcome.stderr, reason);
    }
    assert_eq!(folder.json(&["replay", "two.yaml", "log", "--host", "b.test"])["actions"]["block"], 1);
}

#[test]
fn undecided_results_cover_the_old_file_and_penalties_that_may_have_been_set() {
    let rules = [
        rule("Ban", "'x' in request.body", "action: {block: {action_duration: 10m}}"),
        rule("Banned", "tags.exists('penalty')", "action: block"),
    ];
    let lines = [("10:00:00", "POST /"), ("10:05:00", "GET /"), ("10:11:00", "GET /"), ("10:11:00", "GET /.celwall/a")];
    let folder = Folder::new(format!("rules:\n{}", rules.concat()))
        .with("log", lines.map(|(time, request)| combined("192.0.2.1", time, request, 200)).concat())
        .with("new.yaml", blocking("true"));
    let report = folder.json(&["replay", "celwall.yaml", "log"]);
    assert_eq!([&report["rules"][1]["undecided"], &report["uncertain"], &report["actions"]["internal"]], [1, 2, 1]);

    let against = ["replay", "new.yaml", "log", "--against", "celwall.yaml"];
    let changes = folder.json(&against)["changes"].as_array().unwrap().clone();
    assert_eq!(changes.iter().map(|change| change["uncertain"] == true).collect::<Vec<_>>(), [true, true, false]);
    assert_contains(&folder.run(&against).stdout, "Ban, in the old configuration: 1 request");
}

#[test]
fn error_lines_wildcard_hosts_and_empty_headers_are_read_for_what_they_are() {
    let request = json!({"remote_ip": "192.0.2.1", "proto": "HTTP/1.1", "method": "GET", "host": "a", "uri": "/"});
    let caddy = ["http.log.error", "http.log.access.log0"]
        .map(|logger| json!({"logger": logger, "ts": 1.8e9, "request": request}));
    let ours = [json!(""), json!(null)].map(|agent| {
        json!({"time": "2026-12-20T10:00:00Z", "client_ip": "192.0.2.1", "method": "GET", "host": "a", "uri": "/",
            "http_version": "1.1", "verdict": "pass", "user_agent": agent})
    });
    let log: String = caddy.iter().chain(&ours).map(|line| format!("{line}\n")).collect();
    let log = log + "*.a.example " + &combined("192.0.2.1", "10:00:00", "GET /", 200);
    let report = replay(&blocking("'User-Agent' in request.headers"), log);
    assert_eq!([&report["requests"], &report["actions"]["block"], &report["skipped"]], [4, 2, 0]);
}
