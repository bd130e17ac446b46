//! Streams the origin's response to the client, with the edits that the rules asked for.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, ETAG};
use http::{HeaderMap, HeaderName, Method, StatusCode};
use pingora::http::ResponseHeader;

use super::abort::Abort;
use super::context::RequestContext;
use super::downstream::{ResponseHead, hop_by_hop_in};
use super::redact::BodyRedactor;
use super::upstream::{ResponsePart, UpstreamResponse, UpstreamSession, remove_headers};
use super::{etag, session_cookie, shutdown};
use crate::facts::validation::is_hop_by_hop;
use crate::rule::HeaderEdit;

/// How long an event stream may go on when the server stops, so that a short one can still end by itself.
const STREAM_GRACE: Duration = Duration::from_secs(1);

/// Sends the head, the body and the trailers, and then gives up the origin connection for another request to use.
pub async fn relay(ctx: &mut RequestContext<'_>, response: UpstreamResponse) -> Result<(), Abort> {
    let is_stream = response.is_stream();
    let UpstreamResponse { session: mut origin, buffered_body } = response;
    let status = origin.head().status;
    let Edits { head: edited, mut redactor } = edits_for(ctx, &origin)?;

    let is_empty = origin.has_ended() && buffered_body.is_empty() && redactor.is_none() && origin.trailers().is_none();
    ctx.session.reads_whole_body = origin.is_pinned;
    let head = edited.as_deref().map_or(ResponseHead::Relayed(origin.head()), ResponseHead::Edited);
    ctx.session.send_head(head, is_empty).map_err(Abort::Downstream)?;
    if status == StatusCode::SWITCHING_PROTOCOLS {
        ctx.session.tunnel = Some(Box::pin(origin.into_tunnel(ctx)).await?.into());
        return Ok(());
    }
    if is_stream {
        origin.use_stream_timeouts(ctx.session);
    }

    // A browser reconnects an event stream, and drops an event that was cut short. The answer to a POST, such as a
    // language model's, is not sent again, so it may run to its end like any other response.
    let is_resumable = is_stream
        && ctx.session.req_header().method == Method::GET
        && !origin.head().headers.contains_key(CONTENT_LENGTH);

    let mut cutoff = is_resumable.then(|| Box::pin(shutdown::deadline(ctx.worker.stopping.subscribe(), STREAM_GRACE)));

    let mut chunk = buffered_body;
    loop {
        match &mut redactor {
            Some(redactor) => Box::pin(send_redacted(ctx, chunk, redactor)).await?,
            None => {
                let is_last = origin.has_ended() && origin.trailers().is_none();
                ctx.session.send_chunk(chunk, is_last).await.map_err(Abort::Downstream)?;
            }
        }
        let part = match &mut cutoff {
            Some(cutoff) => Box::pin(next_before(cutoff, &mut origin, ctx)).await?,
            None => Some(origin.next(ctx, None).await?),
        };
        chunk = match part {
            Some(ResponsePart::Body(next)) => next,
            Some(_) => break,
            None => return ctx.session.finish_body(None).await.map_err(Abort::Downstream),
        };
    }
    let trailers = match redactor {
        // Trailers mostly hold a checksum of the body, which would now be wrong.
        Some(redactor) if ctx.session.response_has_body(status) => {
            ctx.session.send_chunk(redactor.finish()?, true).await.map_err(Abort::Downstream)?;
            None
        }
        _ => origin.trailers().take().map(|trailers| prepare_trailers(&ctx.response_edits, trailers)),
    };
    ctx.session.finish_body(trailers).await.map_err(Abort::Downstream)?;
    ctx.upstream.clone().release(origin, ctx).await
}

/// Gives the next part of an event stream, or `None` if `cutoff` comes first.
async fn next_before(
    cutoff: impl Future<Output = ()>,
    origin: &mut UpstreamSession,
    ctx: &mut RequestContext<'_>,
) -> Result<Option<ResponsePart>, Abort> {
    tokio::select! {
        biased;
        () = cutoff => Ok(None),
        part = origin.next(ctx, None) => part.map(Some),
    }
}

/// Drops the trailers that cannot be one, and those with the name of a header that a rule sets or removes.
fn prepare_trailers(edits: &[&HeaderEdit], mut trailers: Box<HeaderMap>) -> Box<HeaderMap> {
    let is_dropped = |name: &&HeaderName| {
        is_hop_by_hop(name) || *name == CONTENT_LENGTH || edits.iter().any(|edit| edit.replaces(name.as_ref()))
    };
    let dropped: Vec<_> = trailers.keys().filter(is_dropped).cloned().collect();
    dropped.iter().for_each(|name| drop(trailers.remove(name)));
    trailers
}

/// What the route and the rules change in a response. For most responses both fields are `None`.
#[derive(Default)]
struct Edits<'a> {
    /// A changed copy of the origin's head.
    head: Option<Box<ResponseHeader>>,
    redactor: Option<Box<BodyRedactor<'a>>>,
}

fn edits_for<'a>(ctx: &RequestContext<'a>, origin: &UpstreamSession) -> Result<Edits<'a>, Abort> {
    let head = origin.head();
    let target = || ctx.request.target.rewritten().unwrap_or(ctx.session.req_header().raw_path());
    let mapped =
        ctx.url_map().map(|map| map.public_headers(target(), &origin.endpoint, &head.headers)).unwrap_or_default();
    let new_session = ctx.transaction.session_to_start(&ctx.facts());
    let request_headers = &ctx.session.req_header().headers;
    let etag = ctx.domain.rule_set.redacts().then(|| etag::for_not_modified(head, request_headers)).flatten();
    if mapped.is_empty()
        && new_session.is_none()
        && etag.is_none()
        && ctx.response_edits.is_empty()
        && ctx.redactions.is_empty()
    {
        return Ok(Edits::default());
    }
    let is_hop_by_hop = hop_by_hop_in(head);
    let mut head = Box::new(head.clone());
    let redactor = BodyRedactor::for_response(&ctx.redactions, &mut head, request_headers)?;
    if let Some(etag) = etag {
        head.insert_header(ETAG, etag).map_err(Abort::Upstream)?;
    }
    for (name, values) in mapped {
        head.remove_header(&name);
        for value in values {
            head.append_header(&name, value).map_err(Abort::Upstream)?;
        }
    }
    // These go first, or the origin's `Connection` could name a header that a rule sets.
    remove_headers(&mut head, is_hop_by_hop);
    for edit in &ctx.response_edits {
        remove_headers(&mut head, |name| edit.replaces(name.as_ref()));
        for (name, value) in &edit.set {
            head.insert_header(name.clone(), value).map_err(Abort::Upstream)?;
        }
    }
    if let Some(id) = new_session {
        session_cookie::issue(&mut head, &ctx.snapshot.signer, ctx.domain.id, id, &ctx.facts())
            .map_err(Abort::Upstream)?;
    }
    Ok(Edits { head: Some(head), redactor: redactor.map(Box::new) })
}

async fn send_redacted(
    ctx: &mut RequestContext<'_>,
    chunk: Bytes,
    redactor: &mut BodyRedactor<'_>,
) -> Result<(), Abort> {
    let mut input = &chunk[..];
    while let Some(output) = redactor.next(&mut input)? {
        ctx.session.send_chunk(output, false).await.map_err(Abort::Downstream)?;
        if redactor.is_long() {
            ctx.worker.turns.wait().await;
        }
    }
    Ok(())
}
