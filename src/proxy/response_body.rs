//! Buffers the start of a response's body for the rules, within `limits.body_memory`.

use bytes::{Bytes, BytesMut};
use tokio::time::Instant;

use super::abort::Abort;
use super::buffers::{MAX_CHUNK, Reservation, SMALL_BODY};
use super::context::RequestContext;
use super::upstream::{ResponsePart, UpstreamResponse};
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

/// Buffers the start of the body, within `limits.inspect_body` and `limits.response_hold`, and gives it decoded.
pub async fn buffer(ctx: &mut RequestContext<'_>, response: &mut UpstreamResponse) -> Result<Body, Abort> {
    let (limits, budget) = (&ctx.settings().limits, &ctx.worker.gateway.buffers.responses);
    let (mut buffer, mut deadline, mut reservation) = (BytesMut::new(), None::<Instant>, None);
    while !response.is_stream() && buffer.len() <= limits.inspect_body {
        if buffer.len() > SMALL_BODY && reservation.is_none() && !response.session.has_ended() {
            let (bytes, started) = (limits.inspect_body + MAX_CHUNK, Instant::now());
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
