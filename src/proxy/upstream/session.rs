//! One request on one origin connection.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use http::header::UPGRADE;
use pingora::http::ResponseHeader;
use pingora::{Error, ErrorType};
use tokio::time::Instant;

use super::body::OutgoingBody;
use super::call::{Call, HeadForm};
use super::connection::Connection;
use super::endpoint::Endpoint;
use super::grpc::{self, is_grpc};
use super::keepalive::KeepAlive;
use super::origins::{AcquiredConnection, Source};
use super::part::ResponsePart;
use super::request::OutgoingHead;
use crate::facts::headers;
use crate::proxy::abort::Abort;
use crate::proxy::buffers::SpoolReader;
use crate::proxy::downstream::DownstreamSession;
use crate::proxy::slots::Slot;
use crate::proxy::socket::Socket;
use crate::proxy::tunnel::Tunnel;

/// How long a tunnel, an event stream or a gRPC call may be silent in both directions.
const STREAM_TIMEOUT: Duration = Duration::from_secs(3600);
/// A body of up to this size is kept while it goes to an HTTP/2 origin, which may turn it away unprocessed. It also fits
/// in the flow-control window that such an origin starts with.
const MAX_KEPT_BODY: usize = 63 << 10;

/// The client's side of a request, from which its body is read while the origin is being waited for.
pub trait Downstream: Send {
    fn session(&mut self) -> &mut DownstreamSession;

    /// Sees each chunk of the body as it streams, and gives what may be forwarded now. An error stops the upload.
    fn request_body_filter(&mut self, chunk: Bytes, is_last: bool)
    -> impl Future<Output = Result<Bytes, Abort>> + Send;
}

/// How far the request's body has been sent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Upload {
    Running,
    Done,
    /// The origin stopped reading. It may still have answered.
    OriginStoppedReading,
}

/// Sends one request to the origin and reads its response. The request's body is sent while the response is read,
/// because either side may be waiting for the other.
pub struct UpstreamSession {
    call: Call,
    pub endpoint: Arc<Endpoint>,
    /// Held from the response's head to its end.
    pub slot: Option<Slot>,
    /// Whether the connection has carried a login, and so belongs to this client's connection alone.
    pub is_pinned: bool,
    /// What stands for the final response's head, if not the origin's own.
    pub replaced_head: Option<Box<ResponseHeader>>,
    is_grpc: bool,
    closes_connection: bool,
    upload: Upload,
    /// Where the body is read from in place of the client, if it was collected on disk.
    spool: Option<Box<SpoolReader>>,
    /// Whether body bytes have been sent that were not buffered for the rules.
    pub has_streamed_body: bool,
    /// All of the body that an HTTP/2 origin has been sent, unless that has grown too large.
    pub kept_body: Option<BytesMut>,
    response_ended: bool,
    /// On an HTTP/2 stream that is busy both ways, whether the client is polled first this time.
    is_clients_turn: bool,
    /// How long the origin may be silent.
    timeout: Duration,
}

impl UpstreamSession {
    /// Sends the head, and the start of the body if that was read for the rules.
    pub async fn open(
        acquired: AcquiredConnection,
        head: OutgoingHead,
        mut buffered_body: Bytes,
        body: &OutgoingBody,
        downstream: &mut DownstreamSession,
        timeout: Duration,
    ) -> Result<Self, Abort> {
        let AcquiredConnection { connection, endpoint, source } = acquired;
        if matches!(head.form, HeadForm::Serialised(_)) {
            buffered_body.clear();
        }
        let is_whole = downstream.is_body_done() && !body.has_remainder();
        let has_body = !buffered_body.is_empty() || !is_whole;
        let call =
            Call::start(connection, head.form, has_body, &endpoint.origin, timeout).await.map_err(Abort::Upstream)?;
        let is_grpc = is_grpc(downstream.req_header());
        let mut session = Self {
            kept_body: (matches!(call, Call::Http2(_)) && !is_grpc).then(BytesMut::new),
            call,
            endpoint,
            slot: None,
            replaced_head: None,
            is_pinned: source == Source::Pinned || head.signs_in_connection,
            is_grpc,
            closes_connection: head.closes_connection,
            upload: Upload::Running,
            spool: if let OutgoingBody::OnDisk(spool) = body { Some(SpoolReader::new(spool.clone())) } else { None },
            has_streamed_body: false,
            response_ended: false,
            is_clients_turn: false,
            timeout,
        };
        if session.is_grpc {
            session.use_stream_timeouts(downstream);
        }
        session.upload(buffered_body, is_whole).await;
        Ok(session)
    }

