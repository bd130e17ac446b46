//! A request's life, from its parsed head to its line in the access log.
//!
//! Rules run in three hooks, named as in OpenResty: [`access`], [`header_filter`] and [`body_filter`]. Any step can end
//! the request by returning an [`Abort`], and the client then gets a response of ours in place of the origin's.

use super::abort::Abort;
use super::context::{LogFields, RequestContext, RequestInfo, Resources};
use super::downstream::{self, CloseConnection, DownstreamSession, Peer};
use super::enforce::enforce;
use super::forward::proxy_pass;
use super::relay::relay;
use super::upstream::{ClientConnection, UpstreamResponse};
use super::worker::Worker;
use super::{attempts, flood, forward_auth, local_response, passes, report, request_body};
use crate::expr::Phase;
use crate::telemetry::Measure;

/// Serves one request. The HTTP/1 and HTTP/2 connection loops call this once they have read its head.
pub async fn serve(
    worker: &Worker,
    session: &mut DownstreamSession,
    peer: &Peer,
    connection: &ClientConnection,
) -> Result<(), CloseConnection> {
    // The request keeps this configuration to its end, even if a reload replaces it meanwhile.
    let snapshot = worker.gateway.snapshot();
    let info = RequestInfo::new(session, peer, &snapshot.config.settings);
    worker.gateway.untrusted_proxies.observe(&info, &session.req_header().headers, &snapshot.config.settings.client_ip);
    forward_auth::observe(&info, session.req_header());
    let mut log_fields = LogFields::default();

    let found = downstream::validate(session, &snapshot.config.settings.limits).and_then(|(host, target)| {
        local_response::answer_acme_validation(worker, &target, &mut log_fields)?;
        info.find_domain(session, (host, target), &snapshot)
    });
    let (domain, result) = match found {
        Ok((domain, route, request)) => {
            let resources = Resources { worker, snapshot: &snapshot, domain, connection };
            let mut ctx = RequestContext::new(resources, session, &info, &mut log_fields, request, route);
            (Some(domain), respond(&mut ctx).await)
        }
        Err(abort) => (None, Err(abort)),
    };
    let sent = match result {
        Ok(()) => Ok(()),
        Err(abort) => {
            let pages = domain.map_or(&snapshot.config.settings.pages, |domain| &domain.pages);
            let cors = domain.and_then(|domain| domain.cors.as_ref());
            local_response::send_for(abort, session, pages, cors, &info, &worker.gateway.telemetry.metrics).await
        }
    };
    domain.iter().for_each(|domain| domain.traffic.add(Measure::Bytes, session.body_bytes_sent));
    log(worker, session, &info, &log_fields);
    sent
}

async fn respond(ctx: &mut RequestContext<'_>) -> Result<(), Abort> {
    // No rule runs on the redirect to HTTPS, or on the challenge endpoints under /.celwall/.
    // Both end the request here, with a response of ours.
    local_response::answer_without_rules(ctx).await?;
    let result = run_phases(ctx).await;
    report::count_request(ctx, result.as_ref().err());
    result
}

async fn run_phases(ctx: &mut RequestContext<'_>) -> Result<(), Abort> {
    access(ctx).await?;
    let mut response = proxy_pass(ctx).await?;
    header_filter(ctx, &response).await?;
    body_filter(ctx, &mut response).await?;
    relay(ctx, response).await
}

/// Runs the rules on the request. A request that is refused here never reaches the origin.
///
/// Only the start of a body is buffered. For the fields that follow, `request_body` runs these rules again during
/// `proxy_pass`, and a refusal then cuts the upload short.
async fn access(ctx: &mut RequestContext<'_>) -> Result<(), Abort> {
    flood::classify(ctx);
    ctx.identify_client().await;
    passes::identify(ctx).await;
    ctx.begin_transaction();
    ctx.choose_origin_if_needed().await;
    request_body::buffer_if_needed(ctx).await?;
    let verdict = ctx.evaluate(Phase::Access, None);
    enforce(ctx, verdict).await?;
    attempts::wait_for_turn(ctx).await
}

/// Runs the rules on the response's status and headers. Nothing has been sent to the client yet.
async fn header_filter(ctx: &mut RequestContext<'_>, response: &UpstreamResponse) -> Result<(), Abort> {
    let verdict = ctx.evaluate(Phase::HeaderFilter, Some(response.facts(None)));
    enforce(ctx, verdict).await
}

/// Runs the rules once, on the start of the response's body. The head is still unsent, so a refusal replaces it all.
async fn body_filter(ctx: &mut RequestContext<'_>, response: &mut UpstreamResponse) -> Result<(), Abort> {
    let body = ctx.buffer_response_body_if_needed(response).await?;
    let verdict = ctx.evaluate(Phase::BodyFilter, Some(response.facts(body.as_ref())));
    enforce(ctx, verdict).await
}

/// Writes the access log, for every request whose head could be parsed.
fn log(worker: &Worker, session: &DownstreamSession, info: &RequestInfo, fields: &LogFields) {
    let telemetry = &worker.gateway.telemetry;
    if telemetry.logs_access() {
        report::write_access_log(telemetry, session, info, fields);
    }
}
