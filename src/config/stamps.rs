//! Tells whether what a configuration was read from has changed since.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Enough of a file's metadata to tell any change, a swap for another file included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stamp(Option<[i64; 7]>);

impl Stamp {
    pub fn of(path: &Path) -> Self {
        Self(path.metadata().ok().map(|file| {
            let [device, inode, size] = [file.dev(), file.ino(), file.size()].map(u64::cast_signed);
            [device, inode, size, file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()]
        }))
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
