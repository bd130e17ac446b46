//! Challenges, tested over plain HTTP. The tests that need a real browser are in `browser.rs`.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde_json::{Value, json};

use crate::support::challenge::*;
use crate::support::origin::response;
use crate::support::solver::*;
use crate::support::*;

#[test]
fn a_pass_covers_its_own_challenge_and_weaker_ones_but_no_block() {
    let (celwall, origin) = Celwall::start(&config(""));
    let with = |cookie: &str| {
        ["/handshake", "/captcha", "/handshake/captcha", "/captcha/block"]
            .map(|path| outcome(&celwall, &get(path).header("Cookie", cookie)))
    };
    assert_eq!(with("none=1"), ["handshake", "captcha", "captcha", "block"]);
    let (handshake, captcha) = (earn_pass(&celwall, "/handshake"), earn_pass(&celwall, "/captcha"));
    assert_eq!(origin.connections(), 0);
    assert_eq!(with(&handshake), ["pass", "captcha", "captcha", "block"]);
    assert_eq!(with(&captcha), ["pass", "pass", "pass", "block"]);
    assert_eq!(with(&handshake.replace("handshake", "captcha")), ["handshake", "captcha", "captcha", "block"]);
    assert_eq!(celwall.metric(&["celwall_challenges_solved_total"]), 2);
    assert_eq!(celwall.events(1)[0]["action"], "handshake");
}

#[test]
fn a_pass_is_tied_to_the_user_agent_and_the_network() {
    for (options, elsewhere) in [("", 403), ("bind_network: false", 200)] {
        let (celwall, _origin) = Celwall::start(&config(options));
        let passed = get("/handshake")
            .header("Cookie", &format!("celwall_handshake=junk; {}", earn_pass(&celwall, "/handshake")));
        let requests = [
            passed.clone().from("127.0.0.200"),
            passed.clone().from("127.0.1.1"),
            passed.header("User-Agent", "another"),
        ];
        assert_eq!(requests.map(|request| celwall.status(&request)), [200, elsewhere, 403]);
    }
}

#[test]
fn a_pass_or_a_solution_is_no_good_on_another_domain() {
    let domains = "domains: [{name: example.test, include: rules.yaml}, {name: other.test, include: rules.yaml}]";
    let celwall = Folder::new(format!("challenge: {{difficulty: 8}}\n{domains}"))
        .with("rules.yaml", rules())
        .serve(&Origin::echo());
    let solved = verify(&solution(&ticket(&celwall, &get("/handshake"))));
    assert_eq!(celwall.status(&solved.clone().header("Host", "other.test")), 403);
    let passed = get("/handshake").header("Cookie", &cookie_of(&celwall.send(&solved)));
    assert_eq!(
        [passed.clone(), passed.header("Host", "other.test")].map(|request| celwall.status(&request)),
        [200, 403]
    );
}

#[test]
fn a_changed_or_expired_pass_is_refused() {
    let (celwall, _origin) = Celwall::start(&config("pass_duration: 3s"));
    let cookie = earn_pass(&celwall, "/handshake");
    let (name, token) = cookie.split_once('=').unwrap();
    let status = |token: &str| celwall.status(&get("/handshake").header("Cookie", &format!("{name}={token}")));
    assert_eq!(status(token), 200);
    let bytes = BASE64.decode(token).unwrap();
    for index in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[index] ^= 1;
        assert_eq!([status(&BASE64.encode(changed)), status(&BASE64.encode(&bytes[..index]))], [403, 403]);
    }
    wait_for("the pass to expire", || (status(token) == 403).then_some(()));
}

