//! Chooses among a domain's origins, and passes over those that are down.

mod endpoint;
mod pool;
mod verify;
mod watch;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use pingora::{Error, ErrorType};
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use crate::config::Upstream;
pub use endpoint::{Connection, Endpoint, Protocol};
pub use pool::{Pool, Trust};
use watch::Server;

/// How long a request waits for names to be looked up, once no known address has answered.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Origins {
    pub settings: Upstream,
    servers: Vec<Arc<Server>>,
    turn: AtomicUsize,
    /// Dropping it ends the lookups and the health checks.
    _watchers: JoinSet<()>,
}

/// A connection that one request has to itself.
pub struct Lease {
    pub connection: Connection,
    pub endpoint: Arc<Endpoint>,
    pub is_reused: bool,
}

impl Origins {
    pub fn new(settings: &Upstream, background: &Handle) -> Self {
        let mut watchers = JoinSet::new();
        let servers: Vec<_> = settings.origins.iter().map(|origin| Arc::new(Server::new(origin, settings))).collect();
        for server in &servers {
            watchers.spawn_on(server.clone().watch(settings.health_check.clone()), background);
        }
        Self { settings: settings.clone(), servers, turn: AtomicUsize::new(0), _watchers: watchers }
    }

    /// For a request that came without a `Host`.
    pub fn authority(&self) -> &str {
        self.settings.origins.first().map_or("", |origin| &origin.authority)
    }

    pub fn endpoints(&self) -> Vec<Arc<Endpoint>> {
        self.servers.iter().flat_map(|server| server.endpoints.load().to_vec()).collect()
    }

    /// Those that are up take turns at being first. The others come last, since one may be back.
    fn in_order(&self, turn: usize) -> Vec<Arc<Endpoint>> {
        let (mut up, down): (Vec<_>, Vec<_>) = self.endpoints().into_iter().partition(|endpoint| endpoint.is_up());
        let first = turn.checked_rem(up.len()).unwrap_or(0);
        up.rotate_left(first);
        up.extend(down);
        up
    }

    /// Where the next request should go. `None` if no name resolves.
    pub async fn choose(&self) -> Option<Arc<Endpoint>> {
        if let [server] = &self.servers[..]
            && let [only] = &server.endpoints.load()[..]
        {
            return Some(only.clone());
        }
        if self.servers.iter().all(|server| server.endpoints.load().is_empty()) {
            Box::pin(self.look_up_again()).await;
        }
        self.in_order(self.turn.fetch_add(1, Relaxed)).into_iter().next()
    }

    async fn look_up_again(&self) {
        let lookups: Vec<_> = self.servers.iter().filter_map(|server| server.ask_for_lookup()).collect();
        let all = async {
            for lookup in lookups {
                lookup.await;
            }
        };
        let _ = tokio::time::timeout(LOOKUP_TIMEOUT, all).await;
    }

    /// Reaches `chosen`, or else any other address. Nothing has been sent yet, so that is always safe.
    pub async fn connect(
        &self,
        chosen: Option<Arc<Endpoint>>,
        protocol: Protocol,
        pool: &Pool,
        accepted: Trust,
        patience: Duration,
    ) -> pingora::Result<Lease> {
        let endpoint = chosen.ok_or_else(|| Error::explain(ErrorType::ConnectNoRoute, "its name does not resolve"))?;
        match pool.take(&endpoint, protocol, accepted) {
            Some(connection) => Ok(Lease { connection, endpoint, is_reused: true }),
            None => Box::pin(self.open(endpoint, protocol, patience)).await,
        }
    }

    async fn open(
        &self,
        mut endpoint: Arc<Endpoint>,
        protocol: Protocol,
        patience: Duration,
    ) -> pingora::Result<Lease> {
        let (mut tried, mut has_looked_up) = (Vec::new(), false);
        loop {
            let error = match endpoint.open(protocol, patience).await {
                Ok(connection) => return Ok(Lease { connection, endpoint, is_reused: false }),
                Err(error) => error,
            };
            // Any client can ask for gRPC, and an origin that lacks it is not down.
            if protocol == Protocol::Http1 || error.etype != ErrorType::TLSHandshakeFailure {
                endpoint.mark_down(&error);
            }
            tried.push(endpoint.id);
            let untried =
                || self.in_order(self.turn.load(Relaxed)).into_iter().find(|other| !tried.contains(&other.id));
            if untried().is_none() && !std::mem::replace(&mut has_looked_up, true) {
                self.look_up_again().await;
            }
            endpoint = untried().ok_or(error)?;
        }
    }
}
