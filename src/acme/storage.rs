//! Keeps the account and the records in the data directory, as JSON files that only their owner can read.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::util::signing::{stable_hash, write_secret};

const FORMAT: u32 = 1;
const MAX_FILE_SIZE: u64 = 2 << 20;
/// The key of the account. No name in a certificate has an underscore.
pub const ACCOUNT: &str = "_account";

#[derive(Deserialize, Serialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

/// The stored form of a value, which is the same on disk and in Redis.
pub fn encode(content: &impl Serialize) -> String {
    serde_json::to_string_pretty(&Versioned { format: FORMAT, content }).unwrap_or_default()
}

pub fn decode<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    // Serde's own message could quote a key.
    let damaged = |_| "it is damaged".to_owned();
    match serde_json::from_str::<Versioned<()>>(text).map_err(damaged)?.format {
        FORMAT => serde_json::from_str(text).map_err(damaged),
        other => Err(format!("it is in format {other}, which this version of celwall cannot read")),
    }
}

/// Names an authority in the data directory and in Redis, so that a staging certificate never passes for a real one.
pub fn authority_id(directory: &str) -> String {
    let host = directory.parse::<http::Uri>().ok().and_then(|url| url.host().map(str::to_owned)).unwrap_or_default();
    let host: String = host.chars().filter(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-')).take(100).collect();
    format!("{host}-{:08x}", stable_hash(&[directory.as_bytes()]) as u32)
}

/// The folder of one authority.
#[derive(Clone)]
pub struct Storage(PathBuf);

impl Storage {
    pub fn new(data_dir: &Path, authority_id: &str) -> Self {
        Self(data_dir.join("acme").join(authority_id))
    }

    /// The folders of the authorities that were used before.
    pub fn others(&self) -> Vec<Self> {
        let folders = self.0.parent().and_then(|parent| fs::read_dir(parent).ok()).into_iter().flatten().flatten();
        folders.map(|entry| entry.path()).filter(|path| *path != self.0 && path.is_dir()).map(Self).collect()
    }

    pub fn path(&self, key: &str) -> PathBuf {
        self.0.join(format!("{key}.json"))
    }

    /// Reads a file with `parse`. One that cannot be used is renamed, so that the next write does not destroy it.
    pub fn load<T>(&self, key: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        let path = self.path(key);
        let reason = match File::open(&path).and_then(|file| io::read_to_string(file.take(MAX_FILE_SIZE))) {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return None;
            }
            Err(error) => error.to_string(),
            Ok(text) => match parse(&text) {
                Ok(value) => return Some(value),
                Err(reason) => reason,
            },
        };
        let renamed = path.with_extension("bad");
        match fs::rename(&path, &renamed) {
            Ok(()) => warn!("cannot use {}: {reason}; it has been renamed to {}", path.display(), renamed.display()),
            Err(_) => warn!("cannot use {}: {reason}", path.display()),
        }
        None
    }

    pub fn save(&self, key: &str, content: &impl Serialize) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
        write_secret(&self.path(key), &encode(content))
    }
}
