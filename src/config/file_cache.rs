//! Lets a reload reuse what was built from a large file. It goes by the content, because Kubernetes replaces every
//! file of a ConfigMap when one changes.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};
use sha2::{Digest, Sha256};

/// Keeps a value for as long as a configuration holds it. A key names the file, and how it was read.
pub struct FileCache<K, V>(Mutex<BTreeMap<K, Entry<V>>>);

struct Entry<V> {
    content: Fingerprint,
    value: Weak<V>,
    /// What reading the file warned of, which each load repeats.
    warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Fingerprint {
    size: u64,
    digest: [u8; 32],
}

impl Fingerprint {
    /// Of a file that consists of these parts.
    pub fn of(parts: &[&[u8]]) -> Self {
        let digest = parts.iter().fold(Sha256::new(), |hasher, part| hasher.chain_update(part)).finalize().into();
        Self { size: parts.iter().map(|part| part.len() as u64).sum(), digest }
    }

    fn matches(&self, path: &Path) -> Option<()> {
        path.metadata().ok().filter(|file| file.is_file() && file.len() == self.size)?;
        let mut file = BufReader::with_capacity(1 << 16, File::open(path).ok()?);
        let mut hasher = Sha256::new();
        while let chunk @ [_, ..] = file.fill_buf().ok()? {
            hasher.update(chunk);
            let length = chunk.len();
            file.consume(length);
        }
        (<[u8; 32]>::from(hasher.finalize()) == self.digest).then_some(())
    }
}

impl<K: Ord, V> FileCache<K, V> {
    pub const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<K, Entry<V>>> {
        self.0.lock()
    }

    /// The value and its warnings, if the file at `path` still has the content that it was built from.
    pub fn get(&self, key: &K, path: &Path) -> Option<(Arc<V>, Vec<String>)> {
        let entries = self.lock();
        let entry = entries.get(key)?;
        let value = entry.value.upgrade()?;
        entry.content.matches(path)?;
        Some((value, entry.warnings.clone()))
    }

    pub fn insert(&self, key: K, content: Fingerprint, value: &Arc<V>, warnings: Vec<String>) {
        let mut entries = self.lock();
        entries.retain(|_, entry| entry.value.strong_count() > 0);
        entries.insert(key, Entry { content, value: Arc::downgrade(value), warnings });
    }
}
