//! Collects a request's body that declares no length, so that an HTTP/1 origin gets it with one.
//!
//! CGI and WSGI applications read `Content-Length` bytes, and so take a chunked body for an empty one.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use super::abort::Abort;
use super::buffers::{SMALL_BODY, Spool};
use super::context::RequestContext;
use super::upstream::{Downstream, OutgoingBody, upgrade_offer};
use super::{body_memory, request_body};
use crate::config::Protocol;

/// Gives the body to send to the origin: all of it if it has to be collected, and otherwise what has been read so far.
pub async fn outgoing_body(ctx: &mut RequestContext<'_>) -> Result<OutgoingBody, Abort> {
    let start = request_body::take_buffered(ctx).unwrap_or_default();
    // gRPC always goes to the origin over HTTP/2.
    let is_collected = ctx.session.has_body_of_unknown_length()
        && ctx.upstream.route.forwarding.request_buffering
        && ctx.upstream.kind.protocol == Protocol::Http1
        && upgrade_offer(ctx.session.req_header()).is_none();
    if is_collected {
        return Box::pin(collect(ctx, start)).await;
    }
    Ok(OutgoingBody::Streamed { start, is_being_inspected: !ctx.request.fields.is_done() })
}

async fn collect(ctx: &mut RequestContext<'_>, start: Bytes) -> Result<OutgoingBody, Abort> {
    // A body that the rules have buffered whole is within `limits.body_memory` already.
    if ctx.session.is_body_done() && ctx.request.fields.is_done() {
        return Ok(OutgoingBody::InMemory(start));
    }
    ctx.session.send_continue_if_expected().await.map_err(Abort::Downstream)?;
    let (mut unwritten, mut spool) = (BytesMut::from(start), None);
    let mut is_last = false;
    loop {
        if unwritten.len() > SMALL_BODY || is_last && spool.is_some() {
            write(ctx, &mut spool, std::mem::take(&mut unwritten).freeze()).await?;
            body_memory::settle(ctx, 0);
        }
        if is_last {
            return Ok(match spool {
                Some(spool) => OutgoingBody::OnDisk(Arc::new(spool)),
                None => OutgoingBody::InMemory(unwritten.freeze()),
            });
        }
        let chunk = ctx.session.read_chunk().await.map_err(Abort::Downstream)?;
        is_last = chunk.is_none() || ctx.session.is_body_done();
        unwritten.extend_from_slice(&ctx.request_body_filter(chunk.unwrap_or_default(), is_last).await?);
    }
}

/// Appends to the file, which the first call makes.
async fn write(ctx: &mut RequestContext<'_>, spool: &mut Option<Spool>, bytes: Bytes) -> Result<(), Abort> {
    let buffers = &ctx.worker.gateway.buffers;
    if spool.as_ref().map_or(0, Spool::length) + bytes.len() > buffers.disk.share() {
        return Err(Abort::bad_request(413, "the body is too large to be sent without a Content-Length"));
    }
    let spool = match spool {
        Some(spool) => spool,
        None => {
            let reservation = buffers.disk.reserve(ctx.network(), bytes.len(), body_memory::patience(ctx)).await?;
            spool.insert(Spool::create(&buffers.directory, reservation).await?)
        }
    };
    spool.append(bytes).await
}
