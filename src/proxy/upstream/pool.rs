//! The idle origin connections.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};

use super::connection::{Connection, ConnectionKind};
use super::endpoint::Endpoint;
use super::keepalive::KeepAlive;
use crate::config::Protocol;
use crate::proxy::slots::Slots;

/// How many idle connections are kept for each origin address.
const MAX_IDLE: usize = 1024;
/// Together with `SWEEP_INTERVAL`, this is under the 5 s after which Node.js and Apache close an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_millis(3500);
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

/// A suspect connection that is still open once this many newer ones are waiting is taken to be reliable. Never reusing
/// them would use up the local ports.
const MAX_SUSPECT: usize = 64;

/// Whether an idle connection can be expected to carry another request.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Reliability {
    Reliable,
    /// The origin may be about to close it without warning, as many do after refusing a body that they did not read.
    Suspect,
}

struct IdleConnection {
    kind: ConnectionKind,
    connection: Connection,
    /// After this it is given only to a request that can be repeated.
    safe_until: Instant,
    expiry: Instant,
}

/// The idle connections of each endpoint, oldest first. The server name is not in the key, since clients choose it.
type Idle = HashMap<(u64, Protocol, Reliability), VecDeque<IdleConnection>>;

/// Keeps one worker's connections to origins open between requests, like nginx's `keepalive`.
pub struct Pool {
    /// The idle connections of every worker. This one uses only its own, but may close any.
    workers: Arc<[Mutex<Idle>]>,
    worker: usize,
    pub slots: Arc<Slots>,
}

fn count(idle: &Mutex<Idle>) -> usize {
    idle.lock().values().map(VecDeque::len).sum()
}

impl Pool {
    /// A pool for each worker. Together they have at most `max_connections`.
    pub fn for_workers(threads: usize, max_connections: usize) -> impl Iterator<Item = Self> {
        let workers: Arc<[_]> = (0..threads).map(|_| Mutex::default()).collect();
        let slots = Arc::new(Slots::new(max_connections));
        (0..threads).map(move |worker| Self { workers: workers.clone(), worker, slots: slots.clone() })
    }

    fn lock(&self) -> MutexGuard<'_, Idle> {
        self.workers[self.worker].lock()
    }

    /// Closes an idle connection if a new one needs its file descriptor: the oldest of the worker that has the most.
    pub fn make_room(&self) {
        if self.workers.iter().map(count).sum::<usize>() > self.slots.free()
            && let Some(mut idle) = self.workers.iter().max_by_key(|idle| count(idle)).map(Mutex::lock)
        {
            let waiting = idle.values_mut().filter(|queue| !queue.is_empty());
            waiting.min_by_key(|queue| queue[0].expiry).and_then(VecDeque::pop_front);
        }
    }

    /// Takes an idle connection. A request that cannot be sent again gets none that the origin may be about to close.
    pub fn take(&self, endpoint: &Endpoint, kind: &ConnectionKind, is_repeatable: bool) -> Option<Connection> {
        let mut idle = self.lock();
        let now = Instant::now();
        [Reliability::Reliable, Reliability::Suspect].into_iter().find_map(|reliability| {
            let queue = idle.get_mut(&(endpoint.id, kind.protocol, reliability))?;
            let skipped = if reliability == Reliability::Suspect && !is_repeatable { MAX_SUSPECT } else { 0 };
            loop {
                let newest = (0..queue.len()).rev().filter(|&at| queue[at].kind == *kind).nth(skipped)?;
                if !is_repeatable && now >= queue[newest].safe_until {
                    return None;
                }
                let IdleConnection { mut connection, expiry, .. } = queue.remove(newest)?;
                if now < expiry && connection.is_usable() {
                    return Some(connection);
                }
            }
        })
    }

    pub fn put(
        &self,
        endpoint: &Endpoint,
        kind: ConnectionKind,
        connection: Connection,
        keep_alive: KeepAlive,
        reliability: Reliability,
    ) {
        let mut idle = self.lock();
        let now = Instant::now();
        let queue = idle.entry((endpoint.id, kind.protocol, reliability)).or_default();
        if queue.len() == MAX_IDLE {
            queue.pop_front();
        }
        let expiry = keep_alive.expiry(now).map_or(now + IDLE_TIMEOUT, |expiry| expiry.min(now + IDLE_TIMEOUT));
        queue.push_back(IdleConnection { kind, connection, safe_until: keep_alive.safe_until(now), expiry });
    }

    /// Closes connections that have been idle too long, for ever.
    pub async fn run_sweeper(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let now = Instant::now();
            self.lock().retain(|_, queue| {
                queue.retain(|idle| now < idle.expiry);
                !queue.is_empty()
            });
        }
    }
}
