//! Shares records, counters and certificates through Redis among a fleet: the nodes that serve the same domains.
//! `ledger` shares what operators make, and `replicator` what traffic causes. No request ever waits for Redis.

mod certificates;
mod connection;
mod fault;
mod ledger;
mod messages;
mod replicator;
mod servers;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use arc_swap::{ArcSwap, ArcSwapOption};
use redis::{RedisResult, cmd};
use tracing::warn;

use crate::telemetry::LogThrottle;
pub use certificates::CertificateExchange;
use connection::Connection;
pub use ledger::LedgerClient;
pub use replicator::{Replicator, SYNC_INTERVAL, watch_sentinels};
use servers::Address;
pub use servers::{Sentinels, Servers};

/// Each key names the format of its content, so that releases share the keys whose format they agree on.
const RECORDS_FORMAT: u32 = 2;
const COUNTERS_FORMAT: u32 = 1;

/// Reads the reply to Redis's `TIME`.
fn micros((seconds, micros): (u64, u64)) -> u64 {
    seconds * 1_000_000 + micros
}

fn random_id() -> String {
    format!("{:016x}", rand::random::<u64>())
}

/// The Redis that a fleet uses, and the prefix of its keys. Clones share what they find out about it.
#[derive(Clone)]
pub struct Fleet {
    shared: Arc<Shared>,
    pub prefix: String,
}

struct Shared {
    servers: ArcSwap<Servers>,
    /// With Sentinel, the master that connections go to.
    master: ArcSwapOption<Address>,
    /// The master that a Sentinel named last.
    named_master: ArcSwapOption<Address>,
    /// Counts the replicator's connections. Each may be to another server, so the ledger's connection follows it.
    generation: AtomicU64,
    /// Whether the server is in cluster mode, and the prefix has no hash tag to keep the keys in one slot.
    needs_hash_tag: AtomicBool,
}

/// Why a change could not be shared with the fleet.
#[derive(Debug)]
pub enum FleetError {
    /// Redis cannot be used, and nothing was changed.
    Down(String),
    /// The change was sent and no answer came, so it may have taken effect.
    Unconfirmed(String),
    /// Another node changed the ledger first. The caller should catch up and try again.
    Conflict,
}

impl Fleet {
    pub fn new(servers: Servers, prefix: String) -> Self {
        let shared = Shared {
            servers: ArcSwap::from_pointee(servers),
            master: None.into(),
            named_master: None.into(),
            generation: 0.into(),
            needs_hash_tag: false.into(),
        };
        Self { shared: Arc::new(shared), prefix }
    }

    /// Names the servers and the prefix for logs, without the password.
    pub fn name(&self) -> String {
        format!("{} ({})", self.shared.servers.load().name(), self.prefix)
    }

    /// Uses the password and the certificates of a reloaded file for new connections, if it names the same Redis.
    pub fn take_credentials_from(&self, reloaded: &Self) {
        if self.name() == reloaded.name() {
            self.shared.servers.store(reloaded.shared.servers.load_full());
        }
    }

    fn key(&self, name: &str) -> String {
        self.key_in(RECORDS_FORMAT, name)
    }

    pub(super) fn key_in(&self, format: u32, name: &str) -> String {
        let hash_tag = if self.shared.needs_hash_tag.load(SeqCst) { "{fleet}:" } else { "" };
        format!("{}:{hash_tag}v{format}:{name}", self.prefix)
    }

    /// Tries an empty script on two keys of different slots. Unlike `INFO`, that needs no further permission, and a
    /// proxy in front of a cluster cannot hide the answer.
    fn detect_cluster(&self, connection: &mut Connection) -> RedisResult<()> {
        let keys = ["probe0", "probe1"].map(|name| format!("{}:{name}", self.prefix));
        let needs_hash_tag = match cmd("EVAL").arg("return 1").arg(keys.len()).arg(&keys).exec(connection) {
            Ok(()) => false,
            Err(error) if error.code() == Some("CROSSSLOT") => true,
            Err(error) => return Err(error),
        };
        self.shared.needs_hash_tag.store(needs_hash_tag, SeqCst);
        Ok(())
    }

    fn has_sentinels(&self) -> bool {
        self.shared.servers.load().sentinels.is_some()
    }

    fn generation(&self) -> u64 {
        self.shared.generation.load(SeqCst)
    }

    /// Finds the master anew, and connects to it. While no Sentinel answers, the last known master is used.
    fn reconnect(&self) -> RedisResult<Connection> {
        let servers = self.shared.servers.load_full();
        if let Some(sentinels) = &servers.sentinels {
            let mut answer = servers.ask_for_master(sentinels);
            for _ in 1..sentinels.addresses.len() {
                answer = answer.or_else(|_| servers.ask_for_master(sentinels));
            }
            match answer {
                Ok(master) => self.shared.master.store(Some(master.into())),
                Err(error) if self.shared.master.load().is_none() => return Err(error),
                Err(_) => {}
            }
            self.shared.named_master.store(self.shared.master.load_full());
        }
        self.shared.generation.fetch_add(1, SeqCst);
        let mut connection = self.connect()?;
        self.detect_cluster(&mut connection)?;
        Ok(connection)
    }

    /// Connects to the server that `reconnect` has found.
    fn connect(&self) -> RedisResult<Connection> {
        self.shared.servers.load().connect(self.shared.master.load().as_deref().cloned())
    }

    /// Asks a Sentinel for the master, if there are any. This can take seconds.
    fn poll_sentinel(&self) {
        static FAILURES: LogThrottle = LogThrottle::new();
        let servers = self.shared.servers.load_full();
        match servers.sentinels.as_ref().map(|sentinels| servers.ask_for_master(sentinels)) {
            Some(Ok(master)) => self.shared.named_master.store(Some(master.into())),
            Some(Err(error)) if FAILURES.allows() => {
                warn!(%error, "cannot ask Sentinel which server is the Redis master, so a failover may go unnoticed")
            }
            _ => {}
        }
    }

    /// Fails if a Sentinel has named another master than ours. The old one may go on taking writes for many seconds.
    fn check_master(&self) -> RedisResult<()> {
        match self.shared.named_master.load().as_deref() {
            Some(named) if Some(named) != self.shared.master.load().as_deref() => Err(servers::master_has_moved(named)),
            _ => Ok(()),
        }
    }

    /// Notes that the server cannot be used, and names it. A Sentinel that still names it may be cut off from the
    /// others, so the next one is asked.
    fn note_failure(&self) -> String {
        let (servers, master) = (self.shared.servers.load(), self.shared.master.load());
        let Some((sentinels, (host, port))) = servers.sentinels.as_ref().zip(master.as_deref()) else {
            return self.name();
        };
        if self.check_master().is_ok() {
            sentinels.move_on();
        }
        format!("{host}:{port}, the master of {}", self.name())
    }
}
