//! Tells whether what a configuration was read from has changed since.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Enough of a file's metadata to tell any change, a swap for another file included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stamp {
    Missing,
    Present {
        size: u64,
        identity: [i64; 6],
    },
    /// Of a list that is longer than when it was read, by however much.
    Grown,
}

impl Stamp {
    pub fn of(path: &Path) -> Self {
        path.metadata().map_or(Self::Missing, |file| {
            let [device, inode] = [file.dev(), file.ino()].map(u64::cast_signed);
            let identity = [device, inode, file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()];
            Self::Present { size: file.size(), identity }
        })
    }

    pub fn is_longer_than(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Present { size, .. }, Self::Present { size: before, .. }) if size > before)
    }
}

/// The files that a glob pattern names, in alphabetical order.
pub fn matches(pattern: &str) -> Result<Vec<PathBuf>, String> {
    // Editors' backups and Kubernetes' `..data` are hidden, and would double every rule.
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let found = glob::glob_with(pattern, options).map_err(|error| format!("bad pattern: {}", error.msg))?;
    found
        .filter(|path| !path.as_ref().is_ok_and(|path| path.is_dir()))
        .map(|path| path.map_err(|error| error.to_string()))
        .collect()
}
