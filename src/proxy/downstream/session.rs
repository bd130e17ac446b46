//! The client's side of one request. It hides the differences between HTTP/1 and HTTP/2.

mod head;
mod http1;
mod http2;

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_LENGTH, EXPECT, TRANSFER_ENCODING};
use http::{HeaderMap, Method, StatusCode, Version};
use pingora::http::RequestHeader;
use pingora::prelude::timeout;
use pingora::{Error, ErrorType, OrErr, Result};

pub use head::{ResponseHead, hop_by_hop_in};
pub(super) use http1::Http1Session;
pub(super) use http2::Http2Session;

use crate::facts::headers;
use crate::proxy::socket::Socket;
use crate::proxy::tunnel::Tunnel;

/// An unwanted request body up to this size is read and dropped, so that the connection can be kept.
const MAX_DRAINED_BODY: u64 = 1 << 20;

/// The sessions are boxed, because a request's futures would otherwise copy them many times.
pub(super) enum Protocol {
    Http1(Box<Http1Session>),
    Http2(Box<Http2Session>),
}

/// Reads one request from the client and writes its response.
pub struct DownstreamSession {
    pub(super) protocol: Protocol,
    /// How long the client may pause while it sends its body.
    body_timeout: Duration,
    has_sent_continue: bool,
    /// Whether the rest of the request's body will be read whatever the response is, so that the connection can be kept.
    pub reads_whole_body: bool,
    /// The status of the final response, once its head has been sent.
    pub status_sent: Option<StatusCode>,
    pub body_bytes_sent: u64,
    /// Set after a 101 response. The connection loop then runs it.
    pub tunnel: Option<Box<Tunnel>>,
}

impl DownstreamSession {
    pub(super) fn new(protocol: Protocol, stall_timeout: Duration) -> Self {
        Self {
            protocol,
            body_timeout: stall_timeout,
            has_sent_continue: false,
            reads_whole_body: false,
            status_sent: None,
            body_bytes_sent: 0,
            tunnel: None,
        }
    }

    pub(super) fn into_http1(self) -> Option<Box<Http1Session>> {
        if let Protocol::Http1(session) = self.protocol { Some(session) } else { None }
    }

    pub fn is_http2(&self) -> bool {
        matches!(self.protocol, Protocol::Http2(_))
    }

    pub fn req_header(&self) -> &RequestHeader {
        match &self.protocol {
            Protocol::Http1(session) => session.head(),
            Protocol::Http2(session) => &session.head,
        }
    }

    pub fn req_header_mut(&mut self) -> &mut RequestHeader {
        match &mut self.protocol {
            Protocol::Http1(session) => session.reader.req_header_mut(),
            Protocol::Http2(session) => &mut session.head,
        }
    }

    /// Closes an HTTP/1 connection after this response.
    pub fn disable_keepalive(&mut self) {
        if let Protocol::Http1(session) = &mut self.protocol {
            session.keeps_alive = false;
        }
    }

    pub fn set_body_timeout(&mut self, timeout: Duration) {
        self.body_timeout = timeout;
    }

    /// Makes each read of an HTTP/1 body take only a few KiB. HTTP/2's frames are small already.
    pub fn set_short_reads(&mut self, are_short: bool) {
        if let Protocol::Http1(session) = &self.protocol {
            Socket::of(session.reader.stream()).set_short_reads(are_short);
        }
    }

    pub fn is_body_empty(&mut self) -> bool {
        match &mut self.protocol {
            Protocol::Http1(session) => session.reader.is_body_empty(),
            Protocol::Http2(session) => session.is_body_empty(),
        }
    }

    pub fn is_body_done(&mut self) -> bool {
        match &mut self.protocol {
            Protocol::Http1(session) => session.reader.is_body_done(),
            Protocol::Http2(session) => session.is_body_done(),
        }
    }

    pub fn has_body_of_unknown_length(&self) -> bool {
        let headers = &self.req_header().headers;
        match &self.protocol {
            Protocol::Http1(_) => headers.contains_key(TRANSFER_ENCODING),
            Protocol::Http2(session) => !session.is_body_empty() && !headers.contains_key(CONTENT_LENGTH),
        }
    }

    /// Reads the next chunk of the request's body. `None` is its end.
    pub async fn read_chunk(&mut self) -> Result<Option<Bytes>> {
        let read = async {
            match &mut self.protocol {
                Protocol::Http1(session) => session.reader.read_body_bytes().await,
                Protocol::Http2(session) => session.read_chunk().await,
            }
        };
        timeout(self.body_timeout, read).await.or_err(ErrorType::ReadTimedout, "timed out reading the request body")?
    }

    /// Sends what is buffered, and then waits for the client to disconnect.
    pub async fn wait_for_disconnect(&mut self) -> Box<Error> {
        match &mut self.protocol {
            Protocol::Http1(session) => session.wait_for_disconnect().await,
            Protocol::Http2(session) => session.wait_for_reset().await,
        }
    }

