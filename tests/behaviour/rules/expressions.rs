//! The rule language: its operators, its members and its error messages.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::support::*;

#[track_caller]
fn value(expression: &str, flags: &[&str]) -> Value {
    let outcome = run(&[&["eval", expression], flags].concat());
    assert_eq!(outcome.code, 0, "{expression}\n{}", outcome.stderr);
    serde_json::from_str(&outcome.stdout).unwrap()
}

/// One expression a line. Those that start with `NOT ` are false by the dialect's own `not`.
#[track_caller]
fn assert_all_true(expressions: &str, flags: &[&str]) {
    for expression in expressions.lines().map(str::trim).filter(|line| !line.is_empty()) {
        assert_eq!(value(expression, flags), true, "{expression}");
    }
}

#[test]
fn python_operators_keep_pythons_precedence() {
    assert_all_true(
        "not 1 == 2
         not False and True
         True or False and False
         not (not True or False)
         not not True
         NOT 1 == 2 AND True OR False
         (not 1 == 1 ? 'a' : 'b') == 'b'
         [not 1 == 1, True] == [false, true]
         3 not in [1, 2]
         not 3 not in [3]
         !3 in [1, 2]
         (!true) in [false]
         2 in (1, 2)
         'and or not' == 'and' + ' or ' + \"not\"
         {'not': 1}.not == 1",
        &[],
    );
}

#[test]
fn in_finds_substrings() {
    assert_all_true(
        "'dmi' in request.path
         'x' not in request.path
         ['nope', 'admin'] in request.path
         ['nope', 'never'] not in request.path
         not [] in request.path
         ('nope' or 'admin') in request.path
         not ('nope' or 'never') in request.path
         request.path in '/admin/users and more'
         [request.method, 'zzz'] in 'a GET request'",
        &["--url", "/admin/users"],
    );
}

#[test]
fn escapes_that_cel_lacks_keep_their_backslash() {
    assert_all_true(
        r#"size('\d') == 2 and size('\\d') == 2 and size('\n') == 1
           request.path.matches('^/v\d+\.php$') and request.path.matches("^/v\\d+\\.php$")
           not 'v1xphp'.matches('1\.php')
           'a cat'.matches('\bcat\b') and not 'concat'.matches('\bcat\b')
           '\b' == '\x08'
           request.uri.matches('php\?id') and not '/phid'.matches('php\?id')
           ['\bid\b'].exists(pattern, request.uri.matches(pattern))
           r'\' + 'x' == '\\x'"#,
        &["--url", "/v12.php?id=1"],
    );
}

#[test]
fn headers_are_found_in_any_case_and_joined() {
    assert_all_true(
        "request.headers['x-a'] == '1, 2' and request.headers['X-A'] == '1, 2'
         request.headers['Cookie'] == 'a=1; b=\"2\"; a=3'
         request.headers['Missing'] == '' and not request.headers['Missing']
         'X-Empty' in request.headers and request.headers.has('x-empty') and not request.headers['X-Empty']
         'Missing' not in request.headers and not has(request.headers.Missing) and has(request.headers.Host)
         request.headers['x-' + request.method.lowerAscii()] == 'computed'
         request.headers.exists(name, name == 'X-Empty')
         request.cookies['b'] == '2' and 'b' in request.cookies and request.cookies['B'] == ''
         request.cookies['a'] == '1' and request.cookies['a'] == '3' and request.cookies['a'] != '1'",
        &[
            "-H",
            "X-A: 1",
            "-H",
            "X-A: 2",
            "-H",
            "X-Empty;",
            "-H",
            "X-Get: computed",
            "-H",
            "Cookie: a=1; b=\"2\"",
            "-H",
            "Cookie: a=3",
        ],
    );
}

