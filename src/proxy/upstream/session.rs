//! One request on one origin connection.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use pingora::http::ResponseHeader;
use pingora::prelude::timeout as with_timeout;
use pingora::protocols::http::HttpTask;
use pingora::protocols::http::v1::client::HttpSession;
use pingora::{Error, ErrorType, OrErr};
use tokio::io::AsyncWriteExt;
use tokio::time::Instant;

use super::connection::Connection;
use super::endpoint::Endpoint;
use super::grpc::{self, GrpcCall};
use super::origins::AcquiredConnection;
use super::pool::{Pool, Reliability};
use super::request::OutgoingHead;
use crate::proxy::abort::Abort;
use crate::proxy::downstream::DownstreamSession;
use crate::proxy::tunnel::{Tunnel, already_read};

/// How long a WebSocket, an event stream or a gRPC call may be silent in both directions.
const STREAM_TIMEOUT: Duration = Duration::from_secs(3600);

/// The client's side of a request, from which its body is read while the origin is being waited for.
pub trait Downstream: Send {
    fn session(&mut self) -> &mut DownstreamSession;

    /// Sees each chunk of the body as it streams, and gives what may be forwarded now. An error stops the upload.
    fn request_body_filter(&mut self, chunk: Bytes, is_last: bool)
    -> impl Future<Output = Result<Bytes, Abort>> + Send;
}

/// The next part of the origin's response.
pub enum ResponsePart {
    Head(Box<ResponseHeader>),
    Body(Bytes),
    End,
    /// Nothing came before the deadline.
    TimedOut,
}

/// How far the request's body has been sent.
#[derive(PartialEq, Eq)]
enum Upload {
    Running,
    Done,
    /// The origin stopped reading. It may still have answered.
    OriginStoppedReading,
}

#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
enum Transport {
    Http1(HttpSession),
    Grpc(Box<GrpcCall>),
}

impl Transport {
    /// Gives `None` when nothing has come but a gRPC origin is ready for more of the request's body.
    async fn read(&mut self, timeout: Option<Duration>) -> pingora::Result<Option<HttpTask>> {
        match self {
            Self::Http1(session) => {
                session.read_timeout = timeout;
                session.read_response_task().await.map(Some)
            }
            Self::Grpc(call) => {
                let next = with_timeout(timeout.unwrap_or(STREAM_TIMEOUT), poll_fn(|context| call.poll_next(context)));
                next.await.or_err(ErrorType::ReadTimedout, "the call went silent")?
            }
        }
    }
}

