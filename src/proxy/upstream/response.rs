//! The origin's response, while the rules look at it.

use bytes::{Bytes, BytesMut};
use http::StatusCode;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE};
use pingora::ErrorType::InvalidHTTPHeader;
use pingora::http::ResponseHeader;
use tokio::time::Instant;

use super::session::{Downstream, ResponsePart, UpstreamSession};
use crate::config::Limits;
use crate::facts::body::Body;
use crate::facts::validation::{HOP_BY_HOP, connection_headers};
use crate::facts::{Response, headers};
use crate::proxy::abort::Abort;

/// A response whose head has arrived. None of it has been sent to the client.
pub struct UpstreamResponse {
    pub head: Box<ResponseHeader>,
    /// The start of the body, as it was sent, if it has been read for the rules.
    pub buffered_body: Bytes,
    /// The rest of the body is read from here.
    pub session: UpstreamSession,
}

impl UpstreamResponse {
    /// The response as the rules see it.
    pub fn facts<'a>(&'a self, body: Option<&'a Body>) -> Response<'a> {
        Response { status: self.head.status.as_u16(), headers: &self.head.headers, body }
    }

    /// Whether it is an event stream, gRPC or a WebSocket. These may never end, so they are not buffered.
    pub fn is_stream(&self) -> bool {
        self.facts(None).is_stream()
    }

    /// Buffers the start of the body, within `limits.inspect_body` and `limits.response_hold`, and gives it decoded.
    pub async fn buffer_body(&mut self, downstream: &mut impl Downstream, limits: &Limits) -> Result<Body, Abort> {
        let (mut buffer, mut deadline) = (BytesMut::new(), None);
        while !self.is_stream() && buffer.len() <= limits.inspect_body {
            let ResponsePart::Body(chunk) = self.session.next(downstream, deadline).await? else { break };
            buffer.extend_from_slice(&chunk);
            // The time counts from the first byte and not from the head, so that a late body is still inspected.
            deadline = deadline.or((!buffer.is_empty()).then(|| Instant::now() + limits.response_hold));
        }
        self.buffered_body = buffer.freeze();
        Ok(Body::inspect(&self.buffered_body, self.session.has_ended(), &self.head.headers, limits.inspect_body))
    }
}

/// Removes the headers that describe the origin's connection and its framing, which are not the client's.
pub fn remove_hop_by_hop_headers(head: &mut ResponseHeader) -> pingora::Result<()> {
    let codings = headers::joined(&head.headers, &TRANSFER_ENCODING);
    if !codings.is_empty() && !codings.trim().eq_ignore_ascii_case("chunked") {
        return pingora::Error::e_explain(InvalidHTTPHeader, "it used a transfer coding that was not offered");
    }
    let is_upgrade = head.status == StatusCode::SWITCHING_PROTOCOLS;
    // Pingora replaces `Connection` itself, and taking a header out reorders the rest.
    let mut dropped = connection_headers(&head.headers);
    dropped.extend(head.headers.keys().filter(|name| *name != CONNECTION && HOP_BY_HOP.contains(name)).cloned());
    for name in &dropped {
        if !(is_upgrade && name == UPGRADE) {
            head.remove_header(name);
        }
    }
    if head.status == StatusCode::NO_CONTENT {
        head.remove_header(&CONTENT_LENGTH);
    } else if let Some(length) = headers::repeated_length(&head.headers) {
        head.insert_header(CONTENT_LENGTH, length)?;
    }
    Ok(())
}