#[test]
fn addresses_compare_by_value() {
    assert_all_true(
        "request.ip == '2001:DB8:0:0::1' and '2001:db8::0001' == request.ip
         request.ip in ['192.0.2.1', '2001:db8::/32'] and request.ip in '2001:db8::/32'
         request.ip != '2001:db8::2' and request.ip not in ['0.0.0.0/0']
         request.ip == request.headers['X-Claimed'] and request.ip in request.headers['X-Claimed'].split(',')
         request.ip_in_range('2001:db8::', '2001:db8::1') and not request.ip_in_range('0.0.0.0', '255.255.255.255')",
        &["--ip", "2001:db8::1", "-H", "X-Claimed: 2001:0db8::1"],
    );
    assert_eq!(value("request.ip", &["--ip", "::ffff:192.0.2.1"]), "192.0.2.1");
}

#[test]
fn the_parts_of_a_url() {
    let fields =
        "[request.scheme, request.host, request.path, request.query_params, request.uri, request.url, request.raw_uri]";
    assert_eq!(
        value(fields, &["--url", "https://Example.COM:8443/a/../b//%63%2541?q=x+y%26z"]),
        json!([
            "https",
            "example.com",
            "/b/c%41",
            "q=x y&z",
            "/b/c%41?q=x y&z",
            "https://example.com/b/c%41?q=x y&z",
            "/a/../b//%63%2541?q=x+y%26z"
        ])
    );
    assert_eq!(
        value("[request.method, request.args, request.body]", &["--url", "/?a=1", "-d", "b=%32"]),
        json!(["POST", {"a": "1", "b": "2"}, "b=%32"])
    );
}

#[test]
fn kinds_of_request() {
    let kinds = "[request.is_static(), request.is_ajax(), request.is_api()]";
    assert_eq!(value(kinds, &["--url", "/page?file=a.css"]), json!([false, false, false]));
    assert_eq!(value(kinds, &["--url", "/site.CSS?v=1"]), json!([true, false, false]));
    assert_eq!(
        value(kinds, &["--url", "/site.css", "-X", "POST", "-H", "X-Requested-With: XMLHttpRequest"]),
        json!([false, true, false])
    );
    assert_eq!(value(kinds, &["--url", "/api/users"]), json!([false, false, true]));
    assert_eq!(value(kinds, &["-H", "Content-Type: application/json"]), json!([false, false, true]));
}

#[test]
fn whois_and_user_agent_ignore_case_everywhere() {
    assert_all_true(
        "whois.country == 'us' and whois.country in ['Us'] and whois.country.matches('^us$')
         ['us'].map(code, code).exists(code, whois.country == code) and whois.country in {'us': 1}
         user_agent.client == 'Firefox' and 'FOX' in user_agent.client and user_agent.client.startsWith('Fire')
         'Major Browser' in user_agent.client_type and user_agent.client_type == 'MAJOR_BROWSER'
         user_agent.client_version_float > 99 and user_agent.client_version_float == '128.0' and 200 > user_agent.client_version_float",
        &["--ip", "8.8.8.8", "-A", "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"],
    );
}

#[test]
fn user_agents_are_described() {
    let members = "client client_type client_version os cpu device device_type engine";
    let joined = members.split(' ').map(|member| format!("user_agent.{member}")).collect::<Vec<_>>().join(", ");
    for (agent, expected) in [
        (
            "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0.6478.57 Safari/537.36",
            "chrome|major browser|126.0.6478.57|windows 10|intel||desktop|applewebkit|false",
        ),
        (
            "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0.0.0 Safari/537.36 Edg/126.0.2592.68",
            "edge|major browser|126.0.2592.68|windows 10|intel||desktop|applewebkit|false",
        ),
        (
            "Mozilla/5.0 (Macintosh; Intel Mac OS X 10.15; rv:128.0) Gecko/20100101 Firefox/128.0",
            "firefox|major browser|128.0|mac os x 10.15|intel|mac|desktop|gecko|false",
        ),
        (
            "Mozilla/5.0 (iPhone; CPU iPhone OS 17_5_1 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/17.5 Mobile/15E148 Safari/604.1",
            "safari|major browser|17.5|ios 17.5||iphone|mobile|applewebkit|false",
        ),
        (
            "Mozilla/5.0 (Linux; Android 10; CUBOT X30) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/120.0.0.0 Mobile Safari/537.36",
            "chrome|major browser|120.0.0.0|android 10||android|mobile|applewebkit|false",
        ),
        (
            "Mozilla/5.0 (PlayStation; PlayStation 5/2.26) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/13.0 Safari/605.1.15",
            "safari|major browser|13.0|||playstation|console|applewebkit|false",
        ),
        (
            "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) HeadlessChrome/126.0.0.0 Safari/537.36",
            "headlesschrome|headless browser|126.0.0.0|linux|intel||desktop|applewebkit|true",
        ),
        (
            "Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)",
            "googlebot|crawler|2.1||||na||true",
        ),
        ("ExampleBot/1.2", "examplebot|bot|1.2||||na||true"),
        ("curl/8.5.0", "curl|lib|8.5.0||||na||true"),
        ("Java/17.0.2", "java|lib|17.0.2||||na||true"),
        ("", "|na|||||na||false"),
    ] {
        assert_eq!(value(&format!("[{joined}, string(user_agent.is_bot)].join('|')"), &["-A", agent]), expected);
    }
}