#[test]
fn a_solution_must_be_genuine_and_works_once() {
    let (celwall, _origin) = Celwall::start(&config("").replace("difficulty: 8", "difficulty: 12"));
    let good = solution(&ticket(&celwall, &get("/handshake")));
    let with = |key: &str, value: Value| {
        let mut changed = good.clone();
        changed[key] = value;
        verify(&changed)
    };
    let mut easier = BASE64.decode(good["token"].as_str().unwrap()).unwrap();
    easier[1] = 4;
    let other = ticket(&celwall, &get("/handshake"))["token"].take();
    for forged in [
        with("nonces", json!([])),
        with("nonces", json!(vec![0; 16])),
        with("token", other),
        with("token", BASE64.encode(easier).into()),
        post("/.celwall/verify", "{"),
    ] {
        assert_eq!(celwall.send(&forged).json()["error"], "invalid");
    }
    assert_eq!(celwall.statuses(&verify(&good), 2), [200, 403]);
}

#[test]
fn an_old_ticket_is_refused() {
    let (celwall, _origin) = Celwall::start(&config(""));
    let fresh = ticket(&celwall, &get("/captcha"));
    let mut payload = BASE64.decode(fresh["token"].as_str().unwrap()).unwrap()[..34].to_vec();
    let issued = u64::from_be_bytes(payload[2..10].try_into().unwrap());
    for (minutes, status) in [(14, 200), (16, 403)] {
        payload[2..10].copy_from_slice(&(issued - minutes * 60_000_000).to_be_bytes());
        let token =
            BASE64.encode([&payload, &sign(&[b"ticket-v1", &1u32.to_be_bytes(), b"", &payload])[..16]].concat());
        assert_eq!(celwall.status(&get(&format!("/.celwall/image/{token}"))), status);
    }
}

#[test]
fn a_restart_keeps_passes_and_revives_no_solution() {
    let (origin, folder) = (Origin::echo(), Folder::new(format!("challenge: {{difficulty: 8}}\nrules:\n{}", rules())));
    let first = folder.serve(&origin);
    let solved = verify(&solution(&ticket(&first, &get("/handshake"))));
    let passed = get("/handshake").header("Cookie", &cookie_of(&first.send(&solved)));
    drop(first);
    let second = folder.serve(&origin);
    assert_eq!([second.status(&passed), second.status(&solved)], [200, 403]);

    // The generated key can be rotated out like any other.
    let generated = std::fs::read_to_string(folder.path("celwall-data/signing.key")).unwrap();
    let with_keys = |keys: &str| Celwall::in_front_of(&origin, &config("").replace(KEY, keys));
    let (overlap, after) = (with_keys(&format!("[{KEY}, '{}']", generated.trim())), with_keys(KEY));
    assert_eq!([overlap.status(&passed), after.status(&passed)], [200, 403]);
    assert_eq!(after.status(&get("/handshake").header("Cookie", &earn_pass(&overlap, "/handshake"))), 200);
}

#[test]
fn a_captcha_gets_one_guess_and_an_address_gets_ten() {
    let (celwall, _origin) = Celwall::start(&config(""));
    let guess = |client: &str, change: fn(&str) -> String| {
        let right = solution(&ticket(&celwall, &get("/captcha")));
        let mut guess = right.clone();
        guess["answer"] = change(right["answer"].as_str().unwrap()).into();
        [guess, right].map(|attempt| {
            celwall.send(&verify(&attempt).from(client)).json()["error"].as_str().unwrap_or("none").to_owned()
        })
    };
    for _ in 0..10 {
        assert_eq!(guess("192.0.2.1", |right| right[..5].to_owned()), ["wrong", "expired"]);
    }
    assert_eq!(guess("192.0.2.1", str::to_owned)[0], "limited");
    assert_eq!(guess("192.0.2.2", |right| format!(" {} ", right.to_lowercase()))[0], "none");
}

