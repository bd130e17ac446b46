//! Builds the head of the request that the origin gets.

use std::borrow::Cow;

use bytes::Bytes;
use http::Method;
use http::header::{CONTENT_LENGTH, HOST, HeaderName};
use pingora::Result;
use pingora::http::RequestHeader;

use super::body::OutgoingBody;
use super::call::HeadForm;
use super::cdn_loop::CDN_LOOP;
use super::grpc::is_grpc;
use super::url_map::{self, UrlMap};
use super::{pinned, upgrade};
use crate::config::{Origin, Protocol, Route};
use crate::facts::body::Coding;
use crate::facts::client_ip::ForwardedChain;
use crate::facts::headers::{self, is_token, same_cgi_name};
use crate::facts::validation::is_hop_by_hop;
use crate::proxy::downstream::DownstreamSession;
use crate::proxy::etag;
use crate::proxy::http1::write_header;
use crate::rule::HeaderEdit;
use crate::util::address;
use crate::util::text::lossy;

/// A body of this size fits in a socket's buffer, so writing it cannot fail because the origin has answered early.
const MAX_SERIALISED_BODY: usize = 32 << 10;
/// We set or answer these on every request, so the client's own are dropped.
const HANDLED_BY_US: [&str; 6] =
    ["x-forwarded-for", "x-forwarded-proto", "x-real-ip", "x-request-id", "cdn-loop", "expect"];
/// We parse these under their usual names alone, so the origin must not take them from another spelling.
const PARSED_BY_US: [&str; 5] =
    ["content-length", "content-type", "content-encoding", "transfer-encoding", "user-agent"];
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
    pub body: OutgoingBody,
    pub secure: bool,
    pub chain: &'a ForwardedChain,
    pub request_id: &'a str,
    /// Our entry for the `CDN-Loop` header.
    pub cdn_loop: String,
    /// The header from which client addresses are read.
    pub client_ip_header: &'a HeaderName,
    pub header_edits: Vec<&'a HeaderEdit>,
    /// Present if WebDAV's headers name URLs that the route changes.
    pub url_map: Option<Box<UrlMap<'a>>>,
    /// Drops `Range`.
    pub wants_whole_body: bool,
    /// Turns the `ETag` of a redacted response back into the origin's.
    pub restores_etags: bool,
    /// Offers the origin only the content codings that we can decode.
    pub wants_decodable_body: bool,
    /// Whether a rule may edit or refuse the response.
    pub has_response_rules: bool,
}

/// Where one attempt sends the request.
pub struct Destination<'a> {
    pub route: &'a Route,
    pub origin: &'a Origin,
    pub protocol: Protocol,
    /// Whether the connection is one that the client has signed in on.
    pub is_pinned: bool,
}

/// A head being built. It borrows from the client's, because copying header maps is among the costliest steps of a request.
struct HeadBuilder<'a> {
    received: &'a RequestHeader,
    target: Cow<'a, [u8]>,
    fields: Vec<(&'a [u8], Cow<'a, [u8]>)>,
}

/// A request head that is ready to send.
pub struct OutgoingHead {
    pub form: HeadForm,
    /// Whether it carries a login that the origin will tie to the connection.
    pub signs_in_connection: bool,
    /// Whether it asks the origin to close the connection afterwards.
    pub closes_connection: bool,
}

impl<'a> HeadBuilder<'a> {
    /// Removes a header in every spelling that the origin may take for it.
    fn remove(&mut self, name: &str) {
        self.fields.retain(|(known, _)| !same_cgi_name(known, name.as_bytes()));
    }

    fn set(&mut self, name: &'a str, value: impl Into<Cow<'a, [u8]>>) {
        self.remove(name);
        self.fields.push((name.as_bytes(), value.into()));
    }

