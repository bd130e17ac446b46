//! The catalogue of tags, and those tags that need cookies, challenges or a browser. The presets test their own.

use std::fs;

use serde_json::{Value, json};

use crate::support::browser::Browser;
use crate::support::challenge::{config, earn_pass, ticket};
use crate::support::solver::*;
use crate::support::*;

const FIREFOX: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";

/// Each tag's slug, who sets it, and its readable name.
fn catalogue() -> Vec<[&'static str; 3]> {
    let rows = include_str!("../../../src/facts/tag_catalogue.tsv").lines().skip(1);
    rows.map(|row| row.split('\t').take(3).collect::<Vec<_>>().try_into().unwrap()).collect()
}

/// Challenges on `/handshake` and `/captcha`, and tells the origin which of the tags hold, in headers.
fn showing(tags: &[&str]) -> (Celwall, Origin) {
    let show =
        |tag| rule(tag, &format!("tags.exists('{tag}')"), &format!("action: {{headers: {{set: {{Tag-{tag}: set}}}}}}"));
    Celwall::start(&(config("") + &tags.iter().copied().map(show).collect::<String>()))
}

fn tags_at<'a>(origin: &Origin, tags: &[&'a str]) -> Vec<&'a str> {
    let request = origin.all().into_iter().rfind(|request| request.target() != "/favicon.ico").unwrap();
    tags.iter().copied().filter(|tag| request.header(&format!("tag-{tag}")).is_some()).collect()
}

#[test]
fn every_tag_is_in_the_manual_and_every_supplied_one_compiles_without_a_warning() {
    let manual =
        concat!(include_str!("../../../docs/reference/tags.md"), include_str!("../../../docs/reference/gcore.md"));
    let (mut rules, mut lists) = (String::new(), json!({}));
    for [slug, setter, name] in catalogue() {
        assert_contains(manual, &format!("`{slug}`"));
        if setter == "reserved" {
            rules.insert_str(0, &rule(slug, "request.path == '/a'", &format!("action: {{tag: {{tags: [{name:?}]}}}}")));
        }
        if setter != "missing" {
            let action = "phase: body_filter, action: {block: {action_duration: 1m}}";
            rules += &rule(name, &format!("tags.exists('{name}')"), action);
        }
    }
    for name in ["tor", "proxynetwork", "vpnnetwork", "spamhaus", "blocklistde", "stopforumspam"] {
        lists[name] = json!(["192.0.2.1"]);
    }
    let outcome = Folder::new(format!("lists: {lists}\nrules:\n{rules}")).check();
    assert_eq!((outcome.code, outcome.stderr.as_str()), (0, ""));
}

#[test]
fn every_tag_of_a_preset_has_a_test_that_sets_it_and_one_that_does_not() {
    let files = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/presets")).unwrap();
    let presets: Vec<Value> =
        files.map(|file| serde_yaml::from_slice(&fs::read(file.unwrap().path()).unwrap()).unwrap()).collect();
    let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
    let tests: Vec<_> = presets.iter().flat_map(|preset| items(&preset["tests"])).collect();
    let steps: Vec<_> = tests.iter().flat_map(|test| items(&test["steps"])).chain(tests.clone()).collect();
    let lacks = |key: &str, slug: &str| !steps.iter().any(|step| items(&step["expect"][key]).contains(&json!(slug)));
    let slugs = catalogue().into_iter().filter(|[_, setter, _]| *setter == "preset").map(|[slug, ..]| slug);
    let untested: Vec<_> = slugs.filter(|slug| lacks("tags", slug) || lacks("without_tags", slug)).collect();
    // These need a client that answers a challenge, and are tested below.
    assert_eq!(untested, ["multiplefailedchallenges", "multiplecaptchavalidationfails", "evasiveclient"]);
}

#[test]
fn a_tag_that_cannot_be_there_gets_a_warning_that_says_why() {
    for (tag, advice) in [
        ("pii", "give this rule `phase: body_filter`"),
        ("payinguser", "A rule has set `paid` in this session"),
        ("nouievents", "It needs a script in the site's own pages"),
        ("bruteforceatempt", "did you mean `bruteforceattempt`?"),
    ] {
        assert_contains(&Folder::new(blocking(&format!("tags.exists('{tag}')"))).check().stderr, advice);
    }
}

#[test]
fn a_list_supplies_its_tag_under_either_name() {
    for (list, name) in [
        ("tor", "TOR Network"),
        ("spamhaus", "Spamhaus"),
        ("blocklistde", "BlockList.de"),
        ("stopforumspam", "Stop Forum Spam"),
    ] {
        let config = format!("lists: {{{list}: [192.0.2.0/30]}}\n{}", blocking(&format!("tags.exists('{name}')")));
        let folder = Folder::new(config);
        let tags = ["192.0.2.3", "192.0.2.4"]
            .map(|ip| folder.json(&["explain", "celwall.yaml", "/", "--ip", ip])["tags"].take());
        assert_eq!(tags, [json!([list]), json!([])]);
    }
}

#[test]
fn an_api_path_is_a_confirmed_api() {
    let (celwall, _origin) =
        Celwall::start(&format!("api: {{api_urls: [v1/]}}\n{}", blocking("tags.exists('confirmedapi')")));
    let requests = [get("/v1/items"), get("/items").header("Accept", "application/json")];
    assert_eq!(requests.map(|request| celwall.status(&request)), [403, 200]);
}

