//! A challenge on every path, in real Chromium, on HTTP and on HTTPS: a visitor who has passed gets a working site.

use serde_json::json;

use crate::support::browser::Browser;
use crate::support::origin::response;
use crate::support::tls::CertificateAuthority;
use crate::support::*;

/// `shop.test` and its subdomains, which are challenged, and `other.test`, which is not.
struct Sites {
    celwall: Celwall,
    origin: Origin,
    scheme: &'static str,
}

fn site() -> Origin {
    Origin::replying(|request| {
        let path = request.target().split('?').next().unwrap();
        let (kind, body) = match path.rsplit_once('.').map_or("", |(_, extension)| extension) {
            "js" => ("text/javascript", String::new()),
            "css" => ("text/css", String::new()),
            "json" => ("application/json", "{}".into()),
            "svg" => ("image/svg+xml", "<svg xmlns='http://www.w3.org/2000/svg'/>".into()),
            _ => ("text/html", format!("<link rel=icon href=data:,>Welcome, {}", request.first_line)),
        };
        let mut headers = format!(
            "Content-Type: {kind}\r\nAccess-Control-Allow-Origin: {}\r\nAccess-Control-Allow-Methods: PUT\r\n\
             Access-Control-Allow-Credentials: true\r\n",
            request.header("origin").unwrap_or("*")
        );
        if path == "/reporting" {
            let reports = request.target().split_once('?').unwrap().1;
            headers += &format!("Content-Security-Policy: img-src 'none'; report-uri {reports}\r\n");
        }
        response(200, &headers, body)
    })
}

impl Sites {
    fn start(scheme: &'static str, settings: &str) -> Self {
        let limit = "request.limit_rate(url='^/limited', interval=60, requests=0)";
        let config = format!(
            "tls: {{listen: '127.0.0.1:0', certificates: [{{cert: site.pem}}]}}
challenge: {{difficulty: 8}}
domains:
- name: other.test
- name: shop.test
  aliases: '*.shop.test'
  {settings}
  rules:
  {}  {}",
            rule("Everyone", "true", "action: handshake"),
            rule("Limit", limit, "action: {block: {status_code: 429}}"),
        );
        let (origin, folder) =
            (site(), Folder::new(config).with("site.pem", CertificateAuthority::new().issue("a.test")));
        Self { celwall: folder.serve(&origin), origin, scheme }
    }

    fn url(&self, host_and_path: &str) -> String {
        let (host, path) = host_and_path.split_once('/').unwrap_or((host_and_path, ""));
        let address = if self.scheme == "https" { self.celwall.tls_address() } else { self.celwall.address };
        format!("{}://{host}:{}/{path}", self.scheme, address.port())
    }

    fn open(&self, browser: &Browser, host_and_path: &str) {
        browser.visit(&self.url(host_and_path));
        browser.wait_for_text("Welcome");
    }

    fn challenges(&self) -> u64 {
        self.celwall.metric(&["celwall_requests_total", "handshake"])
    }

    /// Waits for a request to reach the origin, and fails as soon as any more are challenged than `challenges`.
    #[track_caller]
    fn wait_for_request(&self, start: &str, challenges: u64) {
        wait_for(&format!("{start} over {}", self.scheme), || {
            assert!(self.challenges() <= challenges, "challenged while waiting for {start} over {}", self.scheme);
            self.origin.all().iter().any(|request| request.first_line.starts_with(start)).then_some(())
        });
    }
}

fn on_both_schemes(settings: &str, test: impl Fn(&Sites, &Browser)) {
    for scheme in ["http", "https"] {
        test(&Sites::start(scheme, settings), &Browser::open());
    }
}

