//! Limits the open connections, in total and for each address.
//!
//! At a limit, an idle connection is closed to make room for the new one. Simply refusing the new one would let idle
//! connections lock everyone else out.

use std::collections::{BTreeMap, HashMap};
use std::io::{Read, Write};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use prometheus::{IntCounterVec, IntGauge};
use tokio::task::AbortHandle;

use crate::proxy::socket::raw::{RawStream, as_socket};
use crate::telemetry::Metrics;
use crate::util::time::Timestamp;

/// How many connections are looked at to find one to close.
const SAMPLE: usize = 256;
/// Two values of `Slot::idle_since` that are not times.
const BUSY: u64 = u64::MAX;
const EVICTED: u64 = u64::MAX - 1;

/// The limiter's record of one connection.
pub struct Slot {
    id: u64,
    /// Since when it has had no request in progress, or else `BUSY` or `EVICTED`.
    idle_since: AtomicU64,
    network: OnceLock<IpAddr>,
    /// Aborting the connection's task is how it is evicted.
    pub task: OnceLock<AbortHandle>,
}

#[derive(Default)]
struct Group {
    slots: BTreeMap<u64, Arc<Slot>>,
    /// Where the next sample starts, so that long-lived busy connections cannot fill every one.
    cursor: u64,
}

impl Group {
    /// Closes the connection that has been idle longest, among a sample of them.
    fn evict(&mut self) -> Option<Arc<Slot>> {
        let sample = self.slots.range(self.cursor..).chain(self.slots.range(..self.cursor)).take(SAMPLE);
        let sample = sample.map(|(_, slot)| slot).inspect(|slot| self.cursor = slot.id + 1);
        let idle = sample.filter(|slot| slot.task.get().is_some()).map(|slot| (slot.idle_since.load(Relaxed), slot));
        let (since, slot) = idle.min_by_key(|(since, _)| *since).filter(|(since, _)| *since < EVICTED)?;
        slot.idle_since.compare_exchange(since, EVICTED, Relaxed, Relaxed).ok()?;
        slot.task.get()?.abort();
        Some(slot.clone())
    }
}

#[derive(Default)]
struct Groups {
    last_id: u64,
    all: Group,
    by_network: HashMap<IpAddr, Group>,
}

impl Groups {
    fn remove(&mut self, slot: &Slot) {
        self.all.slots.remove(&slot.id);
        if let Some(network) = slot.network.get()
            && let Some(group) = self.by_network.get_mut(network)
        {
            group.slots.remove(&slot.id);
            if group.slots.is_empty() {
                self.by_network.remove(network);
            }
        }
    }
}

/// Counts the open connections, and enforces `limits.connections` and `limits.connections_per_address`.
pub struct ConnectionLimiter {
    groups: Mutex<Groups>,
    open: IntGauge,
    shed: IntCounterVec,
}

impl ConnectionLimiter {
    pub fn new(metrics: &Metrics) -> Arc<Self> {
        Arc::new(Self {
            groups: Mutex::default(),
            open: metrics.connections.clone(),
            shed: metrics.connections_shed.clone(),
        })
    }

    /// Counts a connection that was evicted or refused at a limit. Tells whether there is room now.
    fn shed(&self, groups: &mut Groups, evicted: Option<Arc<Slot>>, limit: &str) -> bool {
        self.shed.with_label_values(&[limit, if evicted.is_some() { "evicted" } else { "refused" }]).inc();
        evicted.map(|slot| groups.remove(&slot)).is_some()
    }

    /// `None` if `max` connections are open and all of them are busy.
    pub fn acquire(self: &Arc<Self>, max: usize) -> Option<Permit> {
        let groups = &mut *self.groups.lock();
        if groups.all.slots.len() >= max {
            let evicted = groups.all.evict();
            self.shed(groups, evicted, "connections").then_some(())?;
        }
        groups.last_id += 1;
        let slot = Arc::new(Slot {
            id: groups.last_id,
            idle_since: Timestamp::now().0.into(),
            network: OnceLock::new(),
            task: OnceLock::new(),
        });
        groups.all.slots.insert(slot.id, slot.clone());
        self.open.inc();
        Some(Permit { limiter: self.clone(), slot })
    }

    /// Closes an idle connection to free a file descriptor. Tells whether there was one.
    pub fn evict_idle(&self) -> bool {
        let groups = &mut *self.groups.lock();
        let evicted = groups.all.evict();
        evicted.is_some() && self.shed(groups, evicted, "connections")
    }
}

/// The right to keep one connection open. Dropping it frees the slot.
pub struct Permit {
    limiter: Arc<ConnectionLimiter>,
    pub slot: Arc<Slot>,
}

impl Permit {
    /// Counts the connection against its address. Tells whether that address had room for it.
    pub fn count_for_address(&self, network: IpAddr, max: usize) -> bool {
        let groups = &mut *self.limiter.groups.lock();
        if let Some(group) = groups.by_network.get_mut(&network).filter(|group| group.slots.len() >= max) {
            let evicted = group.evict();
            if !self.limiter.shed(groups, evicted, "connections_per_address") {
                return false;
            }
        }
        let network = *self.slot.network.get_or_init(|| network);
        groups.by_network.entry(network).or_default().slots.insert(self.slot.id, self.slot.clone());
        true
    }

    /// Protects the connection from eviction while a request is in progress. `None` if it has just been evicted.
    pub fn mark_busy(&self) -> Option<()> {
        (self.slot.idle_since.swap(BUSY, Relaxed) != EVICTED).then_some(())
    }

    pub fn mark_idle(&self) {
        self.slot.idle_since.store(Timestamp::now().0, Relaxed);
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.limiter.groups.lock().remove(&self.slot);
        self.limiter.open.dec();
    }
}

/// Refuses a connection that is over a limit. The socket is non-blocking, so this never waits.
pub fn reject_over_limit(raw: RawStream, is_tls: bool, status: u16) {
    if !is_tls {
        let mut socket = &*as_socket(&raw);
        let reply = format!(
            "HTTP/1.1 {status} Too Many Connections\r\nRetry-After: 1\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
        );
        let _ = socket.write_all(reply.as_bytes());
        // Closing on unread data would reset the connection.
        let _ = socket.read(&mut [0; 4096]);
    }
}
