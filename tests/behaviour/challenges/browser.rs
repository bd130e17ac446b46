//! Challenges in real Chromium, on plain HTTP and a host other than localhost.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::{Value, json};

use crate::support::browser::Browser;
use crate::support::challenge::{config, mock_provider, provider_config};
use crate::support::origin::response;
use crate::support::solver::captcha_text;
use crate::support::*;

const FORM: &str = r#"<form method="post" action="TARGET"><input name="submit" value="é &amp; 100%"><input name="action" value="</script>">
    <textarea name="append">two
lines</textarea><button id="send">Send</button></form>"#;

/// `/form?TARGET` is a form, and every other page says that it was reached.
fn site() -> Origin {
    Origin::replying(|request| {
        let page = match request.target().strip_prefix("/form?") {
            Some(target) => FORM.replace("TARGET", target),
            None => format!("Welcome, {}", request.first_line.split(' ').next().unwrap()),
        };
        response(200, "Content-Type: text/html; charset=utf-8\r\n", format!("<link rel=icon href=data:,>{page}"))
    })
}

fn url(celwall: &Celwall, path: &str) -> String {
    format!("http://site.test:{}{path}", celwall.address.port())
}

fn challenges(celwall: &Celwall) -> u64 {
    celwall.metric(&["celwall_requests_total", "handshake"]) + celwall.metric(&["celwall_requests_total", "captcha"])
}

/// The ticket token of the captcha image that the page shows.
fn shown_token(browser: &Browser, images: usize) -> Value {
    let fetched = "performance.getEntriesByType('resource').filter(entry => entry.name.includes('/image/'))";
    browser
        .wait_until(&format!("{fetched}.length == {images} && document.querySelector('#celwall-image').naturalWidth"));
    browser.eval(&format!("{fetched}.pop().name.split('/').pop()"))
}

#[test]
fn the_handshake_returns_to_the_exact_url_without_a_click() {
    let origin = site();
    let celwall = Celwall::in_front_of(&origin, &config("").replace("difficulty: 8, ", ""));
    let browser = Browser::open();
    // A path that would be another host, were it used as a return address.
    let address = url(&celwall, "//evil.test/handshake?next=//evil.test&a=%2F+b#part-2");
    browser.visit(&address);
    browser.wait_for_text("Welcome, GET");
    assert_eq!(browser.eval("[location.href, isSecureContext, document.cookie]"), json!([address, false, ""]));
    browser.visit(&url(&celwall, "/handshake/next"));
    assert_eq!((challenges(&celwall), origin.count(), browser.console_errors()), (1, 2, vec![]));
}

#[test]
fn without_cookies_or_javascript_the_page_stops_and_explains() {
    for (setting, explanation) in
        [("cookies", "This site needs a cookie"), ("javascript", "This site needs JavaScript")]
    {
        let celwall = Celwall::in_front_of(&site(), &config(""));
        let browser =
            Browser::with_preferences(json!({format!("profile.default_content_setting_values.{setting}"): 2}));
        browser.visit(&url(&celwall, "/handshake"));
        browser.wait_for_text(explanation);
        assert!(!browser.eval("document.body.innerText").as_str().unwrap().contains("Checking your browser"));
        assert_eq!(challenges(&celwall), 1);
    }
}

#[test]
fn tabs_that_are_challenged_together_all_get_through() {
    let celwall = Celwall::in_front_of(&site(), &config(""));
    let browser = Browser::open();
    let tabs = ["/captcha/1", "/captcha/2"].map(|path| {
        let tab = browser.new_tab();
        browser.visit(&url(&celwall, path));
        tab
    });
    browser.new_tab();
    browser.visit(&url(&celwall, "/"));
    browser.eval("document.body.innerHTML = [1, 2, 3].map(n => `<iframe src='/handshake/${n}'></iframe>`).join('')");
    browser.wait_until("[0, 1, 2].every(n => frames[n].document.body.innerText.includes('Welcome'))");

    browser.switch_to(&tabs[0]);
    browser.type_into("#celwall-answer", &format!("{}\n", captcha_text(&shown_token(&browser, 1))));
    browser.wait_for_text("Welcome");
    browser.switch_to(&tabs[1]);
    browser.eval("document.dispatchEvent(new Event('visibilitychange'))");
    browser.wait_for_text("Welcome");
    assert_eq!(browser.get("/cookie").as_array().unwrap().len(), 2);
}