    async fn upload(&mut self, chunk: Bytes, is_last: bool) {
        self.kept_body.take_if(|kept| kept.len() + chunk.len() > MAX_KEPT_BODY);
        self.kept_body.iter_mut().for_each(|kept| kept.extend_from_slice(&chunk));
        if !self.call.send_chunk(chunk, is_last).await {
            self.upload = Upload::OriginStoppedReading;
        } else if is_last {
            self.upload = Upload::Done;
        }
        self.spool.take_if(|_| self.upload != Upload::Running);
    }

    /// Forwards a chunk of the request's body. `None` is the end of the body.
    async fn forward_chunk(&mut self, chunk: Option<Bytes>, downstream: &mut impl Downstream) -> Result<(), Abort> {
        let is_last = chunk.is_none() || downstream.session().is_body_done();
        let chunk = downstream.request_body_filter(chunk.unwrap_or_default(), is_last).await?;
        if self.is_grpc && !self.has_streamed_body && !grpc::starts_a_message(&chunk) {
            return Err(Abort::Downstream(Error::explain(ErrorType::ReadError, "the body is not gRPC")));
        }
        self.has_streamed_body |= is_last || !chunk.is_empty();
        self.upload(chunk, is_last).await;
        Ok(())
    }

    /// Allows the long silences that are normal in an event stream or a gRPC call.
    pub fn use_stream_timeouts(&mut self, downstream: &mut DownstreamSession) {
        self.timeout = self.timeout.max(STREAM_TIMEOUT);
        downstream.set_body_timeout(self.timeout);
    }

    /// Takes the connection over after a 101 response. The new protocol starts once the request's body has been sent.
    pub async fn into_tunnel(mut self, downstream: &mut impl Downstream) -> Result<Tunnel, Abort> {
        downstream.session().flush().await.map_err(Abort::Downstream)?;
        self.finish_upload(downstream).await?;
        let is_websocket = headers::joined(&self.head().headers, &UPGRADE).eq_ignore_ascii_case("websocket");
        let (Call::Http1(call), Upload::Done) = (self.call, self.upload) else {
            return Err(Abort::upstream(
                ErrorType::WriteError,
                "it switched protocols before reading the whole request",
            ));
        };
        let origin = call.into_upgraded();
        let idle_timeout = self.timeout.max(STREAM_TIMEOUT);
        Socket::of(&origin).set_write_timeout(idle_timeout);
        Ok(Tunnel { origin, idle_timeout, is_websocket, _slot: self.slot })
    }

