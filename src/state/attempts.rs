//! The requests that are at the origin, and that a limiter may count once they are answered.
//!
//! An entry lasts only as long as its request, so `limits.connections` bounds this table.

use std::time::Duration;

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};

use super::{CounterKey, State};
use crate::util::time::Timestamp;

/// An origin that takes longer than this is not checking a password. A long poll then stops holding others up.
const MAX_HOLD: Duration = Duration::from_secs(5);

/// What tells one guess from another.
#[derive(Clone, Copy)]
pub enum Guess {
    Unique,
    /// The hash of what it guesses. Requests with the same hash take one place between them.
    Shared(u64),
}

/// A place that a request needs among those of one counter.
pub struct Place {
    pub key: CounterKey,
    pub guess: Guess,
    /// How many guesses of that counter may be unanswered at once.
    pub room: u64,
}

struct Holders {
    requests: u32,
    latest: Timestamp,
}

type Places = HashMap<CounterKey, HashMap<u64, Holders>>;

#[derive(Default)]
pub(super) struct Attempts(Mutex<Places>);

impl Attempts {
    fn lock(&self) -> MutexGuard<'_, Places> {
        self.0.lock()
    }
}

/// A request's places. Dropping it frees them.
pub struct Attempt<'a> {
    attempts: &'a Attempts,
    places: Vec<(CounterKey, u64)>,
}

impl State {
    /// Takes all of the places or none. They are worked out under the lock, since a request frees its place only after
    /// its answer has been counted, and so is always seen as one or the other.
    pub fn begin_attempt(&self, now: Timestamp, wanted: impl FnOnce() -> Vec<Place>) -> Option<Attempt<'_>> {
        let mut all = self.attempts.lock();
        let unique = rand::random();
        let mut places = Vec::new();
        for Place { key, guess, room } in wanted() {
            let id = if let Guess::Shared(hash) = guess { hash } else { unique };
            let is_held = |holders: &&Holders| now.since(holders.latest) < MAX_HOLD;
            let is_full = all.get(&key).is_some_and(|taken| {
                taken.len() as u64 >= room
                    && taken.get(&id).filter(is_held).is_none()
                    && taken.values().filter(is_held).count() as u64 >= room
            });
            if is_full {
                return None;
            }
            places.push((key, id));
        }
        for (key, id) in &places {
            let holders = all.entry(*key).or_default().entry(*id).or_insert(Holders { requests: 0, latest: now });
            *holders = Holders { requests: holders.requests + 1, latest: now };
        }
        Some(Attempt { attempts: &self.attempts, places })
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let mut all = self.attempts.lock();
        for (key, id) in &self.places {
            let Some(taken) = all.get_mut(key) else { continue };
            match taken.get_mut(id) {
                Some(holders) if holders.requests > 1 => holders.requests -= 1,
                _ => drop(taken.remove(id)),
            }
            if taken.is_empty() {
                all.remove(key);
            }
        }
    }
}
