//! Sends an accepted request to the origin, asking for a response that the later rules can read.

use std::time::Instant;

use super::abort::Abort;
use super::context::RequestContext;
use super::upstream::{UpstreamRequest, UpstreamResponse, cdn_loop};
use super::{body_memory, collect, etag, range, report};
use crate::telemetry::Measure;

/// Forwards the request, and waits for the head of the origin's response.
pub async fn proxy_pass(ctx: &mut RequestContext<'_>) -> Result<UpstreamResponse, Abort> {
    let body = collect::outgoing_body(ctx).await?;
    let rule_set = &ctx.domain.rule_set;
    let settings = ctx.settings();
    let info = ctx.info;
    let reads_body = rule_set.is_enforced() && ctx.transaction.wants_response_body(&ctx.facts());
    let redacts = rule_set.is_enforced() && rule_set.redacts();
    let url_map = match ctx.url_map() {
        Some(map) if map.check_request(ctx.session.req_header())? => Some(Box::new(map)),
        _ => None,
    };
    let checks_range = range::needs_check(ctx);
    let upstream = ctx.upstream.clone();
    let started = Instant::now();
    ctx.domain.traffic.add(Measure::PassedToOrigin, 1);
    let mut request = UpstreamRequest {
        body,
        target: ctx.request.target.rewritten().map(Vec::from),
        secure: info.secure,
        chain: &info.chain,
        request_id: &info.id,
        cdn_loop: cdn_loop::entry(&ctx.request),
        client_ip_header: &settings.client_ip.header,
        header_edits: std::mem::take(&mut ctx.request_edits),
        url_map,
        wants_whole_body: checks_range && !range::can_repeat(ctx)
            || rule_set.redacts() && etag::continues_redacted_copy(&ctx.session.req_header().headers),
        restores_etags: rule_set.redacts(),
        wants_decodable_body: reads_body || redacts,
        has_response_rules: rule_set.is_enforced() && rule_set.needs_response,
    };
    // As in nginx, the origin is not asked, since many never answer `Expect` and some refuse it.
    ctx.session.send_continue_if_expected().await.map_err(Abort::Downstream)?;
    let mut response = upstream.send(&request, ctx.endpoint.take(), ctx).await?;
    if checks_range && !request.wants_whole_body {
        response = Box::pin(range::widen_if_needed(ctx, &mut request, response)).await?;
    }
    body_memory::settle(ctx, 0);
    ctx.request.origin_ip = response.session.endpoint.ip();
    report::count_response(ctx, response.head().status, started.elapsed());
    Ok(response)
}
