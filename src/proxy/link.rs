//! One request's use of one origin connection. The request's body goes up
//! while the response comes down, since either side may wait for the other.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use pingora::http::ResponseHeader;
use pingora::prelude::timeout;
use pingora::protocols::http::HttpTask;
use pingora::protocols::http::v1::client::HttpSession;
use pingora::{Error, ErrorType, OrErr};
use tokio::io::AsyncWriteExt;
use tokio::time::Instant;

use super::client::Client;
use super::forwarded::Outgoing;
use super::grpc::{self, Call};
use super::origins::{Connection, Endpoint, Lease, Pool, Trust};
use super::request::Stop;
use super::tunnel::{Tunnel, already_read};

/// How long a WebSocket, an event stream or a gRPC call may be silent in both directions.
const STREAM_TIMEOUT: Duration = Duration::from_secs(3600);

/// What came from the origin.
pub enum Arrival {
    Head(Box<ResponseHeader>),
    Body(Bytes),
    End,
    /// Nothing, by the deadline.
    Late,
}

#[derive(PartialEq, Eq)]
enum Upload {
    Running,
    Done,
    /// The origin stopped reading. It may still have answered.
    Refused,
}

#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
enum Channel {
    Http1(HttpSession),
    Grpc(Box<Call>),
}

impl Channel {
    /// `None` if it only has room for more of the upload.
    async fn read(&mut self, patience: Option<Duration>) -> pingora::Result<Option<HttpTask>> {
        match self {
            Self::Http1(session) => {
                session.read_timeout = patience;
                session.read_response_task().await.map(Some)
            }
            Self::Grpc(call) => {
                let next = timeout(patience.unwrap_or(STREAM_TIMEOUT), poll_fn(|context| call.poll_next(context)));
                next.await.or_err(ErrorType::ReadTimedout, "the call went silent")?
            }
        }
    }
}

pub struct Link {
    channel: Channel,
    endpoint: Arc<Endpoint>,
    upload: Upload,
    /// Whether part of the body has gone that we hold no copy of.
    pub has_streamed: bool,
    response_ended: bool,
    pub trailers: Option<Box<HeaderMap>>,
    origin_rests: bool,
    patience: Duration,
}

impl Link {
    /// Sends the head, and the start of the body if that was read for the rules.
    pub async fn open(
        lease: Lease,
        head: Outgoing,
        read_ahead: Bytes,
        client: &mut Client,
        patience: Duration,
    ) -> Result<Self, Stop> {
        let Lease { connection, endpoint, .. } = lease;
        let channel = match (connection, head) {
            (Connection::Http1(mut stream), Outgoing::Written(wire)) => {
                let write = async { stream.write_all(&wire).await.and(stream.flush().await) };
                let written =
                    timeout(patience, write).await.or_err(ErrorType::WriteTimedout, "it did not take the request");
                written
                    .and_then(|written| written.or_err(ErrorType::WriteError, "cannot send the request"))
                    .map_err(Stop::Origin)?;
                Channel::Http1(HttpSession::new(stream))
            }
            (Connection::Http1(stream), Outgoing::Parsed(head)) => {
                let mut session = HttpSession::new(stream);
                session.write_timeout = Some(patience);
                session.write_request_header(head).await.map_err(Stop::Origin)?;
                Channel::Http1(session)
            }
            (Connection::Http2(requests), Outgoing::Parsed(head)) => Channel::Grpc(Box::new(
                Box::pin(Call::start(requests, &head, &endpoint.origin)).await.map_err(Stop::Origin)?,
            )),
            (Connection::Http2(_), Outgoing::Written(_)) => {
                return Err(Stop::origin(ErrorType::InternalError, "a GET is not gRPC"));
            }
        };
        let mut link = Self {
            channel,
            endpoint,
            upload: Upload::Running,
            has_streamed: false,
            response_ended: false,
            trailers: None,
            origin_rests: false,
            patience,
        };
        if matches!(link.channel, Channel::Grpc(_)) {
            link.expect_stream(client);
        }
        link.upload(read_ahead, client.is_body_done()).await;
        Ok(link)
    }

    async fn upload(&mut self, piece: Bytes, is_last: bool) {
        let is_sent = match &mut self.channel {
            // An empty chunk would end the body.
            Channel::Http1(session) => {
                (piece.is_empty() || session.write_body(&piece).await.is_ok())
                    && (!is_last || session.finish_body().await.is_ok())
            }
            Channel::Grpc(call) => piece.is_empty() && !is_last || call.send(piece, is_last),
        };
        if !is_sent {
            self.upload = Upload::Refused;
        } else if is_last {
            self.upload = Upload::Done;
        }
    }