#[test]
fn standard_cel_works_on_facts() {
    assert_all_true(
        "size(request.path) * 2 + 1 == 13 and request.path.size() == 6
         request.path.split('/').filter(part, part != '').map(part, int(part)) == [12, 34]
         request.path.split('/').exists_one(part, part == '12')
         [1, 2].all(x, [3].exists(x, x == 3))
         (request.method == 'GET' ? 1u : 2u) == 1u
         timestamp('2026-01-01T00:00:00Z') + duration('36h') > timestamp('2026-01-02T00:00:00Z')
         int(request.method) > 0 || true
         type(request.path) == string // a comment",
        &["--url", "/12/34"],
    );
    assert_eq!(value("{'b': [1.5, null, b'hi'], 'a': -1}", &[]), json!({"a": -1, "b": [1.5, null, "aGk="]}));
}

#[test]
fn a_thousand_ors_are_an_ordinary_rule() {
    let chain: Vec<_> = (0..1000).map(|number| format!("request.path == '/{number}'")).collect();
    assert_eq!(value(&chain.join(" or "), &["--url", "/999"]), true);
}

#[test]
fn mistakes_get_a_caret_and_advice() {
    for (expression, underlined, advice) in [
        ("request.pth == '/'", "pth", "did you mean `path`?"),
        ("reqest.path == '/'", "reqest", "did you mean `request`?"),
        ("request.country == 'US'", "country", "did you mean `whois.country`?"),
        ("request.method == GET", "GET", "if this is a string, put it in quotes"),
        ("request.method = 'GET'", "=", "write `==`"),
        ("request.path.startswith('/')", "startswith", "did you mean `startsWith`?"),
        ("request.path contains 'a'", "contains", "write `'part' in text`"),
        ("True and request.path == ‘/’", "‘", "typographic quote"),
        ("request.path == '/a’", "’", "typographic quote"),
        ("request.path == '/a", "'", "never closed"),
        ("(true or false", "(", "never closed"),
        ("not true and", "and", "ends too early"),
        ("request.ip == 1.2.3.4", "1.2.3.4", "if this is a string, put it in quotes"),
        ("request.ip in ['192.0.2.1', '192.0.2.256']", "'192.0.2.256'", "not an IP address"),
        ("request.ip_in_range('10.0.0.9', '10.0.0.1')", "request.ip_in_range('10.0.0.9', '10.0.0.1')", "after its end"),
        ("request.path.matches('(')", "'('", "unclosed group"),
        (r"request.path.matches('(a)\1')", r"'(a)\1'", "backreferences are not supported"),
        ("request.path.matches(request.host)", "request.host", "must be a constant"),
        ("request.http_version == 1.1", "==", "put the value in quotes"),
        ("session.rate('1m') > '5'", ">", "leave out the quotes"),
        ("session.rate('soon') > 5", "'soon'", "not a duration"),
        ("!request.method == 'GET'", "==", "`!` applies only to the left side"),
        ("request.method == ['GET']", "==", "write `in`"),
        ("request.method in ['GET', 5]", "5", "put it in quotes"),
        ("size(request.path) and true", "size(request.path)", "expected a condition"),
        ("request.query_params['id']", "request.query_params", "request.args['name']"),
        ("request.headers['User Agent']", "'User Agent'", "not a valid header name"),
        ("response.status == 200", "response.status", "phase: header_filter"),
        ("request.limit_rate(intervall=5, requests=1)", "intervall", "did you mean `interval`?"),
        ("request.limit_rate(interval=5)", "limit_rate", "needs the argument `requests`"),
        ("request.limit_rate(interval=5, time=5, requests=1)", "time", "given twice"),
        ("request.limit_rate(interval=5, requests=1, scope='user')", "'user'", "unknown scope"),
        ("request.ip in lists.office", "office", "there is no list"),
    ] {
        let outcome = run(&["eval", expression]);
        assert_eq!(outcome.code, 1, "{expression}");
        assert_contains(&outcome.stderr, advice);
        let carets = outcome
            .stderr
            .lines()
            .find_map(|line| line.strip_prefix("  | ").filter(|line| line.contains('^')))
            .unwrap();
        let marked: String =
            expression.chars().zip(carets.chars()).filter(|(_, mark)| *mark == '^').map(|(c, _)| c).collect();
        assert_eq!(marked, underlined, "{}", outcome.stderr);
    }
}

