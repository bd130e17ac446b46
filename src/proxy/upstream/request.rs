//! Builds the head of the request that the origin gets.

use std::borrow::Cow;
use std::fmt::Write;

use bytes::Bytes;
use http::header::{HOST, HeaderName, UPGRADE};
use http::{Method, Version};
use pingora::Result;
use pingora::http::RequestHeader;

use super::grpc::is_grpc;
use crate::facts::body::Coding;
use crate::facts::client_ip::ForwardedChain;
use crate::facts::headers;
use crate::facts::validation::HOP_BY_HOP;
use crate::proxy::downstream::DownstreamSession;
use crate::rule::HeaderEdit;

/// A body of this size fits in a socket's buffer, so writing it cannot fail because the origin has answered early.
const MAX_SERIALISED_BODY: usize = 32 << 10;
/// We set these on every request, so the client's own are dropped.
const SET_BY_US: [&str; 4] = ["x-forwarded-for", "x-forwarded-proto", "x-real-ip", "x-request-id"];
/// Many frameworks believe these, so they are passed on only from a trusted proxy.
const TRUSTED_PROXIES_ONLY: [&str; 7] = [
    "forwarded",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-prefix",
    "x-forwarded-scheme",
    "x-forwarded-ssl",
    "x-forwarded-server",
];

/// How the request that the origin gets differs from the one that the client sent.
pub struct UpstreamRequest<'a> {
    /// The path and query, if dot segments were resolved in them.
    pub target: Option<Vec<u8>>,
    /// The start of the body, if it has already been read from the client.
    pub buffered_body: Option<Bytes>,
    pub secure: bool,
    pub chain: &'a ForwardedChain,
    pub request_id: &'a str,
    /// The header from which client addresses are read.
    pub client_ip_header: &'a HeaderName,
    pub header_edits: Vec<&'a HeaderEdit>,
    /// Drops `Range`.
    pub wants_whole_body: bool,
    /// Offers the origin only the content codings that we can decode.
    pub wants_decodable_body: bool,
}

pub fn is_websocket(head: &RequestHeader) -> bool {
    head.version == Version::HTTP_11
        && head.headers.get(UPGRADE).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

/// A head being built. It borrows from the client's, because copying header maps is among the costliest steps of a request.
struct HeadBuilder<'a> {
    received: &'a RequestHeader,
    target: &'a [u8],
    fields: Vec<(&'a [u8], Cow<'a, [u8]>)>,
}

/// A request head that is ready to send.
pub enum OutgoingHead {
    /// The whole request, which is written to the socket in one call. Pingora's session needs to know nothing about a
    /// GET without a body, or about a request whose small body has been read in full.
    Serialised(Vec<u8>),
    Parsed(Box<RequestHeader>),
}

impl<'a> HeadBuilder<'a> {
    fn remove(&mut self, name: &str) {
        self.fields.retain(|(known, _)| !known.eq_ignore_ascii_case(name.as_bytes()));
    }

    fn set(&mut self, name: &'a str, value: impl Into<Cow<'a, [u8]>>) {
        self.remove(name);
        self.fields.push((name.as_bytes(), value.into()));
    }

    fn values(&self, name: &'static str) -> impl Iterator<Item = &[u8]> {
        self.fields.iter().filter(|(known, _)| known.eq_ignore_ascii_case(name.as_bytes())).map(|(_, value)| &**value)
    }

