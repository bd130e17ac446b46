//! The process's limit on open files, which clients and origin connections share.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::warn;

/// File descriptors that are kept for the store, the logs and the admin port.
const RESERVED_FILES: u64 = 64;

/// Raises the limit. Gives how many clients fit under it, which is also how many origin connections do.
pub fn raise(threads: usize) -> usize {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u32::MAX.into());
    let room = (files.saturating_sub(RESERVED_FILES + 4 * threads as u64) / 2).max(8);
    if room < 1000 {
        warn!("the limit of {files} open files leaves room for only {room} connections; raise it with `ulimit -n`");
    }
    room.min(i32::MAX as u64 >> 3) as usize
}
