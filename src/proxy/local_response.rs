//! Every response that is ours and not the origin's: error and block pages, challenges, and the redirect to HTTPS.

mod cors;
mod redirect;

use std::borrow::Cow;
use std::net::IpAddr;

use http::{HeaderName, HeaderValue, StatusCode};
use pingora::{ErrorType, OrErr};

use super::abort::{Abort, ErrorPage, is_timeout};
use super::context::RequestContext;
use super::downstream::{CloseConnection, DownstreamSession, ResponseHead};
use super::passes;
use super::request_info::{LogFields, RequestInfo, new_request_id};
use super::upstream::is_grpc;
use super::worker::Worker;
use crate::challenge::{self, Call, Challenge, Outcome, Resume};
use crate::config::Cors;
use crate::expr::Phase;
use crate::facts::headers;
use crate::facts::target::{INTERNAL_PREFIX, Target};
use crate::pages::{LocalResponse, Page, PageDetails, Pages, Renderer};
use crate::telemetry::Metrics;
use crate::util::time::Timestamp;

/// Ends the pipeline with the answer, if a certificate authority is validating one of our orders. This comes before the
/// domain is looked up, because the order may be that of a node with a newer file.
pub fn answer_acme_validation(worker: &Worker, target: &Target, log: &mut LogFields) -> Result<(), Abort> {
    let Some(answer) = worker.gateway.certificates.acme.responder.http_answer(target.path()) else { return Ok(()) };
    log.verdict = "internal";
    Err(Abort::Respond(LocalResponse::new(200, "text/plain", answer)))
}

/// Ends the pipeline with our own response if the request needs the redirect to HTTPS, or is for one of our endpoints.
pub async fn answer_without_rules(ctx: &mut RequestContext<'_>) -> Result<(), Abort> {
    let setting = ctx.settings().tls.as_ref().and_then(|tls| tls.redirect_http);
    let headers = &ctx.session.req_header().headers;
    let redirect = setting.and_then(|setting| redirect::to_https(setting, &ctx.request, headers, ctx.worker.tls_port));
    if redirect.is_none() && !ctx.request.target.is_internal() {
        return Ok(());
    }
    ctx.log.verdict = "internal";
    Err(Abort::Respond(match redirect {
        Some(redirect) => redirect,
        None => Box::pin(challenge_endpoint(ctx)).await?,
    }))
}

/// Answers a call from the script on a challenge page.
async fn challenge_endpoint(ctx: &mut RequestContext<'_>) -> Result<LocalResponse, Abort> {
    if ctx.buffer_request_body(challenge::MAX_BODY_SIZE).await?.len() > challenge::MAX_BODY_SIZE {
        return Err(Abort::bad_request(413, "the body is too large"));
    }
    let challenger = ctx.challenger();
    let gateway = &ctx.worker.gateway;
    let body = ctx.buffered_body.take().unwrap_or_default();
    let head = ctx.session.req_header();
    let path = ctx.request.target.path().get(INTERNAL_PREFIX.len()..).unwrap_or_default();
    let call = Call { method: &head.method, host: &ctx.request.host, path, headers: &head.headers, body: &body };
    let (response, outcome) = challenger.serve(&call, &gateway.state).await;
    let metrics = &gateway.telemetry.metrics;
    let domain = ctx.domain.name.as_str();
    match outcome {
        Some(Outcome::Solved(challenge)) => {
            metrics.challenges_solved.with_label_values(&[domain, challenge.name()]).inc();
            passes::wait_for_fleet(ctx).await;
        }
        Some(Outcome::ProviderFault(cause)) => {
            metrics.captcha_provider_errors.with_label_values(&[domain, cause]).inc()
        }
        None => {}
    }
    Ok(response)
}

/// The page that puts a challenge to the client. It carries a submitted form along, to send it again afterwards.
pub async fn challenge_page(
    ctx: &mut RequestContext<'_>,
    challenge: Challenge,
    phase: Phase,
) -> Result<LocalResponse, Abort> {
    let resume = if ctx.session.req_header().method.is_safe() {
        Resume::Reload
    } else if phase != Phase::Access {
        Resume::AlreadySent
    } else if challenge::is_same_origin_form(&ctx.facts()) {
        let form = ctx.buffer_request_body(challenge::MAX_FORM_SIZE).await?;
        if form.len() > challenge::MAX_FORM_SIZE { Resume::NotSent } else { Resume::form(form) }
    } else {
        Resume::NotSent
    };
    let pages = ctx.domain.pages.for_visitor(&ctx.session.req_header().headers);
    let page = ctx.challenger().page(challenge, &resume, &ctx.facts(), pages, &ctx.info.id);
    Ok(page.with("X-Celwall-Action", challenge.name()))
}

