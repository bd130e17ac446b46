//! One request, from its headers to the end of its response.

use std::net::{IpAddr, SocketAddr};

use bytes::{Bytes, BytesMut};
use http::header::{EXPECT, TRANSFER_ENCODING};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::prelude::timeout;
use pingora::protocols::http::ServerSession;
use pingora::{Error, ErrorType};
use tracing::warn;

use super::forwarded::{self, FORWARDED_PROTO, Forwarding};
use super::reply::Reply;
use super::server::Worker;
use super::site::{Site, Sites};
use super::{admission, session_cookie};
use crate::engine::{Case, Verdict};
use crate::expr::Phase;
use crate::facts::body::Body;
use crate::facts::client::Route;
use crate::facts::{Facts, Head, Request, Response, headers};
use crate::pages::Page;
use crate::rule::{Action, HeaderEdit, Rule};
use crate::telemetry::{Event, Throttle};
use crate::time::Timestamp;

/// Why an exchange ends before the origin's response has been relayed.
#[derive(Debug)]
pub enum Stop {
    Reply(Reply),
    Origin(Box<Error>),
    Client(Box<Error>),
}

impl Stop {
    pub fn origin(kind: ErrorType, cause: &'static str) -> Self {
        Self::Origin(Error::explain(kind, cause))
    }
}

/// The connection cannot carry another request.
pub struct Broken;

pub struct Exchange<'a> {
    pub worker: &'a Worker,
    pub sites: &'a Sites,
    pub site: &'a Site,
    pub client: &'a mut ServerSession,
    pub request: Request,
    pub case: Case<'a>,
    /// The addresses of the origin, in the order in which they are tried.
    pub candidates: Vec<SocketAddr>,
    route: &'a Route,
    id: &'a str,
    /// The strongest thing done to it so far, for the metrics.
    outcome: &'static str,
    /// Whether a monitored domain would have refused it, after which no rule would have run.
    would_have_ended: bool,
}

pub fn new_id() -> String {
    format!("{:024x}", rand::random::<u128>() >> 32)
}

pub async fn serve(worker: &Worker, sites: &Sites, client: &mut ServerSession, peer: IpAddr) -> Result<(), Broken> {
    let id = new_id();
    let route = sites.settings.client_ip.trace(peer, &client.req_header().headers);
    let result = match Exchange::open(worker, sites, client, &route, &id) {
        Ok(exchange) => exchange.run().await,
        Err(reply) => Err(Stop::Reply(reply)),
    };
    let reply = match result {
        Ok(()) => return Ok(()),
        // Ending the connection without ending the message tells the client that it is incomplete.
        Err(_)
            if client.response_written().is_some_and(|head| head.status == 101 || !head.status.is_informational()) =>
        {
            return Err(Broken);
        }
        Err(Stop::Reply(reply)) => reply,
        Err(Stop::Origin(error)) => Reply::new(if is_timeout(&error) { 504 } else { 502 }, Page::OriginDown),
        Err(Stop::Client(error)) => {
            client.set_keepalive(None);
            let (status, reason) = if is_timeout(&error) {
                (408, "the body took too long to arrive")
            } else {
                (400, "the body is malformed or incomplete")
            };
            worker.gateway.telemetry.metrics.refusals.with_label_values(&[&status.to_string()]).inc();
            let _ = Reply::new(status, Page::BadRequest(reason)).send(client, &id, route.client).await;
            return Err(Broken);
        }
    };
    if matches!(reply.page, Page::BadRequest(_) | Page::UnknownHost) {
        worker.gateway.telemetry.metrics.refusals.with_label_values(&[&reply.status.to_string()]).inc();
    }
    reply.send(client, &id, route.client).await.map_err(|_| Broken)
}

fn is_timeout(error: &Error) -> bool {
    matches!(error.etype, ErrorType::ConnectTimedout | ErrorType::ReadTimedout | ErrorType::WriteTimedout)
}

fn facts<'a>(
    client: &'a ServerSession,
    request: &'a Request,
    sites: &'a Sites,
    response: Option<Response<'a>>,
) -> Facts<'a> {
    Facts { head: Head::from(&**client.req_header()), request, response, lookups: &sites.lookups }
}

/// The edits of the `headers` actions among `rules`.
pub fn header_edits<'a>(rules: &'a [&Rule]) -> impl Iterator<Item = &'a HeaderEdit> {
    rules.iter().filter_map(|rule| if let Action::Headers(edit) = &rule.action { Some(edit) } else { None })
}