/// One request for each destination and initiator in the Fetch standard that a page can cause. `URL` is on another host.
/// `OWN` is on the page's own, for what must be same-origin or leaves the cookie off even there.
#[rustfmt::skip]
const REQUESTS: &[(&str, &str)] = &[
    ("GET /image.svg", "add(`<img src=URL>`)"),
    ("GET /anonymous.svg", "add(`<img src=URL crossorigin>`)"),
    ("GET /unreferred.svg", "add(`<img src=URL referrerpolicy=no-referrer>`)"),
    ("GET /background.svg", "add(`<p style='background: url(URL)'>a`)"),
    ("GET /icon.svg", "add(`<link rel=preload as=image href=URL>`)"),
    ("GET /style.css", "add(`<link rel=stylesheet href=URL>`)"),
    ("GET /font", "new FontFace('a', 'url(URL)').load()"),
    ("GET /script.js", "add(`<script src=URL></script>`)"),
    ("GET /unreferred.js", "add(`<script src=URL referrerpolicy=no-referrer></script>`)"),
    ("GET /module.js", "import('URL')"),
    ("GET /preloaded.js", "add(`<link rel=modulepreload href=URL>`)"),
    ("GET /module.json", "import('URL', {with: {type: 'json'}})"),
    ("GET /audio", "add(`<audio src=URL preload=auto></audio>`)"),
    ("GET /video", "add(`<video src=URL preload=auto></video>`)"),
    ("GET /track", "add(`<video crossorigin><track default src=URL></video>`)"),
    ("GET /embed", "add(`<embed src=URL>`)"),
    ("GET /object", "add(`<object data=URL></object>`)"),
    ("GET /frame", "add(`<iframe src=URL></iframe>`)"),
    ("GET /prefetched.js", "add(`<link rel=prefetch href=URL>`)"),
    ("GET /manifest.json", "add(`<link rel=manifest href=OWN>`, document.head)"),
    ("GET /fetch", "fetch('URL')"),
    ("GET /omitted", "fetch('OWN', {credentials: 'omit'})"),
    ("GET /opaque", "fetch('URL', {mode: 'no-cors', referrerPolicy: 'no-referrer'})"),
    ("PUT /preflighted", "fetch('URL', {method: 'PUT', body: 'a'})"),
    ("PUT /credentialed", "fetch('URL', {method: 'PUT', credentials: 'include'})"),
    ("GET /xhr", "(request => [request.open('GET', 'URL'), request.send()])(new XMLHttpRequest)"),
    ("POST /beacon", "navigator.sendBeacon('URL', 'a')"),
    ("POST /ping", "[add(`<a id=ping href=#a ping=URL>a</a>`), ping.click()]"),
    ("GET /events", "new EventSource('URL')"),
    ("GET /socket", "new WebSocket('URL'.replace('http', 'ws'))"),
    ("GET /worker.js", "new Worker('OWN', {type: 'module', credentials: 'omit'})"),
    ("GET /shared.js", "new SharedWorker('OWN', {type: 'module', credentials: 'omit'})"),
    ("GET /imported.js", "new Worker(`data:text/javascript,importScripts('URL')`)"),
];

/// Browsers offer these only over HTTPS, or mark them as a frame's only there.
const SECURE_REQUESTS: &[(&str, &str)] = &[
    ("GET /sandboxed", "add(`<iframe sandbox src=OWN></iframe>`)"),
    ("GET /credentialless", "add(`<iframe credentialless src=OWN></iframe>`)"),
    ("GET /service.js", "navigator.serviceWorker.register('OWN', {scope: '/none/'})"),
    ("GET /audio-worklet.js", "new AudioContext().audioWorklet.addModule('URL')"),
    ("GET /paint-worklet.js", "CSS.paintWorklet.addModule('URL')"),
];

#[test]
fn every_kind_of_request_that_a_passed_page_makes_gets_through() {
    on_both_schemes("", |sites, browser| {
        sites.open(browser, "shop.test");
        browser.eval("window.add = (html, parent = document.body) => parent.append(document.createRange().createContextualFragment(html))");
        for (request, script) in REQUESTS.iter().chain(SECURE_REQUESTS.iter().filter(|_| sites.scheme == "https")) {
            let path = request.split_once(' ').unwrap().1;
            let [url, own] = ["cdn.shop.test", "shop.test"].map(|host| sites.url(&format!("{host}{path}")));
            browser.eval(&format!("void {}", script.replace("URL", &url).replace("OWN", &own)));
            if path == "/manifest.json" {
                browser.devtools("Page.getAppManifest", json!({}));
            }
            sites.wait_for_request(&format!("{request} "), 1);
        }
        sites.open(browser, &format!("shop.test/reporting?{}", sites.url("reports.shop.test/report")));
        browser.eval("void (new Image().src = '/forbidden.svg')");
        sites.wait_for_request("POST /report ", 1);
    });
}

#[test]
fn a_browser_that_has_not_passed_gets_none_of_them() {
    on_both_schemes("", |sites, browser| {
        sites.open(browser, "other.test");
        let (image, api) = (sites.url("cdn.shop.test/a.svg"), sites.url("api.shop.test/a"));
        let script = format!(
            "Promise.allSettled([Object.assign(new Image, {{src: '{image}'}}).decode(), fetch('{api}', {{method: 'PUT'}})])
                .then(results => results.map(result => result.status))"
        );
        assert_eq!((browser.eval(&script), sites.origin.count()), (json!(["rejected", "rejected"]), 1));
    });
}

