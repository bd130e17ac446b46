//! The request head as the origin gets it.

use std::fmt::Write;

use http::header::{ACCEPT_ENCODING, CONNECTION, HOST, HeaderName, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, Version};
use pingora::Result;
use pingora::http::RequestHeader;

use super::admission::HOP_BY_HOP;
use crate::facts::body::Coding;
use crate::facts::client::Route;
use crate::facts::{Request, headers};

pub const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
/// Set by us on every request.
const OURS: [&str; 4] = ["x-forwarded-for", "x-forwarded-proto", "x-real-ip", "x-request-id"];
/// Believed by many frameworks, and so passed on only from a trusted proxy.
const A_PROXY_S_WORD: [&str; 7] = [
    "forwarded",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-prefix",
    "x-forwarded-scheme",
    "x-forwarded-ssl",
    "x-forwarded-server",
];

pub struct Forwarding<'a> {
    pub request: &'a Request,
    pub route: &'a Route,
    pub request_id: &'a str,
    /// The header from which client addresses are read.
    pub client_ip_header: &'a HeaderName,
    pub default_host: &'a str,
    /// Whether the body is of unknown length.
    pub chunked: bool,
}

pub fn is_websocket(head: &RequestHeader) -> bool {
    head.version == Version::HTTP_11
        && head.headers.get(UPGRADE).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

impl Forwarding<'_> {
    pub fn head(&self, received: &RequestHeader) -> Result<Box<RequestHeader>> {
        let mut head = Box::new(received.clone());
        head.set_version(Version::HTTP_11);
        if let Some(target) = self.request.target.rewritten() {
            head.set_raw_path(target)?;
        }
        for name in received.headers.keys().filter(|name| self.is_withheld(name)) {
            head.remove_header(name);
        }
        if is_websocket(received) {
            head.insert_header(CONNECTION, "Upgrade")?;
            head.insert_header(UPGRADE, "websocket")?;
        }
        if self.chunked {
            head.insert_header(TRANSFER_ENCODING, "chunked")?;
        }
        if !head.headers.contains_key(HOST) {
            head.insert_header(HOST, self.default_host)?;
        }
        let client = self.route.client.to_string();
        let mut chain = client.clone();
        for proxy in self.route.proxies.iter().rev() {
            let _ = write!(chain, ", {proxy}");
        }
        head.insert_header("X-Forwarded-For", chain)?;
        head.insert_header("X-Forwarded-Proto", if self.request.secure { "https" } else { "http" })?;
        head.insert_header("X-Real-IP", client)?;
        head.insert_header("X-Request-Id", self.request_id)?;
        Ok(head)
    }

    fn is_withheld(&self, name: &HeaderName) -> bool {
        // CGI and its heirs read `X_Real_IP` and `X-Real-IP` as one variable.
        let is = |other: &str| {
            name.as_str().len() == other.len()
                && name.as_str().bytes().zip(other.bytes()).all(|(a, b)| a == b || (a, b) == (b'_', b'-'))
        };
        let is_hearsay = !self.route.peer_is_trusted || name.as_str().contains('_');
        HOP_BY_HOP.contains(name)
            || OURS.into_iter().any(is)
            || is_hearsay && (A_PROXY_S_WORD.into_iter().any(is) || is(self.client_ip_header.as_str()))
    }
}

/// Asks for the whole response, so that no part of it can be fetched past a rule.
pub fn drop_range(head: &mut RequestHeader) {
    for name in ["range", "if-range", "request-range"] {
        head.remove_header(name);
    }
}

/// Leaves the origin only the codings that we can undo.
pub fn keep_known_codings(head: &mut RequestHeader) -> Result<()> {
    let offered = headers::joined(&head.headers, &ACCEPT_ENCODING).into_owned();
    let is_known =
        |item: &&str| Coding::named(&headers::media_type(item)).is_some() || headers::media_type(item) == "identity";
    if headers::tokens(&offered).all(|item| is_known(&item)) {
        return Ok(());
    }
    let known: Vec<_> = headers::tokens(&offered).filter(is_known).collect();
    head.insert_header(ACCEPT_ENCODING, if known.is_empty() { "identity".into() } else { known.join(", ") })
}

pub fn accepts_gzip(request_headers: &HeaderMap) -> bool {
    let offered = headers::joined(request_headers, &ACCEPT_ENCODING);
    headers::tokens(&offered).any(|item| headers::media_type(item) == "gzip" && headers::quality(item) > 0.0)
}
