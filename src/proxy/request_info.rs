//! What is known of a request before it has a domain, and what its line in the access log needs.

use std::sync::Arc;

use tracing::warn;

use super::abort::{Abort, ErrorPage};
use super::domain::Domain;
use super::downstream::{DownstreamSession, Peer};
use super::snapshot::Snapshot;
use super::upstream::cdn_loop;
use crate::config::Settings;
use crate::facts::Request;
use crate::facts::client_hello::TlsFingerprints;
use crate::facts::client_ip::ForwardedChain;
use crate::facts::target::Target;
use crate::pages::Page;
use crate::telemetry::{LogThrottle, ReplayDetails};
use crate::util::text::lossy;
use crate::util::time::Timestamp;

/// What is known of every request, even one that is malformed or has no domain. The access log is written from this.
pub struct RequestInfo {
    /// Sent as `X-Request-Id`, and shown on our pages as the reference id.
    pub id: String,
    pub time: Timestamp,
    pub chain: ForwardedChain,
    /// Whether the client used HTTPS, to us or to a trusted proxy in front of us.
    pub secure: bool,
    pub fingerprints: Option<Arc<TlsFingerprints>>,
}

/// What the access log needs to know of how a request was handled. The hooks fill it in.
pub struct LogFields {
    /// `refused` if the request is malformed, `internal` if no rule runs on its path, and otherwise the enforced action
    /// or `pass`.
    pub verdict: &'static str,
    pub replay_details: ReplayDetails,
    /// Whether a rule has logged the request without acting on it.
    pub is_monitored: bool,
    pub has_kept_event: bool,
}

impl Default for LogFields {
    fn default() -> Self {
        Self {
            verdict: "refused",
            replay_details: ReplayDetails::default(),
            is_monitored: false,
            has_kept_event: false,
        }
    }
}

/// Makes a request id of 24 random hexadecimal digits.
pub fn new_request_id() -> String {
    let random: u128 = rand::random();
    let digits: [u8; 24] = std::array::from_fn(|digit| b"0123456789abcdef"[(random >> (4 * digit)) as usize & 15]);
    lossy(&digits).into_owned()
}

impl RequestInfo {
    pub fn new(session: &DownstreamSession, peer: &Peer, settings: &Settings) -> Self {
        let headers = &session.req_header().headers;
        let chain = settings.client_ip.trace(peer.address, headers);
        Self {
            id: new_request_id(),
            time: Timestamp::now(),
            secure: chain.claims_https.unwrap_or(peer.uses_tls),
            // A proxy's TLS handshake says nothing about its client.
            fingerprints: peer.fingerprints.clone().filter(|_| chain.proxies.is_empty()),
            chain,
        }
    }

    /// Gives the domain that serves the request, the index of its route, and the request as the rules will see it.
    pub fn find_domain<'a>(
        &self,
        session: &DownstreamSession,
        (host, target): (String, Target),
        snapshot: &'a Snapshot,
    ) -> Result<(&'a Domain, usize, Request), Abort> {
        let domain = snapshot.find(&host).ok_or(Abort::ErrorPage(ErrorPage::new(421, Page::UnknownHost)))?;
        let route = domain.routes.find(&target).map_err(|reason| Abort::bad_request(400, reason))?;
        let mut request = Request::new(self.time, self.chain.client, host, target);
        request.secure = self.secure;
        request.fingerprints = self.fingerprints.clone();
        domain.paths.classify(&session.req_header().method, &mut request);
        if cdn_loop::is_looping(&request, &session.req_header().headers) {
            static LOOPS: LogThrottle = LogThrottle::new();
            if LOOPS.allows() {
                warn!(
                    domain = domain.name,
                    "proxy loop detected: a forwarded request came back to celwall; \
                     check that `origin` does not point to celwall itself"
                );
            }
            return Err(Abort::ErrorPage(ErrorPage::new(508, Page::OriginDown)));
        }
        Ok((domain, route, request))
    }
}
