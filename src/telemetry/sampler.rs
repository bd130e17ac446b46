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

pub struct Sampled {
    /// The event, as JSON.
    pub line: Vec<u8>,
    /// How many of its client's events it stands for.
    pub weight: u64,
}

#[derive(Default)]
pub struct Sampler(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    events: Vec<Sampled>,
    /// The place of each client's latest.
    latest: HashMap<IpAddr, usize>,
    /// Of the burst.
    spent: f64,
    refilled: Timestamp,
}

impl Sampler {
    fn lock(&self) -> MutexGuard<'_, Waiting> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Tells whether it is kept.
    pub fn offer(&self, client: IpAddr, line: Vec<u8>) -> bool {
        let waiting = &mut *self.lock();
        match waiting.latest.get(&client) {
            Some(&at) if waiting.spent >= BURST - RESERVE => waiting.events[at].weight += 1,
            _ if waiting.spent >= BURST => {}
            _ => {
                waiting.spent += 1.0;
                waiting.latest.insert(client, waiting.events.len());
                waiting.events.push(Sampled { line, weight: 1 });
                return true;
            }
        }
        false
    }

    /// Only this refills the allowance, so a stalled disk cannot grow the queue.
    pub fn take(&self, now: Timestamp) -> Vec<Sampled> {
        let waiting = &mut *self.lock();
        waiting.spent = (waiting.spent - now.since(waiting.refilled).as_secs_f64().min(1.0) * PER_SECOND).max(0.0);
        waiting.refilled = now;
        waiting.latest.clear();
        std::mem::take(&mut waiting.events)
    }
}
