//! The request head as the origin gets it.

use std::borrow::Cow;
use std::fmt::Write;

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, HOST, HeaderName, UPGRADE};
use http::{HeaderMap, Method, Version};
use pingora::Result;
use pingora::http::RequestHeader;

use crate::facts::admission::HOP_BY_HOP;
use crate::facts::body::Coding;
use crate::facts::client::Route;
use crate::facts::{Request, headers};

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

/// A head that borrows from the client's, since copying its header maps is among the dearest steps of a request.
pub struct Draft<'a> {
    received: &'a RequestHeader,
    target: &'a [u8],
    fields: Vec<(&'a [u8], Cow<'a, [u8]>)>,
}

pub enum Outgoing {
    /// A GET without a body, about which Pingora's session needs to know nothing.
    Written(Vec<u8>),
    Parsed(Box<RequestHeader>),
}

impl<'a> Draft<'a> {
    pub fn remove(&mut self, name: &str) {
        self.fields.retain(|(known, _)| !known.eq_ignore_ascii_case(name.as_bytes()));
    }

    pub fn set(&mut self, name: &'a str, value: impl Into<Cow<'a, [u8]>>) {
        self.remove(name);
        self.fields.push((name.as_bytes(), value.into()));
    }

    fn values(&self, name: &'static str) -> impl Iterator<Item = &[u8]> {
        self.fields.iter().filter(|(known, _)| known.eq_ignore_ascii_case(name.as_bytes())).map(|(_, value)| &**value)
    }

    /// Asks for the whole response, so that no part of it can be fetched past a rule.
    pub fn drop_range(&mut self) {
        ["range", "if-range", "request-range"].into_iter().for_each(|name| self.remove(name));
    }

    /// Leaves the origin only the codings that we can undo.
    pub fn keep_known_codings(&mut self) {
        let offered = self.values("accept-encoding").map(String::from_utf8_lossy).collect::<Vec<_>>().join(", ");
        let is_known = |item: &&str| {
            Coding::named(&headers::media_type(item)).is_some() || headers::media_type(item) == "identity"
        };
        if !headers::tokens(&offered).all(|item| is_known(&item)) {
            let known: Vec<_> = headers::tokens(&offered).filter(is_known).collect();
            self.set(
                "Accept-Encoding",
                if known.is_empty() { "identity".into() } else { known.join(", ").into_bytes() },
            );
        }
    }

    pub fn finish(self) -> Result<Outgoing> {
        let (method, count) = (&self.received.method, Some(self.fields.len()));
        let is_bare =
            ["content-length", "transfer-encoding", "upgrade"].iter().all(|name| self.values(name).next().is_none());
        if method == Method::GET && is_bare && self.received.has_case() {
            let mut wire = Vec::with_capacity(1000);
            [b"GET ", self.target, b" HTTP/1.1\r\n"].iter().for_each(|part| wire.extend_from_slice(part));
            for (name, value) in &self.fields {
                [name, &b": "[..], value, b"\r\n"].iter().for_each(|part| wire.extend_from_slice(part));
            }
            wire.extend_from_slice(b"\r\n");
            return Ok(Outgoing::Written(wire));
        }
        let build = if self.received.has_case() { RequestHeader::build } else { RequestHeader::build_no_case };
        let mut head = Box::new(build(method, self.target, count)?);
        for (name, value) in &self.fields {
            head.append_header(Bytes::copy_from_slice(name), &**value)?;
        }
        Ok(Outgoing::Parsed(head))
    }
}

impl<'a> Forwarding<'a> {
    pub fn draft(&self, received: &'a RequestHeader) -> Draft<'a> {
        let mut fields = Vec::with_capacity(received.headers.len() + 7);
        let mut spellings = received.case_header_iter().map(|(name, _)| name.as_slice());
        for (name, value) in &received.headers {
            let spelling = spellings.next().unwrap_or(name.as_ref());
            if !self.is_withheld(name) {
                fields.push((spelling, value.as_bytes().into()));
            }
        }
        let mut add = |name: &'static str, value: Cow<'a, [u8]>| fields.push((name.as_bytes(), value));
        if is_websocket(received) {
            add("Connection", b"Upgrade".into());
            add("Upgrade", b"websocket".into());
        }
        if self.chunked {
            add("Transfer-Encoding", b"chunked".into());
        }
        if !received.headers.contains_key(HOST) {
            add("Host", self.default_host.as_bytes().into());
        }
        let client = self.route.client.to_string();
        let mut chain = String::with_capacity(64) + &client;
        for proxy in self.route.proxies.iter().rev() {
            let _ = write!(chain, ", {proxy}");
        }
        add("X-Forwarded-For", chain.into_bytes().into());
        add("X-Forwarded-Proto", if self.request.secure { "https" } else { "http" }.as_bytes().into());
        add("X-Real-IP", client.into_bytes().into());
        add("X-Request-Id", self.request_id.as_bytes().into());
        Draft { received, target: self.request.target.rewritten().unwrap_or(received.raw_path()), fields }
    }

    fn is_withheld(&self, name: &HeaderName) -> bool {
        let text = name.as_str();
        // CGI and its heirs read `X_Real_IP` and `X-Real-IP` as one variable.
        let is = |other: &str| {
            text.len() == other.len() && text.bytes().zip(other.bytes()).all(|(a, b)| a == b || (a, b) == (b'_', b'-'))
        };
        let is_hearsay = !self.route.peer_is_trusted || text.bytes().any(|byte| byte == b'_');
        HOP_BY_HOP.contains(name)
            || OURS.into_iter().any(is)
            || is_hearsay && (A_PROXY_S_WORD.into_iter().any(is) || is(self.client_ip_header.as_str()))
    }
}

pub fn accepts_gzip(request_headers: &HeaderMap) -> bool {
    let offered = headers::joined(request_headers, &ACCEPT_ENCODING);
    headers::tokens(&offered).any(|item| headers::media_type(item) == "gzip" && headers::quality(item) > 0.0)
}