#[test]
fn issuing_a_challenge_stores_nothing_and_gives_nothing_away() {
    let (celwall, _origin) = Celwall::start(&config(""));
    let page = celwall.send(&get("/captcha"));
    celwall.statuses(&get("/captcha"), 20);
    assert_eq!((page.status(), page.header("set-cookie"), celwall.metric(&["celwall_table_entries"])), (403, None, 0));
    assert!(page.body.len() < 16 << 10, "{}", page.body.len());

    let token = setup_of(&page)["ticket"]["token"].take();
    assert!(!page.text().contains(&captcha_text(&token)));
    for (kind, magic) in [("image", &b"\x89PNG"[..]), ("audio", b"RIFF")] {
        let [first, second] =
            [(); 2].map(|()| celwall.send(&get(&format!("/.celwall/{kind}/{}", token.as_str().unwrap()))).body);
        assert!(first.starts_with(magic) && first == second, "{kind}");
    }
    let image = get(&format!("/.celwall/image/{}", token.as_str().unwrap()));
    assert_eq!(celwall.statuses(&image, 57), [vec![200; 56], vec![429]].concat());
}

#[test]
fn our_endpoints_never_reach_the_origin() {
    let (celwall, origin) = Celwall::start("status: bypass");
    for target in ["/.celwall", "/.celwall/", "/.celwall/nothing", "//.celwall/verify", "/a/../%2ecelwall/image"] {
        assert!(matches!(celwall.status(&get(target)), 403 | 404), "{target}");
    }
    assert_eq!(celwall.status(&post("/.celwall/verify", noise(100_000))), 413);
    assert_eq!(origin.connections(), 0);
}

#[test]
fn the_cookie_is_secure_only_on_https() {
    let (celwall, _origin) = Celwall::start(&config(""));
    for (scheme, ending) in
        [("http", "; HttpOnly; SameSite=Lax"), ("https", "; Partitioned; HttpOnly; SameSite=None; Secure")]
    {
        let reply =
            celwall.send(&verify(&solution(&ticket(&celwall, &get("/handshake")))).header("X-Forwarded-Proto", scheme));
        assert!(reply.header("set-cookie").unwrap().ends_with(ending));
    }
}

#[test]
fn only_a_form_that_can_be_repeated_faithfully_is_carried() {
    let late = rule("Late", "request.path == '/late'", "phase: header_filter, action: handshake");
    let (celwall, _origin) = Celwall::start(&(config("") + &late));
    let form = |path, body: &str| post(path, body).header("Content-Type", "application/x-www-form-urlencoded");
    let ours = |path, body: &str| form(path, body).header("Origin", "http://example.test");
    let carried =
        setup_of(&celwall.send(&ours("/handshake", "a=%3C/script%3E&a=%C3%A9+").header("Expect", "100-continue")));
    assert_eq!(
        (&carried["resume"], &carried["fields"]),
        (&json!("resubmit"), &json!([["a", "</script>"], ["a", "é "]]))
    );
    for request in [
        form("/handshake", "a=1"),
        form("/handshake", "a=1").header("Origin", "http://example.test.evil.test"),
        ours("/handshake", "a=1").header("Sec-Fetch-Site", "same-site"),
        ours("/handshake", "latin=%E9"),
        ours("/handshake", &format!("a={}", "x".repeat(70_000))),
        post("/handshake", "{}").header("Origin", "http://example.test").header("Content-Type", "text/plain"),
    ] {
        let setup = setup_of(&celwall.send(&request));
        assert_eq!((&setup["resume"], &setup["fields"]), (&json!("not_sent"), &json!([])), "{}", request.head());
    }
    assert_eq!(setup_of(&celwall.send(&ours("/late", "a=1")))["resume"], "already_sent");
}

#[test]
fn rules_read_the_fingerprint() {
    let probes = [
        ("status", "session.profiling_status == 'Idle'"),
        ("error", "session.profiling_status == 'profiling error'"),
        ("js", "client_data.fingerprint['js']"),
        ("header", "client_data.fingerprint['header'] and not client_data.fingerprint.flash"),
        ("bare", "client_data.fingerprint == client_data.fingerprint['hash']"),
        ("again", "request.limit_rate(interval=3600, requests=1, url='^/$', key=client_data.fingerprint)"),
    ];
    let tags: String = probes
        .map(|(name, source)| rule(name, source, &format!("action: {{headers: {{set: {{Is-{name}: '1'}}}}}}")))
        .concat();
    let (celwall, origin) = Celwall::start(&(config("") + &tags));
    let seen = |cookie: &str| {
        celwall.send(&get("/").header("Cookie", cookie));
        origin.last().headers.iter().filter_map(|(name, _)| name.strip_prefix("Is-")).collect::<Vec<_>>().join(" ")
    };
    assert_eq!([seen("a=1"), seen("a=2")], ["header bare", "header bare again"]);
    assert_eq!(seen(&earn_pass(&celwall, "/handshake")), "status js header bare");
    let mut without_fingerprint = solution(&ticket(&celwall, &get("/handshake")));
    without_fingerprint["fingerprint"] = Value::Null;
    assert_eq!(seen(&cookie_of(&celwall.send(&verify(&without_fingerprint)))), "error header bare again");
}