    fn apply(&mut self, edit: &'a HeaderEdit) {
        self.fields.retain(|(name, _)| !edit.replaces(name));
        self.fields.extend(edit.set.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes().into())));
    }

    fn values(&self, name: &'static str) -> impl Iterator<Item = &[u8]> {
        self.fields.iter().filter(|(known, _)| same_cgi_name(known, name.as_bytes())).map(|(_, value)| &**value)
    }

    /// Replaces each value of a header for which `change` gives another.
    fn rewrite(&mut self, name: &str, change: impl Fn(&[u8]) -> Option<Vec<u8>>) {
        for (_, value) in self.fields.iter_mut().filter(|(known, _)| same_cgi_name(known, name.as_bytes())) {
            if let Some(changed) = change(value) {
                *value = changed.into();
            }
        }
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

    /// Sends the route's `origin_host`, and tells the origin what the client asked for, unless a trusted proxy has.
    fn describe_route(&mut self, Destination { route, origin, .. }: &Destination<'a>) {
        if let Some(host) = &route.upstream.host {
            if let Some(own) = self.received.headers.get(HOST)
                && self.values("x-forwarded-host").next().is_none()
            {
                self.set("X-Forwarded-Host", own.as_bytes());
            }
            self.remove("host");
            self.fields.insert(0, (b"Host", host.as_bytes().into()));
        }
        // Frameworks put this header in front of the whole path that they get, which would include the origin's own.
        if let Some(prefix) = route.stripped_prefix().filter(|_| origin.path.is_empty()) {
            let outer = self.values("x-forwarded-prefix").next().map(lossy).unwrap_or_default();
            let whole = format!("{}{}", outer.trim_end_matches('/'), url_map::encode_prefix(prefix));
            self.set("X-Forwarded-Prefix", whole.into_bytes());
        }
    }

    fn finish(self, buffered_body: &[u8], protocol: Protocol) -> Result<HeadForm> {
        let method = &self.received.method;
        let count = Some(self.fields.len());
        let is_plain = self.values("transfer-encoding").next().is_none();
        let is_whole = match self.values("content-length").next() {
            None => method == Method::GET,
            Some(length) => {
                method != Method::HEAD
                    && (1..=MAX_SERIALISED_BODY).contains(&buffered_body.len())
                    && length == buffered_body.len().to_string().as_bytes()
            }
        };
        // Only a head that came as HTTP/1 has case. One from HTTP/2 may have a name that HTTP/1 forbids, which Pingora
        // refuses below.
        let can_serialise = protocol == Protocol::Http1
            && (self.received.has_case() || self.fields.iter().all(|(name, _)| is_token(name)));
        if is_plain && is_whole && can_serialise {
            let mut wire = Vec::with_capacity(1000 + buffered_body.len());
            [method.as_str().as_bytes(), b" ", &self.target, b" HTTP/1.1\r\n"]
                .iter()
                .for_each(|part| wire.extend_from_slice(part));
            self.fields.iter().for_each(|(name, value)| write_header(&mut wire, name, value));
            wire.extend_from_slice(b"\r\n");
            wire.extend_from_slice(buffered_body);
            return Ok(HeadForm::Serialised(wire));
        }
        let mut head = Box::new(RequestHeader::build(method, &self.target, count)?);
        for (name, value) in &self.fields {
            head.append_header(Bytes::copy_from_slice(name), &**value)?;
        }
        Ok(HeadForm::Parsed(head))
    }
}

/// HTTP/2 has names in lower case, and some small servers recognise these only as HTTP/1 clients spell them.
fn usual_spelling(name: &HeaderName) -> &str {
    match name.as_str() {
        "host" => "Host",
        "cache-control" => "Cache-Control",
        "content-encoding" => "Content-Encoding",
        "content-length" => "Content-Length",
        "content-type" => "Content-Type",
        "date" => "Date",
        other => other,
    }
}

