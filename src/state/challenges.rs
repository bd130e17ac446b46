//! Counts what became of the challenges that each address was given.

use std::sync::LazyLock;
use std::time::Duration;

use super::{Client, CounterKey, Rate, State};
use crate::util::signing::stable_hash;
use crate::util::time::Timestamp;

const INTERVAL: Duration = Duration::from_secs(600);
/// How many wrong answers to a captcha an address may give in `INTERVAL`.
pub const MAX_WRONG_ANSWERS: u32 = 10;

/// Something that happens to a challenge, and that is counted for ten minutes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ChallengeEvent {
    Shown,
    Solved,
    /// A captcha was answered wrongly.
    Failed,
}

impl ChallengeEvent {
    fn key(self, client: Client) -> CounterKey {
        // The names are part of the counters' keys in Redis.
        static IDS: LazyLock<[u64; 3]> = LazyLock::new(|| {
            ["challenges shown", "challenges solved", "wrong answers"]
                .map(|name| stable_hash(&[name.as_bytes()]) as u64)
        });
        client.counter(IDS[self as usize])
    }
}

impl State {
    /// Counts the event, and gives how many there now are.
    pub fn count_challenge(&self, client: Client, event: ChallengeEvent, now: Timestamp) -> u64 {
        // A fleet tells every node of a counter that has reached its limit, and a single solution has to reach them all.
        let requests = if event == ChallengeEvent::Solved { 1 } else { MAX_WRONG_ANSWERS };
        self.count(event.key(client), Rate { interval: INTERVAL, requests }, now)
    }

    pub fn challenges(&self, client: Client, event: ChallengeEvent, now: Timestamp) -> u64 {
        self.current_count(event.key(client), now)
    }
}
