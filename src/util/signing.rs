//! Signs the tokens that clients carry, such as cookies, and computes hashes that must be the same on every node and in
//! every release.

mod key_file;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

pub use key_file::{read_or_create_key, read_or_create_secret, write_secret};

const KEY_FORMAT: &str = "celwall-key-v1:";
pub const MIN_KEY_LENGTH: usize = 32;
const TAG_LENGTH: usize = 16;

/// Feeds each part with its length, so that moving a boundary changes the result.
fn update_framed(parts: &[&[u8]], mut update: impl FnMut(&[u8])) {
    for part in parts {
        update(&(part.len() as u64).to_be_bytes());
        update(part);
    }
}

/// Hashes `parts` with SHA-256, truncated to 128 bits. The results are stored and shared, so they must never change.
pub fn stable_hash(parts: &[&[u8]]) -> u128 {
    let mut hasher = Sha256::new();
    update_framed(parts, |bytes| hasher.update(bytes));
    hasher.finalize().iter().take(16).fold(0, |hash, &byte| hash << 8 | u128::from(byte))
}

/// Signs and verifies tokens with HMAC-SHA256. It signs with its first key and accepts any of them, so that keys can be
/// rotated.
#[derive(Clone)]
pub struct Signer {
    current: Hmac<Sha256>,
    previous: Vec<Hmac<Sha256>>,
}

fn hmac_with_key(key: &str) -> Hmac<Sha256> {
    // The generated key's line can be pasted into the configuration as it is.
    let key = key.strip_prefix(KEY_FORMAT).unwrap_or(key);
    Hmac::new_from_slice(key.as_bytes()).expect("HMAC takes a key of any length")
}

pub fn generate_token() -> String {
    BASE64.encode(rand::random::<[u8; 32]>())
}

fn generate_key() -> String {
    format!("{KEY_FORMAT}{}\n", generate_token())
}

fn mac(key: &Hmac<Sha256>, context: &[&[u8]], payload: &[u8]) -> Hmac<Sha256> {
    let mut mac = key.clone();
    update_framed(context, |bytes| mac.update(bytes));
    update_framed(&[payload], |bytes| mac.update(bytes));
    mac
}

impl Signer {
    /// Gives `None` if there are no keys.
    pub fn new(keys: &[&str]) -> Option<Self> {
        let (current, previous) = keys.split_first()?;
        Some(Self { current: hmac_with_key(current), previous: previous.iter().copied().map(hmac_with_key).collect() })
    }

    /// Makes a signer with a random key, whose tokens are valid only until the process ends.
    pub fn ephemeral() -> Self {
        Self { current: hmac_with_key(&generate_key()), previous: Vec::new() }
    }

    /// Derives bytes that only a holder of the current key can compute.
    pub fn derive(&self, context: &[&[u8]], payload: &[u8]) -> [u8; 32] {
        mac(&self.current, context, payload).finalize().into_bytes().into()
    }

    /// Makes a URL-safe token that holds `payload`, signed but not encrypted. It is valid only under the same
    /// `context`.
    pub fn seal(&self, context: &[&[u8]], payload: &[u8]) -> String {
        BASE64.encode([payload, &self.derive(context, payload)[..TAG_LENGTH]].concat())
    }

    /// What a token claims to hold. Anyone could have made it.
    pub fn unverified_payload(token: &str) -> Option<Vec<u8>> {
        let mut payload = BASE64.decode(token).ok()?;
        payload.truncate(payload.len().checked_sub(TAG_LENGTH)?);
        Some(payload)
    }

    pub fn unseal(&self, context: &[&[u8]], token: &str) -> Option<Vec<u8>> {
        let mut payload = BASE64.decode(token).ok()?;
        let tag = payload.split_off(payload.len().checked_sub(TAG_LENGTH)?);
        let mut keys = [&self.current].into_iter().chain(&self.previous);
        keys.any(|key| mac(key, context, &payload).verify_truncated_left(&tag).is_ok()).then_some(payload)
    }
}
