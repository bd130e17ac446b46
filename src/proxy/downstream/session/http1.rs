//! One request on an HTTP/1 connection.
//!
//! Pingora's session reads the request. The response is written here, because that session would overwrite the origin's
//! `Date`, cannot send trailers, and has no timeout for writing a head.

use std::io::{self, Write};
use std::sync::LazyLock;

use bytes::{Buf, BytesMut};
use http::header::CONNECTION;
use http::{HeaderMap, StatusCode, Version};
use pingora::http::RequestHeader;
use pingora::protocols::Stream;
use pingora::protocols::http::v1::server::HttpSession;
use pingora::{Error, ErrorType, Result};

use super::ResponseHead;
use crate::proxy::abort::{Abort, write_error};
use crate::proxy::http1::{request_head, write_header};
use crate::proxy::socket::Socket;

/// Stands in for a request that could not be parsed.
static UNPARSED: LazyLock<RequestHeader> =
    LazyLock::new(|| RequestHeader::build("GET", b"/", None).expect("this is a valid request"));

/// How the client finds the end of the response.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Framing {
    /// By `Content-Length`, or because there is no body.
    Length,
    Chunked,
    UntilClose,
}

pub struct Http1Session {
    pub(super) reader: HttpSession,
    is_parsed: bool,
    /// Whether the connection can carry another request after this one.
    pub keeps_alive: bool,
    framing: Framing,
}

impl Http1Session {
    pub fn new(stream: Stream) -> Box<Self> {
        let mut session = Box::new(Self {
            reader: HttpSession::new(stream),
            is_parsed: false,
            keeps_alive: false,
            framing: Framing::Length,
        });
        session.reader.set_pipelining_enabled(true);
        session.reader.set_read_timeout(None);
        session
    }

    /// Parses the head, which is the first `length` bytes of `received`.
    pub async fn parse(&mut self, mut received: BytesMut, length: usize) -> Result<(), Abort> {
        let malformed = |_| Abort::bad_request(400, "the request is malformed");
        let raw_target = request_head::repair(&mut received, length)?;
        self.reader.set_pipelined_prefix(received);
        self.reader.read_request().await.map_err(malformed)?;
        if let Some(target) = raw_target {
            self.reader.req_header_mut().set_raw_path(&target).map_err(malformed)?;
        }
        (self.is_parsed, self.keeps_alive) = (true, self.reader.will_keepalive());
        Ok(())
    }

    pub(super) fn head(&self) -> &RequestHeader {
        if self.is_parsed { self.reader.req_header() } else { &UNPARSED }
    }

    fn socket(&self) -> &Socket {
        Socket::of(self.reader.stream())
    }

    pub(super) async fn wait_for_disconnect(&mut self) -> Box<Error> {
        if let Err(error) = self.flush().await {
            return error;
        }
        let closed = self.reader.read_body_or_idle(true).await.err();
        closed.unwrap_or_else(|| Error::new(ErrorType::ConnectionClosed))
    }

    pub(super) async fn send_informational(&mut self, head: ResponseHead<'_>) -> Result<()> {
        if self.head().version == Version::HTTP_11 {
            self.socket().queue(|wire| {
                head.write_http1(wire);
                wire.extend_from_slice(b"\r\n");
            });
        }
        self.flush().await
    }

    pub(super) fn send_head(&mut self, head: ResponseHead<'_>, has_body: bool) {
        let can_chunk = self.head().version == Version::HTTP_11;
        Socket::of(self.reader.stream()).queue(|wire| {
            let written = head.write_http1(wire);
            if has_body && !written.has_length {
                self.framing = if can_chunk { Framing::Chunked } else { Framing::UntilClose };
            }
            self.keeps_alive &= self.framing != Framing::UntilClose;
            if self.framing == Framing::Chunked {
                wire.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
            }
            wire.extend_from_slice(match (self.keeps_alive, written.has_upgrade) {
                _ if head.status() == StatusCode::SWITCHING_PROTOCOLS => b"Connection: Upgrade\r\n\r\n",
                (true, false) => b"Connection: keep-alive\r\n\r\n",
                (true, true) => b"Connection: keep-alive, Upgrade\r\n\r\n",
                (false, _) => b"Connection: close\r\n\r\n",
            });
        });
    }

    pub(super) async fn send_chunk(&mut self, chunk: &[u8]) -> Result<()> {
        let socket = self.socket();
        let mut end: &[u8] = b"";
        if self.framing == Framing::Chunked {
            socket.queue(|wire| _ = write!(wire, "{:x}\r\n", chunk.len()));
            end = b"\r\n";
        }
        socket.write_all(Buf::chain(chunk, end)).await.map_err(write_error)
    }

    pub(super) async fn finish_body(&mut self, trailers: Option<&HeaderMap>) -> Result<()> {
        if self.framing == Framing::Chunked {
            self.socket().queue(|wire| {
                wire.extend_from_slice(b"0\r\n");
                for (name, value) in trailers.into_iter().flatten() {
                    write_header(wire, name.as_ref(), value.as_bytes());
                }
                wire.extend_from_slice(b"\r\n");
            });
        }
        self.flush().await
    }

    pub(super) async fn flush(&mut self) -> Result<()> {
        self.socket().flush().await.map_err(write_error)
    }

    /// Gives the stream back with the bytes that were read past the request's body, which must have ended.
    pub async fn into_parts(mut self: Box<Self>) -> Option<(Stream, BytesMut)> {
        // Pingora gives those bytes only for a connection that it expects to keep, and a tunnel needs them in any case.
        if !self.reader.will_keepalive() {
            self.reader.req_header_mut().remove_header(&CONNECTION);
            self.reader.set_server_keepalive(Some(0));
        }
        let (stream, received) = self.reader.reuse().await.ok()??.into_parts();
        Some((stream, received.unwrap_or_default()))
    }

    pub fn into_stream(self: Box<Self>) -> Stream {
        self.reader.into_inner()
    }

    /// Sends what there is of an incomplete response. If closing would end its body, only a reset shows that it is cut short.
    pub async fn abandon(&self) -> io::Result<()> {
        if self.framing == Framing::UntilClose {
            self.socket().reset_on_close();
        }
        self.socket().flush().await
    }
}
