//! Sends a request to the origin, and sends it again if a pooled connection turns out to be closed.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{StatusCode, Version};
use pingora::ErrorType::InvalidHTTPHeader;
use pingora::http::ResponseHeader;

use super::connection::Protocol;
use super::endpoint::Endpoint;
use super::grpc::is_grpc;
use super::origins::Origins;
use super::pool::{Pool, Reliability};
use super::request::{UpstreamRequest, is_websocket};
use super::response::UpstreamResponse;
use super::session::{Downstream, ResponsePart, UpstreamSession};
use crate::proxy::abort::{Abort, is_timeout};

/// How often a request is sent again after finding its pooled connection closed.
const MAX_RETRIES: usize = 3;

/// Where a request can be sent: a domain's origins, reached through this thread's pool.
pub struct Upstream<'a> {
    pub origins: &'a Origins,
    pub pool: &'a Pool,
    /// How long the origin may be silent.
    pub timeout: Duration,
}

impl Upstream<'_> {
    /// Sends the request, and reads the head of the final response. `endpoint` is the address to try first, if one has
    /// already been chosen. The request's body is streamed from `downstream` meanwhile.
    pub async fn send(
        &self,
        request: &UpstreamRequest<'_>,
        mut endpoint: Option<Arc<Endpoint>>,
        downstream: &mut impl Downstream,
    ) -> Result<UpstreamResponse, Abort> {
        let protocol = if is_grpc(downstream.session().req_header()) { Protocol::Http2 } else { Protocol::Http1 };
        let is_safe = downstream.session().req_header().method.is_safe();
        let mut retries = 0;
        loop {
            let head = request.head(downstream.session(), self.origins.authority()).map_err(Abort::Downstream)?;
            let chosen = match endpoint.take() {
                None => self.origins.choose().await,
                chosen => chosen,
            };
            let can_retry = is_safe && retries == 0 && downstream.session().is_body_empty();
            let accepted = if can_retry { Reliability::Suspect } else { Reliability::Reliable };
            let connection = self.origins.connect(chosen, protocol, self.pool, accepted, self.timeout).await;
            let connection = connection.map_err(Abort::Upstream)?;
            // The origin may have closed a pooled connection just as we took it. A safe method can be sent again.
            let may_retry = connection.is_reused && is_safe && retries < MAX_RETRIES;
            let body = request.buffered_body.clone().unwrap_or_default();
            let (abort, has_streamed_body) =
                match UpstreamSession::open(connection, head, body, downstream.session(), self.timeout).await {
                    Ok(mut session) => match read_final_head(&mut session, downstream).await {
                        Ok(head) => return Ok(UpstreamResponse { head, session, buffered_body: Bytes::new() }),
                        Err(abort) => (abort, session.has_streamed_body),
                    },
                    Err(abort) => (abort, false),
                };
            if !may_retry || has_streamed_body || !matches!(&abort, Abort::Upstream(error) if !is_timeout(error)) {
                return Err(abort);
            }
            retries += 1;
        }
    }
}

/// Reads the head of the final response, and relays the 1xx responses that come before it.
async fn read_final_head(
    session: &mut UpstreamSession,
    downstream: &mut impl Downstream,
) -> Result<Box<ResponseHeader>, Abort> {
    loop {
        let ResponsePart::Head(mut head) = session.next(downstream, None).await? else {
            return Err(Abort::upstream(InvalidHTTPHeader, "it sent no response"));
        };
        if head.status == StatusCode::SWITCHING_PROTOCOLS && !is_websocket(downstream.session().req_header()) {
            return Err(Abort::upstream(InvalidHTTPHeader, "it switched protocols unasked"));
        }
        if head.status == StatusCode::SWITCHING_PROTOCOLS || !head.status.is_informational() {
            return Ok(head);
        }
        if downstream.session().req_header().version != Version::HTTP_10 {
            head.set_version(Version::HTTP_11);
            downstream.session().send_informational(head).await.map_err(Abort::Downstream)?;
        }
    }
}
