//! Signs what clients carry for us, and hashes what must be named the same way
//! on every node and in every release.

mod key_file;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

pub use key_file::{own_key, read_or_create_secret};

const KEY_FORMAT: &str = "celwall-key-v1:";
pub const MIN_KEY_LENGTH: usize = 32;
const TAG_LENGTH: usize = 16;

/// Feeds each part with its length, so that moving a boundary changes the result.
fn framed(parts: &[&[u8]], mut update: impl FnMut(&[u8])) {
    for part in parts {
        update(&(part.len() as u64).to_be_bytes());
        update(part);
    }
}

pub fn stable_hash(parts: &[&[u8]]) -> u128 {
    let mut hasher = Sha256::new();
    framed(parts, |bytes| hasher.update(bytes));
    hasher.finalize().iter().take(16).fold(0, |hash, &byte| hash << 8 | u128::from(byte))
}

/// Signs with its first key, and accepts what any of them signed.
#[derive(Clone)]
pub struct Signer {
    current: Hmac<Sha256>,
    retired: Vec<Hmac<Sha256>>,
}

fn keyed(key: &str) -> Hmac<Sha256> {
    // The generated key's line can be pasted into the configuration as it is.
    let key = key.strip_prefix(KEY_FORMAT).unwrap_or(key);
    Hmac::new_from_slice(key.as_bytes()).expect("HMAC takes a key of any length")
}

pub fn fresh_token() -> String {
    BASE64.encode(rand::random::<[u8; 32]>())
}

fn fresh_key() -> String {
    format!("{KEY_FORMAT}{}\n", fresh_token())
}

fn mac(key: &Hmac<Sha256>, context: &[&[u8]], payload: &[u8]) -> Hmac<Sha256> {
    let mut mac = key.clone();
    framed(context, |bytes| mac.update(bytes));
    framed(&[payload], |bytes| mac.update(bytes));
    mac
}

impl Signer {
    /// `None` without a key.
    pub fn new(keys: &[&str]) -> Option<Self> {
        let (current, retired) = keys.split_first()?;
        Some(Self { current: keyed(current), retired: retired.iter().copied().map(keyed).collect() })
    }

    /// A signer whose tokens end with the process.
    pub fn ephemeral() -> Self {
        Self { current: keyed(&fresh_key()), retired: Vec::new() }
    }

    /// Bytes that only a holder of the key can work out.
    pub fn derive(&self, context: &[&[u8]], payload: &[u8]) -> [u8; 32] {
        mac(&self.current, context, payload).finalize().into_bytes().into()
    }

    /// A URL-safe token holding `payload`, valid only under the same `context`.
    pub fn seal(&self, context: &[&[u8]], payload: &[u8]) -> String {
        BASE64.encode([payload, &self.derive(context, payload)[..TAG_LENGTH]].concat())
    }

    pub fn unseal(&self, context: &[&[u8]], token: &str) -> Option<Vec<u8>> {
        let mut payload = BASE64.decode(token).ok()?;
        let tag = payload.split_off(payload.len().checked_sub(TAG_LENGTH)?);
        let mut keys = [&self.current].into_iter().chain(&self.retired);
        keys.any(|key| mac(key, context, &payload).verify_truncated_left(&tag).is_ok()).then_some(payload)
    }
}