/// Sends one request to the origin and reads its response. The request's body is sent while the response is read,
/// because either side may be waiting for the other.
pub struct UpstreamSession {
    transport: Transport,
    pub endpoint: Arc<Endpoint>,
    upload: Upload,
    /// Whether body bytes have been sent that we have no copy of. The request then cannot be sent again.
    pub has_streamed_body: bool,
    response_ended: bool,
    pub trailers: Option<Box<HeaderMap>>,
    /// In a two-way gRPC stream, whether the client is polled first this time.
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
        downstream: &mut DownstreamSession,
        timeout: Duration,
    ) -> Result<Self, Abort> {
        let AcquiredConnection { connection, endpoint, .. } = acquired;
        let transport = match (connection, head) {
            (Connection::Http1(mut stream), OutgoingHead::Serialised(wire)) => {
                let write = async { stream.write_all(&wire).await.and(stream.flush().await) };
                let written =
                    with_timeout(timeout, write).await.or_err(ErrorType::WriteTimedout, "it did not take the request");
                written
                    .and_then(|written| written.or_err(ErrorType::WriteError, "cannot send the request"))
                    .map_err(Abort::Upstream)?;
                buffered_body.clear();
                Transport::Http1(HttpSession::new(stream))
            }
            (Connection::Http1(stream), OutgoingHead::Parsed(head)) => {
                let mut session = HttpSession::new(stream);
                session.write_timeout = Some(timeout);
                session.write_request_header(head).await.map_err(Abort::Upstream)?;
                Transport::Http1(session)
            }
            (Connection::Http2(requests), OutgoingHead::Parsed(head)) => Transport::Grpc(Box::new(
                Box::pin(GrpcCall::start(requests, &head, &endpoint.origin)).await.map_err(Abort::Upstream)?,
            )),
            (Connection::Http2(_), OutgoingHead::Serialised(_)) => {
                return Err(Abort::upstream(ErrorType::InternalError, "an HTTP/1 request is not gRPC"));
            }
        };
        let mut session = Self {
            transport,
            endpoint,
            upload: Upload::Running,
            has_streamed_body: false,
            response_ended: false,
            trailers: None,
            is_clients_turn: false,
            timeout,
        };
        if matches!(session.transport, Transport::Grpc(_)) {
            session.use_stream_timeouts(downstream);
        }
        session.upload(buffered_body, downstream.is_body_done()).await;
        Ok(session)
    }

    async fn upload(&mut self, chunk: Bytes, is_last: bool) {
        let is_sent = match &mut self.transport {
            // An empty chunk would end the body.
            Transport::Http1(session) => {
                (chunk.is_empty() || session.write_body(&chunk).await.is_ok())
                    && (!is_last || session.finish_body().await.is_ok())
            }
            Transport::Grpc(call) => chunk.is_empty() && !is_last || call.send(chunk, is_last),
        };
        if !is_sent {
            self.upload = Upload::OriginStoppedReading;
        } else if is_last {
            self.upload = Upload::Done;
        }
    }

    /// Forwards a chunk of the request's body. `None` is the end of the body.
    async fn forward_chunk(&mut self, chunk: Option<Bytes>, downstream: &mut impl Downstream) -> Result<(), Abort> {
        let is_last = chunk.is_none() || downstream.session().is_body_done();
        let chunk = downstream.request_body_filter(chunk.unwrap_or_default(), is_last).await?;
        if matches!(self.transport, Transport::Grpc(_)) && !self.has_streamed_body && !grpc::starts_a_message(&chunk) {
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

    /// Takes the connection over after a 101 response.
    pub async fn into_tunnel(self, downstream: &mut DownstreamSession) -> Result<Tunnel, Abort> {
        let Transport::Http1(mut session) = self.transport else {
            return Err(Abort::upstream(ErrorType::InvalidHTTPHeader, "it switched protocols over HTTP/2"));
        };
        let from_origin = already_read(session.read_body_bytes()).await.map_err(Abort::Upstream)?;
        let from_client = already_read(downstream.read_chunk()).await.map_err(Abort::Downstream)?;
        Ok(Tunnel {
            origin: session.into_inner(),
            from_origin,
            from_client,
            idle_timeout: self.timeout.max(STREAM_TIMEOUT),
        })
    }

    /// Waits for the origin, and meanwhile passes on what the client sends and notices if it leaves.
    pub async fn next(
        &mut self,
        downstream: &mut impl Downstream,
        deadline: Option<Instant>,
    ) -> Result<ResponsePart, Abort> {
        while !self.response_ended {
            let is_uploading = self.upload == Upload::Running
                && !matches!(&self.transport, Transport::Grpc(call) if call.is_congested);
            // While the client is still sending, a wait is its fault and not the origin's.
            let timeout = (!is_uploading).then_some(self.timeout);
            // The origin goes first, so that it is never stuck writing while we write to it.
            // In a two-way stream the two sides take turns, or a busy origin would starve the client.
            let is_duplex = is_uploading && matches!(self.transport, Transport::Grpc(_));
            self.is_clients_turn = is_duplex && !self.is_clients_turn;
            let is_clients_turn = self.is_clients_turn;
            let origin = async {
                if is_clients_turn {
                    tokio::task::yield_now().await;
                }
                self.transport.read(timeout).await
            };
            let timed_out = async {
                Box::pin(tokio::time::sleep_until(deadline?)).await;
                Some(())
            };
            tokio::select! {
                biased;
                Some(()) = timed_out => return Ok(ResponsePart::TimedOut),
                task = origin => if let Some(task) = task.map_err(Abort::Upstream)? {
                    return self.receive(task);
                },
                chunk = downstream.session().read_chunk_or_idle(is_uploading), if self.upload != Upload::OriginStoppedReading => {
                    self.forward_chunk(chunk.map_err(Abort::Downstream)?, downstream).await?;
                }
            }
        }
        Ok(ResponsePart::End)
    }

    fn receive(&mut self, task: HttpTask) -> Result<ResponsePart, Abort> {
        self.response_ended = task.is_end();
        match task {
            HttpTask::Header(head, _) => Ok(ResponsePart::Head(head)),
            HttpTask::Body(chunk, _) | HttpTask::UpgradedBody(chunk, _) => {
                Ok(ResponsePart::Body(chunk.unwrap_or_default()))
            }
            HttpTask::Trailer(trailers) => {
                self.trailers = trailers;
                Ok(ResponsePart::End)
            }
            HttpTask::Done => Ok(ResponsePart::End),
            HttpTask::Failed(error) => Err(Abort::Upstream(error)),
        }
    }

    pub fn has_ended(&self) -> bool {
        self.response_ended
    }

    /// Returns the connection to the pool if it can carry another request.
    pub async fn release(mut self, pool: &Pool, downstream: &mut impl Downstream) -> Result<(), Abort> {
        // An origin that accepts a request before it has read the body still wants the body.
        let was_accepted = matches!(&self.transport, Transport::Http1(session) if session.get_status().is_some_and(|status| status.is_success()));
        while was_accepted && self.upload == Upload::Running {
            let chunk = downstream.session().read_chunk().await.map_err(Abort::Downstream)?;
            self.forward_chunk(chunk, downstream).await?;
        }
        match self.transport {
            Transport::Http1(mut session) if self.upload == Upload::Done => {
                session.respect_keepalive();
                let reliability = if was_accepted || downstream.session().is_body_empty() {
                    Reliability::Reliable
                } else {
                    Reliability::Suspect
                };
                if let Some(stream) = session.reuse().await {
                    pool.put(&self.endpoint, Connection::Http1(stream), reliability);
                }
            }
            Transport::Http1(_) => {}
            Transport::Grpc(call) => {
                pool.put(&self.endpoint, Connection::Http2(call.connection), Reliability::Reliable)
            }
        }
        Ok(())
    }
}
