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
