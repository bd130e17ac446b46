//! Issues and reads challenge tickets, and checks their proof of work.

use std::time::Duration;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{Challenge, Challenger, take};
use crate::util::time::Timestamp;

const PURPOSE: &str = "ticket-v1";
pub const LIFETIME: Duration = Duration::from_secs(15 * 60);
/// The work is split into 2^`PUZZLES_LOG2` puzzles, to even out its duration. A single puzzle would take five times
/// the mean for one visitor in 150; sixteen practically never take twice the mean.
const PUZZLES_LOG2: u8 = 4;
const PUZZLES: usize = 1 << PUZZLES_LOG2;

/// One challenge that was issued to one client. It travels as a signed token, and can be used once.
pub struct Ticket {
    pub challenge: Challenge,
    difficulty: u8,
    pub issued: Timestamp,
    pub id: [u8; 16],
    /// The hash of the network that the client was in when it was challenged.
    pub network: [u8; 8],
}

impl Ticket {
    /// Each nonce must give SHA-256(id, puzzle number, nonce) enough leading zero bits.
    pub fn is_solved_by(&self, nonces: &[u32]) -> bool {
        nonces.len() == PUZZLES
            && nonces.iter().zip(0u32..).all(|(nonce, puzzle)| {
                let hash = Sha256::digest([&self.id[..], &puzzle.to_be_bytes(), &nonce.to_be_bytes()].concat());
                u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]).leading_zeros()
                    >= self.difficulty.saturating_sub(PUZZLES_LOG2).into()
            })
    }
}

impl Challenger<'_> {
    /// Makes a new ticket, as the JSON that the page's script reads.
    pub(super) fn issue(&self, challenge: Challenge) -> Value {
        let (id, difficulty) = (rand::random::<u128>(), self.settings.difficulty);
        let payload =
            [&[challenge as u8, difficulty][..], &self.now.0.to_be_bytes(), &id.to_be_bytes(), &self.network()]
                .concat();
        json!({"token": self.seal(PURPOSE, &payload), "seed": format!("{id:032x}"), "puzzles": PUZZLES, "bits": difficulty.saturating_sub(PUZZLES_LOG2)})
    }

    pub(super) fn read_ticket(&self, token: &str) -> Option<Ticket> {
        let payload = &mut &self.unseal(PURPOSE, token)?[..];
        let [challenge, difficulty] = take(payload)?;
        Some(Ticket {
            challenge: *Challenge::ALL.get(usize::from(challenge))?,
            difficulty,
            issued: Timestamp(u64::from_be_bytes(take(payload)?)),
            id: take(payload)?,
            network: take(payload)?,
        })
    }
}
