//! Refuses a request that the origin might read otherwise than the rules do.

use http::header::{CONNECTION, COOKIE, HOST, HeaderName, TRANSFER_ENCODING};
use http::{Method, Version};
use pingora::http::RequestHeader;

use crate::facts::headers;
use crate::facts::target::{self, Ambiguity, Target};

/// Headers about one connection, which go no further than us.
pub const HOP_BY_HOP: [HeaderName; 8] = [
    CONNECTION,
    TRANSFER_ENCODING,
    http::header::TE,
    http::header::UPGRADE,
    http::header::PROXY_AUTHORIZATION,
    HeaderName::from_static("keep-alive"),
    HeaderName::from_static("proxy-connection"),
    HeaderName::from_static("http2-settings"),
];

/// The headers that `Connection` names, apart from the standard ones.
pub fn nominated(message_headers: &http::HeaderMap) -> Vec<HeaderName> {
    let value = headers::joined(message_headers, &CONNECTION);
    if matches!(&*value, "" | "keep-alive") {
        return Vec::new();
    }
    let is_standard = |token: &&str| token.eq_ignore_ascii_case("close") || token.eq_ignore_ascii_case("keep-alive");
    let names = headers::tokens(&value)
        .filter(|token| !is_standard(token))
        .filter_map(|token| HeaderName::try_from(token).ok());
    names.filter(|name| !HOP_BY_HOP.contains(name)).collect()
}

/// Gives an HTTP/2 head the form that the rules and the origin expect.
fn translate_http2(head: &mut RequestHeader) -> pingora::Result<()> {
    // Pingora has refused a Host that differs.
    if let Some(authority) = head.uri.authority().cloned() {
        head.insert_header(HOST, authority.as_str())?;
    }
    let crumbs: Vec<_> = head.headers.get_all(COOKIE).iter().map(|crumb| crumb.as_bytes()).collect();
    if crumbs.len() > 1 {
        let joined = crumbs.join(&b"; "[..]);
        head.insert_header(COOKIE, joined)?;
    }
    // The origin would strip white space that the rules had judged a value with.
    if head.headers.values().any(|value| value.as_bytes().trim_ascii().len() != value.len()) {
        let padded = head.headers.clone();
        padded.keys().for_each(|name| drop(head.remove_header(name)));
        padded
            .iter()
            .try_for_each(|(name, value)| head.append_header(name, value.as_bytes().trim_ascii()).map(drop))?;
    }
    Ok(())
}

/// Gives the request's host and target.
pub fn admit(head: &mut RequestHeader) -> Result<(String, Target), Ambiguity> {
    if head.version == Version::HTTP_2 {
        translate_http2(head).map_err(|_| "a header is malformed")?;
    }
    // They will not reach the origin, so the rules must not see them either.
    for name in nominated(&head.headers) {
        if matches!(name.as_str(), "host" | "content-length") || name.as_str().starts_with("x-forwarded-") {
            return Err("the Connection header names a header that cannot be dropped");
        }
        head.remove_header(&name);
    }
    let codings = headers::joined(&head.headers, &TRANSFER_ENCODING);
    if !codings.is_empty() && !codings.trim().eq_ignore_ascii_case("chunked") {
        return Err("the only transfer coding that is supported is chunked");
    }
    if head.method == Method::CONNECT {
        return Err("this server does not open tunnels");
    }
    if head.raw_path() == b"*" && head.method != Method::OPTIONS {
        return Err("only OPTIONS takes the target *");
    }
    let target = Target::parse(head.raw_path())?;
    if let Some(authority) = target::split_absolute(head.raw_path()).map(|(authority, _)| authority.to_vec()) {
        // Pingora has refused a Host that differs; this covers one that is absent.
        head.insert_header(HOST, authority).map_err(|_| "the host is malformed")?;
    }
    let host = match head.headers.get(HOST) {
        Some(value) => value.to_str().ok().and_then(headers::host_name).ok_or("the Host header is malformed")?,
        None if head.version == Version::HTTP_11 => return Err("the Host header is missing"),
        None => String::new(),
    };
    Ok((host, target))
}