    async fn pass_up(&mut self, piece: Option<Bytes>, client: &mut Client) -> Result<(), Stop> {
        let is_last = piece.is_none() || client.is_body_done();
        let piece = piece.unwrap_or_default();
        if matches!(self.channel, Channel::Grpc(_)) && !self.has_streamed && !grpc::starts_a_message(&piece) {
            return Err(Stop::Client(Error::explain(ErrorType::ReadError, "the body is not gRPC")));
        }
        self.has_streamed |= is_last || !piece.is_empty();
        self.upload(piece, is_last).await;
        Ok(())
    }

    /// From now on, silence is normal.
    pub fn expect_stream(&mut self, client: &mut Client) {
        self.patience = self.patience.max(STREAM_TIMEOUT);
        client.allow_pauses(self.patience);
    }

    /// After a 101.
    pub async fn into_tunnel(self, client: &mut Client) -> Result<Tunnel, Stop> {
        let Channel::Http1(mut session) = self.channel else {
            return Err(Stop::origin(ErrorType::InvalidHTTPHeader, "it switched protocols over HTTP/2"));
        };
        let from_origin = already_read(session.read_body_bytes()).await.map_err(Stop::Origin)?;
        let from_client = already_read(client.next_piece()).await.map_err(Stop::Client)?;
        Ok(Tunnel {
            origin: session.into_inner(),
            from_origin,
            from_client,
            patience: self.patience.max(STREAM_TIMEOUT),
        })
    }

    /// Waits for the origin, and meanwhile passes on what the client sends and notices if it leaves.
    pub async fn next(&mut self, client: &mut Client, deadline: Option<Instant>) -> Result<Arrival, Stop> {
        while !self.response_ended {
            let is_uploading =
                self.upload == Upload::Running && !matches!(&self.channel, Channel::Grpc(call) if call.is_congested);
            // While the client is still sending, a wait is its fault and not the origin's.
            let patience = (!is_uploading).then_some(self.patience);
            // The origin goes first, so that it is never stuck writing while we write to it.
            // A stream both ways takes turns, or a busy origin would starve the client.
            let is_duplex = is_uploading && matches!(self.channel, Channel::Grpc(_));
            self.origin_rests = is_duplex && !self.origin_rests;
            let rests = self.origin_rests;
            let origin = async {
                if rests {
                    tokio::task::yield_now().await;
                }
                self.channel.read(patience).await
            };
            let late = async {
                Box::pin(tokio::time::sleep_until(deadline?)).await;
                Some(())
            };
            tokio::select! {
                biased;
                Some(()) = late => return Ok(Arrival::Late),
                task = origin => if let Some(task) = task.map_err(Stop::Origin)? {
                    return self.receive(task);
                },
                piece = client.next_piece_or_departure(is_uploading), if self.upload != Upload::Refused => {
                    self.pass_up(piece.map_err(Stop::Client)?, client).await?;
                }
            }
        }
        Ok(Arrival::End)
    }

    fn receive(&mut self, task: HttpTask) -> Result<Arrival, Stop> {
        self.response_ended = task.is_end();
        match task {
            HttpTask::Header(head, _) => Ok(Arrival::Head(head)),
            HttpTask::Body(piece, _) | HttpTask::UpgradedBody(piece, _) => Ok(Arrival::Body(piece.unwrap_or_default())),
            HttpTask::Trailer(trailers) => {
                self.trailers = trailers;
                Ok(Arrival::End)
            }
            HttpTask::Done => Ok(Arrival::End),
            HttpTask::Failed(error) => Err(Stop::Origin(error)),
        }
    }

    pub fn has_ended(&self) -> bool {
        self.response_ended
    }

    /// Returns the connection to the pool if the exchange left it clean.
    pub async fn release(mut self, pool: &Pool, client: &mut Client) -> Result<(), Stop> {
        // An origin that accepts a request before it has read the body still wants the body.
        let was_accepted = matches!(&self.channel, Channel::Http1(session) if session.get_status().is_some_and(|status| status.is_success()));
        while was_accepted && self.upload == Upload::Running {
            let piece = client.next_piece().await.map_err(Stop::Client)?;
            self.pass_up(piece, client).await?;
        }
        match self.channel {
            Channel::Http1(mut session) if self.upload == Upload::Done => {
                session.respect_keepalive();
                let trust = if was_accepted || client.is_body_empty() { Trust::Sound } else { Trust::Doubtful };
                if let Some(stream) = session.reuse().await {
                    pool.put(&self.endpoint, Connection::Http1(stream), trust);
                }
            }
            Channel::Http1(_) => {}
            Channel::Grpc(call) => pool.put(&self.endpoint, Connection::Http2(call.connection), Trust::Sound),
        }
        Ok(())
    }
}