#[test]
fn a_provider_is_asked_about_each_token() {
    for (name, class) in [("turnstile", "cf-turnstile"), ("hcaptcha", "h-captcha"), ("recaptcha", "g-recaptcha")] {
        let mock = mock_provider("example.test");
        let (celwall, _origin) = Celwall::start(&provider_config(name, "private", &mock));
        let page = celwall.send(&get("/captcha")).text();
        assert!(page.contains(&format!("class=\"{class}\" data-sitekey=\"public\"")) && !page.contains("private"));
        let answer = |celwall: &Celwall, token: &str| {
            let mut solved = solution(&ticket(celwall, &get("/captcha")));
            solved["answer"] = token.into();
            celwall.status(&verify(&solved).from("192.0.2.7"))
        };
        assert_eq!(
            ["good&secret=x", "good&secret=x", "bad", "outage"].map(|token| answer(&celwall, token)),
            [200, 403, 403, 503]
        );
        assert_contains(
            &mock.last().text(),
            if name == "hcaptcha" { "remoteip=192.0.2.7&sitekey=public" } else { "remoteip=192.0.2.7" },
        );

        let (misconfigured, _origin) = Celwall::start(&provider_config(name, "mistyped", &mock));
        assert_eq!(answer(&misconfigured, "good"), 503);
        misconfigured.wait_for_log("invalid-input-secret");
    }
}

#[test]
fn a_provider_s_fault_is_the_site_s_and_is_reported() {
    let error = |code: &str| json!({"success": false, "error-codes": [code]});
    let solved_on = |host: &str| json!({"success": true, "hostname": host});
    let cases = [
        ("turnstile", 200, error("timeout-or-duplicate"), "wrong", ""),
        ("turnstile", 400, error("invalid-input-response"), "wrong", ""),
        ("hcaptcha", 200, error("already-seen-response"), "wrong", ""),
        ("recaptcha", 200, json!({"success": false, "error-codes": null}), "wrong", ""),
        ("turnstile", 429, json!({"success": false}), "unavailable", "quota"),
        ("recaptcha", 200, error("Over Enterprise free quota."), "unavailable", "quota"),
        ("recaptcha", 200, json!({"success": true, "error-codes": ["Over free quota."]}), "unavailable", "quota"),
        ("turnstile", 400, error("invalid-input-secret"), "unavailable", "keys"),
        ("turnstile", 200, error("invalid-widget-id"), "unavailable", "keys"),
        ("recaptcha", 200, error("invalid-keys"), "unavailable", "keys"),
        ("hcaptcha", 200, error("sitekey-secret-mismatch"), "unavailable", "keys"),
        ("hcaptcha", 200, error("not-using-dummy-passcode"), "unavailable", "keys"),
        ("hcaptcha", 200, error("bad-request"), "unavailable", "unavailable"),
        ("turnstile", 500, json!({"success": false}), "unavailable", "unavailable"),
        ("turnstile", 200, solved_on("evil.test"), "wrong", "hostname"),
        ("recaptcha", 200, json!({"success": true}), "wrong", "hostname"),
        ("hcaptcha", 200, solved_on("evil.test"), "wrong", "hostname"),
        ("hcaptcha", 200, solved_on("not-provided"), "none", ""),
        ("turnstile", 200, solved_on("Example.test"), "none", ""),
    ];
    for (name, status, reply, shown, cause) in cases {
        let body = reply.to_string();
        let (celwall, _origin) =
            Celwall::start(&provider_config(name, "private", &Origin::replying(move |_| response(status, "", &body))));
        let answer = celwall.send(&verify(&solution(&ticket(&celwall, &get("/captcha"))))).json();
        assert_eq!(answer["error"].as_str().unwrap_or("none"), shown, "{reply}");
        assert_eq!(celwall.metric(&["celwall_captcha_provider_errors_total", cause]), u64::from(!cause.is_empty()));
        if !cause.is_empty() {
            celwall.wait_for_log(&format!("cause=\"{cause}\""));
        }
    }
}

