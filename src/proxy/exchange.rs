//! One request under its domain's rules, as far as the origin. `response` has the way back.

use std::sync::Arc;

use bytes::BytesMut;
use http::header::USER_AGENT;
use tracing::warn;

use super::forwarded::{Draft, Forwarding};
use super::origins::Endpoint;
use super::reply::Reply;
use super::request::{Stop, Visit, is_timeout};
use super::{grpc, session_cookie};
use crate::challenge::{self, Challenge, Resume};
use crate::engine::{Case, Verdict};
use crate::expr::Phase;
use crate::facts::Response;
use crate::facts::body::Body;
use crate::rule::{Action, HeaderEdit, Rule};
use crate::telemetry::{Event, Rank, Throttle};
use crate::time::Timestamp;

pub struct Exchange<'a> {
    pub visit: Visit<'a>,
    pub case: Case<'a>,
    /// Where it is to go, if that was settled early for the rules.
    pub chosen: Option<Arc<Endpoint>>,
    /// The start of the body, if it was read for the rules.
    pub read_ahead: Option<BytesMut>,
    /// The last verdict that was enforced, for the metrics.
    outcome: &'static str,
    /// Whether a monitored domain would have refused it, after which no rule would have run.
    would_have_ended: bool,
}

/// The edits of the `headers` actions among `rules`.
pub fn header_edits<'a>(rules: &'a [&Rule]) -> impl Iterator<Item = &'a HeaderEdit> {
    rules.iter().filter_map(|rule| if let Action::Headers(edit) = &rule.action { Some(edit) } else { None })
}

impl<'a> Exchange<'a> {
    pub fn open(mut visit: Visit<'a>) -> Self {
        let (policy, request_headers) = (&visit.site.policy, &visit.client.req_header().headers);
        if policy.needs_session {
            visit.request.session = session_cookie::read(&visit.sites.signer, visit.site.id, request_headers);
        }
        if policy.needs_pass {
            visit.request.pass = visit.challenger().pass(request_headers);
            visit.client.circumstances.passed = visit.request.pass.map(|pass| pass.challenge.name());
        }
        let case = Case::open(policy, &visit.worker.gateway.state, &visit.facts(None));
        Self { visit, case, chosen: None, read_ahead: None, outcome: "pass", would_have_ended: false }
    }

    /// Gives the verdict's name too.
    pub async fn run(mut self) -> (&'static str, Result<(), Stop>) {
        let result = self.judge_and_forward().await;
        let Visit { worker, site, id, request, .. } = &self.visit;
        if let Err(Stop::Origin(error)) = &result {
            static FAILURES: Throttle = Throttle::new();
            let kind = if is_timeout(error) { "timeout" } else { "failure" };
            worker.gateway.telemetry.metrics.origin_errors.with_label_values(&[&site.name, kind]).inc();
            if FAILURES.allows() {
                warn!(domain = site.name, reference_id = id, error = error.to_string(), "the origin failed");
            }
        }
        site.count_request(self.outcome);
        site.durations.observe(Timestamp::now().since(request.time).as_secs_f64());
        (self.outcome, result)
    }

    async fn judge_and_forward(&mut self) -> Result<(), Stop> {
        let site = self.visit.site;
        if site.policy.needs_origin_ip {
            self.chosen = site.origins.choose().await;
            self.visit.request.origin_ip = self.chosen.as_ref().map(|endpoint| endpoint.address.ip().to_canonical());
        }
        if site.policy.reads_request_bodies() {
            self.inspect_body().await?;
        }
        let edits = self.judge(Phase::Access, None).await?;
        self.forward(&edits).await
    }

    /// Reads the start of the body if a rule wants it.
    async fn inspect_body(&mut self) -> Result<(), Stop> {
        let visit = &mut self.visit;
        if visit.client.is_body_empty() {
            visit.request.body = Some(Body::default());
        } else if grpc::is_grpc(visit.client.req_header()) {
            // The client may be waiting for the origin to speak first.
            visit.request.body = Some(Body::inspect(&[], false, &http::HeaderMap::new(), 0));
        } else if self.case.wants_request_body(&visit.facts(None)) {
            let (limit, start) =
                (visit.sites.config.settings.limits.inspect_body, self.read_ahead.insert(BytesMut::new()));
            visit.read_body(start, limit).await?;
            let complete = visit.client.is_body_done();
            visit.request.body = Some(Body::inspect(start, complete, &visit.client.req_header().headers, limit));
        }
        Ok(())
    }

