//! The client's side of one request. It hides the differences between HTTP/1 and HTTP/2.

use std::net::IpAddr;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_LENGTH, EXPECT, TRANSFER_ENCODING};
use http::{Method, StatusCode, Version};
use pingora::http::ResponseHeader;
use pingora::prelude::timeout;
use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use pingora::{Error, ErrorType, OrErr, Result};

use crate::facts::client_hello::TlsFingerprints;
use crate::facts::headers;
use crate::proxy::tunnel::Tunnel;

/// An unwanted request body up to this size is read and dropped, so that the connection can be kept.
const MAX_DRAINED_BODY: u64 = 1 << 20;

/// The other end of a connection: the client, or a proxy in front of us.
#[derive(Clone)]
pub struct Peer {
    pub address: IpAddr,
    /// `None` without TLS.
    pub fingerprints: Option<Arc<TlsFingerprints>>,
}

/// Reads one request from the client and writes its response. It dereferences to Pingora's session.
pub struct DownstreamSession {
    pub(super) inner: ServerSession,
    /// We apply this ourselves on HTTP/2, where Pingora's session has no timeout for reads.
    read_timeout: Duration,
    pub body_bytes_sent: u64,
    /// Set after a 101 response. The connection loop then runs it.
    pub tunnel: Option<Box<Tunnel>>,
}

impl Deref for DownstreamSession {
    type Target = ServerSession;

    fn deref(&self) -> &ServerSession {
        &self.inner
    }
}

impl DerefMut for DownstreamSession {
    fn deref_mut(&mut self) -> &mut ServerSession {
        &mut self.inner
    }
}

impl DownstreamSession {
    pub(super) fn new(mut inner: ServerSession, stall_timeout: Duration) -> Self {
        inner.set_read_timeout(Some(stall_timeout));
        inner.set_write_timeout(Some(stall_timeout));
        Self { inner, read_timeout: stall_timeout, body_bytes_sent: 0, tunnel: None }
    }

    pub(super) fn into_http1_stream(self) -> Option<Stream> {
        if let ServerSession::H1(session) = self.inner { Some(session.into_inner()) } else { None }
    }

    /// Changes how long the client may pause while it sends its body.
    pub fn set_body_timeout(&mut self, timeout: Duration) {
        self.read_timeout = timeout;
        self.inner.set_read_timeout(Some(timeout));
    }

    pub fn has_body_of_unknown_length(&self) -> bool {
        let headers = &self.req_header().headers;
        match &self.inner {
            ServerSession::H2(stream) => !stream.is_body_empty() && !headers.contains_key(CONTENT_LENGTH),
            _ => headers.contains_key(TRANSFER_ENCODING),
        }
    }

    /// Reads the next chunk of the request's body. `None` is its end.
    pub async fn read_chunk(&mut self) -> Result<Option<Bytes>> {
        match &mut self.inner {
            ServerSession::H2(stream) => timeout(self.read_timeout, stream.read_body_bytes())
                .await
                .or_err(ErrorType::ReadTimedout, "the body stalled")?,
            session => session.read_request_body().await,
        }
    }

    /// Reads the next chunk if one is `wanted`. Otherwise it waits, and ends with an error if the client disconnects.
    pub async fn read_chunk_or_idle(&mut self, wanted: bool) -> Result<Option<Bytes>> {
        if wanted { self.read_chunk().await } else { self.inner.read_body_or_idle(true).await }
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

    /// Answers `Expect: 100-continue`, once, so that the client sends its body.
    pub async fn send_continue_if_expected(&mut self) -> Result<()> {
        let head = self.req_header();
        if head.headers.contains_key(EXPECT) && head.version != Version::HTTP_10 && self.response_written().is_none() {
            self.send_informational(Box::new(ResponseHeader::build(100, Some(0))?)).await?;
        }
        Ok(())
    }

    /// Sends a 1xx response.
    pub async fn send_informational(&mut self, head: Box<ResponseHeader>) -> Result<()> {
        // Pingora takes any response before the end of the request's body, even 100 Continue, as a reason to close.
        self.inner.set_close_on_response_before_downstream_finish(false);
        self.inner.write_response_header(head).await
    }

    /// Decides whether the connection outlives a final response that is sent before the request's body has ended.
    pub fn keep_alive_if_drainable(&mut self) {
        let request_headers = &self.req_header().headers;
        let declared = headers::joined(request_headers, &CONTENT_LENGTH).parse().unwrap_or(0);
        // A client that waits for 100 Continue may or may not send its body after all.
        let may_withhold = request_headers.contains_key(EXPECT) && self.response_written().is_none();
        self.inner.set_close_on_response_before_downstream_finish(may_withhold || declared > MAX_DRAINED_BODY);
    }

    /// Whether a response with this status has a body, as an answer to this request.
    pub fn response_has_body(&self, status: StatusCode) -> bool {
        self.req_header().method != Method::HEAD && !matches!(status.as_u16(), 100..200 | 204 | 304)
    }

    /// Sets how the client will find the end of a relayed response, and whether the connection is kept afterwards.
    pub fn set_framing(&mut self, head: &mut ResponseHeader) -> Result<()> {
        head.set_version(Version::HTTP_11);
        if self.response_has_body(head.status) && !head.headers.contains_key(CONTENT_LENGTH) {
            match self.req_header().version {
                Version::HTTP_11 => head.insert_header(TRANSFER_ENCODING, "chunked")?,
                Version::HTTP_2 => {}
                // HTTP/1.0 has no chunked coding, so closing the connection ends the body.
                _ => self.set_keepalive(None),
            }
        }
        self.keep_alive_if_drainable();
        Ok(())
    }

    /// Sends the final head. On HTTP/2 a head with no body must end the stream itself, because gRPC reads such a head
    /// as the trailers.
    pub async fn send_head(&mut self, head: Box<ResponseHeader>, is_whole_response: bool) -> Result<()> {
        match &mut self.inner {
            ServerSession::H2(stream) => stream.write_response_header(head, is_whole_response),
            session => session.write_response_header(head).await,
        }
    }

    pub async fn send_chunk(&mut self, chunk: Bytes) -> Result<()> {
        self.body_bytes_sent += chunk.len() as u64;
        self.inner.write_response_body(chunk, false).await
    }
}