impl UpstreamRequest<'_> {
    /// Builds the head from the client's.
    pub(super) fn head(&self, downstream: &DownstreamSession, destination: &Destination<'_>) -> Result<OutgoingHead> {
        let received = downstream.req_header();
        let is_http1 = destination.protocol == Protocol::Http1;
        let collected_length = self.body.collected_length();
        let is_chunked = is_http1 && downstream.has_body_of_unknown_length() && collected_length.is_none();
        let mut head = self.with_proxy_headers(received, destination, is_chunked);
        head.describe_route(destination);
        if let Some(map) = &self.url_map {
            head.rewrite("destination", |url| map.destination(url, destination.origin));
            head.rewrite("if", |value| Some(map.condition(value, destination.origin)));
        }
        if self.restores_etags {
            etag::CONDITIONS.into_iter().for_each(|name| head.rewrite(name, etag::restore));
        }
        for edit in &self.header_edits {
            head.apply(edit);
        }
        if self.wants_whole_body {
            ["range", "if-range", "request-range"].into_iter().for_each(|name| head.remove(name));
        }
        if self.wants_decodable_body {
            head.keep_known_codings();
        }
        if let Some(length) = collected_length {
            head.set("Content-Length", length.to_string().into_bytes());
        }
        let has_length = received.headers.contains_key(CONTENT_LENGTH) || collected_length.is_some();
        let signs_in_connection = head.values("authorization").any(pinned::signs_in_connection);
        // An origin may answer a HEAD with a body, which the next client would get as its response.
        let risks_stray_response = received.method == Method::HEAD && !destination.is_pinned && !signs_in_connection;
        // It may also ignore the body of a GET, and then read that as another request that no rule has seen.
        let risks_stray_request = received.method.is_safe()
            && (is_chunked
                || collected_length.is_some_and(|length| length > 0)
                || received.headers.get(CONTENT_LENGTH).is_some_and(|length| length != "0"));
        let closes_connection = is_http1 && (risks_stray_response || risks_stray_request);
        if closes_connection {
            let is_upgrade = head.values("upgrade").next().is_some();
            head.set("Connection", if is_upgrade { "Upgrade, close" } else { "close" }.as_bytes());
        }
        // HTTP/2 needs no length for an empty body, and IIS answers 411 without one.
        let expects_body = matches!(received.method, Method::POST | Method::PUT | Method::PATCH);
        if expects_body && downstream.is_http2() && !has_length && !is_chunked && is_http1 {
            head.set("Content-Length", &b"0"[..]);
        }
        if !is_http1 && !self.header_edits.is_empty() {
            // HTTP/2 forbids hop-by-hop headers even if a rule has set one.
            head.fields.retain(|(name, _)| !HeaderName::from_bytes(name).is_ok_and(|name| is_hop_by_hop(&name)));
        }
        if is_grpc(received) {
            head.set("te", &b"trailers"[..]);
        }
        // This comes after the edits, so that no rule can hide a loop.
        head.set(
            "CDN-Loop",
            match headers::joined(&received.headers, &CDN_LOOP) {
                earlier if earlier.is_empty() => Cow::from(self.cdn_loop.as_bytes()),
                earlier => format!("{earlier}, {}", self.cdn_loop).into_bytes().into(),
            },
        );
        let form = head.finish(&self.body.start(), destination.protocol)?;
        Ok(OutgoingHead { form, signs_in_connection, closes_connection })
    }

    fn with_proxy_headers<'a>(
        &'a self,
        received: &'a RequestHeader,
        Destination { route, origin, .. }: &Destination<'a>,
        is_chunked: bool,
    ) -> HeadBuilder<'a> {
        let mut fields = Vec::with_capacity(received.headers.len() + 8);
        let mut spellings = received.case_header_iter().map(|(name, _)| name.as_slice());
        for (name, value) in &received.headers {
            let spelling = spellings.next().unwrap_or_else(|| usual_spelling(name).as_bytes());
            if !self.is_withheld(name) {
                fields.push((spelling, value.as_bytes().into()));
            }
        }
        let mut add = |name: &'static str, value: Cow<'a, [u8]>| fields.push((name.as_bytes(), value));
        if let Some(protocols) = upgrade::offer(received) {
            add("Connection", b"Upgrade".into());
            add("Upgrade", protocols.into_bytes().into());
        }
        if is_chunked {
            add("Transfer-Encoding", b"chunked".into());
        }
        if !received.headers.contains_key(HOST) {
            add("Host", origin.authority.as_bytes().into());
        }
        let mut chain = String::with_capacity(64);
        address::append(&mut chain, self.chain.client);
        let client = chain.clone();
        for proxy in self.chain.proxies.iter().rev() {
            chain += ", ";
            address::append(&mut chain, *proxy);
        }
        add("X-Forwarded-For", chain.into_bytes().into());
        add("X-Forwarded-Proto", if self.secure { "https" } else { "http" }.as_bytes().into());
        add("X-Real-IP", client.into_bytes().into());
        add("X-Request-Id", self.request_id.as_bytes().into());
        let target = route.target_for(origin, self.target.as_deref().unwrap_or(received.raw_path()));
        HeadBuilder { received, target, fields }
    }

    /// Whether the client's header of this name is kept from the origin.
    fn is_withheld(&self, name: &HeaderName) -> bool {
        let spelling = name.as_str().as_bytes();
        let is = |other: &str| same_cgi_name(spelling, other.as_bytes());
        let is_odd_spelling = |other: &str| is(other) && name != other;
        let is_forged = |other: &str| is(other) && (!self.chain.peer_is_trusted || name != other);
        is_hop_by_hop(name)
            || HANDLED_BY_US.into_iter().any(is)
            || PARSED_BY_US.into_iter().any(is_odd_spelling)
            || TRUSTED_PROXIES_ONLY.into_iter().any(is_forged)
            || is_forged(self.client_ip_header.as_str())
    }
}