    pub fn forwarded_head<'b>(&'b self, edits: &'b [&Rule]) -> Draft<'b> {
        let visit = &self.visit;
        let (received, policy) = (visit.client.req_header(), &visit.site.policy);
        let forwarding = Forwarding {
            request: &visit.request,
            route: visit.route,
            request_id: visit.id,
            client_ip_header: &visit.sites.config.settings.client_ip.header,
            default_host: visit.site.origins.authority(),
            chunked: visit.client.has_body_of_unknown_length() && !grpc::is_grpc(received),
        };
        let mut head = forwarding.draft(received);
        for edit in header_edits(edits) {
            edit.remove.iter().for_each(|name| head.remove(name.as_str()));
            edit.set.iter().for_each(|(name, value)| head.set(name, value.as_bytes()));
        }
        if policy.is_enforced() {
            let inspects = self.case.wants_response_body(&visit.facts(None));
            if inspects {
                head.drop_range();
            }
            if inspects || policy.redacts() {
                head.keep_known_codings();
            }
        }
        head
    }

    /// Runs one phase and records what it found. Gives the edits to make, or the reply that ends the exchange.
    pub async fn judge(&mut self, phase: Phase, response: Option<Response<'_>>) -> Result<Vec<&'a Rule>, Stop> {
        if self.would_have_ended {
            return Ok(Vec::new());
        }
        let now = Timestamp::now();
        let verdict = self.case.judge(phase, &self.visit.facts(response), now);
        self.record(&verdict, now);
        if !self.visit.site.policy.is_enforced() {
            self.would_have_ended =
                verdict.decision.is_some_and(|decision| !matches!(decision.rule.action, Action::Allow));
            return Ok(Vec::new());
        }
        let Some(decision) = verdict.decision else { return Ok(verdict.edits) };
        self.outcome = decision.rule.action.name();
        match decision.rule.action {
            Action::Block { status, .. } => Err(Stop::Reply(Reply::block(status, decision.retry_after))),
            Action::Challenge(challenge) => Err(Box::pin(self.challenge(challenge, phase)).await?),
            _ => Ok(verdict.edits),
        }
    }

    async fn challenge(&mut self, challenge: Challenge, phase: Phase) -> Result<Stop, Stop> {
        let visit = &mut self.visit;
        let resume = if visit.client.req_header().method.is_safe() {
            Resume::Reload
        } else if phase != Phase::Access {
            Resume::AlreadySent
        } else if challenge::is_same_origin_form(&visit.facts(None)) {
            let form = self.read_ahead.get_or_insert_default();
            visit.read_body(form, challenge::LARGEST_FORM).await?;
            if form.len() > challenge::LARGEST_FORM { Resume::NotSent } else { Resume::form(form) }
        } else {
            Resume::NotSent
        };
        let page = visit.challenger().page(challenge, &resume, &visit.facts(None), &visit.site.pages, visit.id);
        Ok(Stop::Canned(page.with("X-Celwall-Action", challenge.name())))
    }

    fn record(&self, verdict: &Verdict<'_>, time: Timestamp) {
        static FAULTS: Throttle = Throttle::new();
        let Visit { worker, site, id, request, .. } = &self.visit;
        let (telemetry, domain) = (&worker.gateway.telemetry, site.name.as_str());
        for (rule, fault) in &verdict.faults {
            site.count_error(rule, &telemetry.metrics);
            if FAULTS.allows() {
                warn!(
                    domain,
                    rule = rule.name,
                    reference_id = id,
                    error = fault.to_string(),
                    "a rule could not be evaluated"
                );
            }
        }
        let decided_by = verdict.decision.map(|decision| decision.rule);
        for rule in verdict.matches() {
            site.count_match(rule, &telemetry.metrics);
        }
        let monitors = verdict.monitored_by.iter().map(|rule| (*rule, "monitor", false));
        for (rule, action, enforced) in
            monitors.chain(decided_by.map(|rule| (rule, rule.action.name(), site.policy.is_enforced())))
        {
            let facts = self.visit.facts(None);
            let rank = match rule.action.status() {
                None => Rank::Noted,
                Some(_) if verdict.decision.is_some_and(|decision| decision.penalises) => Rank::Penalised,
                Some(_) => Rank::Refused,
            };
            let event = Event {
                time,
                reference_id: id,
                domain,
                domain_id: site.id,
                rule_id: rule.id,
                rule_name: &rule.name,
                phase: rule.phase,
                action,
                enforced,
                client_ip: request.client,
                country: facts.country(),
                method: facts.head.method.as_str(),
                host: &request.host,
                path: request.target.path(),
                status: rule.action.status().filter(|_| enforced),
                user_agent: &facts.header(&USER_AGENT),
                tags: &self.case.tags(),
                detections: &self.case.detections,
            };
            telemetry.emit(&event, rank);
        }
    }

    /// The `Set-Cookie` value that this response should carry, if any.
    pub fn new_session_cookie(&self) -> Option<String> {
        let Visit { sites, site, request, .. } = &self.visit;
        // Static files are left alone, since a cookie keeps them out of caches.
        let is_due = site.policy.needs_session && request.session.is_none() && !self.visit.facts(None).is_static();
        is_due.then(|| session_cookie::issue(&sites.signer, site.id, request.secure))
    }
}
