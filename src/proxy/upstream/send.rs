//! Sends a request to the origin, and sends it once more if an idle connection turns out to have been closed, or if
//! an HTTP/2 origin says that it has not processed it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http::header::AUTHORIZATION;
use pingora::ErrorType::InvalidHTTPHeader;

use super::connection::ConnectionKind;
use super::endpoint::Endpoint;
use super::http2::UNPROCESSED;
use super::origins::{AcquiredConnection, Origins, Source};
use super::part::ResponsePart;
use super::pinned::{self, PinnedConnections};
use super::pool::{Pool, Reliability};
use super::request::{Destination, UpstreamRequest};
use super::response::{UpstreamResponse, only_hints};
use super::session::{Downstream, UpstreamSession};
use super::upgrade;
use crate::config::{Protocol, Route};
use crate::proxy::abort::{Abort, is_timeout};
use crate::proxy::downstream::ResponseHead;
use crate::proxy::slots::FirstSlot;

/// What a client's connection holds on the origin's side.
#[derive(Default)]
pub struct ClientConnection {
    pinned: PinnedConnections,
    first_slot: FirstSlot,
}

/// Where a request can be sent: a route's origins, and the idle connections that this client may use.
#[derive(Clone)]
pub struct Upstream<'a> {
    pub route: &'a Route,
    pub origins: &'a Origins,
    pub kind: ConnectionKind,
    pub pool: &'a Pool,
    pub connection: &'a ClientConnection,
    pub client: IpAddr,
    /// How long the origin may be silent.
    pub timeout: Duration,
}

/// Why one attempt to send a request failed.
struct Failure {
    abort: Abort,
    /// The start of the body to send in another attempt, if one is safe.
    retry_with: Option<Bytes>,
}