    /// Waits for the origin, and meanwhile passes on what the client sends and notices if it leaves.
    pub async fn next(
        &mut self,
        downstream: &mut impl Downstream,
        deadline: Option<Instant>,
    ) -> Result<ResponsePart, Abort> {
        while !self.response_ended {
            let is_uploading = self.upload == Upload::Running && !self.call.is_congested();
            // While the client is still sending, a wait is its fault and not the origin's.
            let timeout = (!is_uploading).then_some(self.timeout);
            // The origin goes first, so that it is never stuck writing while we write to it.
            // In a two-way stream the two sides take turns, or a busy origin would starve the client.
            let is_duplex = is_uploading && matches!(self.call, Call::Http2(_));
            self.is_clients_turn = is_duplex && !self.is_clients_turn;
            let is_clients_turn = self.is_clients_turn;
            let origin = async {
                if is_clients_turn {
                    tokio::task::yield_now().await;
                }
                self.call.read(timeout).await
            };
            let wants_chunk = is_uploading && self.spool.is_none();
            let spooled = async { Some(self.spool.as_mut()?.next().await) };
            let timed_out = async {
                Box::pin(tokio::time::sleep_until(deadline?)).await;
                Some(())
            };
            tokio::select! {
                biased;
                Some(()) = timed_out => return Ok(ResponsePart::TimedOut),
                read = origin => if let Some((part, is_last)) = read.map_err(Abort::Upstream)? {
                    self.response_ended = is_last;
                    return Ok(part);
                },
                chunk = watch_client(downstream.session(), self.upload, wants_chunk) => {
                    Box::pin(self.forward_chunk(chunk.map_err(Abort::Downstream)?, downstream)).await?;
                }
                Some(read) = spooled => {
                    let (chunk, is_last) = read?;
                    Box::pin(self.upload(chunk, is_last)).await;
                }
            }
        }
        Ok(ResponsePart::End)
    }

    /// The head that `next` has announced last.
    pub fn head(&self) -> &ResponseHeader {
        self.replaced_head.as_deref().or(self.call.head()).expect("this is called only after a head has been read")
    }

    /// The trailers, which are known once the response has ended.
    pub fn trailers(&mut self) -> &mut Option<Box<HeaderMap>> {
        self.call.trailers()
    }

    pub fn is_uploading(&self) -> bool {
        self.upload == Upload::Running
    }

    pub fn has_ended(&self) -> bool {
        self.response_ended
    }

    pub fn has_begun_to_answer(&self) -> bool {
        self.call.has_begun_to_answer()
    }

    /// Whether the origin has answered with a 2xx status. A gRPC call has that status however it ends.
    pub fn was_accepted(&self) -> bool {
        !self.is_grpc && self.call.head().is_some_and(|head| head.status.is_success())
    }

    /// Sends the rest of the request's body, after the response has ended.
    pub async fn finish_upload(&mut self, downstream: &mut impl Downstream) -> Result<(), Abort> {
        while self.upload == Upload::Running && !self.is_grpc {
            if let Some(spool) = &mut self.spool {
                let (chunk, is_last) = spool.next().await?;
                self.upload(chunk, is_last).await;
                continue;
            }
            if let Call::Http2(call) = &mut self.call {
                call.wait_for_room(self.timeout).await.map_err(Abort::Upstream)?;
            }
            let chunk = downstream.session().read_chunk().await.map_err(Abort::Downstream)?;
            self.forward_chunk(chunk, downstream).await?;
        }
        Ok(())
    }

    /// Gives the connection, if it can carry another request.
    pub fn into_reusable(self) -> Option<(Connection, KeepAlive)> {
        // A large body that was refused may still be queued, where it would hold up the next request's.
        let may_be_blocked = !self.is_grpc && self.kept_body.is_none() && !self.was_accepted();
        match self.call {
            Call::Http1(call) if self.upload == Upload::Done && !self.closes_connection => {
                call.into_reusable().map(|(stream, keep_alive)| (Connection::Http1(stream), keep_alive))
            }
            Call::Http2(call) if !may_be_blocked => {
                Some((Connection::Http2(call.connection), KeepAlive::for_http2(self.is_grpc)))
            }
            _ => None,
        }
    }
}

/// Reads the next chunk of the request's body if the origin `wants_chunk`. Otherwise it ends only with an error, when
/// the client has gone. Either way it sends the client what is buffered, since the origin is keeping it waiting.
async fn watch_client(
    client: &mut DownstreamSession,
    upload: Upload,
    wants_chunk: bool,
) -> pingora::Result<Option<Bytes>> {
    if wants_chunk {
        return client.read_chunk().await;
    }
    if upload == Upload::Done || upload == Upload::Running && client.is_http2() {
        return Err(client.wait_for_disconnect().await);
    }
    // Watching for a disconnect would consume the unread body.
    client.flush().await?;
    std::future::pending().await
}