#[test]
fn pages_follow_the_visitor_s_language_and_the_operator_s_texts_come_first() {
    let (celwall, _origin) = Celwall::start(&(config("") + "pages: {text: {blocked.message: Write to us.}}"));
    let page = |celwall: &Celwall, path, languages| celwall.send(&get(path).header("Accept-Language", languages));
    for (languages, start, title) in [
        ("de-AT,de;q=0.9,en;q=0.8", "\"de\">", "Diese Anfrage wurde blockiert"),
        ("sv, en;q=0.5, FR;q=0.7", "\"fr\">", "Cette requête a été bloquée"),
        ("en-GB, ja", "\"en\">", "This request was blocked"),
        ("zh-TW", "\"zh-Hant\">", "此要求已遭封鎖"),
        ("zh", "\"zh-Hans\">", "此请求已被拦截"),
        ("ar", "\"ar\" dir=\"rtl\">", "تم حظر هذا الطلب"),
        ("de;q=0, *, \"><b>, ;;q=NaN", "\"en\">", "This request was blocked"),
    ] {
        let text = page(&celwall, "/block", languages).text();
        for part in [&format!("<html lang={start}"), title, "Write to us."] {
            assert_contains(&text, part);
        }
    }
    assert_eq!(setup_of(&page(&celwall, "/handshake", "es"))["text"]["label.retry"], "Reintentar");
    let (fixed, _origin) = Celwall::start(&(config("") + "pages: {language: pt-BR}"));
    assert_contains(&page(&fixed, "/block", "de").text(), "Esta solicitação foi bloqueada");
}

#[test]
fn an_operator_can_change_the_pages() {
    let pages = "pages: {language: de, logo: logo.svg, text: {blocked.title: 'Gesperrt <&> {{time}}', cookies_off.title: </script>}}";
    let domains = "domains: [{name: example.test, include: rules.yaml}, {name: own.test, include: rules.yaml, pages: {template: own.html}}]";
    let folder = Folder::new(format!("{pages}\n{domains}")).with("rules.yaml", rules()).with("logo.svg", "<svg/>");
    let celwall = folder.clone().with("own.html", "<p>{{ page }} {{status}}</p>{{content}}").serve(&Origin::echo());
    let default_page = celwall.send(&get("/block")).text();
    for part in [
        "<html lang=\"de\">",
        "src=\"data:image/svg+xml;base64,PHN2Zy8+\"",
        "<title>Gesperrt &lt;&amp;&gt; {{time}}</title>",
    ] {
        assert_contains(&default_page, part);
    }
    assert!(
        celwall
            .send(&get("/block").header("Host", "own.test"))
            .text()
            .starts_with("<p>blocked 403</p><h1 id=\"celwall-title\" tabindex=\"-1\">Gesperrt")
    );
    assert_eq!(
        setup_of(&celwall.send(&get("/handshake").header("Host", "own.test")))["text"]["cookies_off.title"],
        "</script>"
    );

    for (template, message) in [
        ("<p>{{title}}</p>", "must contain `{{content}}`"),
        ("{{content}} {{referenceid}}", "did you mean `reference_id`?"),
    ] {
        assert_contains(&folder.clone().with("own.html", template).check().stderr, message);
    }
}
