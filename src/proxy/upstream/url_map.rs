//! Translates URLs between the visitor's view of a site and the origin's, for a route that changes the path or the
//! host. This is nginx's `proxy_redirect`, `proxy_cookie_path` and `proxy_cookie_domain`, derived from the route.

mod inbound;
mod outbound;

use std::borrow::Cow;

use http::header::HOST;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_decode_str, utf8_percent_encode};
use pingora::http::RequestHeader;

use crate::config::{Route, Routes};
use crate::facts::headers;
use crate::util::text::lossy;

const NOT_IN_PATH: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'%').add(b',').add(b'<').add(b'>').add(b';').add(b'?').add(b'#').add(b'\\');

/// A route's prefix as it is written in a URL.
pub fn encode_prefix(prefix: &str) -> Cow<'_, str> {
    utf8_percent_encode(prefix, NOT_IN_PATH).into()
}

/// How one request's route appears to the visitor.
pub struct UrlMap<'a> {
    routes: &'a Routes,
    route: &'a Route,
    is_secure: bool,
    /// The request's `Host`, which is empty if it has none.
    host: String,
    /// What a trusted proxy in front of us says that it has replaced and stripped.
    outer_host: String,
    outer_prefix: String,
}

impl<'a> UrlMap<'a> {
    /// `None` if the route changes nothing.
    pub fn new(
        routes: &'a Routes,
        route: &'a Route,
        head: &RequestHeader,
        is_secure: bool,
        peer_is_trusted: bool,
    ) -> Option<Self> {
        if route.upstream.host.is_none() && !changes_path(route) {
            return None;
        }
        let trusted = |name| if peer_is_trusted { first_value(head, name) } else { String::new() };
        Some(Self {
            routes,
            route,
            is_secure,
            host: first_value(head, HOST.as_str()),
            outer_host: trusted("x-forwarded-host"),
            outer_prefix: trusted("x-forwarded-prefix"),
        })
    }

    fn prefix(&self) -> Cow<'a, str> {
        encode_prefix(self.route.stripped_prefix().unwrap_or_default())
    }

    fn is_public(&self, url: &Url<'_>) -> bool {
        url.is_on(&self.host) || url.is_on(&self.outer_host)
    }
}

fn changes_path(route: &Route) -> bool {
    route.stripped_prefix().is_some() || has_origin_path(route)
}

fn has_origin_path(route: &Route) -> bool {
    route.upstream.origins.iter().any(|origin| !origin.path.is_empty())
}

fn first_value(head: &RequestHeader, name: &str) -> String {
    let value = head.headers.get(name).map(|value| lossy(value.as_bytes())).unwrap_or_default();
    headers::tokens(&value).next().unwrap_or_default().to_owned()
}

/// An HTTP URL, or a reference that starts with a slash. It is bytes, because a header need not be UTF-8.
struct Url<'a> {
    /// The scheme and the authority as they were written. It is empty for a bare path.
    site: &'a [u8],
    /// `None` if it has no scheme.
    is_secure: Option<bool>,
    /// In lower case. It is empty for a bare path.
    name: String,
    port: Option<u16>,
    path: &'a [u8],
    /// The query and the fragment.
    suffix: &'a [u8],
}

impl<'a> Url<'a> {
    /// `None` for a relative reference, another scheme or a malformed host.
    fn parse(text: &'a [u8]) -> Option<Self> {
        let (before, suffix) = text.split_at(memchr::memchr2(b'?', b'#', text).unwrap_or(text.len()));
        let starts = [("http://", Some(false)), ("https://", Some(true)), ("//", None)];
        let has_start =
            |start: &str| before.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start.as_bytes()));
        let Some((start, is_secure)) = starts.into_iter().find(|(start, _)| has_start(start)) else {
            // Browsers read `/\name` as a host.
            let is_path = before.starts_with(b"/") && !before.starts_with(b"/\\");
            return is_path.then(|| Self {
                site: b"",
                is_secure: None,
                name: String::new(),
                port: None,
                path: before,
                suffix,
            });
        };
        let end = memchr::memchr(b'/', &before[start.len()..]).map_or(before.len(), |at| start.len() + at);
        let (site, path) = before.split_at(end);
        // Browsers end the authority at a backslash, and most servers do not.
        let authority = str::from_utf8(&site[start.len()..]).ok().filter(|authority| !authority.contains('\\'))?;
        let (name, port) = split_authority(authority.rsplit_once('@').map_or(authority, |(_user, host)| host))?;
        Some(Self { site, is_secure, name, port, path: if path.is_empty() { b"/" } else { path }, suffix })
    }

    fn effective_port(&self) -> u16 {
        self.port.unwrap_or(self.default_port())
    }

    /// Whether it names this `Host`. Many servers leave the port out of the URLs that they build from that header.
    fn is_on(&self, host: &str) -> bool {
        split_authority(host).is_some_and(|(name, port)| {
            name == self.name && (self.port.is_none() || self.effective_port() == port.unwrap_or(self.default_port()))
        })
    }

    fn default_port(&self) -> u16 {
        if self.is_secure == Some(true) { 443 } else { 80 }
    }
}

fn split_authority(authority: &str) -> Option<(String, Option<u16>)> {
    let name = headers::host_name(authority).filter(|name| !name.is_empty())?;
    let port = authority.rsplit_once(':').map(|(_, port)| port).filter(|port| !port.is_empty() && !port.ends_with(']'));
    Some((name, port.map(str::parse).transpose().ok()?))
}

/// What follows the whole segments of `prefix` in `path`, however either is percent-encoded.
fn after_prefix<'a>(path: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    prefix.split('/').filter(|segment| !segment.is_empty()).try_fold(path, |path, expected| {
        let path = path.strip_prefix(b"/")?;
        let (segment, rest) = path.split_at(memchr::memchr(b'/', path).unwrap_or(path.len()));
        percent_decode(segment).eq(percent_decode_str(expected)).then_some(rest)
    })
}