impl Upstream<'_> {
    /// The address that the request will be sent to, unless connecting fails.
    pub async fn choose(&self) -> Option<Arc<Endpoint>> {
        match self.connection.pinned.endpoint(self.client, self.origins) {
            None => self.origins.choose().await,
            pinned => pinned,
        }
    }

    /// Whether the client has a connection to the origin that it has signed in on.
    pub fn is_signed_in(&self) -> bool {
        self.connection.pinned.endpoint(self.client, self.origins).is_some()
    }

    /// Sends the request, and reads the head of the final response. `endpoint` is the address to try first, if one has
    /// already been chosen. The request's body is streamed from `downstream` meanwhile.
    pub async fn send(
        &self,
        request: &UpstreamRequest<'_>,
        endpoint: Option<Arc<Endpoint>>,
        downstream: &mut impl Downstream,
    ) -> Result<UpstreamResponse, Abort> {
        let first_slot = downstream.session().is_http2().then_some(&self.connection.first_slot);
        let slot = self.pool.slots.reserve(first_slot, self.timeout).await?;
        let session = downstream.session();
        let is_safe = session.req_header().method.is_safe();
        let is_repeatable = is_safe && session.is_body_empty();
        let login = session.req_header().headers.get(AUTHORIZATION);
        let avoids_stale = !is_repeatable && login.is_some_and(|login| pinned::signs_in_connection(login.as_bytes()));
        let connection = match self.connection.pinned.take(self.client, self.origins, &self.kind, avoids_stale) {
            Some(pinned) => pinned,
            None => self.acquire(endpoint, is_repeatable).await?,
        };
        let body = request.body.start();
        let may_repeat = is_safe && connection.source != Source::New;
        let response = match self.attempt(connection, request, body.clone(), may_repeat, downstream).await {
            Err(Failure { retry_with: Some(kept), .. }) => {
                Box::pin(async {
                    // The other idle connections may have been closed at the same time, so this takes a new one.
                    let connection = self.origins.connect(self.origins.choose().await, &self.kind, self.timeout).await;
                    let (connection, has_streamed_body) = (connection.map_err(Abort::Upstream)?, kept != body);
                    let response = self.attempt(connection, request, kept, false, downstream).await;
                    let mut response = response.map_err(|failure| failure.abort)?;
                    response.session.has_streamed_body |= has_streamed_body;
                    Ok(response)
                })
                .await
            }
            result => result.map_err(|failure| failure.abort),
        };
        let mut response = response?;
        response.session.slot = Some(slot);
        Ok(response)
    }

    async fn acquire(&self, endpoint: Option<Arc<Endpoint>>, is_repeatable: bool) -> Result<AcquiredConnection, Abort> {
        let endpoint = match endpoint {
            None => self.origins.choose().await,
            chosen => chosen,
        };
        match (endpoint.as_ref().and_then(|endpoint| self.pool.take(endpoint, &self.kind, is_repeatable)), endpoint) {
            (Some(connection), Some(endpoint)) => Ok(AcquiredConnection { connection, endpoint, source: Source::Pool }),
            (_, endpoint) => {
                self.pool.make_room();
                Box::pin(self.origins.connect(endpoint, &self.kind, self.timeout)).await.map_err(Abort::Upstream)
            }
        }
    }

    /// `may_repeat` says that the request is safe and that its connection was idle, so it may simply have been closed.
    async fn attempt(
        &self,
        connection: AcquiredConnection,
        request: &UpstreamRequest<'_>,
        body: Bytes,
        may_repeat: bool,
        downstream: &mut impl Downstream,
    ) -> Result<UpstreamResponse, Failure> {
        let failure = |abort, sent_body: Option<Bytes>| {
            let is_harmless = match &abort {
                Abort::Upstream(error) => error.etype == UNPROCESSED || may_repeat && !is_timeout(error),
                _ => false,
            };
            Failure { abort, retry_with: sent_body.filter(|_| is_harmless) }
        };
        let destination = Destination {
            route: self.route,
            origin: &connection.endpoint.origin,
            protocol: self.kind.protocol,
            is_pinned: connection.source == Source::Pinned,
        };
        let head = request.head(downstream.session(), &destination);
        let head = head.map_err(|error| failure(Abort::Downstream(error), None))?;
        let opened =
            UpstreamSession::open(connection, head, body.clone(), &request.body, downstream.session(), self.timeout)
                .await;
        let mut session = opened.map_err(|abort| failure(abort, Some(body.clone())))?;
        match read_final_head(&mut session, request, downstream).await {
            Ok(()) => {
                session.is_pinned |= pinned::continues_login(&session.head().headers);
                Ok(UpstreamResponse { session, buffered_body: Bytes::new() })
            }
            Err(abort) if session.has_begun_to_answer() => Err(failure(abort, None)),
            Err(abort) if session.has_streamed_body => Err(failure(abort, session.kept_body.map(Into::into))),
            Err(abort) => Err(failure(abort, Some(body))),
        }
    }

    /// Finishes sending the request if the origin still wants it, and keeps the connection if it can carry another.
    pub async fn release(&self, mut session: UpstreamSession, downstream: &mut impl Downstream) -> Result<(), Abort> {
        // An origin that accepts a request before it has read the body still wants the body. So does one that is
        // part-way through a login, which would be lost with the connection.
        let was_accepted = session.was_accepted();
        if (was_accepted || session.is_pinned) && session.is_uploading() {
            Box::pin(session.finish_upload(downstream)).await?;
        }
        let (is_pinned, endpoint) = (session.is_pinned, session.endpoint.clone());
        let Some((connection, keep_alive)) = session.into_reusable() else {
            return Ok(());
        };
        if is_pinned {
            self.connection.pinned.put(self.client, endpoint, self.kind.clone(), connection, keep_alive);
        } else {
            let is_reliable =
                was_accepted || self.kind.protocol == Protocol::Http2 || downstream.session().is_body_empty();
            let reliability = if is_reliable { Reliability::Reliable } else { Reliability::Suspect };
            self.pool.put(&endpoint, self.kind.clone(), connection, keep_alive, reliability);
        }
        Ok(())
    }
}

/// Reads the head of the final response, and relays the 1xx responses that come before it.
async fn read_final_head(
    session: &mut UpstreamSession,
    request: &UpstreamRequest<'_>,
    downstream: &mut impl Downstream,
) -> Result<(), Abort> {
    loop {
        let ResponsePart::Head = session.next(downstream, None).await? else {
            return Err(Abort::upstream(InvalidHTTPHeader, "it sent no response"));
        };
        let head = session.head();
        match head.status {
            StatusCode::SWITCHING_PROTOCOLS
                if !upgrade::was_offered(downstream.session().req_header(), &head.headers) =>
            {
                return Err(Abort::upstream(
                    InvalidHTTPHeader,
                    "it switched to a protocol that the client did not ask for",
                ));
            }
            // We answer `Expect` ourselves.
            StatusCode::CONTINUE => {}
            status if status.is_informational() && status != StatusCode::SWITCHING_PROTOCOLS => {
                let hints = request.has_response_rules.then(|| only_hints(head));
                let head = hints.as_deref().map_or(ResponseHead::Relayed(head), ResponseHead::Edited);
                downstream.session().send_informational(head).await.map_err(Abort::Downstream)?;
            }
            _ => return Ok(()),
        }
    }
}
