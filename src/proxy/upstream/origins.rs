//! Balances requests over a route's origins, round robin, and skips those that are down.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pingora::{Error, ErrorType};
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use super::connection::{Connection, ConnectionKind};
use super::endpoint::{Endpoint, LOCAL_SHORTAGE};
use super::health;
use super::resolver::Resolver;
use crate::config::UpstreamConfig;

/// How long a request waits for names to be looked up, once no known address has answered.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
const SHORTAGE_PAUSE: Duration = Duration::from_millis(50);

/// A route's origins, like an `upstream` block in nginx.
pub struct Origins {
    pub settings: Arc<UpstreamConfig>,
    resolvers: Vec<Arc<Resolver>>,
    next: AtomicUsize,
    /// Dropping it ends the lookups and the health checks.
    _tasks: JoinSet<()>,
}

/// Where a request's connection came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    New,
    Pool,
    /// It belongs to the client's connection, which has signed in on it.
    Pinned,
}

/// A connection that one request has to itself.
pub struct AcquiredConnection {
    pub connection: Connection,
    pub endpoint: Arc<Endpoint>,
    pub source: Source,
}

impl Origins {
    pub fn new(settings: &UpstreamConfig, background: &Handle) -> Self {
        let (mut tasks, settings) = (JoinSet::new(), Arc::new(settings.clone()));
        let resolvers: Vec<_> =
            settings.origins.iter().map(|origin| Arc::new(Resolver::new(origin, &settings))).collect();
        for resolver in &resolvers {
            let (resolver, settings) = (resolver.clone(), settings.clone());
            tasks.spawn_on(
                async move { _ = tokio::join!(resolver.run(), health::run_checks(&resolver.endpoints, settings)) },
                background,
            );
        }
        Self { settings, resolvers, next: AtomicUsize::new(0), _tasks: tasks }
    }

    pub fn endpoints(&self) -> Vec<Arc<Endpoint>> {
        self.resolvers.iter().flat_map(|resolver| resolver.endpoints.load().to_vec()).collect()
    }

    pub fn contains(&self, endpoint: &Endpoint) -> bool {
        self.resolvers.iter().any(|resolver| resolver.endpoints.load().iter().any(|own| own.id == endpoint.id))
    }

    /// The order in which to try the addresses. Those that are down come last, since one may have recovered.
    fn in_order(&self, next: usize) -> Vec<Arc<Endpoint>> {
        let (mut up, down): (Vec<_>, Vec<_>) = self.endpoints().into_iter().partition(|endpoint| endpoint.is_up());
        let first = next.checked_rem(up.len()).unwrap_or(0);
        up.rotate_left(first);
        up.extend(down);
        up
    }

    /// Where the next request should go. `None` if no name resolves.
    pub async fn choose(&self) -> Option<Arc<Endpoint>> {
        if let [resolver] = &self.resolvers[..]
            && let [only] = &resolver.endpoints.load()[..]
        {
            return Some(only.clone());
        }
        if self.resolvers.iter().all(|resolver| resolver.endpoints.load().is_empty()) {
            Box::pin(self.look_up_again()).await;
        }
        self.in_order(self.next.fetch_add(1, Relaxed)).into_iter().next()
    }

    async fn look_up_again(&self) {
        let lookups: Vec<_> = self.resolvers.iter().filter_map(|resolver| resolver.request_lookup()).collect();
        let all = async {
            for lookup in lookups {
                lookup.await;
            }
        };
        let _ = tokio::time::timeout(LOOKUP_TIMEOUT, all).await;
    }

    /// Connects to `chosen`, or to another address if that fails. Nothing has been sent yet, so trying again is safe.
    pub async fn connect(
        &self,
        chosen: Option<Arc<Endpoint>>,
        kind: &ConnectionKind,
        timeout: Duration,
    ) -> pingora::Result<AcquiredConnection> {
        let mut endpoint =
            chosen.ok_or_else(|| Error::explain(ErrorType::ConnectNoRoute, "its host name does not resolve"))?;
        let (mut tried, mut has_looked_up) = (Vec::new(), false);
        let start = Instant::now();
        loop {
            let error = match endpoint.open(kind, timeout).await {
                Ok(connection) => return Ok(AcquiredConnection { connection, endpoint, source: Source::New }),
                Err(error) if error.etype == LOCAL_SHORTAGE && start.elapsed() < timeout => {
                    tokio::time::sleep(SHORTAGE_PAUSE).await;
                    continue;
                }
                Err(error) => error,
            };
            // Any client can ask for another protocol or server name, and an origin that lacks it is not down.
            let is_clients_choice = kind.protocol != self.settings.protocol || self.settings.tls.server_name_from_host;
            if !is_clients_choice || !matches!(error.etype, ErrorType::TLSHandshakeFailure | ErrorType::HandshakeError)
            {
                endpoint.mark_down(&error);
            }
            tried.push(endpoint.id);
            let untried =
                || self.in_order(self.next.load(Relaxed)).into_iter().find(|other| !tried.contains(&other.id));
            if untried().is_none() && !std::mem::replace(&mut has_looked_up, true) {
                self.look_up_again().await;
            }
            endpoint = untried().ok_or(error)?;
        }
    }
}
