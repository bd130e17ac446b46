//! Gives the rules the request's body: its start before the origin is contacted, and later fields as they stream.
//!
//! Fields are buffered, and files are not. A multipart field that follows a file therefore arrives after the request
//! has been accepted. Its bytes are withheld from the origin until the access rules have run again, so that the origin
//! never gets the whole of a request that they refuse.

use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use pingora::{Error, ErrorType};
use tokio::time::{Instant, timeout_at};

use super::abort::Abort;
use super::context::RequestContext;
use super::downstream::DownstreamSession;
use super::enforce::enforce;
use super::upstream::{Downstream, is_grpc};
use crate::engine::BodyNeed;
use crate::facts::Head;
use crate::facts::body::{Body, BodyFields};

/// How long buffering goes on once a file has begun. A small upload then gets its verdict before the origin is
/// contacted, and a slow one streams.
const FILE_WAIT: Duration = Duration::from_millis(250);
/// How many times rules on `request.args` and on uploads run again as parts arrive. After that they run at the end,
/// and whenever a content tag finds something new.
const MAX_RERUNS: u8 = 16;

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
        ctx.reruns_left = (need == BodyNeed::RawPrefix).then_some(MAX_RERUNS);
        Box::pin(buffer(ctx, need)).await.map_err(Abort::Downstream)?;
    }
    Ok(())
}

async fn buffer(ctx: &mut RequestContext<'_>, need: BodyNeed) -> pingora::Result<()> {
    let limits = &ctx.settings().limits;
    let mut fields = BodyFields::new(Head::from(&**ctx.session.req_header()), limits.inspect_body);
    let (deadline, mut file_deadline, mut has_ended) = (Instant::now() + limits.inspect_timeout, None, false);
    while !has_ended && ctx.buffered_body.as_ref().is_none_or(|buffer| buffer.len() <= limits.inspect_body) {
        let is_required = need == BodyNeed::RawPrefix || fields.is_inside_field();
        let until = match is_required {
            true => deadline,
            false if fields.is_inside_upload() => *file_deadline.get_or_insert_with(|| Instant::now() + FILE_WAIT),
            false => break,
        };
        let buffer = ctx.buffered_body.get_or_insert_default();
        ctx.session.send_continue_if_expected().await?;
        let chunk = match timeout_at(until, ctx.session.read_chunk()).await {
            Ok(chunk) => chunk?,
            Err(_) if is_required => return Error::e_explain(ErrorType::ReadTimedout, "reading the start of the body"),
            Err(_) => break,
        };
        has_ended = chunk.is_none() || ctx.session.is_body_done();
        let chunk = chunk.unwrap_or_default();
        buffer.extend_from_slice(&chunk);
        fields.push(&chunk, has_ended);
    }
    let start = ctx.buffered_body.as_deref().unwrap_or_default();
    ctx.request.body = Some(Body::inspect(start, has_ended, &ctx.session.req_header().headers, limits.inspect_body));
    ctx.request.fields = fields;
    Ok(())
}

/// Takes the buffered bytes that may go to the origin now.
pub fn take_buffered(ctx: &mut RequestContext<'_>) -> Option<Bytes> {
    let mut buffer = ctx.buffered_body.take()?;
    ctx.withheld_body = buffer.split_off(buffer.len().saturating_sub(ctx.request.fields.bytes_to_withhold()));
    Some(buffer.freeze())
}

impl Downstream for RequestContext<'_> {
    fn session(&mut self) -> &mut DownstreamSession {
        self.session
    }

    async fn request_body_filter(&mut self, chunk: Bytes, is_last: bool) -> Result<Bytes, Abort> {
        if self.request.fields.is_done() {
            return Ok(chunk);
        }
        let has_new_parts = self.request.push_body(&chunk, is_last);
        let force_rerun = match &mut self.reruns_left {
            Some(left @ 1..) if has_new_parts => {
                *left -= 1;
                true
            }
            left => left.is_some() && self.request.fields.is_done(),
        };
        if has_new_parts || self.request.fields.is_done() {
            let verdict = self.reevaluate_access(force_rerun);
            Box::pin(enforce(self, verdict)).await?;
        }
        let unparsed = self.request.fields.bytes_to_withhold();
        if unparsed == 0 && self.withheld_body.is_empty() {
            return Ok(chunk);
        }
        self.withheld_body.extend_from_slice(&chunk);
        Ok(self.withheld_body.split_to(self.withheld_body.len().saturating_sub(unparsed)).freeze())
    }
}
