//! A request's life, from its parsed head to its line in the access log.
//!
//! Rules run in three hooks, named as in OpenResty: [`access`], [`header_filter`] and [`body_filter`]. Any step can end
//! the request by returning an [`Abort`], and the client then gets a response of ours in place of the origin's.
//!
//! Only one step is not called from here. `upstream` uploads a body while it waits for the response, so it calls
//! [`request_body_filter`] for each chunk.

use bytes::Bytes;

use super::abort::Abort;
use super::context::{RequestContext, Resources};
use super::downstream::{self, CloseConnection, DownstreamSession, Peer};
use super::enforce::enforce;
use super::forward::proxy_pass;
use super::relay::relay;
use super::request_info::{LogFields, RequestInfo};
use super::upstream::{ClientConnection, Downstream, UpstreamResponse};
use super::worker::Worker;
use super::{attempts, forward_auth, local_response, passes, report, request_body, response_body};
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

/// Runs the rules on the request and the start of its body. A request that is refused here never reaches the origin.
async fn access(ctx: &mut RequestContext<'_>) -> Result<(), Abort> {
    ctx.classify_flood();
    ctx.identify_client().await;
    passes::identify(ctx).await;
    ctx.begin_transaction();
    ctx.choose_origin_if_needed().await;
    request_body::buffer_if_needed(ctx).await?;
    let verdict = ctx.evaluate(Phase::Access, None);
    enforce(ctx, verdict).await?;
    attempts::wait_for_turn(ctx).await
}

/// Takes each later chunk of the body, and gives what may be forwarded. It runs the access rules again for the fields
/// that matter to them. A refusal cuts the upload short, so the origin never has the whole request.
async fn request_body_filter(ctx: &mut RequestContext<'_>, chunk: Bytes, ends_stream: bool) -> Result<Bytes, Abort> {
    let is_last = request_body::receive(ctx, &chunk, ends_stream);
    if !ctx.request.fields.is_done() {
        Box::pin(access_again(ctx, &chunk, is_last)).await?;
    }
    if is_last {
        attempts::wait_for_turn(ctx).await?;
    }
    Ok(request_body::release(ctx, chunk))
}

async fn access_again(ctx: &mut RequestContext<'_>, mut chunk: &[u8], is_last: bool) -> Result<(), Abort> {
    loop {
        let slice = request_body::inspect_slice(ctx, &mut chunk, is_last).await?;
        if slice.has_news {
            let verdict = ctx.reevaluate_access(slice.has_new_args);
            enforce(ctx, verdict).await?;
        }
        if slice.is_end_of_chunk {
            return Ok(());
        }
    }
}

impl Downstream for RequestContext<'_> {
    fn session(&mut self) -> &mut DownstreamSession {
        self.session
    }

    fn request_body_filter(
        &mut self,
        chunk: Bytes,
        is_last: bool,
    ) -> impl Future<Output = Result<Bytes, Abort>> + Send {
        request_body_filter(self, chunk, is_last)
    }
}

/// Runs the rules on the response's status and headers. Nothing has been sent to the client yet.
async fn header_filter(ctx: &mut RequestContext<'_>, response: &UpstreamResponse) -> Result<(), Abort> {
    let verdict = ctx.evaluate(Phase::HeaderFilter, Some(response.facts(None)));
    enforce(ctx, verdict).await
}

/// Runs the rules once, on the start of the response's body. The head is still unsent, so a refusal replaces it all.
async fn body_filter(ctx: &mut RequestContext<'_>, response: &mut UpstreamResponse) -> Result<(), Abort> {
    let body = response_body::buffer_if_needed(ctx, response).await?;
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
