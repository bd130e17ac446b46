//! The URLs in headers, under a route that changes the path or the host.

use crate::support::*;

fn site() -> (Celwall, Origin) {
    let origin = Origin::echo();
    let routes = "routes:
      - {path: /files/, origin: ORIGIN, strip: true, origin_host: files.internal}
      - {path: /api/, origin: ORIGIN/v2/, strip: true}
      - {path: /store/, origin: ORIGIN/base}
      - {path: /café/, origin: ORIGIN, strip: true}
      - {path: /plain-urls/, origin: ORIGIN, strip: true, rewrite_urls: false}
      - {path: /plain-cookies/, origin: ORIGIN, strip: true, rewrite_cookies: false}
      - {path: /named/, origin: ORIGIN, origin_host: files.internal}\n";
    (Celwall::in_front_of(&origin, &routes.replace("ORIGIN", &origin.url())), origin)
}

/// Each case is a request's path, the origin's value and the visitor's.
fn assert_mapped(header: &str, cases: &[[&str; 3]]) {
    let (celwall, origin) = site();
    for [path, sent, expected] in cases {
        let [sent, expected] = [sent, expected].map(|text| text.replace("PORT", &origin.address.port().to_string()));
        let response = celwall.send(&get(path).header("Reply-Header", &format!("{header}: {sent}")));
        assert_eq!(response.all(header), [expected], "{path} {sent}");
    }
}

#[test]
fn a_redirect_leads_to_the_public_url() {
    let public = "http://example.test/files/docs/";
    for header in ["Location", "Content-Location"] {
        assert_mapped(
            header,
            &[
                ["/files/docs", "http://127.0.0.1:PORT/docs/", public],
                ["/files/docs", "HTTP://Files.Internal:80/docs/", public],
                ["/files/docs", "http://files.internal:PORT/docs/", public],
                ["/files/docs", "//files.internal/docs/", public],
                ["/files/docs", "http://example.test/docs/", public],
                ["/files/docs", "http://files.internal/files/docs/", public],
                ["/files/docs", public, public],
                ["/files/login", "http://example.test/dashboard", "http://example.test/dashboard"],
                ["/files/", "https://example.test/", "https://example.test/"],
                ["/api/a", "http://example.test/v2/b", "http://example.test/api/b"],
                ["/plain-urls/a", "/b", "/b"],
                ["/plain-cookies/a", "/b", "/plain-cookies/b"],
                ["/files/docs", "https://files.internal?a", "https://example.test/files/?a"],
                ["/files/docs", "/docs/?next=/a#b", "/files/docs/?next=/a#b"],
                ["/files/docs", "/files/login", "/files/login"],
                ["/files/docs", "/filesystem", "/files/filesystem"],
                ["/files/files", "/files/", "/files/files/"],
                ["/files/files", "/files/files/", "/files/files/"],
                ["/files/docs", "docs/", "docs/"],
                ["/files/docs", "https://other.test/docs/", "https://other.test/docs/"],
                ["/files/docs", "http://files.internal.other.test/", "http://files.internal.other.test/"],
                ["/files/docs", "http://files.internal:9/", "http://files.internal:9/"],
                ["/api/a", "/v2/b", "/api/b"],
                ["/api/a", "/v22", "/v22"],
                ["/api/a", "http://example.test:PORT/v2/b", "http://example.test/api/b"],
                ["/store/a", "/base/store/b", "/store/b"],
                ["/store/a", "/base//other.test", "/other.test"],
                ["/caf%C3%A9/a", "/b", "/caf%C3%A9/b"],
                ["/caf%C3%A9/a", "/caf%c3%a9/b", "/caf%c3%a9/b"],
                ["/named/a", "http://files.internal/named/b", "http://example.test/named/b"],
                ["/plain", "http://127.0.0.1:PORT/b", "http://127.0.0.1:PORT/b"],
            ],
        );
    }
    assert_mapped(
        "Refresh",
        &[
            ["/files/a", "0; URL = 'http://files.internal/b'", "0; URL = 'http://example.test/files/b'"],
            ["/files/a", "5;/b", "5;/files/b"],
            ["/files/a", "5", "5"],
            ["/files/a", "5; url=", "5; url="],
        ],
    );
}

#[test]
fn a_cookie_is_scoped_to_the_public_url() {
    assert_mapped(
        "Set-Cookie",
        &[
            [
                "/files/a",
                "path=/; Path=/; Domain=.files.internal; Secure",
                "path=/; Path=/files; Domain=example.test; Secure",
            ],
            ["/files/a", "a=1;path=/docs", "a=1;path=/files/docs"],
            ["/files/a", "a=1; Path=/files/; Domain=example.test", "a=1; Path=/files/; Domain=example.test"],
            ["/files/files", "a=1; Path=/files", "a=1; Path=/files"],
            ["/files/a", "__Host-a=1; Path=/; Secure", "__Host-a=1; Path=/; Secure"],
            ["/files/a", "celwall_session=; Path=/; Max-Age=0", "celwall_session=; Path=/; Max-Age=0"],
            ["/api/a", "a=1; Path=/v2/", "a=1; Path=/api"],
            ["/api/a", "a=1; Path=/", "a=1; Path=/"],
            ["/plain-cookies/a", "a=1; Path=/", "a=1; Path=/"],
            ["/plain-urls/a", "a=1; Path=/", "a=1; Path=/plain-urls"],
        ],
    );
}

#[test]
fn webdav_urls_are_mapped_and_cannot_leave_the_route() {
    let (celwall, origin) = site();
    let moved = |path, destination| celwall.status(&request("MOVE", path).header("Destination", destination));
    for [path, sent, expected] in [
        ["/files/a", "https://example.test/files/b%20c", "http://files.internal/b%20c"],
        ["/api/a", "http://example.test/api/x/../b", "http://example.test/v2/b"],
        ["/api/a", "/%61pi/b", "/v2/b"],
        ["/named/a", "http://other.test/b", "http://other.test/b"],
        ["/plain", "/api/../b", "/api/../b"],
        ["/files/a", "http://ann:secret@example.test/files/b", "http://files.internal/b"],
        ["/files/a", "newdoc", "newdoc"],
        ["/files/a", "container/an%20object", "container/an%20object"],
        ["/plain-urls/a", "/container/object", "/container/object"],
    ] {
        assert_eq!(moved(path, sent), 200);
        assert_eq!(origin.last().all("destination"), [expected]);
    }
    for outside in [
        "/b",
        "/api/../b",
        "/api/%2e%2e/b",
        "/api/..%2fb",
        "/api/%252e%252e/b",
        "/api/..#",
        "../b",
        "b",
        "http://other.test/api/b",
    ] {
        assert_eq!(moved("/api/a", outside), 400, "{outside}");
    }
    assert_eq!(moved("/files/a", "a/%2e%2e/../b"), 400);
    assert_eq!(celwall.status(&get("/api/a").header("Destination", "Europe/Paris")), 200);
    let put = |condition| celwall.status(&request("PUT", "/api/a").body("a").header("If", condition));
    assert_eq!(
        put("<http://example.test/api/a> (<http://example.test/api/lock> [\")<\"]) </api/b> (Not <DAV:no-lock>)"),
        200
    );
    let expected = "<http://example.test/v2/a> (<http://example.test/api/lock> [\")<\"]) </v2/b> (Not <DAV:no-lock>)";
    assert_eq!(origin.last().all("if"), [expected]);
    assert_eq!(put("</secret> ([\"a\"])"), 400);
}
