//! Caps on open connections, overall and for each address.
//!
//! At a cap, a connection that is only waiting makes room for the new one. A
//! plain refusal would let idle connections lock everyone else out.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use prometheus::{IntCounterVec, IntGauge};
use tokio::task::AbortHandle;

use crate::telemetry::Metrics;
use crate::time::Timestamp;

/// How many connections are looked at to find one to close.
const SAMPLE: usize = 256;
const WORKING: u64 = u64::MAX;
const EVICTED: u64 = u64::MAX - 1;

pub struct Slot {
    id: u64,
    /// Since when it has had no request in progress, or one of the two marks.
    waiting_since: AtomicU64,
    network: OnceLock<IpAddr>,
    pub task: OnceLock<AbortHandle>,
}

#[derive(Default)]
struct Group {
    slots: BTreeMap<u64, Arc<Slot>>,
    /// Where the next sample starts, so that long-lived busy connections cannot fill every one.
    cursor: u64,
}

impl Group {
    /// Ends the connection of a sample that has waited longest.
    fn evict(&mut self) -> Option<Arc<Slot>> {
        let sample = self.slots.range(self.cursor..).chain(self.slots.range(..self.cursor)).take(SAMPLE);
        let sample = sample.map(|(_, slot)| slot).inspect(|slot| self.cursor = slot.id + 1);
        let waiting =
            sample.filter(|slot| slot.task.get().is_some()).map(|slot| (slot.waiting_since.load(Relaxed), slot));
        let (since, slot) = waiting.min_by_key(|(since, _)| *since).filter(|(since, _)| *since < EVICTED)?;
        slot.waiting_since.compare_exchange(since, EVICTED, Relaxed, Relaxed).ok()?;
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
        if let Some((network, group)) =
            slot.network.get().and_then(|network| Some((network, self.by_network.get_mut(network)?)))
        {
            group.slots.remove(&slot.id);
            if group.slots.is_empty() {
                self.by_network.remove(network);
            }
        }
    }
}

pub struct Crowd {
    groups: Mutex<Groups>,
    open: IntGauge,
    shed: IntCounterVec,
}

impl Crowd {
    pub fn new(metrics: &Metrics) -> Arc<Self> {
        Arc::new(Self {
            groups: Mutex::default(),
            open: metrics.connections.clone(),
            shed: metrics.connections_shed.clone(),
        })
    }

    fn lock(&self) -> MutexGuard<'_, Groups> {
        self.groups.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Tells whether there is room now.
    fn shed(&self, groups: &mut Groups, evicted: Option<Arc<Slot>>, limit: &str) -> bool {
        self.shed.with_label_values(&[limit, if evicted.is_some() { "evicted" } else { "refused" }]).inc();
        evicted.map(|slot| groups.remove(&slot)).is_some()
    }

    pub fn admit(self: &Arc<Self>, most: usize) -> Option<Place> {
        let groups = &mut *self.lock();
        if groups.all.slots.len() >= most {
            let evicted = groups.all.evict();
            self.shed(groups, evicted, "connections").then_some(())?;
        }
        groups.last_id += 1;
        let slot = Arc::new(Slot {
            id: groups.last_id,
            waiting_since: Timestamp::now().0.into(),
            network: OnceLock::new(),
            task: OnceLock::new(),
        });
        groups.all.slots.insert(slot.id, slot.clone());
        self.open.inc();
        Some(Place { crowd: self.clone(), slot })
    }

    /// Frees a file descriptor, if any connection is only waiting.
    pub fn make_room(&self) -> bool {
        let groups = &mut *self.lock();
        let evicted = groups.all.evict();
        evicted.is_some() && self.shed(groups, evicted, "connections")
    }
}

/// One connection's place, for as long as it is open.
pub struct Place {
    crowd: Arc<Crowd>,
    pub slot: Arc<Slot>,
}

impl Place {
    /// Counts it against its address, and tells whether there was room.
    pub fn claim(&self, network: IpAddr, most: usize) -> bool {
        let groups = &mut *self.crowd.lock();
        if let Some(group) = groups.by_network.get_mut(&network).filter(|group| group.slots.len() >= most) {
            let evicted = group.evict();
            if !self.crowd.shed(groups, evicted, "connections_per_address") {
                return false;
            }
        }
        groups
            .by_network
            .entry(*self.slot.network.get_or_init(|| network))
            .or_default()
            .slots
            .insert(self.slot.id, self.slot.clone());
        true
    }

    /// From now on it is not evicted. `None` if it has just been.
    pub fn start_work(&self) -> Option<()> {
        (self.slot.waiting_since.swap(WORKING, Relaxed) != EVICTED).then_some(())
    }

    pub fn start_waiting(&self) {
        self.slot.waiting_since.store(Timestamp::now().0, Relaxed);
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.crowd.lock().remove(&self.slot);
        self.crowd.open.dec();
    }
}