impl<'a> Exchange<'a> {
    fn open(
        worker: &'a Worker,
        sites: &'a Sites,
        client: &'a mut ServerSession,
        route: &'a Route,
        id: &'a str,
    ) -> Result<Self, Reply> {
        let (host, target) = admission::admit(client.req_header_mut()).map_err(|reason| {
            client.set_keepalive(None);
            Reply::new(400, Page::BadRequest(reason))
        })?;
        let site = sites.find(&host).ok_or(Reply::new(421, Page::UnknownHost))?;
        let request_headers = &client.req_header().headers;
        let mut request = Request::new(Timestamp::now(), route.client, host, target);
        request.secure = route.peer_is_trusted
            && headers::tokens(&headers::joined(request_headers, &FORWARDED_PROTO))
                .next_back()
                .is_some_and(|scheme| scheme.eq_ignore_ascii_case("https"));
        if site.policy.needs_session {
            request.session = session_cookie::read(&worker.gateway.signer, site.id, request_headers);
        }
        let case = Case::open(&site.policy, &worker.gateway.state, &facts(client, &request, sites, None));
        Ok(Self {
            worker,
            sites,
            site,
            client,
            request,
            case,
            candidates: Vec::new(),
            route,
            id,
            outcome: "pass",
            would_have_ended: false,
        })
    }

    async fn run(mut self) -> Result<(), Stop> {
        let result = self.judge_and_forward().await;
        if let Err(Stop::Origin(error)) = &result {
            static FAILURES: Throttle = Throttle::new();
            let kind = if is_timeout(error) { "timeout" } else { "failure" };
            self.worker.gateway.telemetry.metrics.origin_errors.with_label_values(&[&self.site.name, kind]).inc();
            if FAILURES.allows() {
                warn!(domain = self.site.name, reference_id = self.id, error = error.to_string(), "the origin failed");
            }
        }
        self.site.count_request(self.outcome);
        self.site.durations.observe(Timestamp::now().since(self.request.time).as_secs_f64());
        result
    }

    pub fn facts<'b>(&'b self, response: Option<Response<'b>>) -> Facts<'b> {
        facts(self.client, &self.request, self.sites, response)
    }

    async fn judge_and_forward(&mut self) -> Result<(), Stop> {
        if self.site.policy.needs_origin_ip {
            self.candidates = self.site.origins.candidates().await;
            self.request.origin_ip = self.candidates.first().map(|address| address.ip().to_canonical());
        }
        let read_ahead = if self.site.policy.reads_request_bodies() { self.inspect_body().await? } else { None };
        let edits = self.judge(Phase::Access, None)?;
        let head = self.forwarded_head(&edits, read_ahead.is_some()).map_err(Stop::Client)?;
        if self.candidates.is_empty() {
            self.candidates = self.site.origins.candidates().await;
        }
        self.forward(head, read_ahead.unwrap_or_default()).await
    }

    /// Reads the start of the body if a rule wants it, and gives what was read.
    async fn inspect_body(&mut self) -> Result<Option<Bytes>, Stop> {
        if self.client.is_body_empty() {
            self.request.body = Some(Body::default());
            return Ok(None);
        }
        if !self.case.wants_request_body(&self.facts(None)) {
            return Ok(None);
        }
        let limits = &self.sites.settings.limits;
        let mut start = BytesMut::new();
        let client = &mut *self.client;
        let read = async {
            if client.req_header().headers.contains_key(EXPECT) && client.req_header().version != http::Version::HTTP_10
            {
                send_informational(client, Box::new(ResponseHeader::build(100, Some(0))?)).await?;
            }
            // One byte past the limit tells a body of exactly that size from a longer one.
            while start.len() <= limits.inspect_body
                && let Some(piece) = client.read_request_body().await?
            {
                start.extend_from_slice(&piece);
            }
            Ok(())
        };
        let late = || Err(Error::explain(ErrorType::ReadTimedout, "reading the body for the rules"));
        timeout(limits.inspect_timeout, read).await.unwrap_or_else(|_| late()).map_err(Stop::Client)?;
        let complete = self.client.is_body_done();
        self.request.body =
            Some(Body::inspect(&start, complete, &self.client.req_header().headers, limits.inspect_body));
        Ok(Some(start.freeze()))
    }

