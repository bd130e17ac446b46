//! Buffers the start of a response's body for the rules, within `limits.body_memory`.

use bytes::{Bytes, BytesMut};
use tokio::time::Instant;

use super::abort::Abort;
use super::buffers::{MAX_CHUNK, Reservation, SMALL_BODY};
use super::context::RequestContext;
use super::upstream::{ResponsePart, UpstreamResponse};
use crate::expr::Phase;
use crate::facts::Facts;
use crate::facts::body::Body;

/// Keeps a buffer's room until the last of its bytes has been sent to the client.
struct Reserved {
    buffer: BytesMut,
    _reservation: Reservation,
}

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.buffer
    }
}

/// Reads the start of the body, if a rule's result could depend on it, and gives it decoded.
pub async fn buffer_if_needed(
    ctx: &mut RequestContext<'_>,
    response: &mut UpstreamResponse,
) -> Result<Option<Body>, Abort> {
    let is_needed = ctx.transaction.next_phase() == Some(Phase::BodyFilter)
        && ctx.transaction.wants_response_body(&Facts { response: Some(response.facts(None)), ..ctx.facts() });
    if !is_needed {
        return Ok(None);
    }
    buffer(ctx, response).await.map(Some)
}

/// Buffers the start of the body, within `limits.inspect_body` and `limits.response_hold`.
async fn buffer(ctx: &mut RequestContext<'_>, response: &mut UpstreamResponse) -> Result<Body, Abort> {
    let limits = &ctx.settings().limits;
    let budget = &ctx.worker.gateway.buffers.responses;
    let mut buffer = BytesMut::new();
    let mut deadline = None::<Instant>;
    let mut reservation = None;
    while !response.is_stream() && buffer.len() <= limits.inspect_body {
        if buffer.len() > SMALL_BODY && reservation.is_none() && !response.session.has_ended() {
            let bytes = limits.inspect_body + MAX_CHUNK;
            let started = Instant::now();
            reservation = Some(Box::pin(budget.reserve(ctx.network(), bytes, limits.inspect_timeout)).await?);
            // The wait must not shorten what the rules see.
            deadline = deadline.map(|deadline| deadline + started.elapsed());
        }
        let ResponsePart::Body(chunk) = response.session.next(ctx, deadline).await? else { break };
        buffer.extend_from_slice(&chunk);
        // The time counts from the first byte and not from the head, so that a late body is still inspected.
        deadline = deadline.or((!buffer.is_empty()).then(|| Instant::now() + limits.response_hold));
    }
    response.buffered_body = match reservation {
        Some(mut reservation) => {
            reservation.shrink_to(buffer.len());
            Bytes::from_owner(Reserved { buffer, _reservation: reservation })
        }
        None => buffer.freeze(),
    };
    let has_ended = response.session.has_ended();
    Ok(Body::inspect(&response.buffered_body, has_ended, &response.head().headers, limits.inspect_body))
}
