//! Gives the rules the request's body: its start before the origin is contacted, and the rest as it streams.
//!
//! A field can arrive after the request has been accepted, because it follows a file or the body is long. Its bytes are
//! withheld from the origin until it has been inspected and the access rules have run again. So the origin never gets
//! the whole of a request that they refuse.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use pingora::{Error, ErrorType};
use tokio::time::{Instant, timeout_at};

use super::abort::Abort;
use super::body_memory;
use super::buffers::MAX_CHUNK;
use super::context::RequestContext;
use super::downstream::DownstreamSession;
use super::upstream::is_grpc;
use crate::engine::BodyNeed;
use crate::facts::Head;
use crate::facts::args::Args;
use crate::facts::body::{Body, BodyFields};

/// How long buffering goes on once a file has begun. A small upload then gets its verdict before the origin is
/// contacted, and a slow one streams.
const FILE_WAIT: Duration = Duration::from_millis(250);
/// How many times rules on `request.args` and on uploads run again as those arrive. After that they run at the end,
/// and whenever a content tag finds something new.
const MAX_RERUNS: u8 = 16;
/// A body of up to this length is inspected at once, and does not queue behind long ones.
const SHORT_BODY: usize = 32 << 10;
/// The most that is withheld. Of a longer value, the windows before have been inspected.
const MAX_WITHHELD: usize = 192 << 10;

/// Reads as much of the body as the rules need before their first verdict.
pub async fn buffer_if_needed(ctx: &mut RequestContext<'_>) -> Result<(), Abort> {
    if !ctx.domain.rule_set.reads_request_bodies() {
        return Ok(());
    }
    if ctx.session.is_body_empty() {
        ctx.request.body = Some(Body::default());
    } else if is_grpc(ctx.session.req_header()) {
        // A gRPC client may wait for the origin before it sends anything, so its body is never buffered.
        ctx.request.body = Some(Body::inspect(&[], false, &HeaderMap::new(), 0));
    } else {
        let Some(need) = ctx.transaction.request_body_need(&ctx.facts()) else { return Ok(()) };
        Box::pin(buffer(ctx, need)).await?;
    }
    Ok(())
}

async fn buffer(ctx: &mut RequestContext<'_>, need: BodyNeed) -> Result<(), Abort> {
    let limits = &ctx.settings().limits;
    let needs = ctx.domain.rule_set.field_needs(need == BodyNeed::RawPrefix);
    let head = Head::from(&**ctx.session.req_header());
    let mut fields = BodyFields::new(head, ctx.request.is_api_path, needs, limits.inspect_body);
    let mut deadline = Instant::now() + limits.inspect_timeout;
    let mut file_deadline = None;
    let mut has_ended = false;
    let mut length = 0;
    let declared = body_memory::declared_length(ctx);
    while !has_ended && length <= limits.inspect_body {
        let is_required = need == BodyNeed::RawPrefix || fields.is_inside_field();
        if !is_required && !fields.is_inside_upload() {
            break;
        }
        // The wait for room is not the client's fault, so it does not count against the client's time.
        deadline += body_memory::reserve(ctx, length, fields.decoder_memory()).await?;
        let until = match is_required {
            true => deadline,
            false => *file_deadline.get_or_insert_with(|| Instant::now() + FILE_WAIT),
        };
        ctx.session.send_continue_if_expected().await.map_err(Abort::Downstream)?;
        // Until a body of unknown length has room, it must not get far past the size that needs none.
        ctx.session.set_short_reads(declared.is_none() && ctx.body_progress.reservation.is_none());
        let read = timeout_at(until, ctx.session.read_chunk()).await;
        ctx.session.set_short_reads(false);
        let chunk = match read {
            Ok(chunk) => chunk.map_err(Abort::Downstream)?,
            Err(_) if is_required => {
                return Err(Abort::Downstream(Error::explain(
                    ErrorType::ReadTimedout,
                    "reading the start of the body",
                )));
            }
            Err(_) => break,
        };
        let is_end = chunk.is_none() || ctx.session.is_body_done();
        let chunk = chunk.unwrap_or_default();
        length += chunk.len();
        has_ended = is_end || is_declared_length(ctx.session, length as u64);
        if !has_ended {
            deadline += body_memory::reserve(ctx, length, fields.decoder_memory()).await?;
        }
        // A buffer that grew by doubling would leave its earlier copies with the allocator.
        let capacity = || declared.unwrap_or(0).min(limits.inspect_body + MAX_CHUNK);
        ctx.buffered_body.get_or_insert_with(|| BytesMut::with_capacity(capacity())).extend_from_slice(&chunk);
        let mut unread = &chunk[..];
        if length > SHORT_BODY {
            ctx.worker.turns.wait().await;
        }
        while fields.read(&mut unread, has_ended) {
            ctx.worker.turns.wait().await;
        }
    }
    fields.preview();
    ctx.request.body = Some(match ctx.buffered_body.as_deref().filter(|_| need == BodyNeed::RawPrefix) {
        Some(start) => Body::inspect(start, has_ended, &ctx.session.req_header().headers, limits.inspect_body),
        None => Body::inspect(&[], has_ended, &HeaderMap::new(), 0),
    });
    ctx.request.fields = fields;
    body_memory::settle(ctx, ctx.buffered_body.as_ref().map_or(0, BytesMut::capacity));
    Ok(())
}