    /// Reads until the body ends or `buffer` is longer than `limit`, so its length tells which happened.
    pub async fn read_body_into(&mut self, buffer: &mut BytesMut, limit: usize, within: Duration) -> Result<()> {
        let fill = async {
            self.send_continue_if_expected().await?;
            while buffer.len() <= limit
                && let Some(chunk) = self.read_chunk().await?
            {
                buffer.extend_from_slice(&chunk);
            }
            Ok(())
        };
        let timed_out = |_| Err(Error::explain(ErrorType::ReadTimedout, "reading the start of the body"));
        timeout(within, fill).await.unwrap_or_else(timed_out)
    }

    /// Reads and drops the rest of the request's body.
    pub(super) async fn drain_body(&mut self) -> Result<()> {
        while self.read_chunk().await?.is_some() {}
        Ok(())
    }

    fn awaits_continue(&self) -> bool {
        let head = self.req_header();
        let is_continue = |value: &http::HeaderValue| value.as_bytes().eq_ignore_ascii_case(b"100-continue");
        !self.has_sent_continue && head.version != Version::HTTP_10 && head.headers.get(EXPECT).is_some_and(is_continue)
    }

    /// Answers `Expect: 100-continue`, once, so that the client sends its body.
    pub async fn send_continue_if_expected(&mut self) -> Result<()> {
        if !self.is_body_empty() && self.awaits_continue() {
            self.has_sent_continue = true;
            self.send_informational(ResponseHead::Local(StatusCode::CONTINUE, &[])).await?;
        }
        Ok(())
    }

    /// Sends a 1xx response, unless the client speaks HTTP/1.0, which has none.
    pub async fn send_informational(&mut self, head: ResponseHead<'_>) -> Result<()> {
        match &mut self.protocol {
            Protocol::Http1(session) => session.send_informational(head).await,
            Protocol::Http2(session) => session.send_informational(head),
        }
    }

    /// Whether a response with this status has a body, as an answer to this request.
    pub fn response_has_body(&self, status: StatusCode) -> bool {
        self.req_header().method != Method::HEAD && !matches!(status.as_u16(), 100..200 | 204 | 304)
    }

    /// Sends the final head. On HTTP/2 a head that `is_whole_response` ends the stream itself,
    /// because gRPC reads such a head as the trailers.
    pub fn send_head(&mut self, head: ResponseHead<'_>, is_whole_response: bool) -> Result<()> {
        head.check()?;
        if !self.reads_whole_body && !self.can_drain_body() {
            self.disable_keepalive();
        }
        let (status, has_body) = (head.status(), self.response_has_body(head.status()));
        match &mut self.protocol {
            Protocol::Http1(session) => session.send_head(head, has_body),
            Protocol::Http2(session) => session.send_head(head, is_whole_response || !has_body)?,
        }
        self.status_sent = Some(status);
        Ok(())
    }

    fn can_drain_body(&mut self) -> bool {
        if matches!(&self.protocol, Protocol::Http1(session) if !session.keeps_alive) || self.is_body_done() {
            return true;
        }
        let declared = headers::joined(&self.req_header().headers, &CONTENT_LENGTH).parse().unwrap_or(0);
        // A client that waits for 100 Continue may or may not send its body after all.
        declared <= MAX_DRAINED_BODY && !self.awaits_continue()
    }

    /// Sends a chunk of the response's body. It is dropped if the response can have no body. `is_last` promises
    /// that neither another chunk nor trailers follow, which saves HTTP/2 a frame.
    pub async fn send_chunk(&mut self, chunk: Bytes, is_last: bool) -> Result<()> {
        if chunk.is_empty() || !self.status_sent.is_some_and(|status| self.response_has_body(status)) {
            return Ok(());
        }
        self.body_bytes_sent += chunk.len() as u64;
        match &mut self.protocol {
            Protocol::Http1(session) => session.send_chunk(&chunk).await,
            Protocol::Http2(session) => session.send_chunk(chunk, is_last).await,
        }
    }

    /// Ends the response. The trailers are dropped where the client's protocol has no place for them.
    pub async fn finish_body(&mut self, trailers: Option<Box<HeaderMap>>) -> Result<()> {
        match &mut self.protocol {
            Protocol::Http1(session) => session.finish_body(trailers.as_deref()).await,
            Protocol::Http2(session) => session.finish_body(trailers.map(|trailers| *trailers)),
        }
    }

    /// Sends what is buffered.
    pub async fn flush(&mut self) -> Result<()> {
        match &mut self.protocol {
            Protocol::Http1(session) => session.flush().await,
            Protocol::Http2(_) => Ok(()),
        }
    }
}