    fn forwarded_head(&mut self, edits: &[&Rule], body_was_read: bool) -> pingora::Result<Box<RequestHeader>> {
        let received = self.client.req_header();
        let forwarding = Forwarding {
            request: &self.request,
            route: self.route,
            request_id: self.id,
            client_ip_header: &self.sites.settings.client_ip.header,
            default_host: self.site.origins.authority(),
            chunked: received.headers.contains_key(TRANSFER_ENCODING),
        };
        let mut head = forwarding.head(received)?;
        for edit in header_edits(edits) {
            edit.remove.iter().for_each(|name| drop(head.remove_header(name)));
            edit.set.iter().try_for_each(|(name, value)| head.insert_header(name.clone(), value))?;
        }
        if body_was_read {
            head.remove_header(&EXPECT);
        }
        if self.site.policy.is_enforced() {
            let inspects = self.case.wants_response_body(&self.facts(None));
            if inspects {
                forwarded::drop_range(&mut head);
            }
            if inspects || self.site.policy.redacts {
                forwarded::keep_known_codings(&mut head)?;
            }
        }
        Ok(head)
    }

    /// Runs one phase and records what it found. Gives the edits to make, or the reply that ends the exchange.
    pub fn judge(&mut self, phase: Phase, response: Option<Response<'_>>) -> Result<Vec<&'a Rule>, Stop> {
        if self.would_have_ended {
            return Ok(Vec::new());
        }
        let now = Timestamp::now();
        let verdict = self.case.judge(phase, &facts(self.client, &self.request, self.sites, response), now);
        self.record(&verdict, now);
        if !self.site.policy.is_enforced() {
            self.would_have_ended =
                verdict.decision.is_some_and(|decision| !matches!(decision.rule.action, Action::Allow));
            return Ok(Vec::new());
        }
        if let Some(decision) = verdict.decision {
            self.outcome = decision.rule.action.name();
            if let Action::Block { status, .. } = decision.rule.action {
                return Err(Stop::Reply(Reply::block(status, decision.retry_after)));
            }
        }
        Ok(verdict.edits)
    }

    fn record(&self, verdict: &Verdict<'_>, time: Timestamp) {
        static FAULTS: Throttle = Throttle::new();
        let (telemetry, domain) = (&self.worker.gateway.telemetry, self.site.name.as_str());
        for (rule, fault) in &verdict.faults {
            telemetry.metrics.rule_errors.with_label_values(&[domain, &rule.id.to_string(), &rule.name]).inc();
            if FAULTS.allows() {
                warn!(
                    domain,
                    rule = rule.name,
                    reference_id = self.id,
                    error = fault.to_string(),
                    "a rule could not be evaluated"
                );
            }
        }
        let decided_by = verdict.decision.map(|decision| decision.rule);
        for rule in verdict.tagged_by.iter().chain(&verdict.monitored_by).chain(&verdict.edits).chain(&decided_by) {
            telemetry
                .metrics
                .rule_matches
                .with_label_values(&[domain, &rule.id.to_string(), &rule.name, rule.action.name()])
                .inc();
        }
        let monitors = verdict.monitored_by.iter().map(|rule| (*rule, "monitor", false));
        for (rule, action, enforced) in
            monitors.chain(decided_by.map(|rule| (rule, rule.action.name(), self.site.policy.is_enforced())))
        {
            let facts = self.facts(None);
            telemetry.emit(&Event {
                time,
                reference_id: self.id,
                domain,
                domain_id: self.site.id,
                rule_id: rule.id,
                rule_name: &rule.name,
                phase: rule.phase,
                action,
                enforced,
                client_ip: self.request.client,
                country: facts.country(),
                method: facts.head.method.as_str(),
                host: &self.request.host,
                path: self.request.target.path(),
                tags: &self.case.tags(),
            });
        }
    }

    /// The `Set-Cookie` value that this response should carry, if any.
    pub fn new_session_cookie(&self) -> Option<String> {
        // Static files are left alone, since a cookie keeps them out of caches.
        let is_due = self.site.policy.needs_session && self.request.session.is_none() && !self.facts(None).is_static();
        is_due.then(|| session_cookie::issue(&self.worker.gateway.signer, self.site.id, self.request.secure))
    }
}

/// Pingora takes any response that precedes the end of the body, even 100 Continue, as a reason to close.
pub async fn send_informational(client: &mut ServerSession, head: Box<ResponseHeader>) -> pingora::Result<()> {
    client.set_close_on_response_before_downstream_finish(false);
    client.write_response_header(head).await
}