#[test]
fn a_form_of_this_site_is_resubmitted_once() {
    let origin = site();
    let celwall = Celwall::in_front_of(&origin, &config(""));
    let browser = Browser::open();
    let posted = ["/open", "/handshake?a=1#done"].map(|target| {
        browser.visit(&url(&celwall, "/form?TARGET"));
        browser.eval(&format!("document.forms[0].setAttribute('action', '{target}')"));
        browser.click("#send");
        browser.wait_for_text("Welcome, POST");
        assert_eq!(browser.get("/url"), url(&celwall, target));
        origin.last().text()
    });
    assert_eq!(posted[0], posted[1]);
    assert_eq!((challenges(&celwall), origin.count()), (1, 2));
}

#[test]
fn a_cross_site_or_multipart_form_is_not_sent_and_the_visitor_is_told() {
    let origin = site();
    let celwall = Celwall::in_front_of(&origin, &config(""));
    let browser = Browser::open();
    for (host, encoding) in [("evil.test", "application/x-www-form-urlencoded"), ("site.test", "multipart/form-data")] {
        browser.devtools("Network.clearBrowserCookies", json!({}));
        browser.visit(&url(&celwall, "/form?TARGET").replace("site.test", host));
        browser.eval(&format!(
            "[document.forms[0].setAttribute('action', '{}'), document.forms[0].enctype = '{encoding}']",
            url(&celwall, "/handshake")
        ));
        browser.click("#send");
        browser.wait_for_text("Nothing was sent");
        assert!(origin.last().target().starts_with("/form"));
    }
    browser.click("#celwall-exit");
    browser.click("#send");
    browser.wait_for_text("Welcome, POST");
}

/// Starts a trusted proxy in front of celwall, and returns a URL through it. `address_of` gives the client's address
/// for each request, by number.
fn proxy_with_changing_address(celwall: &Celwall, address_of: fn(usize) -> String) -> String {
    let (behind, requests) = (celwall.address, AtomicUsize::new(0));
    let front = Origin::serving(move |received, stream| {
        let (method, target) = (received.first_line.split(' ').next().unwrap(), received.target());
        let passed_on = received.headers.iter().filter(|(name, _)| name != "Content-Length");
        let forwarded = passed_on.fold(request(method, target), |request, (name, value)| request.header(name, value));
        let reply = Connection::open(behind)
            .send(&forwarded.body(&received.body).from(&address_of(requests.fetch_add(1, SeqCst))));
        let headers: String = reply.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        stream.write_all(&[format!("{}\r\n{headers}\r\n", reply.first_line).into_bytes(), reply.body].concat())
    });
    format!("http://site.test:{}/handshake", front.address.port())
}

#[test]
fn a_visitor_whose_address_changes_does_not_loop() {
    let celwall = Celwall::in_front_of(&site(), &config(""));
    let browser = Browser::open();
    let stacks: [fn(usize) -> String; 3] = [
        |number| ["2001:db8::1", "192.0.2.1"][number % 2].into(),
        |number| ["2001:db8::1", "192.0.2.1"][usize::from(number == 1)].into(),
        |number| ["2001:db8::1", "192.0.2.1"][usize::from(number >= 3)].into(),
    ];
    for address_of in stacks {
        browser.devtools("Network.clearBrowserCookies", json!({}));
        browser.visit(&proxy_with_changing_address(&celwall, address_of));
        browser.wait_for_text("Welcome");
    }
    assert_eq!(challenges(&celwall), 4);

    browser.visit(&proxy_with_changing_address(&celwall, |number| format!("10.0.{number}.1")));
    browser.wait_for_text("The check did not work");
    assert_eq!(challenges(&celwall), 9);
}

