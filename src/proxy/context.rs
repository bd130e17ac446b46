//! What one request carries from hook to hook.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::BytesMut;

use super::abort::Abort;
use super::buffers::Reservation;
use super::domain::Domain;
use super::downstream::DownstreamSession;
use super::request_info::{LogFields, RequestInfo};
use super::session_cookie;
use super::snapshot::Snapshot;
use super::upstream::{ClientConnection, ConnectionKind, Endpoint, Upstream, UrlMap};
use super::worker::Worker;
use crate::challenge::Challenger;
use crate::config::Settings;
use crate::engine::{Admission, Transaction, Verdict};
use crate::expr::Phase;
use crate::facts::{Facts, Head, Request, Response};
use crate::rule::{HeaderEdit, Redaction};
use crate::state::FloodStatus;
use crate::util::address;
use crate::util::time::Timestamp;

/// What a request borrows from its thread, its configuration and its connection.
pub struct Resources<'a> {
    pub worker: &'a Worker,
    pub snapshot: &'a Snapshot,
    pub domain: &'a Domain,
    pub connection: &'a ClientConnection,
}

/// A valid request on its way through the pipeline.
pub struct RequestContext<'a> {
    pub worker: &'a Worker,
    pub snapshot: &'a Snapshot,
    pub domain: &'a Domain,
    pub upstream: Upstream<'a>,
    pub session: &'a mut DownstreamSession,
    pub info: &'a RequestInfo,
    pub log: &'a mut LogFields,
    /// The request as the rules see it. Its method and headers stay in `session`.
    pub request: Request,
    pub transaction: Transaction<'a>,
    /// The origin address to use, if it had to be chosen before the rules ran.
    pub endpoint: Option<Arc<Endpoint>>,
    /// The start of the request's body, if it has been read from the client and not yet forwarded.
    pub buffered_body: Option<BytesMut>,
    pub body_progress: BodyProgress,
    /// The changes that matching rules have asked for. They are made when the message is forwarded.
    pub request_edits: Vec<&'a HeaderEdit>,
    pub response_edits: Vec<&'a HeaderEdit>,
    pub redactions: Vec<&'a Redaction>,
}

/// How far the request's body has been read and forwarded.
#[derive(Default)]
pub struct BodyProgress {
    pub received: u64,
    /// The start of a field, which is kept from the origin until the field has been inspected.
    pub withheld: BytesMut,
    pub reruns: u8,
    /// Whether arguments have arrived that the rules have not seen.
    pub has_unseen_args: bool,
    /// The room in `limits.body_memory`, unless the body is small.
    pub reservation: Option<Reservation>,
}

/// This is not a method so that the transaction can be borrowed mutably beside it.
fn facts<'a>(
    session: &'a DownstreamSession,
    request: &'a Request,
    response: Option<Response<'a>>,
    snapshot: &'a Snapshot,
) -> Facts<'a> {
    Facts { head: Head::from(&**session.req_header()), request, response, lookups: &snapshot.lookups }
}

impl<'a> RequestContext<'a> {
    pub fn new(
        Resources { worker, snapshot, domain, connection }: Resources<'a>,
        session: &'a mut DownstreamSession,
        info: &'a RequestInfo,
        log: &'a mut LogFields,
        request: Request,
        route: usize,
    ) -> Self {
        let origins = &domain.origins[route];
        Self {
            upstream: Upstream {
                route: &domain.routes[route],
                origins,
                kind: ConnectionKind::for_request(session.req_header(), &origins.settings, &request.host),
                pool: &worker.pool,
                connection,
                client: request.client,
                timeout: snapshot.config.settings.limits.origin_timeout,
            },
            transaction: Transaction::new(&domain.rule_set, &worker.gateway.state, request.client),
            worker,
            snapshot,
            domain,
            session,
            info,
            log,
            request,
            endpoint: None,
            buffered_body: None,
            body_progress: BodyProgress::default(),
            request_edits: Vec::new(),
            response_edits: Vec::new(),
            redactions: Vec::new(),
        }
    }