    fn keep_known_codings(&mut self) {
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

    fn finish(self, buffered_body: &[u8]) -> Result<OutgoingHead> {
        let (method, count) = (&self.received.method, Some(self.fields.len()));
        let is_plain = ["transfer-encoding", "upgrade"].iter().all(|name| self.values(name).next().is_none());
        let is_whole = match self.values("content-length").next() {
            None => method == Method::GET,
            Some(length) => {
                method != Method::HEAD
                    && (1..=MAX_SERIALISED_BODY).contains(&buffered_body.len())
                    && length == buffered_body.len().to_string().as_bytes()
            }
        };
        if is_plain && is_whole && self.received.has_case() {
            let mut wire = Vec::with_capacity(1000 + buffered_body.len());
            [method.as_str().as_bytes(), b" ", self.target, b" HTTP/1.1\r\n"]
                .iter()
                .for_each(|part| wire.extend_from_slice(part));
            for (name, value) in &self.fields {
                [name, &b": "[..], value, b"\r\n"].iter().for_each(|part| wire.extend_from_slice(part));
            }
            wire.extend_from_slice(b"\r\n");
            wire.extend_from_slice(buffered_body);
            return Ok(OutgoingHead::Serialised(wire));
        }
        let build = if self.received.has_case() { RequestHeader::build } else { RequestHeader::build_no_case };
        let mut head = Box::new(build(method, self.target, count)?);
        for (name, value) in &self.fields {
            head.append_header(Bytes::copy_from_slice(name), &**value)?;
        }
        Ok(OutgoingHead::Parsed(head))
    }
}

impl UpstreamRequest<'_> {
    /// Builds the head from the client's. `default_host` is for a request that came without a `Host`.
    pub(super) fn head(&self, downstream: &DownstreamSession, default_host: &str) -> Result<OutgoingHead> {
        let received = downstream.req_header();
        let is_chunked = downstream.has_body_of_unknown_length() && !is_grpc(received);
        let mut head = self.with_proxy_headers(received, default_host, is_chunked);
        for edit in &self.header_edits {
            edit.remove.iter().for_each(|name| head.remove(name.as_str()));
            edit.set.iter().for_each(|(name, value)| head.set(name, value.as_bytes()));
        }
        if self.wants_whole_body {
            ["range", "if-range", "request-range"].into_iter().for_each(|name| head.remove(name));
        }
        if self.wants_decodable_body {
            head.keep_known_codings();
        }
        // We have already answered it, in order to read the body.
        if self.buffered_body.is_some() {
            head.remove("expect");
        }
        head.finish(self.buffered_body.as_deref().unwrap_or_default())
    }

    fn with_proxy_headers<'a>(
        &'a self,
        received: &'a RequestHeader,
        default_host: &'a str,
        is_chunked: bool,
    ) -> HeadBuilder<'a> {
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
        if is_chunked {
            add("Transfer-Encoding", b"chunked".into());
        }
        if !received.headers.contains_key(HOST) {
            add("Host", default_host.as_bytes().into());
        }
        let client = self.chain.client.to_string();
        let mut chain = String::with_capacity(64) + &client;
        for proxy in self.chain.proxies.iter().rev() {
            let _ = write!(chain, ", {proxy}");
        }
        add("X-Forwarded-For", chain.into_bytes().into());
        add("X-Forwarded-Proto", if self.secure { "https" } else { "http" }.as_bytes().into());
        add("X-Real-IP", client.into_bytes().into());
        add("X-Request-Id", self.request_id.as_bytes().into());
        HeadBuilder { received, target: self.target.as_deref().unwrap_or(received.raw_path()), fields }
    }

    /// Whether the client's header of this name is kept from the origin.
    fn is_withheld(&self, name: &HeaderName) -> bool {
        let text = name.as_str();
        // CGI, and frameworks that follow it, read `X_Real_IP` and `X-Real-IP` as one variable.
        let is = |other: &str| {
            text.len() == other.len() && text.bytes().zip(other.bytes()).all(|(a, b)| a == b || (a, b) == (b'_', b'-'))
        };
        let is_untrusted = !self.chain.peer_is_trusted || text.bytes().any(|byte| byte == b'_');
        HOP_BY_HOP.contains(name)
            || SET_BY_US.into_iter().any(is)
            || is_untrusted && (TRUSTED_PROXIES_ONLY.into_iter().any(is) || is(self.client_ip_header.as_str()))
    }
}