#[test]
fn images_styles_and_calls_fail_plainly() {
    let celwall = Celwall::in_front_of(&site(), &config(""));
    let browser = Browser::open();
    // Only a secure context, such as loopback, sends `Sec-Fetch-Dest`.
    for (page, fetched) in [
        (url(&celwall, "/"), "403 text/html; charset=utf-8"),
        (format!("http://{}/", celwall.address), "403 application/json"),
    ] {
        browser.visit(&page);
        let load = |tag: &str, attributes: &str| {
            browser.eval(&format!("new Promise(done => document.head.append(Object.assign(document.createElement('{tag}'), {attributes}, {{onload: () => done('loaded'), onerror: () => done('failed')}})))"))
        };
        assert_eq!(
            [load("img", "{src: '/handshake.png'}"), load("link", "{rel: 'stylesheet', href: '/handshake.css'}")],
            ["failed", "failed"]
        );
        assert_eq!(
            browser.eval("fetch('/handshake').then(reply => reply.status + ' ' + reply.headers.get('Content-Type'))"),
            fetched
        );
    }
    assert_eq!(celwall.send(&get("/handshake.png").header("Accept", "image/webp,*/*")).json()["error"], "handshake");
}

#[test]
fn the_captcha_works_by_keyboard_by_ear_and_on_a_phone() {
    let celwall = Celwall::in_front_of(&site(), &config(""));
    let browser = Browser::open();
    browser.devtools(
        "Emulation.setDeviceMetricsOverride",
        json!({"width": 320, "height": 640, "deviceScaleFactor": 2, "mobile": true}),
    );
    browser.devtools(
        "Emulation.setEmulatedMedia",
        json!({"features": [{"name": "prefers-color-scheme", "value": "dark"}]}),
    );
    browser.visit(&url(&celwall, "/captcha#part"));
    let first = shown_token(&browser, 1);
    assert_eq!(browser.eval("[document.documentElement.scrollWidth, document.activeElement.id, getComputedStyle(document.body).backgroundColor]"), json!([320, "celwall-answer", "rgb(15, 18, 24)"]));
    assert_eq!(browser.label("#celwall-answer"), "Type the six characters, in any case");

    browser.eval("HTMLMediaElement.prototype.play = async function () { window.player = this; }");
    browser.type_into("#celwall-listen", "\n");
    browser.wait_until("window.player?.duration > 5");

    browser.type_into("#celwall-renew", "\n");
    assert_ne!(shown_token(&browser, 2), first);
    browser.type_into("#celwall-answer", &format!("{}\n", captcha_text(&first)));
    browser.wait_for_text("That was not it");
    browser.type_into("#celwall-answer", &format!("{}\n", captcha_text(&shown_token(&browser, 3)).to_lowercase()));
    browser.wait_for_text("Welcome");
    assert_eq!((browser.get("/url"), browser.console_errors()), (url(&celwall, "/captcha#part").into(), vec![]));
}

#[test]
fn a_providers_widget_earns_a_pass() {
    let celwall = Celwall::in_front_of(&site(), &provider_config("turnstile", "private", &mock_provider("site.test")));
    let browser = Browser::open();
    browser.visit(&url(&celwall, "/captcha"));
    browser.wait_for_text("I am human");
    browser.click(".cf-turnstile");
    browser.wait_for_text("Welcome");
}

#[test]
fn a_visitor_is_told_when_the_provider_s_fault_is_the_site_s() {
    let celwall = Celwall::in_front_of(&site(), &provider_config("turnstile", "mistyped", &mock_provider("site.test")));
    let browser = Browser::open();
    browser.visit(&url(&celwall, "/captcha"));
    browser.wait_for_text("I am human");
    browser.click(".cf-turnstile");
    browser.wait_for_text("The problem is with the site, not with your answer.");
}
