//! Notices a proxy that uses celwall as its authorisation service, as Traefik's `forwardAuth` does. Such a proxy names
//! the visitor's URL in a header, so the rules judge the wrong request and let everything pass.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use http::HeaderName;
use pingora::http::RequestHeader;
use tracing::warn;

use super::request_info::RequestInfo;
use crate::facts::target::Target;
use crate::util::address;

const LOG_INTERVAL_MICROS: u64 = 600_000_000;

/// The header for the visitor's URL, its usual spelling, and the header for the visitor's method.
static SIGNS: [(HeaderName, &str, &str); 3] = [
    (HeaderName::from_static("x-forwarded-uri"), "X-Forwarded-Uri", "x-forwarded-method"),
    (HeaderName::from_static("x-original-uri"), "X-Original-URI", "x-original-method"),
    (HeaderName::from_static("x-original-url"), "X-Original-URL", "x-original-method"),
];

/// Logs a warning if the request is an authorisation subrequest. Anyone on the internet can send these headers, so
/// only a trusted or private peer is reported.
pub fn observe(info: &RequestInfo, head: &RequestHeader) {
    static LAST_LOGGED: AtomicU64 = AtomicU64::new(0);
    if !info.chain.peer_is_trusted && !address::is_private(info.chain.client) {
        return;
    }
    let Some(header) = header_naming_another_request(head) else { return };
    let last = LAST_LOGGED.load(Relaxed);
    // The clock may have been set back, so the distance counts in either direction.
    if info.time.0.abs_diff(last) >= LOG_INTERVAL_MICROS
        && LAST_LOGGED.compare_exchange(last, info.time.0, Relaxed, Relaxed).is_ok()
    {
        warn!(
            "a request names another URL in {header}, as Traefik's `forwardAuth`, Caddy's `forward_auth` and nginx's \
             `auth_request` do; the proxy port does not support forward authentication, so the rules see only the \
             subrequest and the visitor's request is not protected; send the traffic itself through celwall"
        );
    }
}

/// Some ordinary proxies send these headers too, but then they describe the request that carries them.
fn header_naming_another_request(head: &RequestHeader) -> Option<&'static str> {
    let path = |target: &[u8]| Target::parse(target).ok().map(|target| target.path().to_owned());
    SIGNS.iter().find_map(|(url_header, spelling, method_header)| {
        let url = head.headers.get(url_header)?;
        let has_other_method = head.headers.get(*method_header).is_some_and(|method| method != head.method.as_str());
        (has_other_method || path(url.as_bytes()) != path(head.raw_path())).then_some(*spelling)
    })
}