#[test]
fn what_cannot_match_as_meant_gets_a_warning() {
    for (expression, advice) in [
        ("whois.country == 'UK'", "`GB`"),
        ("request.method in ['GET', 'OPTION']", "did you mean `OPTIONS`?"),
        ("request.method == 'get'", "did you mean `GET`?"),
        ("whois.owner_type == 'isp'", "no loaded GeoIP database provides `whois.owner_type`"),
        ("request.method == 'GET' or 'POST'", "the same for every request"),
        ("request.path.startsWith('admin')", "starts with a slash"),
        ("'%2e' in request.uri", "request.raw_uri"),
        ("'Bot' in request.headers['User-Agent'].lowerAscii()", "lower case"),
        ("request.headers.user_agent == 'x'", "user-agent"),
    ] {
        let outcome = run(&["eval", expression]);
        assert_eq!(outcome.code, 0, "{expression}");
        assert!(outcome.stderr.starts_with("warning"), "{expression}");
        assert_contains(&outcome.stderr, advice);
    }
}

#[test]
fn extreme_expressions_end_in_a_message() {
    let nested = |open: &str, close: &str, depth| format!("{}1{}", open.repeat(depth), close.repeat(depth));
    let doubling = format!("['aaaaaaaa']{}", ".map(x, x + x + x + x)".repeat(25));
    let loops = nested("[1, 2, 3, 4, 5, 6, 7, 8].all(x, ", " == 1 && x > 0) ? 1 : 1", 15);
    let written_out = format!("{}true{}", "['a', 'b', 'c', 'd', 'e', 'f'].all(x, ".repeat(20), ")".repeat(20));
    for (expression, message) in [
        (nested("(", ")", 5000), "is nested more than"),
        (nested("not ", "", 5000), "is nested more than"),
        (nested("true ? 1 : ", "", 5000), "is nested more than"),
        (nested("1 + ", "", 5000), "chained"),
        (nested("!", "", 5000), "chained"),
        (format!("request{}", ".a".repeat(5000)), "chained"),
        (doubling, "step limit"),
        (loops, "step limit"),
        (written_out, "once its macros are expanded"),
        ("request.path.matches('((a{999}){999}){999}')".into(), "once compiled"),
        ("9223372036854775807 + size(request.path)".into(), "Overflow"),
        ("string(timestamp(9223372036854775807))".into(), "cannot evaluate the expression"),
    ] {
        let outcome = run(&["eval", &expression]);
        assert_eq!(outcome.code, 1, "{}", &expression[..40]);
        assert_contains(&outcome.stderr, message);
    }
    assert_eq!(value(&nested("1 + ", "", 127), &[]), 128);
    assert_eq!(value(&nested("-(", ")", 32), &[]), 1);
}

