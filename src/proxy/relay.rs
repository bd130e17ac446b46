//! Streams the origin's response to the client, with the edits that the rules asked for.

use bytes::Bytes;
use http::StatusCode;
use http::header::SET_COOKIE;
use pingora::http::ResponseHeader;

use super::abort::Abort;
use super::context::RequestContext;
use super::downstream::DownstreamSession;
use super::redact::BodyRedactor;
use super::session_cookie;
use super::upstream::{ResponsePart, UpstreamResponse, remove_hop_by_hop_headers};

/// Sends the head, the body and the trailers, and then returns the origin connection to the pool.
pub async fn relay(ctx: &mut RequestContext<'_>, response: UpstreamResponse) -> Result<(), Abort> {
    let is_stream = response.is_stream();
    let UpstreamResponse { mut head, session: mut upstream, buffered_body } = response;
    let status = head.status;
    let mut redactor = BodyRedactor::for_response(&ctx.redactions, &mut head, &ctx.session.req_header().headers)?;
    prepare_head(ctx, &mut head).map_err(Abort::Upstream)?;

    let has_body = ctx.session.response_has_body(status);
    let is_empty =
        upstream.has_ended() && buffered_body.is_empty() && redactor.is_none() && upstream.trailers.is_none();
    ctx.session.send_head(head, !has_body || is_empty).await.map_err(Abort::Downstream)?;
    if status == StatusCode::SWITCHING_PROTOCOLS {
        ctx.session.tunnel = Some(Box::pin(upstream.into_tunnel(ctx.session)).await?.into());
        return Ok(());
    }
    if is_stream {
        upstream.use_stream_timeouts(ctx.session);
    }

    let mut chunk = buffered_body;
    loop {
        send_chunk(ctx.session, chunk, redactor.as_mut()).await?;
        let ResponsePart::Body(next) = upstream.next(ctx, None).await? else { break };
        chunk = next;
    }
    if let Some(redactor) = redactor.filter(|_| has_body) {
        ctx.session.send_chunk(redactor.finish()?).await.map_err(Abort::Downstream)?;
    }
    if let Some(trailers) = upstream.trailers.take() {
        ctx.session.write_response_trailers(*trailers).await.map_err(Abort::Downstream)?;
    }
    ctx.session.finish_body().await.map_err(Abort::Downstream)?;
    upstream.release(&ctx.worker.pool, ctx).await
}

/// Turns the origin's head into the one that the client gets.
fn prepare_head(ctx: &mut RequestContext<'_>, head: &mut ResponseHeader) -> pingora::Result<()> {
    remove_hop_by_hop_headers(head)?;
    for edit in &ctx.response_edits {
        edit.remove.iter().for_each(|name| drop(head.remove_header(name)));
        edit.set.iter().try_for_each(|(name, value)| head.insert_header(name.clone(), value))?;
    }
    // Static files get no session cookie, since a cookie would keep them out of caches.
    if ctx.domain.rule_set.needs_session && ctx.request.session.is_none() && !ctx.facts().is_static() {
        head.append_header(SET_COOKIE, session_cookie::issue(&ctx.snapshot.signer, ctx.domain.id, ctx.request.secure))?;
    }
    ctx.session.set_framing(head)
}

async fn send_chunk(
    downstream: &mut DownstreamSession,
    chunk: Bytes,
    redactor: Option<&mut BodyRedactor<'_>>,
) -> Result<(), Abort> {
    let Some(redactor) = redactor else { return downstream.send_chunk(chunk).await.map_err(Abort::Downstream) };
    let mut input = &chunk[..];
    while let Some(output) = redactor.next(&mut input)? {
        downstream.send_chunk(output).await.map_err(Abort::Downstream)?;
        // A small compressed chunk can take long to expand, and other clients share this thread.
        tokio::task::coop::consume_budget().await;
    }
    Ok(())
}
