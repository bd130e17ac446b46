//! Tells from a file's metadata whether it has changed.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Enough of a file's metadata to detect any change, including its replacement by another file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FileStamp {
    Missing,
    Present {
        size: u64,
        identity: [i64; 6],
    },
    /// A list file that is longer than when it was read. It has no size, so a file that keeps growing compares equal.
    Grown,
}

impl FileStamp {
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