    pub fn settings(&self) -> &'a Settings {
        &self.snapshot.config.settings
    }

    /// The client's address, or its network for IPv6.
    pub fn network(&self) -> IpAddr {
        address::network(self.request.client, self.settings().client_ip.ipv6_prefix)
    }

    /// Everything that a rule can read of the request.
    pub fn facts(&self) -> Facts<'_> {
        facts(self.session, &self.request, None, self.snapshot)
    }

    /// How the route appears to the visitor, if it changes the path or the host.
    pub fn url_map(&self) -> Option<UrlMap<'a>> {
        let head = self.session.req_header();
        UrlMap::new(
            &self.domain.routes,
            self.upstream.route,
            head,
            self.request.secure,
            self.info.chain.peer_is_trusted,
        )
    }

    pub fn challenger(&self) -> Challenger<'a> {
        let Settings { challenge, client_ip, .. } = self.settings();
        Challenger::new(challenge, &self.snapshot.signer, &self.domain.challenge, client_ip.ipv6_prefix, &self.facts())
    }

    /// Counts the request for flood mode, and notes on it whether that is on.
    pub fn classify_flood(&mut self) {
        let request = || self.domain.rule_set.flood_request(&self.facts());
        self.request.flood = self.domain.flood.classify(&self.worker.gateway.state, request);
    }

    /// Verifies a crawler's claim, and reads the session cookie, where a rule needs them.
    pub async fn identify_client(&mut self) {
        let rule_set = &self.domain.rule_set;
        if rule_set.needs_known_bot || self.request.flood != FloodStatus::Off {
            Box::pin(self.verify_crawler()).await;
        }
        let headers = &self.session.req_header().headers;
        if rule_set.needs_session_cookie {
            let session = session_cookie::SESSION.read(&self.snapshot.signer, self.domain.id, headers);
            self.request.set_session(session, rand::random());
        }
        if rule_set.tags_sessions() {
            self.request.handover = session_cookie::HANDOVER.read(&self.snapshot.signer, self.domain.id, headers);
        }
        if rule_set.needs_invalid_cookie {
            self.request.has_invalid_cookie = self.request.session.is_none()
                && session_cookie::SESSION.is_present(headers)
                || self.challenger().has_forged_pass(headers);
        }
    }

    async fn verify_crawler(&mut self) {
        let claimed = self.facts().user_agent().crawler.filter(|crawler| !crawler.hosts.is_empty());
        if let Some(crawler) = claimed.filter(|_| !self.facts().is_known_bot()) {
            let Request { client, time, .. } = self.request;
            self.request.is_confirmed_by_dns = self.worker.gateway.crawlers.confirms(crawler, client, time).await;
        }
        let facts = self.facts();
        self.log.replay_details.known_bot = facts.user_agent().crawler.map(|_| facts.is_known_bot());
    }

    /// Looks up the client's penalty and lasting tags, and counts the request in its session.
    pub fn begin_transaction(&mut self) {
        self.transaction.begin(&facts(self.session, &self.request, None, self.snapshot));
    }

    /// The origin is normally chosen when the request is sent, but a rule that reads `request.origin_ip` needs it now.
    pub async fn choose_origin_if_needed(&mut self) {
        if self.domain.rule_set.needs_origin_ip {
            self.endpoint = self.upstream.choose().await;
            self.request.origin_ip = self.endpoint.as_ref().and_then(|endpoint| endpoint.ip());
        }
    }

    /// Reads until the request's body ends or more than `limit` bytes are buffered, and gives what is buffered.
    pub async fn buffer_request_body(&mut self, limit: usize) -> Result<&[u8], Abort> {
        let timeout = self.settings().limits.inspect_timeout;
        let buffer = self.buffered_body.get_or_insert_default();
        self.session.read_body_into(buffer, limit, timeout).await.map_err(Abort::Downstream)?;
        Ok(buffer)
    }

    /// Runs one phase's rules. It gives `None` if the engine skips the phase, as it does when no rule reads responses.
    pub fn evaluate(&mut self, phase: Phase, response: Option<Response<'_>>) -> Option<Verdict<'a>> {
        self.transaction.next_phase()?;
        let facts = facts(self.session, &self.request, response, self.snapshot);
        self.transaction.evaluate(phase, &facts, Timestamp::now())
    }

    /// Asks whether the request may go to the origin now. See `Transaction::admit`.
    pub fn admit(&mut self) -> Admission {
        self.transaction.admit(&facts(self.session, &self.request, None, self.snapshot), Timestamp::now())
    }

    /// Runs the access rules again for fields that have arrived since. See `Transaction::reevaluate_access`.
    pub fn reevaluate_access(&mut self, force_rerun: bool) -> Option<Verdict<'a>> {
        let facts = facts(self.session, &self.request, None, self.snapshot);
        self.transaction.reevaluate_access(&facts, force_rerun, Timestamp::now())
    }
}
