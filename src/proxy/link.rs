//! One request's use of one origin connection. The request's body goes up
//! while the response comes down, since either side may wait for the other.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use pingora::ErrorType;
use pingora::connectors::http::v1::Connector;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::v1::client::HttpSession;
use pingora::protocols::http::{HttpTask, ServerSession};
use pingora::upstreams::peer::HttpPeer;
use tokio::time::Instant;

use super::request::Stop;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Under the 5 s after which Node.js and Apache close an idle connection, so that we close first.
const POOLED_FOR: Duration = Duration::from_secs(4);
/// How long a WebSocket or an event stream may be silent in both directions.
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

pub struct Link {
    origin: HttpSession,
    peer: HttpPeer,
    pub is_reused: bool,
    upload: Upload,
    /// Whether part of the body has gone that we hold no copy of.
    pub has_streamed: bool,
    response_ended: bool,
    origin_rests: bool,
    patience: Duration,
}

impl Link {
    /// Connects to the first of `addresses` that answers, and moves it to the front.
    pub async fn connect(
        connector: &Connector,
        addresses: &mut [SocketAddr],
        patience: Duration,
    ) -> Result<Self, Stop> {
        let mut failure = None;
        for index in 0..addresses.len() {
            let mut peer = HttpPeer::new(addresses[index], false, String::new());
            peer.options.connection_timeout = Some(CONNECT_TIMEOUT.min(patience));
            match connector.get_http_session(&peer).await {
                Ok((mut origin, is_reused)) => {
                    addresses.swap(0, index);
                    origin.write_timeout = Some(patience);
                    return Ok(Self {
                        origin,
                        peer,
                        is_reused,
                        upload: Upload::Running,
                        has_streamed: false,
                        response_ended: false,
                        origin_rests: false,
                        patience,
                    });
                }
                Err(error) => failure = Some(Stop::Origin(error)),
            }
        }
        Err(failure.unwrap_or_else(|| Stop::origin(ErrorType::ConnectNoRoute, "its name does not resolve")))
    }

    /// Sends the head, and the start of the body if that was read for the rules.
    pub async fn send(&mut self, head: Box<RequestHeader>, read_ahead: &[u8], is_whole: bool) -> Result<(), Stop> {
        self.origin.write_request_header(head).await.map_err(Stop::Origin)?;
        self.upload(read_ahead, is_whole).await;
        Ok(())
    }

    async fn upload(&mut self, piece: &[u8], is_last: bool) {
        // An empty chunk would end the body.
        let is_sent = (piece.is_empty() || self.origin.write_body(piece).await.is_ok())
            && (!is_last || self.origin.finish_body().await.is_ok());
        if !is_sent {
            self.upload = Upload::Refused;
        } else if is_last {
            self.upload = Upload::Done;
        }
    }

    async fn pass_up(&mut self, piece: Option<Bytes>, client: &mut ServerSession) {
        self.has_streamed = true;
        let is_last = piece.is_none() || client.is_body_done();
        self.upload(&piece.unwrap_or_default(), is_last).await;
    }

    /// From now on, silence is normal.
    pub fn expect_stream(&mut self, client: &mut ServerSession) {
        self.patience = self.patience.max(STREAM_TIMEOUT);
        client.set_read_timeout(Some(self.patience));
    }

    /// After a 101, bytes flow both ways until either side closes.
    pub fn open_tunnel(&mut self, client: &mut ServerSession) {
        self.expect_stream(client);
        self.origin.maybe_upgrade_body_writer();
        self.upload = Upload::Running;
    }

    /// Waits for the origin, and meanwhile passes on what the client sends and notices if it leaves.
    pub async fn next(&mut self, client: &mut ServerSession, deadline: Option<Instant>) -> Result<Arrival, Stop> {
        while !self.response_ended {
            let is_uploading = self.upload == Upload::Running;
            // While the client is still sending, a wait is its fault and not the origin's.
            self.origin.read_timeout = (!is_uploading).then_some(self.patience);
            // The origin goes first, so that it is never stuck writing while we write to it.
            // A tunnel takes turns, or a busy origin would starve the client.
            self.origin_rests = self.origin.was_upgraded() && !self.origin_rests;
            let rests = self.origin_rests;
            let origin = async {
                if rests {
                    tokio::task::yield_now().await;
                }
                self.origin.read_response_task().await
            };
            let late = async {
                tokio::time::sleep_until(deadline?).await;
                Some(())
            };
            tokio::select! {
                biased;
                Some(()) = late => return Ok(Arrival::Late),
                task = origin => return self.receive(task.map_err(Stop::Origin)?),
                piece = client.read_body_or_idle(!is_uploading), if self.upload != Upload::Refused => {
                    self.pass_up(piece.map_err(Stop::Client)?, client).await;
                    self.response_ended = self.origin.was_upgraded() && self.upload != Upload::Running;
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
            HttpTask::Trailer(_) | HttpTask::Done => Ok(Arrival::End),
            HttpTask::Failed(error) => Err(Stop::Origin(error)),
        }
    }

    pub fn has_ended(&self) -> bool {
        self.response_ended
    }

    /// Returns the connection to the pool if the exchange left it clean.
    pub async fn release(mut self, connector: &Connector, client: &mut ServerSession) -> Result<(), Stop> {
        // An origin that accepts a request before it has read the body still wants the body.
        let was_accepted = self.origin.get_status().is_some_and(|status| status.is_success());
        while was_accepted && self.upload == Upload::Running {
            let piece = client.read_request_body().await.map_err(Stop::Client)?;
            self.pass_up(piece, client).await;
        }
        if self.upload == Upload::Done {
            connector.release_http_session(self.origin, &self.peer, Some(POOLED_FOR)).await;
        }
        Ok(())
    }
}