#[test]
fn a_forged_cookie_is_invalid_and_one_from_before_a_browser_update_is_not() {
    let (celwall, _origin) = Celwall::start(
        &(config("") + &rule("Forged", "tags.exists('invalidcookie') or session.id == 'a'", "action: block")),
    );
    let (pass, session) = (earn_pass(&celwall, "/handshake"), cookie_of(&celwall.send(&get("/"))));
    let forge =
        |cookie: &str| format!("{}{}{}", &cookie[..25], if &cookie[25..26] == "A" { "B" } else { "A" }, &cookie[26..]);
    let status = |cookie: &str| celwall.status(&get("/").header("Cookie", cookie));
    assert_eq!([&forge(&pass), &forge(&session), "celwall_captcha=x"].map(status), [403; 3]);
    assert_eq!([&pass, &session, "other=x"].map(status), [200; 3]);
    assert_eq!(celwall.status(&get("/").header("Cookie", &pass).header("User-Agent", FIREFOX)), 200);
}

#[test]
fn wrong_answers_count_until_a_challenge_is_solved() {
    let tags = ["multiplefailedchallenges", "multiplecaptchavalidationfails"];
    let (celwall, origin) = showing(&tags);
    let after_wrong_answers = |ip: &str, count: usize| {
        for _ in 0..count {
            let mut wrong = solution(&ticket(&celwall, &get("/captcha").from(ip)));
            wrong["answer"] = "wrong".into();
            assert_eq!(celwall.status(&verify(&wrong).from(ip)), 403);
        }
        celwall.send(&get("/").from(ip));
        tags_at(&origin, &tags)
    };
    assert_eq!([2, 1, 7].map(|count| after_wrong_answers("192.0.2.1", count)), [&[][..], &tags[..1], &tags]);
    earn_pass(&celwall, "/captcha");
    assert_eq!(after_wrong_answers("127.0.0.1", 4), [""; 0]);
}

#[test]
fn a_solver_that_is_not_the_page_s_script_shows() {
    let tags = ["evasiveclient", "invalidfp", "fakeuseragent", "authenticuseragent"];
    let (celwall, origin) = showing(&tags);
    let as_firefox = |request: Request| request.header("User-Agent", FIREFOX);
    for (fingerprint, agent, expected) in [
        (json!(null), FIREFOX, "evasiveclient"),
        (json!("made up"), FIREFOX, "invalidfp"),
        (json!("[8]"), "Mozilla/5.0 (X11; Linux x86_64) Chrome/140.0.0.0 Safari/537.36", "fakeuseragent"),
        (json!("[8]"), FIREFOX, "authenticuseragent"),
    ] {
        let mut solved = solution(&ticket(&celwall, &as_firefox(get("/handshake"))));
        (solved["fingerprint"], solved["agent"]) = (fingerprint, agent.into());
        let pass = cookie_of(&celwall.send(&as_firefox(verify(&solved))));
        celwall.send(&as_firefox(get("/")).header("Cookie", &pass));
        assert_eq!(tags_at(&origin, &tags), [expected]);
    }
}

#[test]
fn the_challenge_page_tells_a_driven_browser_from_a_person_s() {
    let tags = [
        "webdriver",
        "selenium",
        "headlessbrowserfp",
        "domautomation",
        "automationdriver",
        "fakeuseragent",
        "nopluginsfp",
        "touchdevice",
        "mousedevice",
        "invalidfp",
    ];
    let (celwall, origin) = showing(&tags);
    let browser = Browser::open();
    let tags_after = |script: &str| {
        let added = browser.devtools("Page.addScriptToEvaluateOnNewDocument", json!({"source": script}));
        browser.devtools("Network.clearBrowserCookies", json!({}));
        browser.visit(&format!("http://site.test:{}/handshake?{}", celwall.address.port(), origin.count()));
        browser.wait_until("document.body.innerText == 'origin'");
        browser.devtools("Page.removeScriptToEvaluateOnNewDocument", added);
        browser.eval("sessionStorage.clear()");
        tags_at(&origin, &tags)
    };
    let as_agent = |agent: &str, platform: &str| {
        browser.devtools("Emulation.setUserAgentOverride", json!({"userAgent": agent, "platform": platform}))
    };
    // Whether there is a mouse depends on the machine, so each step says.
    let mouse = |has_mouse: bool| format!("window.matchMedia = () => ({{matches: {has_mouse}}});");
    let driven = format!("{} window.domAutomationController = window.__playwright__binding__ = 1;", mouse(false));
    assert_eq!(tags_after(&driven), tags[..5]);

    // No person sits at this browser, so the marks of its driver are removed to stand in for one.
    let person = "Object.defineProperty(navigator, 'webdriver', {value: false});
        Object.getOwnPropertyNames(window).filter(name => name.includes('cdc_')).forEach(name => delete window[name]);";
    as_agent(
        "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
        "Linux x86_64",
    );
    assert_eq!(tags_after(&format!("{person}{}", mouse(true))), ["mousedevice"]);
    as_agent(FIREFOX, "Linux x86_64");
    assert_eq!(tags_after(&format!("{person}{}", mouse(false))), ["fakeuseragent"]);
    as_agent(
        "Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Mobile Safari/537.36",
        "Linux armv81",
    );
    browser.devtools("Emulation.setTouchEmulationEnabled", json!({"enabled": true}));
    let no_plugins = "Object.defineProperty(navigator, 'plugins', {value: []});";
    assert_eq!(tags_after(&format!("{person}{no_plugins}{}", mouse(false))), ["nopluginsfp", "touchdevice"]);
}