#[test]
fn random_expressions_never_crash_the_compiler() {
    let words: Vec<_> = "request . path headers ip args ( ) ( ) [ ] { } , : ? 'a' '\\' \"é\" b'x' 1 -1 2u .5 0x not in and or ! - + * / % == < = \
        x exists map has matches size tags any lists limit_rate url requests session rate True null if r' ’ // \n"
        .split(' ')
        .collect();
    let mut random = StdRng::seed_from_u64(4);
    for _ in 0..4 {
        let source = |random: &mut StdRng| {
            (0..random.random_range(1..9)).map(|_| *words.choose(random).unwrap()).collect::<Vec<_>>().join(" ")
        };
        let rules: String = (0..900).map(|_| rule("Random", &source(&mut random), "action: block")).collect();
        assert_eq!(Folder::new(format!("rules:\n{rules}")).check().code, 1);
    }
}

#[test]
fn a_computed_name_reads_each_value_of_a_repeated_field() {
    assert_all_true(
        "request.args.exists(k, request.args[k].startsWith('http://'))
         request.cookies.exists(k, request.cookies[k] == 'b')
         request.args[request.args['name']] == '1'
         not request.args.exists(k, request.args[k] == '1, http://x')
         request.args.map(k, request.args[k]).size() == 2",
        &["--url", "/?u=1&u=http://x&name=z&name=u", "-H", "Cookie: s=a; s=b"],
    );
}

#[test]
fn case_addresses_and_escapes_keep_their_meaning_in_longer_forms() {
    assert_all_true(
        r"user_agent.client_type.matches('MAJOR_BROWSER')
          user_agent.os.split(' ')[0] == 'Windows'
          user_agent.os.indexOf('Win') == 0
          'Firefox' in [user_agent.client]
          not ('/A' in [user_agent.client, request.path])
          [request.ip].exists(i, i in ['127.0.0.0/8'])
          not request.path.matches('\x3b|\x7c') and not request.path.matches('\x2e') and '$('.matches('\x24\x28')",
        &["--url", "/a", "-A", "Mozilla/5.0 (Windows NT 10.0; rv:140.0) Gecko/20100101 Firefox/140.0"],
    );
    assert_contains(&run(&["eval", "request.path.matches('^/a%20b')"]).stderr, "this field is already percent-decoded");
}

#[test]
fn a_comparison_can_read_any_number_of_repeating_fields() {
    let fields: Vec<_> = (0..12).rev().map(|number| format!("request.args['a{number}']")).collect();
    let eval = |value| run(&["eval", &format!("{} == '{value}'", fields.join(" + ")), "--url", "/?a0=y&a0=x"]).stdout;
    assert_eq!(["x", "y", "z"].map(eval), ["true\n", "true\n", "false\n"]);
}

#[test]
fn the_fingerprint_s_parts_are_in_it() {
    let values =
        ["header", "js", "other"].map(|part| run(&["eval", &format!("'{part}' in client_data.fingerprint")]).stdout);
    assert_eq!(values, ["true\n", "true\n", "false\n"]);
}

#[test]
fn a_look_behind_that_excludes_nothing_gets_a_warning() {
    let warns = |pattern: &str| {
        let source = format!("request.limit_rate(url='{pattern}', interval=1, requests=1)");
        Folder::new(blocking(&source)).check().stderr.contains("this look-behind excludes nothing")
    };
    assert_eq!([".*(?<!jpg|css)", "^/a/.*(?<!js)(?<!css)", "(?i).*(?<!js)"].map(warns), [true; 3]);
    assert_eq!([".*(?<!jpg|css)$", "(?<!/api)/admin", "admin(?<!/api/admin)"].map(warns), [false; 3]);
}
