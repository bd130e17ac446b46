//! Chooses the events that are kept. Ordinarily that is all of them. In a flood it
//! is each client's first of every moment, so that a bystander's can still be found.

use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;

use crate::time::Timestamp;

const BURST: f64 = 4000.0;
const PER_SECOND: f64 = 50.0;
/// The part of the burst that only a client's first event may use.
const RESERVE: f64 = BURST / 2.0;

/// In a flood, what a visitor may write in about outranks the rest.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum EventPriority {
    /// The request went on.
    Noted,
    Refused,
    /// The refusal started or lengthened a penalty.
    Penalised,
}

impl EventPriority {
    fn share_of_burst(self) -> f64 {
        match self {
            Self::Noted => BURST * 0.75,
            Self::Refused => BURST * 0.9,
            Self::Penalised => BURST,
        }
    }
}

pub struct SampledEvent {
    /// The event, as JSON.
    pub line: Vec<u8>,
    /// How many of its client's events it stands for.
    pub weight: u64,
}

#[derive(Default)]
pub struct Sampler(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    events: Vec<SampledEvent>,
    /// The place of each client's latest.
    latest: HashMap<(IpAddr, EventPriority), usize>,
    /// Of the burst.
    spent: f64,
    refilled: Timestamp,
    unkept: u64,
}

impl Sampler {
    fn lock(&self) -> MutexGuard<'_, Waiting> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn offer(&self, client: IpAddr, rank: EventPriority, line: Vec<u8>) {
        let waiting = &mut *self.lock();
        match waiting.latest.get(&(client, rank)) {
            Some(&at) if waiting.spent >= BURST - RESERVE => waiting.events[at].weight += 1,
            _ if waiting.spent >= rank.share_of_burst() => {}
            _ => {
                waiting.spent += 1.0;
                waiting.latest.insert((client, rank), waiting.events.len());
                waiting.events.push(SampledEvent { line, weight: 1 });
                return;
            }
        }
        waiting.unkept += 1;
    }

    /// How many events have been left out of the sample since start-up.
    pub fn unkept(&self) -> u64 {
        self.lock().unkept
    }

    /// Only this refills the allowance, so a stalled disk cannot grow the queue.
    pub fn take(&self, now: Timestamp) -> Vec<SampledEvent> {
        let waiting = &mut *self.lock();
        waiting.spent = (waiting.spent - now.since(waiting.refilled).as_secs_f64().min(1.0) * PER_SECOND).max(0.0);
        waiting.refilled = now;
        waiting.latest.clear();
        std::mem::take(&mut waiting.events)
    }
}
