//! Chooses the events that are stored for the console. Normally that is all of them. In a flood it is each client's
//! first event in each batch, so that an innocent visitor's event can still be found.

use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;

use crate::time::Timestamp;

/// The sampler is a token bucket that holds this many events, and refills at `PER_SECOND`.
const BURST: f64 = 4000.0;
const PER_SECOND: f64 = 50.0;
/// The part of the burst that only a client's first event may use.
const RESERVE: f64 = BURST / 2.0;

/// How much an event is worth keeping in a flood. Those that a visitor may complain about come first.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum EventPriority {
    /// The request was let through.
    Passed,
    Refused,
    /// The refusal started or lengthened a penalty.
    Penalised,
}

impl EventPriority {
    fn share_of_burst(self) -> f64 {
        match self {
            Self::Passed => BURST * 0.75,
            Self::Refused => BURST * 0.9,
            Self::Penalised => BURST,
        }
    }
}

/// An event that was chosen to be stored.
pub struct SampledEvent {
    /// The event, as JSON.
    pub line: Vec<u8>,
    /// How many of its client's events it stands for.
    pub weight: u64,
}

/// Collects a bounded sample of events until the event writer takes them.
#[derive(Default)]
pub struct Sampler(Mutex<SamplerState>);

#[derive(Default)]
struct SamplerState {
    events: Vec<SampledEvent>,
    /// The index in `events` of each client's latest event.
    latest: HashMap<(IpAddr, EventPriority), usize>,
    /// How much of the burst has been used.
    spent: f64,
    refilled: Timestamp,
    unkept: u64,
}

impl Sampler {
    fn lock(&self) -> MutexGuard<'_, SamplerState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn offer(&self, client: IpAddr, priority: EventPriority, line: Vec<u8>) {
        let state = &mut *self.lock();
        match state.latest.get(&(client, priority)) {
            Some(&at) if state.spent >= BURST - RESERVE => state.events[at].weight += 1,
            _ if state.spent >= priority.share_of_burst() => {}
            _ => {
                state.spent += 1.0;
                state.latest.insert((client, priority), state.events.len());
                state.events.push(SampledEvent { line, weight: 1 });
                return;
            }
        }
        state.unkept += 1;
    }

    /// How many events have been left out of the sample since start-up.
    pub fn unkept(&self) -> u64 {
        self.lock().unkept
    }

    /// Takes the batch of events. Only this refills the bucket, so a stalled disk cannot make the queue grow.
    pub fn take(&self, now: Timestamp) -> Vec<SampledEvent> {
        let state = &mut *self.lock();
        state.spent = (state.spent - now.since(state.refilled).as_secs_f64().min(1.0) * PER_SECOND).max(0.0);
        state.refilled = now;
        state.latest.clear();
        std::mem::take(&mut state.events)
    }
}
