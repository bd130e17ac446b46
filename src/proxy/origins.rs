//! Chooses among a domain's origins, and finds their addresses.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use tokio::sync::Mutex;

use crate::config::Origin;

/// How long a name's addresses are used before it is looked up again.
const FRESH_FOR: Duration = Duration::from_secs(5);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Origins {
    servers: Vec<Arc<Server>>,
    turn: AtomicUsize,
}

struct Server {
    origin: Origin,
    known: ArcSwapOption<Resolution>,
    lookup: Arc<Mutex<()>>,
}

struct Resolution {
    addresses: Vec<SocketAddr>,
    /// `None` for an origin that is an address already.
    made: Option<Instant>,
}

impl Origins {
    pub fn new(origins: &[Origin]) -> Self {
        let server = |origin: &Origin| {
            let literal = origin
                .host
                .parse()
                .ok()
                .map(|ip: IpAddr| Resolution { addresses: vec![(ip, origin.port).into()], made: None });
            Arc::new(Server {
                origin: origin.clone(),
                known: ArcSwapOption::from_pointee(literal),
                lookup: Arc::default(),
            })
        };
        Self { servers: origins.iter().map(server).collect(), turn: AtomicUsize::new(0) }
    }

    pub fn are(&self, origins: &[Origin]) -> bool {
        self.servers.iter().map(|server| &server.origin).eq(origins)
    }

    /// For a request that came without a `Host`.
    pub fn authority(&self) -> &str {
        self.servers.first().map_or("", |server| &server.origin.authority)
    }

    /// The addresses to try for one request, in order. Origins take turns at being first.
    pub async fn candidates(&self) -> Vec<SocketAddr> {
        let first = if self.servers.len() > 1 { self.turn.fetch_add(1, Relaxed) % self.servers.len() } else { 0 };
        let mut addresses = Vec::new();
        for server in self.servers[first..].iter().chain(&self.servers[..first]) {
            addresses.extend(server.resolution().await.iter().flat_map(|resolution| &resolution.addresses));
        }
        addresses
    }
}

impl Server {
    /// Only a name that has never resolved makes a request wait.
    async fn resolution(self: &Arc<Self>) -> Option<Arc<Resolution>> {
        let Some(known) = self.known.load_full() else {
            let first = async {
                let _alone = self.lookup.lock().await;
                if self.known.load().is_none() {
                    self.resolve().await;
                }
            };
            tokio::time::timeout(LOOKUP_TIMEOUT, first).await.ok()?;
            return self.known.load_full();
        };
        if known.made.is_some_and(|made| made.elapsed() > FRESH_FOR)
            && let Ok(alone) = self.lookup.clone().try_lock_owned()
        {
            let server = self.clone();
            tokio::spawn(async move {
                server.resolve().await;
                drop(alone);
            });
        }
        Some(known)
    }

    async fn resolve(&self) {
        let found = tokio::net::lookup_host((self.origin.host.as_str(), self.origin.port)).await;
        let addresses = match (found, self.known.load_full()) {
            (Ok(addresses), _) => addresses.collect(),
            (Err(_), Some(last)) => last.addresses.clone(),
            (Err(_), None) => return,
        };
        self.known.store(Some(Arc::new(Resolution { addresses, made: Some(Instant::now()) })));
    }
}
