//! When the session cookie is set, and what else changes in that response.

use crate::support::message::Message;
use crate::support::*;

/// The `name=value` of each cookie that a response sets.
fn cookies(response: &Message) -> Vec<&str> {
    response.all("set-cookie").into_iter().filter_map(|cookie| cookie.split(';').next()).collect()
}

#[test]
fn no_shared_cache_may_keep_the_cookie() {
    let cases = [
        ("Cache-Control", "Public, max-age=60, s-maxage=600, private=\"A, B\"", "private, max-age=60"),
        ("CDN-Cache-Control", "max-age=600", "no-store"),
        ("Cloudflare-CDN-Cache-Control", "max-age=600", "no-store"),
        ("Surrogate-Control", "max-age=600, content=\"ESI/1.0\"", "no-store, content=\"ESI/1.0\""),
        ("Edge-Control", "cache-maxage=1h", "no-store"),
        ("X-Accel-Expires", "600", "0"),
    ];
    let request = cases
        .iter()
        .fold(get("/"), |request, (name, sent, _)| request.header("Reply-Header", &format!("{name}: {sent}")));
    for source in ["session.request_counter > 100", "session.id == 'x'"] {
        let (celwall, _origin) = Celwall::start(&blocking(source));
        let first = celwall.send(&request);
        let second = celwall.send(&request.clone().header("Cookie", cookies(&first)[0]));
        for (name, sent, private) in cases {
            assert_eq!(first.all(name), [private]);
            assert_eq!(second.all(name), [sent]);
        }
        let unchanged = celwall.connect().write(get("/").header("Reply-Status", "304").head()).head();
        assert_eq!(unchanged.header("cdn-cache-control"), Some("no-store"));
    }
}

#[test]
fn a_request_that_may_hide_a_session_starts_none() {
    let (celwall, _origin) = Celwall::start(&blocking("session.id == 'x'"));
    let cross_site = |request: Request| request.header("Sec-Fetch-Site", "cross-site");
    for (request, starts_session) in [
        (cross_site(post("/", "paid")), false),
        (cross_site(get("/")).header("Sec-Fetch-Dest", "iframe"), false),
        (post("/", "paid").header("Origin", "https://pay.test"), false),
        (post("/", "paid").header("Origin", "null"), false),
        (post("/", "paid").header("Referer", "https://pay.test/done"), false),
        (cross_site(get("/")).header("Sec-Fetch-Dest", "document"), true),
        (post("/", "a").header("Origin", "http://example.test:8080"), true),
        (post("/", "a").header("Sec-Fetch-Site", "same-site").header("Origin", "https://www.example.test"), true),
        (post("/", "a"), true),
    ] {
        assert_eq!(!cookies(&celwall.send(&request)).is_empty(), starts_session, "{}", request.head());
    }
}

#[test]
fn the_tags_of_a_cross_site_post_join_the_session() {
    let tagging = |tag: &str| {
        let action = format!("action: {{tag: {{tags: [{tag}], duration: 1h, scope: session}}}}");
        rule(tag, &format!("request.path == '/{tag}'"), &action)
    };
    let both = "request.path == '/club' and not (tags.exists('member') and tags.exists('paid'))";
    let (celwall, _origin) = Celwall::start(&(blocking(both) + &tagging("member") + &tagging("paid")));
    let club = |cookie: &str| celwall.send(&get("/club").header("Cookie", cookie));

    let signed_in = celwall.send(&get("/member"));
    let session = cookies(&signed_in)[0];
    let returned = celwall.send(&post("/paid", "").header("Sec-Fetch-Site", "cross-site"));
    let [handover] = cookies(&returned)[..] else { panic!("{returned:?}") };
    assert!(handover.starts_with("celwall_handover="));

    let sign_out = get("/out").header("Reply-Header", "Set-Cookie: celwall_session=; Path=/; Max-Age=0");
    let signed_out = celwall.send(&sign_out.header("Cookie", &format!("{session}; {handover}")));
    assert_eq!(cookies(&signed_out), ["celwall_session=", "celwall_handover="]);

    let joined = club(&format!("{session}; {handover}"));
    assert_eq!(joined.status(), 200);
    assert_eq!(cookies(&joined)[1], "celwall_handover=");
    assert_eq!(club(cookies(&joined)[0]).status(), 200);
    assert_eq!(club(session).status(), 403, "a copy of the old cookie gains nothing");
}
