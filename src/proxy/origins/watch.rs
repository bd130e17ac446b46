//! Follows one origin in the background: its addresses, and their health.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::header::{CONNECTION, HOST, USER_AGENT};
use pingora::http::RequestHeader;
use pingora::protocols::http::v1::client::HttpSession;
use pingora::{Error, ErrorType, OrErr};
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::verify::Security;
use super::{Connection, Endpoint, Protocol};
use crate::config::{HealthCheck, Origin, Upstream};

const LOOK_UP_EVERY: Duration = Duration::from_secs(5);
/// Failing requests ask for lookups, and must not flood the resolver.
const LOOKUP_GAP: Duration = Duration::from_millis(100);
/// Without a health check, how often an address that is down is tried.
const RETRY_EVERY: Duration = Duration::from_secs(1);
const MOST_ADDRESSES: usize = 64;

pub struct Server {
    origin: Origin,
    security: Option<Arc<Security>>,
    pub endpoints: ArcSwap<Vec<Arc<Endpoint>>>,
    is_named: bool,
    lookup_wanted: Notify,
    lookup_done: Notify,
}

impl Server {
    pub fn new(origin: &Origin, settings: &Upstream) -> Self {
        let security = origin.is_secure.then(|| Arc::new(Security::new(origin, settings)));
        let literal = origin
            .host
            .parse()
            .ok()
            .map(|ip: IpAddr| Endpoint::new((ip, origin.port).into(), origin, security.clone()));
        Self {
            origin: origin.clone(),
            security,
            is_named: literal.is_none(),
            endpoints: ArcSwap::from_pointee(literal.into_iter().collect()),
            lookup_wanted: Notify::new(),
            lookup_done: Notify::new(),
        }
    }

    /// Gives what tells that it is done. `None` for an origin that is an address already.
    pub fn ask_for_lookup(&self) -> Option<Notified<'_>> {
        let done = self.is_named.then(|| self.lookup_done.notified())?;
        self.lookup_wanted.notify_one();
        Some(done)
    }

    pub async fn watch(self: Arc<Self>, check: Option<HealthCheck>) {
        tokio::join!(self.keep_resolving(), self.keep_checking(check));
    }

    /// A lookup that fails leaves the last addresses in use.
    async fn keep_resolving(&self) {
        if !self.is_named {
            return;
        }
        let mut was_found = true;
        loop {
            let found = tokio::net::lookup_host((self.origin.host.as_str(), self.origin.port)).await;
            match (std::mem::replace(&mut was_found, found.is_ok()), found) {
                (_, Ok(addresses)) => self.move_to(addresses.take(MOST_ADDRESSES).collect()),
                (true, Err(error)) => {
                    warn!(%error, "the origin {} does not resolve; trying until it does", self.origin)
                }
                (false, Err(_)) => {}
            }
            self.lookup_done.notify_waiters();
            sleep(LOOKUP_GAP).await;
            let _ = timeout(LOOK_UP_EVERY, self.lookup_wanted.notified()).await;
        }
    }

    fn move_to(&self, mut addresses: Vec<SocketAddr>) {
        addresses.sort();
        addresses.dedup();
        let known = self.endpoints.load();
        let endpoints = addresses.into_iter().map(|address| {
            let same = known.iter().find(|endpoint| endpoint.address == address).cloned();
            same.unwrap_or_else(|| Endpoint::new(address, &self.origin, self.security.clone()))
        });
        self.endpoints.store(Arc::new(endpoints.collect()));
    }

    async fn keep_checking(&self, check: Option<HealthCheck>) {
        loop {
            let endpoints = self.endpoints.load_full();
            let due = endpoints.iter().filter(|endpoint| check.is_some() || !endpoint.is_up());
            due.map(|endpoint| examine(endpoint.clone(), check.clone())).collect::<JoinSet<_>>().join_all().await;
            sleep(check.as_ref().map_or(RETRY_EVERY, |check| check.interval)).await;
        }
    }
}

async fn examine(endpoint: Arc<Endpoint>, check: Option<HealthCheck>) {
    let patience = check.as_ref().map_or(Duration::MAX, |check| check.timeout);
    let attempt = || async {
        timeout(patience, probe(&endpoint, check.as_ref()))
            .await
            .or_err(ErrorType::ReadTimedout, "its health check got no answer")?
    };
    let mut result = attempt().await;
    // One lost check does not take an origin out.
    if result.is_err() && endpoint.is_up() {
        result = attempt().await;
    }
    result.map_or_else(|error| endpoint.mark_down(&error), |()| endpoint.mark_up());
}

async fn probe(endpoint: &Endpoint, check: Option<&HealthCheck>) -> pingora::Result<()> {
    let (Connection::Http1(stream), Some(check)) = (endpoint.open(Protocol::Http1, Duration::MAX).await?, check) else {
        return Ok(());
    };
    let mut request = Box::new(RequestHeader::build("GET", check.path.as_str().as_bytes(), None)?);
    request.insert_header(
        HOST,
        check.host.as_ref().map_or(endpoint.origin.authority.as_bytes(), |host| host.as_bytes()),
    )?;
    request.insert_header(USER_AGENT, "celwall-health-check")?;
    request.insert_header(CONNECTION, "close")?;
    let mut session = HttpSession::new(stream);
    session.write_request_header(request).await?;
    loop {
        match session.read_resp_header_parts().await?.status.as_u16() {
            100..200 => {}
            200..400 => return Ok(()),
            status => return Error::e_explain(ErrorType::HTTPStatus(status), "its health check failed"),
        }
    }
}
