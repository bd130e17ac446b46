//! Asks DNS whether a client is the crawler that it claims to be: its address
//! must have a name under the crawler's domain, and that name must lead back.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use tokio::runtime::Handle;
use tokio::sync::{OnceCell, Semaphore, watch};
use tracing::warn;

use crate::facts::crawlers::Crawler;
use crate::telemetry::LogThrottle;
use crate::util::table::{AnyTable, Expiring, Table};
use crate::util::time::Timestamp;

/// How long a request waits. The lookup goes on, for the next request.
const MAX_WAIT: Duration = Duration::from_secs(1);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(8);
/// How many lookups may run at once.
const MAX_LOOKUPS: usize = 256;
/// How many of an address's reverse names are checked.
const MAX_NAMES: usize = 4;
const CACHE_SIZE: usize = 65_536;

#[derive(Clone, Copy, PartialEq)]
enum Answer {
    Pending,
    Confirmed,
    Impostor,
    Unavailable,
}

struct Claim {
    answer: watch::Receiver<Answer>,
    since: Timestamp,
}

impl Expiring for Claim {
    /// A flood of impostors must not push out the real ones.
    fn priority(&self, now: Timestamp) -> Option<u8> {
        let (seconds, priority) = match *self.answer.borrow() {
            Answer::Confirmed => (86_400, 255),
            Answer::Impostor => (3600, 0),
            Answer::Pending | Answer::Unavailable => (30, 1),
        };
        (now.since(self.since).as_secs() < seconds).then_some(priority)
    }
}

/// Verifies crawlers by forward-confirmed reverse DNS, and caches the answers.
pub struct Verifier {
    claims: Table<(IpAddr, &'static str), Claim>,
    dns: Arc<Dns>,
    permits: Arc<Semaphore>,
    background: Handle,
}

struct Dns {
    /// The DNS servers to ask. If this is empty, the system's are used.
    servers: Vec<SocketAddr>,
    resolver: OnceCell<TokioResolver>,
}

impl Verifier {
    pub fn new(servers: Vec<SocketAddr>, background: Handle) -> Self {
        let dns = Arc::new(Dns { servers, resolver: OnceCell::new() });
        Self {
            claims: Table::new("crawlers", CACHE_SIZE),
            dns,
            permits: Semaphore::new(MAX_LOOKUPS).into(),
            background,
        }
    }

    pub fn table(&self) -> &dyn AnyTable {
        &self.claims
    }

    pub async fn confirms(&self, crawler: &'static Crawler, ip: IpAddr, now: Timestamp) -> bool {
        let known =
            self.claims.with_entry(&(ip, crawler.name), |claim| claim.priority(now).map(|_| claim.answer.clone()));
        let Some(mut answer) = known.flatten().or_else(|| self.ask(crawler, ip, now)) else { return false };
        let _ = tokio::time::timeout(MAX_WAIT, answer.wait_for(|answer| *answer != Answer::Pending)).await;
        *answer.borrow() == Answer::Confirmed
    }

    /// Starts a lookup. `None` if too many lookups are running.
    fn ask(&self, crawler: &'static Crawler, ip: IpAddr, now: Timestamp) -> Option<watch::Receiver<Answer>> {
        static FAILURES: LogThrottle = LogThrottle::new();
        let (permit, dns) = (self.permits.clone().try_acquire_owned().ok()?, self.dns.clone());
        let (sender, answer) = watch::channel(Answer::Pending);
        let claim = || Claim { answer: answer.clone(), since: now };
        self.claims.upsert((ip, crawler.name), now, claim, |known| *known = claim());
        self.background.spawn(async move {
            let found = tokio::time::timeout(LOOKUP_TIMEOUT, dns.confirms(crawler, ip)).await;
            sender.send_replace(match found.unwrap_or(Err(NetError::Timeout)) {
                Ok(true) => Answer::Confirmed,
                Ok(false) => Answer::Impostor,
                Err(error) if error.is_no_records_found() => Answer::Impostor,
                Err(error) => {
                    if FAILURES.allows() {
                        warn!(%error, "the DNS lookup to verify that {ip} belongs to {} failed", crawler.name);
                    }
                    Answer::Unavailable
                }
            });
            drop(permit);
        });
        Some(answer)
    }
}

impl Dns {
    fn start(&self) -> Result<TokioResolver, NetError> {
        let servers = self.servers.iter().map(|address| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            server
        });
        let mut builder = match ResolverConfig::from_name_servers(servers.collect()) {
            _ if self.servers.is_empty() => TokioResolver::builder_tokio()?,
            stated => TokioResolver::builder_with_config(stated, TokioRuntimeProvider::default()),
        };
        let options = builder.options_mut();
        options.timeout = LOOKUP_TIMEOUT / 4;
        options.use_hosts_file = ResolveHosts::Never;
        options.max_active_requests = MAX_LOOKUPS;
        builder.build()
    }

    async fn confirms(&self, crawler: &Crawler, ip: IpAddr) -> Result<bool, NetError> {
        let resolver = self.resolver.get_or_try_init(async || self.start()).await?;
        let reverse = resolver.lookup(Name::from(ip), RecordType::PTR).await?;
        let names = reverse
            .answers()
            .iter()
            .filter_map(|record| if let RData::PTR(name) = &record.data { Some(&name.0) } else { None });
        // A label may hold a dot of its own, which the text form escapes.
        let is_owned = |name: &&Name| {
            let host = name.to_lowercase().to_ascii();
            !host.contains('\\') && crawler.owns(host.trim_end_matches('.'))
        };
        for name in names.filter(is_owned).take(MAX_NAMES) {
            let forward =
                resolver.lookup(name.clone(), if ip.is_ipv4() { RecordType::A } else { RecordType::AAAA }).await?;
            if forward.answers().iter().any(|record| record.data.ip_addr() == Some(ip)) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