#[test]
fn the_site_works_in_a_frame_on_another_site() {
    let attributes = ["", "referrerpolicy=no-referrer", "sandbox='allow-scripts allow-forms'"];
    for (scheme, third_party_cookies) in [("http", true), ("https", true), ("https", false)] {
        let browser =
            Browser::with_preferences(json!({"profile.cookie_controls_mode": u8::from(!third_party_cookies)}));
        for attributes in attributes {
            browser.devtools("Storage.clearCookies", json!({}));
            let sites = Sites::start(scheme, "");
            sites.open(&browser, "other.test");
            browser.eval(&format!(
                "document.body.innerHTML = `<iframe {attributes} src={}></iframe>`",
                sites.url("shop.test/first")
            ));
            sites.wait_for_request("GET /first ", 1);
            browser.post("/frame", json!({"id": 0}));
            browser.wait_for_text("Welcome");
            browser.eval(
                "[document.body.innerHTML = '<form method=post action=/second></form>', document.forms[0].submit()]",
            );
            sites.wait_for_request("POST /second ", 1);
            let has_cookie = sites.origin.last().header("cookie").is_some();
            assert!(has_cookie || scheme == "http" || attributes.contains("sandbox"), "{attributes}");
        }
    }
}

#[test]
fn a_visitor_who_has_passed_is_not_challenged_again_in_a_frame() {
    on_both_schemes("", |sites, browser| {
        sites.open(browser, "shop.test");
        sites.open(browser, "other.test");
        browser.eval(&format!("document.body.innerHTML = `<iframe src={}></iframe>`", sites.url("shop.test/first")));
        browser.post("/frame", json!({"id": 0}));
        browser.wait_for_text("GET /first");
        browser.eval("location.href = '/second'");
        sites.wait_for_request("GET /second ", 1);
    });
}

#[test]
fn a_sign_in_that_returns_by_a_cross_site_post_arrives_once_and_as_cross_site() {
    on_both_schemes("", |sites, browser| {
        sites.open(browser, "shop.test");
        for host in ["shop.test", "account.shop.test"] {
            sites.open(browser, "other.test");
            let form = format!(
                "<form method=post action={}><input name=a value=1></form>",
                sites.url(&format!("{host}/back"))
            );
            browser.eval(&format!("[document.body.innerHTML = `{form}`, document.forms[0].submit()]"));
            browser.wait_for_text("Welcome, POST /back");
            let post = sites.origin.last();
            assert_eq!((post.header("origin"), &*post.text()), (sites.url("other.test").strip_suffix('/'), "a=1"));
            assert_eq!(post.header("sec-fetch-site"), (sites.scheme == "https").then_some("cross-site"));
            assert!(sites.origin.all().iter().all(|request| request.target() != "/back"));
        }
        assert_eq!(sites.challenges(), 1);
    });
}

#[test]
fn with_cookie_domain_one_pass_opens_every_host() {
    on_both_schemes("challenge: {cookie_domain: shop.test}", |sites, browser| {
        for host in ["www.shop.test", "shop.test", "account.shop.test"] {
            sites.open(browser, host);
        }
        assert_eq!(sites.challenges(), 1);
    });
}

#[test]
fn a_script_on_another_origin_can_read_our_429() {
    let read = |sites: &Sites, browser: &Browser, options: &str| {
        sites.open(browser, "other.test");
        browser.eval(&format!(
            "fetch('{}', {options}).then(reply => [reply.status, reply.headers.get('Retry-After'), reply.headers.has('X-Request-Id')], () => 'failed')",
            sites.url("api.shop.test/limited")
        ))
    };
    let (readable, preflighted) =
        (json!([429, "60", true]), "{method: 'PUT', credentials: 'include', headers: {'X-A': '1'}}");
    on_both_schemes("", |sites, browser| {
        assert_eq!(
            [read(sites, browser, "{}"), read(sites, browser, preflighted)],
            [readable.clone(), "failed".into()]
        );
    });
    on_both_schemes("cors: {origins: ['${APP:-https://app.test}'], credentials: true}", |sites, browser| {
        assert_eq!(read(sites, browser, "{}"), "failed");
        // The port is known only now.
        let file = std::fs::read_to_string(sites.celwall.folder.path("celwall.yaml")).unwrap();
        sites.celwall.folder.clone().with("celwall.yaml", file.replace("https://app.test", &sites.url("other.test")));
        wait_for("the reload", || (read(sites, browser, preflighted) == readable).then_some(()));
        assert!(sites.origin.all().iter().all(|request| request.target() != "/limited"));
    });
}

#[test]
fn a_page_in_arabic_runs_from_right_to_left_and_fits_a_phone() {
    let celwall = Celwall::in_front_of(&site(), &crate::support::challenge::config(""));
    let browser = Browser::with_preferences(json!({"intl.accept_languages": "ar-EG,en"}));
    let phone = json!({"width": 320, "height": 640, "deviceScaleFactor": 2, "mobile": true});
    browser.devtools("Emulation.setDeviceMetricsOverride", phone);
    browser.visit(&format!("http://site.test:{}/captcha", celwall.address.port()));
    browser.wait_for_text("هل أنت إنسان؟");
    let directions =
        "['main', '#celwall-answer'].map(part => getComputedStyle(document.querySelector(part)).direction)";
    assert_eq!(
        browser.eval(&format!("[{directions}, document.documentElement.scrollWidth]")),
        json!([["rtl", "ltr"], 320])
    );
}
