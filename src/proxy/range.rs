//! Keeps `Range` from being a way round the response rules, and leaves it alone wherever it is not.
//!
//! The range is asked for first. Its head shows what the whole response would be like, and only if a rule could match
//! that is the request sent again without `Range`.

use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, IF_RANGE};
use http::{HeaderMap, StatusCode};
use pingora::http::ResponseHeader;

use super::abort::Abort;
use super::context::RequestContext;
use super::redact::may_be_text;
use super::upstream::{UpstreamRequest, UpstreamResponse, signs_in_connection};
use crate::facts::{Facts, Response, headers};
use crate::rule::{ActionKind, Rule};

/// Whether the request asks for a range, and some rule might mind.
pub fn needs_check(ctx: &RequestContext<'_>) -> bool {
    let rule_set = &ctx.domain.rule_set;
    let is_range = |name: &[u8]| name == b"range" || headers::same_cgi_name(name, b"request-range");
    rule_set.needs_response
        && rule_set.is_enforced()
        && ctx.session.req_header().headers.keys().any(|name| is_range(name.as_ref()))
        && ctx.transaction.may_restrict_response(&ctx.facts())
}

/// Whether the request could be sent a second time. A login that is tied to a connection would be lost with the first.
pub fn can_repeat(ctx: &mut RequestContext<'_>) -> bool {
    let is_body_empty = ctx.session.is_body_empty();
    let head = ctx.session.req_header();
    head.method.is_safe()
        && is_body_empty
        && !ctx.upstream.is_signed_in()
        && !head.headers.get(AUTHORIZATION).is_some_and(|login| signs_in_connection(login.as_bytes()))
}

/// Gives `part`, the answer to a request for a range, or else the whole response if the rules have to see that.
pub async fn widen_if_needed(
    ctx: &mut RequestContext<'_>,
    request: &mut UpstreamRequest<'_>,
    mut part: UpstreamResponse,
) -> Result<UpstreamResponse, Abort> {
    let head = part.head();
    if head.status != StatusCode::PARTIAL_CONTENT && !head.headers.contains_key(CONTENT_RANGE) {
        return Ok(part);
    }
    let status = if head.status == StatusCode::PARTIAL_CONTENT { StatusCode::OK } else { head.status };
    let inferred = headers_of_whole(ctx, &part);
    if let Some(headers) = &inferred
        && !needs_whole(ctx, Response { status: status.as_u16(), headers, body: None }, part.facts(None))
    {
        return Ok(part);
    }
    // A link that works only once must not be fetched again, and download managers ask for `bytes=0-`.
    if inferred.is_some() && covers_whole(head) {
        let mut whole = Box::new(head.clone());
        whole.remove_header(&CONTENT_RANGE);
        whole.set_status(StatusCode::OK).and_then(|()| whole.set_reason_phrase(None)).map_err(Abort::Upstream)?;
        part.session.replaced_head = Some(whole);
        return Ok(part);
    }
    // An origin that serves one connection at a time would otherwise still be writing the part.
    let part_head = head.clone();
    drop(part);
    request.wants_whole_body = true;
    let whole = ctx.upstream.clone().send(request, None, ctx).await?;
    let part = Response { status: part_head.status.as_u16(), headers: &part_head.headers, body: None };
    if inferred.is_some() || whole.head().status != StatusCode::OK || needs_whole(ctx, whole.facts(None), part) {
        return Ok(whole);
    }
    // Only the whole response's own head could show that no rule minds.
    let endpoint = whole.session.endpoint.clone();
    drop(whole);
    request.wants_whole_body = false;
    ctx.upstream.clone().send(request, Some(endpoint), ctx).await
}

/// The length of the whole file, which `Content-Range` gives after its slash.
fn complete_length(head: &ResponseHeader) -> Option<u64> {
    head.headers.get(CONTENT_RANGE)?.to_str().ok()?.rsplit_once('/')?.1.trim().parse().ok()
}

/// Whether a 206 holds all of the file.
fn covers_whole(head: &ResponseHeader) -> bool {
    let Some(length @ 1..) = complete_length(head) else { return false };
    head.status == StatusCode::PARTIAL_CONTENT
        && headers::joined(&head.headers, &CONTENT_RANGE) == format!("bytes 0-{}/{length}", length - 1)
}

/// The headers that the whole response would have, if those of the part show them.
fn headers_of_whole(ctx: &RequestContext<'_>, part: &UpstreamResponse) -> Option<HeaderMap> {
    let head = part.head();
    // The answer to `If-Range` may leave out the headers that the client already has.
    let is_abridged =
        ctx.session.req_header().headers.contains_key(IF_RANGE) && !head.headers.contains_key(CONTENT_TYPE);
    let is_multipart = headers::media_type(&headers::joined(&head.headers, &CONTENT_TYPE)).ends_with("byteranges");
    if is_abridged || is_multipart || head.status == StatusCode::RANGE_NOT_SATISFIABLE {
        return None;
    }
    let mut whole = head.headers.clone();
    whole.remove(CONTENT_LENGTH);
    whole.remove(CONTENT_RANGE);
    whole.extend(complete_length(head).map(|length| (CONTENT_LENGTH, length.into())));
    Some(whole)
}

/// Whether the rules could treat the whole response more strictly than its part.
fn needs_whole(ctx: &RequestContext<'_>, whole: Response<'_>, part: Response<'_>) -> bool {
    let forecast = |response| ctx.transaction.forecast(&Facts { response: Some(response), ..ctx.facts() });
    let of_whole = forecast(whole);
    let of_part = forecast(part);
    let redacts = |rule: &Rule| rule.action.kind() == ActionKind::Redact;
    let is_evaded = |rule: &Rule| !redacts(rule) && of_part.restrictions.iter().all(|other| other.id != rule.id);
    // A part cannot be redacted, since a match may cross its edge.
    let is_redacted =
        |response: Response<'_>, rules: &[&Rule]| may_be_text(response.headers) && rules.iter().copied().any(redacts);
    of_whole.needs_body
        || of_whole.restrictions.iter().copied().any(is_evaded)
        || is_redacted(whole, &of_whole.restrictions)
        || part.status == 206 && is_redacted(part, &of_part.restrictions)
}
