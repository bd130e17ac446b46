//! Helpers that read and parse HTTP header values.

use std::borrow::Cow;

use http::HeaderMap;
use http::header::{self, HeaderName};

use crate::util::text::{has_byte, lossy};

/// Joins every value of a header into one string, which is empty if the header is absent.
pub fn joined<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Cow<'a, str> {
    let mut values = headers.get_all(name).iter().map(|value| lossy(value.as_bytes()));
    let mut text = values.next().unwrap_or_default();
    for value in values {
        text.to_mut().extend([if name == header::COOKIE { "; " } else { ", " }, &value]);
    }
    text
}

/// Whether text can be a header's name, or a protocol's.
pub fn is_token(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte))
}

/// Whether a server may read two header names as one. CGI turns both `X-Admin` and `X_Admin` into `HTTP_X_ADMIN`, PHP
/// does the same to `X.Admin`, and lighttpd to any other punctuation.
pub fn same_cgi_name(a: &[u8], b: &[u8]) -> bool {
    let as_variable = |byte: &u8| if byte.is_ascii_alphanumeric() { byte.to_ascii_uppercase() } else { b'_' };
    a.len() == b.len() && a.iter().map(as_variable).eq(b.iter().map(as_variable))
}

/// Whether a header's name in lower case has punctuation other than hyphens, as `x_admin` does.
pub fn is_oddly_spelt(name: &str) -> bool {
    has_byte(name.as_bytes(), |byte| !byte.is_ascii_alphanumeric() && byte != b'-')
}

/// The usual spelling of a header's name in lower case, among those that a server may read as one.
pub fn with_hyphens(name: &str) -> Cow<'_, str> {
    if is_oddly_spelt(name) { name.replace(|c: char| !c.is_ascii_alphanumeric(), "-").into() } else { name.into() }
}

/// The items of a comma-separated value.
pub fn tokens(value: &str) -> impl DoubleEndedIterator<Item = &str> {
    value.split(',').map(str::trim).filter(|token| !token.is_empty())
}

/// The names and values in a `Cookie` header, without quotes round a value.
pub fn cookies(header: &str) -> impl Iterator<Item = (&str, &str)> {
    header.split(';').filter(|pair| !pair.trim().is_empty()).map(|pair| {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let value = value.trim();
        (name.trim(), value.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).unwrap_or(value))
    })
}

/// A `Content-Type` without its parameters, in lower case.
pub fn media_type(value: &str) -> String {
    value.split([';', ',']).next().unwrap_or_default().trim().to_ascii_lowercase()
}

/// Whether the client would rather have JSON than a page.
pub fn prefers_json(headers: &HeaderMap) -> bool {
    // This runs on every request, and a browser's `Accept` for a page has no `j` in it.
    if !headers.get_all(header::ACCEPT).iter().any(|value| memchr::memchr2(b'j', b'J', value.as_bytes()).is_some()) {
        return false;
    }
    let accept = joined(headers, &header::ACCEPT);
    let best = |wanted: fn(&str) -> bool| {
        tokens(&accept).filter(|range| wanted(&media_type(range))).map(quality).fold(0.0, f32::max)
    };
    best(|kind| kind == "application/json" || kind.ends_with("+json")) > best(|kind| kind == "text/html")
}

/// The `q` of one item of an `Accept` header.
pub fn quality(item: &str) -> f32 {
    let stated = item.split(';').skip(1).find_map(|parameter| parameter.trim().strip_prefix("q="));
    stated.and_then(|q| q.trim().parse().ok()).unwrap_or(1.0)
}

/// A `Host` value in lower case, without its port or trailing dot; `None` if it is malformed.
pub fn host_name(authority: &str) -> Option<String> {
    let (name, port) = match authority.strip_prefix('[') {
        Some(rest) => {
            let (address, port) = rest.split_once(']')?;
            address.parse::<std::net::Ipv6Addr>().ok()?;
            (&authority[..address.len() + 2], port)
        }
        None => {
            let (name, port) = authority.split_at(authority.find(':').unwrap_or(authority.len()));
            let valid = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte));
            (valid.then(|| name.trim_end_matches('.'))?, port)
        }
    };
    let port_is_valid = port.is_empty() || port.strip_prefix(':')?.bytes().all(|byte| byte.is_ascii_digit());
    port_is_valid.then(|| name.to_ascii_lowercase())
}

/// The length, if `Content-Length` gives it more than once. Pingora has refused values that differ.
pub fn repeated_length(message_headers: &HeaderMap) -> Option<String> {
    joined(message_headers, &http::header::CONTENT_LENGTH).split_once(',').map(|(first, _)| first.trim().to_owned())
}
