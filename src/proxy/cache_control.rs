//! Keeps a response out of shared caches.

use http::header::CACHE_CONTROL;
use http::{HeaderName, StatusCode};
use pingora::Result;
use pingora::http::ResponseHeader;

use crate::facts::headers;

const SURROGATE_CONTROL: HeaderName = HeaderName::from_static("surrogate-control");
const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");

/// Forbids shared caches to store the response. The browser may keep it for as long as the origin said.
pub fn make_private(head: &mut ResponseHeader) -> Result<()> {
    // `private="Name"` lets a shared cache store the rest of the response.
    let is_for_browsers = |name: &str| !matches!(name, "public" | "private" | "s-maxage");
    let general = with_directives("private", &headers::joined(&head.headers, &CACHE_CONTROL), is_for_browsers);
    head.insert_header("Cache-Control", general)?;

    // A cache that knows one of these headers ignores `Cache-Control`.
    let mut targeted: Vec<_> = head.headers.keys().filter(|name| is_targeted(name)).cloned().collect();
    // A cache adds the headers of a 304 to its stored response, which may have one that the 304 lacks.
    if head.status == StatusCode::NOT_MODIFIED {
        targeted.extend([CDN_CACHE_CONTROL, SURROGATE_CONTROL]);
    }
    for name in targeted {
        let value = match name.as_str() {
            "x-accel-expires" => "0".into(),
            // `content` asks for ESI processing, without which the page would be incomplete.
            "surrogate-control" => {
                with_directives("no-store", &headers::joined(&head.headers, &name), |name| name == "content")
            }
            _ => "no-store".into(),
        };
        head.insert_header(name, value)?;
    }
    Ok(())
}

/// Whether the header instructs one kind of shared cache. RFC 9213 has such names end in `-Cache-Control`.
fn is_targeted(name: &HeaderName) -> bool {
    let name = name.as_str();
    name.ends_with("-cache-control") || matches!(name, "surrogate-control" | "edge-control" | "x-accel-expires")
}

/// Gives `first`, followed by the directives of `value` whose lower-case names pass `is_kept`.
fn with_directives(first: &str, value: &str, is_kept: impl Fn(&str) -> bool) -> String {
    let mut is_quoted = false;
    let directives = value.split(|character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    });
    let kept = directives.map(str::trim).filter(|directive| {
        let name = directive.split('=').next().unwrap_or_default().trim();
        !name.is_empty() && is_kept(&name.to_ascii_lowercase())
    });
    [first].into_iter().chain(kept).collect::<Vec<_>>().join(", ")
}
