//! The client's side of one request, where HTTP/1 and HTTP/2 differ.

use std::net::IpAddr;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use pingora::http::ResponseHeader;
use pingora::prelude::timeout;
use pingora::protocols::http::ServerSession;
use pingora::{ErrorType, OrErr, Result};

use super::tunnel::Tunnel;
use crate::facts::client_hello::Fingerprints;
use crate::telemetry::Circumstances;

/// The other end of a connection.
#[derive(Clone)]
pub struct Peer {
    pub address: IpAddr,
    /// `None` without TLS.
    pub fingerprints: Option<Arc<Fingerprints>>,
}

pub struct Client {
    pub session: ServerSession,
    /// Pingora's HTTP/2 session has no timeout for reads.
    longest_pause: Duration,
    /// The bytes of the response's body so far.
    pub sent: u64,
    pub circumstances: Circumstances,
    /// Where the connection leads once a WebSocket's handshake is over.
    pub tunnel: Option<Box<Tunnel>>,
}

impl Deref for Client {
    type Target = ServerSession;

    fn deref(&self) -> &ServerSession {
        &self.session
    }
}

impl DerefMut for Client {
    fn deref_mut(&mut self) -> &mut ServerSession {
        &mut self.session
    }
}

impl Client {
    pub fn new(mut session: ServerSession, stall_timeout: Duration) -> Self {
        session.set_read_timeout(Some(stall_timeout));
        session.set_write_timeout(Some(stall_timeout));
        Self { session, longest_pause: stall_timeout, sent: 0, circumstances: Circumstances::default(), tunnel: None }
    }

    pub fn allow_pauses(&mut self, longest: Duration) {
        self.longest_pause = longest;
        self.session.set_read_timeout(Some(longest));
    }

    pub fn has_body_of_unknown_length(&self) -> bool {
        let headers = &self.req_header().headers;
        match &self.session {
            ServerSession::H2(stream) => !stream.is_body_empty() && !headers.contains_key(CONTENT_LENGTH),
            _ => headers.contains_key(TRANSFER_ENCODING),
        }
    }

    /// The next piece of the body if one is `wanted`. It fails when the client leaves.
    pub async fn next_piece_or_departure(&mut self, wanted: bool) -> Result<Option<Bytes>> {
        if wanted { self.next_piece().await } else { self.session.read_body_or_idle(true).await }
    }

    pub async fn next_piece(&mut self) -> Result<Option<Bytes>> {
        match &mut self.session {
            ServerSession::H2(stream) => timeout(self.longest_pause, stream.read_body_bytes())
                .await
                .or_err(ErrorType::ReadTimedout, "the body stalled")?,
            session => session.read_request_body().await,
        }
    }

    /// gRPC reads a head that ends its stream as the trailers, so HTTP/2 must be told at once.
    pub async fn send_head(&mut self, head: Box<ResponseHeader>, is_whole_response: bool) -> Result<()> {
        match &mut self.session {
            ServerSession::H2(stream) => stream.write_response_header(head, is_whole_response),
            session => session.write_response_header(head).await,
        }
    }

    pub async fn send_piece(&mut self, piece: Bytes) -> Result<()> {
        self.sent += piece.len() as u64;
        self.session.write_response_body(piece, false).await
    }
}