/// Sends the response that stands for `abort`, if the client can still be sent one.
pub async fn send_for(
    abort: Abort,
    session: &mut DownstreamSession,
    pages: &Pages,
    cors: Option<&Cors>,
    info: &RequestInfo,
    metrics: &Metrics,
) -> Result<(), CloseConnection> {
    if matches!(abort, Abort::Upstream(_)) && is_grpc(session.req_header()) {
        return Box::pin(send_grpc_unavailable(abort, session, &info.id)).await.map_err(|_| CloseConnection);
    }
    // The origin's response has begun. Closing without ending it tells the client that it is incomplete.
    if session.status_sent.is_some() {
        return Err(CloseConnection);
    }
    let has_left = matches!(&abort, Abort::Downstream(error) if matches!(error.etype, ErrorType::ConnectionClosed | ErrorType::H2Error));
    if has_left && session.is_body_done() {
        return Err(CloseConnection);
    }
    let must_close = matches!(abort, Abort::Downstream(_));
    let head = session.req_header();
    let pages = pages.for_visitor(&head.headers);
    let as_json = headers::prefers_json(&head.headers);
    let response = response_for(abort, |page| render(&page, pages, as_json, &info.id, info.chain.client, metrics));
    let response = cors::apply(response, cors, head);
    if must_close {
        session.disable_keepalive();
    }
    if send(session, response, &info.id).await.is_err() || must_close { Err(CloseConnection) } else { Ok(()) }
}

/// Ends a gRPC call whose origin has failed with the status that tells clients to try again.
async fn send_grpc_unavailable(abort: Abort, session: &mut DownstreamSession, request_id: &str) -> pingora::Result<()> {
    let status = [("grpc-status", "14"), ("grpc-message", "the origin is unavailable")];
    if session.status_sent.is_some() {
        let trailers = status.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value)));
        return session.finish_body(Some(Box::new(trailers.into_iter().collect()))).await;
    }
    let response = response_for(abort, |page| LocalResponse::new(page.status, "application/grpc", ""));
    send(session, status.into_iter().fold(response, |response, (name, value)| response.with(name, value)), request_id)
        .await
}

/// Answers a request whose head could not be parsed.
pub async fn send_for_unparsed(
    abort: Abort,
    session: &mut DownstreamSession,
    pages: &Pages,
    client: IpAddr,
    metrics: &Metrics,
) {
    let id = new_request_id();
    let pages = pages.for_visitor(&session.req_header().headers);
    let response = response_for(abort, |page| render(&page, pages, false, &id, client, metrics));
    // The connection is closed next, whether or not this reaches the client.
    let _ = send(session, response, &id).await;
}

fn response_for(abort: Abort, render: impl FnOnce(ErrorPage) -> LocalResponse) -> LocalResponse {
    render(match abort {
        Abort::Respond(response) => return response,
        Abort::ErrorPage(page) => page,
        Abort::Upstream(error) => ErrorPage::new(if is_timeout(&error) { 504 } else { 502 }, Page::OriginDown),
        Abort::Downstream(error) if is_timeout(&error) => {
            ErrorPage::new(408, Page::BadRequest("the body took too long to arrive"))
        }
        Abort::Downstream(_) => ErrorPage::new(400, Page::BadRequest("the body is malformed or incomplete")),
    })
}

/// Fills in a page's details. A page that blames the request is also counted in `refused_requests_total`.
fn render(
    &ErrorPage { status, page, retry_after }: &ErrorPage,
    pages: Renderer<'_>,
    as_json: bool,
    reference_id: &str,
    client: IpAddr,
    metrics: &Metrics,
) -> LocalResponse {
    if matches!(page, Page::BadRequest(_) | Page::UnknownHost) {
        metrics.refusals.with_label_values(&[&status.to_string()]).inc();
    }
    let details = PageDetails { status, reference_id, client, time: Timestamp::now() };
    let mut response = if as_json { pages.json(page, &details) } else { pages.html(page, &details, None) };
    if matches!(page, Page::Blocked | Page::CsrfBlocked | Page::RateLimited) {
        response = response.with("X-Celwall-Action", "block");
    }
    match retry_after {
        Some(wait) => response.with("Retry-After", wait.as_millis().div_ceil(1000).max(1).to_string()),
        None => response,
    }
}

async fn send(session: &mut DownstreamSession, response: LocalResponse, request_id: &str) -> pingora::Result<()> {
    let status = StatusCode::from_u16(response.status).or_err(ErrorType::InternalError, "the status is invalid")?;
    let mut headers: Vec<(&str, Cow<'_, str>)> = response.headers;
    headers.extend([
        ("Content-Length", response.body.len().to_string().into()),
        ("Cache-Control", "no-store".into()),
        ("X-Request-Id", request_id.into()),
    ]);
    session.send_head(ResponseHead::Local(status, &headers), response.body.is_empty())?;
    session.send_chunk(response.body.into(), true).await?;
    session.finish_body(None).await
}
