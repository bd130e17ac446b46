//! Reading the configuration file, and the problems that `celwall check` reports.

use std::fs;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::celwall::finish;
use crate::support::*;

/// Each file says what is wrong with it, in a `#! error: text` or `#! warning: text` on the line.
#[test]
fn bad_files_get_exactly_the_problems_that_they_list() {
    let files: Vec<_> = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/bad-configs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!files.is_empty());
    for file in files {
        let text = fs::read_to_string(&file).unwrap();
        let outcome = Folder::new(&text).check();
        let mut reports: Vec<_> = outcome.stderr.split("\n\n").filter(|report| report.contains("-->")).collect();
        for (number, line) in (1..).zip(text.lines()) {
            for expected in line.split("#! ").skip(1) {
                let (severity, part) = expected.trim().split_once(": ").unwrap();
                let is_it = |report: &&str| {
                    report.starts_with(severity)
                        && report.contains(&format!("celwall.yaml:{number}:"))
                        && report.lines().any(|line| !line.contains(" | ") && line.contains(part))
                };
                let index = reports
                    .iter()
                    .position(is_it)
                    .unwrap_or_else(|| panic!("{}:{number}: no {expected} in\n{}", file.display(), outcome.stderr));
                reports.remove(index);
            }
        }
        assert!(reports.is_empty(), "{} does not list:\n{}", file.display(), reports.join("\n"));
        assert_eq!(outcome.code, i32::from(text.contains("#! error")), "{}", file.display());
    }
}

#[test]
fn a_hint_lists_the_values_where_they_are_few_and_never_guesses_a_number() {
    let with_action = |action| format!("rules: [{{name: a, source: 'true', action: {action}}}]");
    for (text, hint) in [
        (with_action("{block: {status_code: 503}}"), "expected one of: 403, 405, 418, 429"),
        ("origin_protocol: http3".into(), "expected one of: http1, http2"),
        (blocking("request.http_version == '1.2'"), "expected one of: 1.0, 1.1, 2.0"),
        ("status: monitr".into(), "expected one of: active, monitor, bypass; did you mean `monitor`?"),
        ("admin: {listn: 9090}".into(), "expected one of: listen, token; did you mean `listen`?"),
        ("tests: [{name: a, request: {passed: no}, expect: pass}]".into(), "expected one of: handshake, captcha"),
        ("limits: {idle_timeot: 1s}".into(), "did you mean `idle_timeout`?"),
    ] {
        assert_contains(&Folder::new(text).check().stderr, &format!("help: {hint}\n"));
    }
}

#[test]
fn an_overridden_setting_needs_none_of_its_variables() {
    let unset = "${NEVER_SET}";
    let text =
        format!("listen: {unset}\ndata_dir: {unset}\norigin: {unset}\nadmin:\n  listen: {unset}\n  token: {unset}");
    let folder = Folder::new(text);
    let origin = Origin::echo();
    let mut server = folder.server();
    server.env("CELWALL_ORIGIN", origin.url()).env("CELWALL_ADMIN_TOKEN", "a-token");
    assert_eq!(folder.start(server.env("CELWALL_DATA_DIR", folder.path("data"))).status(&get("/")), 200);
    assert_contains(&folder.check().stderr, "NEVER_SET is not set");
}

#[test]
fn a_variable_is_expanded_once_at_any_depth() {
    let outcome =
        Folder::new("lists:\n  a:\n    file: $${A}\nstore:\n  url: rediss://localhost\n  ca_file: $${B}").check();
    assert_contains(&outcome.stderr, "cannot read ${A}");
    assert_contains(&outcome.stderr, "cannot read ${B}");
}