/// HTTP/2 can end a stream later than its last byte, but that byte completes the request for the origin.
fn is_declared_length(session: &DownstreamSession, received: u64) -> bool {
    let declared = || session.req_header().headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
    session.is_http2() && declared() == Some(received)
}

/// Takes the buffered bytes that may go to the origin now.
pub fn take_buffered(ctx: &mut RequestContext<'_>) -> Option<Bytes> {
    let mut buffer = ctx.buffered_body.take()?;
    ctx.body_progress.received = buffer.len() as u64;
    ctx.body_progress.withheld = buffer.split_off(buffer.len().saturating_sub(bytes_to_withhold(ctx)));
    Some(buffer.freeze())
}

fn bytes_to_withhold(ctx: &RequestContext<'_>) -> usize {
    ctx.request.fields.pending_bytes().min(MAX_WITHHELD)
}

/// Counts a chunk that arrives after the first verdict, and tells whether it completes the body.
pub fn receive(ctx: &mut RequestContext<'_>, chunk: &[u8], ends_stream: bool) -> bool {
    ctx.body_progress.received += chunk.len() as u64;
    ends_stream || is_declared_length(ctx.session, ctx.body_progress.received)
}

/// What one slice of a late chunk has shown.
pub struct InspectedSlice {
    /// Whether the access rules may now give another verdict.
    pub has_news: bool,
    /// Whether that is because of arguments or uploads.
    pub has_new_args: bool,
    pub is_end_of_chunk: bool,
}

/// Inspects the next slice of a late chunk, when it is this request's turn.
pub async fn inspect_slice(
    ctx: &mut RequestContext<'_>,
    chunk: &mut &[u8],
    is_last: bool,
) -> Result<InspectedSlice, Abort> {
    if !is_last {
        body_memory::reserve(ctx, ctx.body_progress.received as usize, ctx.request.fields.decoder_memory()).await?;
    }
    ctx.worker.turns.wait().await;
    let fields = &mut ctx.request.fields;
    let was_uninspected = fields.uninspected().is_some();
    fields.findings.scanner.clear_hits();
    let has_more = fields.read(chunk, is_last);

    let progress = &mut ctx.body_progress;
    progress.has_unseen_args |= fields.findings.args.as_mut().is_some_and(Args::take_change);
    let has_new_args = match fields.is_done() {
        true => progress.has_unseen_args || ctx.transaction.awaits_last_field(),
        false => progress.has_unseen_args && progress.reruns < MAX_RERUNS,
    };
    if has_new_args {
        progress.has_unseen_args = false;
        progress.reruns = progress.reruns.saturating_add(1);
    }
    let has_news =
        has_new_args || !fields.findings.scanner.hits().is_empty() || fields.uninspected().is_some() != was_uninspected;
    if has_news {
        fields.preview();
    }
    Ok(InspectedSlice { has_news, has_new_args, is_end_of_chunk: !has_more })
}

/// Gives what may go to the origin now, and withholds the start of a field that has not been inspected whole.
pub fn release(ctx: &mut RequestContext<'_>, chunk: Bytes) -> Bytes {
    let pending = bytes_to_withhold(ctx);
    let withheld = &mut ctx.body_progress.withheld;
    if pending == 0 && withheld.is_empty() {
        return chunk;
    }
    withheld.extend_from_slice(&chunk);
    withheld.split_to(withheld.len().saturating_sub(pending)).freeze()
}
