//! How much of `limits.body_memory` a request's body reserves, and when.

use std::time::Duration;

use http::header::CONTENT_LENGTH;
use tokio::time::Instant;

use super::abort::Abort;
use super::buffers::{MAX_CHUNK, SMALL_BODY};
use super::context::RequestContext;
use crate::facts::body::BodyFields;

/// A body is held as it was sent, as the field that is being parsed, and as what the rules read of it.
const COPIES: usize = 3;
/// A waiting stream's unread data fills the connection's flow-control window, which can stall the very streams that
/// it is waiting for.
const MAX_HTTP2_WAIT: Duration = Duration::from_secs(5);

/// How long a request's body may wait for room.
pub fn patience(ctx: &RequestContext<'_>) -> Duration {
    let limit = ctx.settings().limits.inspect_timeout;
    if ctx.session.is_http2() { MAX_HTTP2_WAIT.min(limit / 2) } else { limit }
}

pub fn declared_length(ctx: &RequestContext<'_>) -> Option<usize> {
    ctx.session.req_header().headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// Reserves the most that the body can come to need, once it is known not to be small, and tells how long that took.
/// `decoder_memory` is from `BodyFields::decoder_memory`.
pub async fn reserve(ctx: &mut RequestContext<'_>, received: usize, decoder_memory: usize) -> Result<Duration, Abort> {
    if ctx.body_progress.reservation.is_some() {
        return Ok(Duration::ZERO);
    }
    let (declared, is_compressed) = (declared_length(ctx), decoder_memory > 0);
    if declared.unwrap_or(received) <= SMALL_BODY && !(is_compressed && received > 0) {
        return Ok(Duration::ZERO);
    }
    let window = BodyFields::window(ctx.settings().limits.inspect_body);
    let bytes = match declared {
        Some(length) if length <= window && !is_compressed => COPIES * length,
        _ => COPIES * window + MAX_CHUNK + decoder_memory,
    };
    let (budget, started) = (&ctx.worker.gateway.buffers.requests, Instant::now());
    ctx.body_progress.reservation = Some(Box::pin(budget.reserve(ctx.network(), bytes, patience(ctx))).await?);
    Ok(started.elapsed())
}

/// Once inspection has ended, gives back all but the room for `buffered` bytes and for what the rules still read.
pub fn settle(ctx: &mut RequestContext<'_>, buffered: usize) {
    if let Some(reservation) = ctx.body_progress.reservation.as_mut().filter(|_| ctx.request.fields.is_done()) {
        let text = ctx.request.body.as_ref().map_or(0, |body| body.text().len());
        let args = if ctx.request.fields.findings.args.is_some() { text } else { 0 };
        reservation.shrink_to(buffered + text + args);
    }
}