#[test]
fn the_caret_finds_its_place_however_the_expression_is_quoted() {
    for (source, place) in [
        ("request.path == '/' and request.mthod", "3:43"),
        ("'request.path == ''/'' and request.mthod'", "3:46"),
        (r#""request.path == \"\u002f\" and request.mthod""#, "3:51"),
        (">-\n    request.path == '/'\n    and request.mthod", "5:17"),
        ("|\n    request.path == '/é'\n\n    and request.mthod", "6:17"),
    ] {
        let outcome = Folder::new(format!("rules:\n- name: Typo\n  source: {source}\n  action: block")).check();
        assert_contains(&outcome.stderr, &format!("--> celwall.yaml:{place}\n"));
        assert_contains(&outcome.stderr, "rule \"Typo\": `request` has no member `mthod`");
    }
}

#[test]
fn the_file_is_read_as_people_save_it() {
    let yaml = "x-ban: &ban {action: {block: {status_code: 418, action_duration: 600}}, enabled: yes}\nrules:\n- <<: *ban\n  name: 🐈\n  source: |\n    request.path == '/é'\n    or tags.exists('penalty')\n";
    let json = "{\n\t\"rules\": [{\"name\": \"\\ud83d\\udc08\", \"source\": \"request.path == '\\/\\u00e9'\", \"action\": {\"block\": {\"status_code\": 418}}}]\n}";
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let marked = format!("\u{FEFF}{}", yaml.replace('\n', "\r\n"));
    let origin = Origin::echo();
    for bytes in [
        format!("---\n{yaml}---\n").into_bytes(),
        json.into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        marked.into(),
    ] {
        let celwall = Folder::new(bytes).serve(&origin);
        assert_eq!([get("/"), get("/%C3%A9")].map(|request| celwall.status(&request)), [200, 418]);
        assert_eq!(celwall.events(1)[0]["rule_name"], "🐈");
    }
}

#[test]
fn includes_take_three_shapes_and_are_relative_to_their_file() {
    let blocks = |path: &str| rule(path, &format!("request.path == '/{path}'"), "action: block");
    let reply = r#"{"limit": 100, "offset": 0, "count": 1, "results": [{"id": 269009, "name": "Saved", "description": null, "enabled": true,
        "phase": null, "action": {"allow": null, "block": {"status_code": 403, "action_duration": null}}, "source": "request.path == '/saved'"}]}"#;
    let celwall = Folder::new("include: [rules/*.yaml, saved.json, '*.yaml']")
        .with("rules/list.yaml", blocks("list"))
        .with("rules/map.yaml", format!("include: [deeper/more.yaml, map.yaml]\nrules:\n{}", blocks("map")))
        .with("rules/deeper/more.yaml", blocks("deeper"))
        .with("rules/.backup.yaml", blocks("hidden"))
        .with("saved.json", reply)
        .serve(&Origin::echo());
    assert_eq!(
        ["/saved", "/list", "/map", "/deeper", "/hidden"].map(|path| celwall.status(&get(path))),
        [403, 403, 403, 403, 200]
    );
    assert_eq!(celwall.events(1)[0]["rule_id"], 269009);
    assert_contains(&celwall.folder.check().stdout, "ok, 4 rules");
}

#[test]
fn lists_hold_addresses_or_text() {
    let lists = "lists: {office: [192.0.2.0/24], bad: {file: lists/bad.txt}, agents: [Foo, Bar], countries: [us], numbers: [AS1, 2]}\n";
    let source = "request.ip in lists.bad and request.ip not in lists.office or lists.agents in request.headers['User-Agent'] \
        or whois.country in lists['countries'] or request.headers['X-Peer'] in lists.office or whois.asn in lists.numbers";
    let folder = Folder::new(format!("{}{lists}{}", celwall::BEHIND_A_PROXY, blocking(source)))
        .with("lists/bad.txt", "\u{FEFF}# bad\r\n\r\n192.0.0.0/16 # wide\r\n2001:db8::1\r\n");
    let celwall = folder.serve(&Origin::echo());
    let requests = [
        get("/").from("192.0.0.1"),
        get("/").from("2001:db8::1"),
        get("/").header("User-Agent", "a Bar"),
        get("/").from("8.8.8.8"),
        get("/").header("X-Peer", "192.0.2.9"),
    ];
    assert_eq!(requests.map(|request| celwall.status(&request)), [403; 5]);
    assert_eq!(celwall.status(&get("/").from("192.0.2.1")), 200);
}

