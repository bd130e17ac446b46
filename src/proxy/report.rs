//! What a request leaves behind for the operator: events, metrics, warnings and the access log.

use std::time::Duration;

use http::StatusCode;
use http::header::{HOST, REFERER, USER_AGENT};
use tracing::warn;

use super::abort::{Abort, describe, is_timeout};
use super::context::RequestContext;
use super::downstream::DownstreamSession;
use super::request_info::{LogFields, RequestInfo};
use crate::engine::Verdict;
use crate::facts::{Head, headers, target};
use crate::rule::{Effect, Rule, verdict_name};
use crate::telemetry::{AccessLogEntry, Event, EventPosition, EventPriority, LogThrottle, Measure, Telemetry};
use crate::util::time::Timestamp;

/// As in nginx, the status logged for a client that left before it was answered.
const CLIENT_CLOSED_REQUEST: u16 = 499;

/// Counts one phase's matches and errors, and emits an event for each rule that monitored or decided.
pub fn log_verdict(ctx: &mut RequestContext<'_>, verdict: &Verdict<'_>) {
    static ERRORS: LogThrottle = LogThrottle::new();
    let domain = ctx.domain;
    let metrics = &ctx.worker.gateway.telemetry.metrics;
    for (rule, error) in &verdict.errors {
        domain.metrics.count_error(rule, metrics);
        if ERRORS.allows() {
            let reference_id = &ctx.info.id;
            let error = error.to_string();
            warn!(domain = domain.name, rule = rule.name, reference_id, error, "a rule could not be evaluated");
        }
    }
    for rule in verdict.matches() {
        domain.metrics.count_match(rule, metrics);
    }
    ctx.log.is_monitored |= !verdict.monitored_by.is_empty();
    for (index, rule) in verdict.monitored_by.iter().enumerate() {
        let is_last = verdict.decision.is_none() && index + 1 == verdict.monitored_by.len();
        ctx.log.has_kept_event |= emit_event(ctx, rule, "monitor", false, EventPriority::Passed, is_last);
    }
    if let Some(decision) = verdict.decision {
        let priority = match decision.rule.action.effect() {
            Effect::Refuse if decision.penalises => EventPriority::Penalised,
            Effect::Refuse => EventPriority::Refused,
            _ => EventPriority::Passed,
        };
        let enforced = domain.rule_set.is_enforced();
        ctx.log.has_kept_event |= emit_event(ctx, decision.rule, decision.rule.action.name(), enforced, priority, true);
    }
}

/// Tells whether the event was kept.
fn emit_event(
    ctx: &RequestContext<'_>,
    rule: &Rule,
    action: &'static str,
    enforced: bool,
    priority: EventPriority,
    is_last: bool,
) -> bool {
    let facts = ctx.facts();
    let event = Event {
        time: Timestamp::now(),
        reference_id: &ctx.info.id,
        domain: &ctx.domain.name,
        domain_id: ctx.domain.id,
        rule_id: rule.id,
        rule_name: &rule.name,
        phase: rule.phase,
        action,
        enforced,
        client_ip: ctx.request.client,
        country: facts.country(),
        method: facts.head.method.as_str(),
        host: &ctx.request.host,
        path: ctx.request.target.path(),
        status: rule.action.status().filter(|_| enforced),
        user_agent: &facts.header(&USER_AGENT),
        tags: &ctx.transaction.tags(),
        detections: ctx.transaction.detections(),
    };
    ctx.worker.gateway.telemetry.emit(&event, priority, EventPosition { follows_kept: ctx.log.has_kept_event, is_last })
}

/// Counts a request that the rules have seen, under its verdict, and reports the origin's failure if it had one.
pub fn count_request(ctx: &mut RequestContext<'_>, abort: Option<&Abort>) {
    static FAILURES: LogThrottle = LogThrottle::new();
    let domain = ctx.domain;
    if let Some(Abort::Upstream(error)) = abort {
        domain.traffic.add(Measure::OriginTimeouts, is_timeout(error).into());
        let kind = if is_timeout(error) { "timeout" } else { "failure" };
        ctx.worker.gateway.telemetry.metrics.origin_errors.with_label_values(&[&domain.name, kind]).inc();
        if FAILURES.allows() {
            warn!(
                domain = domain.name,
                reference_id = ctx.info.id,
                error = describe(error),
                "the request to the origin failed"
            );
        }
    }
    let enforced = ctx.transaction.decided_by().filter(|_| domain.rule_set.is_enforced());
    ctx.log.verdict = verdict_name(enforced.map(|rule| rule.action.kind()));
    domain.metrics.count_request(ctx.log.verdict, Timestamp::now().since(ctx.info.time));

    let facts = ctx.facts();
    let kinds =
        [(Measure::Ajax, facts.is_ajax()), (Measure::Api, facts.is_api()), (Measure::Static, facts.is_static())];
    let kinds = kinds.into_iter().filter_map(|(kind, applies)| applies.then_some(kind));
    kinds.chain(outcome(ctx)).for_each(|measure| domain.traffic.add(measure, 1));
}

/// What the rules did with a request, as the traffic statistics count it. It is `None` if they did nothing.
fn outcome(ctx: &RequestContext<'_>) -> Option<Measure> {
    let Some(rule) = ctx.transaction.decided_by() else { return ctx.log.is_monitored.then_some(Measure::Monitored) };
    Some(match (rule.action.effect(), rule.policy.is_some()) {
        _ if !ctx.domain.rule_set.is_enforced() => Measure::Monitored,
        _ if rule.is_for_floods => Measure::DdosBlocked,
        (Effect::Refuse, true) => Measure::PolicyBlocked,
        (Effect::Refuse, false) => Measure::CustomBlocked,
        (_, true) => Measure::PolicyAllowed,
        (_, false) => Measure::CustomAllowed,
    })
}

/// Notes the status of the origin's response, and how long it took to begin.
pub fn count_response(ctx: &mut RequestContext<'_>, status: StatusCode, wait: Duration) {
    ctx.log.replay_details.origin_status = Some(status.as_u16());
    let class = match status.as_u16() {
        ..300 => Measure::Origin2xx,
        300..400 => Measure::Origin3xx,
        400..500 => Measure::Origin4xx,
        500.. => Measure::Origin5xx,
    };
    ctx.domain.traffic.add(class, 1);
    ctx.domain.traffic.add(Measure::OriginMicros, wait.as_micros() as u64);
}

pub fn write_access_log(telemetry: &Telemetry, session: &DownstreamSession, info: &RequestInfo, fields: &LogFields) {
    let head = session.req_header();
    let header = |name| head.headers.contains_key(&name).then(|| headers::joined(&head.headers, &name));
    telemetry.log_access(&AccessLogEntry {
        time: info.time,
        reference_id: &info.id,
        client_ip: info.chain.client,
        method: head.method.as_str(),
        scheme: if info.secure { "https" } else { "http" },
        host: &headers::joined(&head.headers, &HOST),
        uri: &target::as_text(head.raw_path()),
        http_version: Head::from(&**head).http_version(),
        status: session.status_sent.map_or(CLIENT_CLOSED_REQUEST, |status| status.as_u16()),
        bytes: session.body_bytes_sent,
        duration_ms: Timestamp::now().since(info.time).as_micros() as f64 / 1000.0,
        verdict: fields.verdict,
        replay_details: fields.replay_details,
        fingerprints: info.fingerprints.as_deref(),
        user_agent: header(USER_AGENT).as_deref(),
        referer: header(REFERER).as_deref(),
    });
}