#[test]
fn variables_expand_in_settings_and_never_in_rules() {
    let origin = Origin::echo();
    let folder = Folder::new(format!(
        "origin: http://${{HOST:-127.0.0.1}}:${{PORT}}\nthreads: ${{THREADS:-1}}\n{}",
        blocking("'${PORT}' in request.uri")
    ));
    let celwall = folder.start(folder.server().env("PORT", origin.address.port().to_string()).env("HOST", ""));
    assert_eq!(
        [get("/?$%7BPORT%7D"), get(&format!("/?{}", origin.address.port()))].map(|request| celwall.status(&request)),
        [403, 200]
    );
}

#[test]
fn hostile_files_end_in_a_message() {
    let alias_bomb: String =
        (1..12).map(|level| format!("x-{level}: &a{level} [{}]\n", format!("*a{}, ", level - 1).repeat(9))).collect();
    for (content, message) in [
        (format!("x-0: &a0 ha\n{alias_bomb}").into_bytes(), "not valid YAML"),
        (format!("x-a: &a {}\nx-b: [{}]", "a".repeat(1 << 20), "*a, ".repeat(1000)).into(), "aliases are expanded"),
        (b"x-a: &a [*a]".into(), "not valid YAML"),
        ("[".repeat(1 << 20).into(), "brackets are nested"),
        (format!("{}{}", "[".repeat(500), "]".repeat(500)).into(), "recursion limit"),
        ("- ".repeat(50_000).into(), "not valid YAML"),
        (b"rules:\n- name: caf\xE9".into(), "line 2: the text is neither UTF-8 nor UTF-16"),
        (b"r\0u\0l\0e\0s\0:\0".into(), "line 1: the text is neither UTF-8 nor UTF-16 with a byte order mark"),
        (b"\xFF\xFE\0\0#\0\0\0".into(), "line 1: the text is neither UTF-8 nor UTF-16"),
        (b"\xFF\xFE#\0\n\0#".into(), "line 2: the text is neither UTF-8 nor UTF-16"),
        (b"# nothing\n".into(), "is empty"),
        (b"rules: []\n---\nrules: []".into(), "a second YAML document"),
        (b"rules:\n\t- a".into(), "indent with spaces"),
        ("origin:\u{A0}a\n# b\nstatus: active".into(), "line 1 has a no-break space"),
        (b"```yaml\nrules: []\n```".into(), "code fence"),
        (b"include: /dev/zero".into(), "larger than 16 MiB"),
        (b"include: .".into(), "is a directory"),
    ] {
        let outcome = Folder::new(content).check();
        assert_eq!(outcome.code, 1, "{message}");
        assert_contains(&outcome.stderr, message);
    }
    assert_contains(&run(&["check", "/no/such.yaml"]).stderr, "cannot read /no/such.yaml");
}

#[test]
fn damaged_files_never_crash_it() {
    let starter: Vec<char> = include_str!("../../../config/celwall.yaml")
        .lines()
        .filter(|line| !line.trim().starts_with('#'))
        .flat_map(|line| line.chars().chain(['\n']))
        .collect();
    let fragments = [
        "", ":", "- ", "\n", "'", "\"", "[", "}", "&a ", "*a", "!", "é", "\t", "|", "${", "\\", "\u{0}", "<<: ", "~",
        "? ",
    ];
    let mut random = StdRng::seed_from_u64(5);
    let folder = (0..150).fold(Folder::new("include: damaged/*.yaml"), |folder, number| {
        let mut text = starter.clone();
        for _ in 0..random.random_range(1..4) {
            let at = random.random_range(0..text.len() - 9);
            text.splice(at..at + random.random_range(0..9), fragments.choose(&mut random).unwrap().chars());
        }
        folder.with(&format!("damaged/{number}.yaml"), String::from_iter(text))
    });
    assert_eq!(finish(&mut folder.command(&["check", "celwall.yaml"])).code, 1);
}
