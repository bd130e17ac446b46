//! A body in a file that has no name, so that nothing is left of it however the process ends.
//!
//! Every call on the file runs on the blocking pool, including the close, which frees its blocks.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::{JoinError, JoinHandle, spawn_blocking};
use tracing::error;

use super::{MAX_CHUNK, Reservation};
use crate::proxy::abort::Abort;
use crate::telemetry::LogThrottle;

/// The file, and the room in `limits.body_disk` that it takes.
pub struct Spool {
    /// `None` only while it is being dropped.
    open: Option<(Arc<File>, Reservation)>,
    directory: Arc<Path>,
    length: usize,
}

impl Spool {
    pub async fn create(directory: &Arc<Path>, reservation: Reservation) -> Result<Self, Abort> {
        let parent = directory.clone();
        let file = outcome(spawn_blocking(move || tempfile::tempfile_in(parent)).await, directory)?;
        Ok(Self { open: Some((file.into(), reservation)), directory: directory.clone(), length: 0 })
    }

    pub fn length(&self) -> usize {
        self.length
    }

    pub async fn append(&mut self, bytes: Bytes) -> Result<(), Abort> {
        let (file, reservation) = self.open.as_mut().expect("the file is open until the spool is dropped");
        let (file, offset) = (file.clone(), self.length as u64);
        self.length += bytes.len();
        reservation.grow_or_refuse(self.length)?;
        outcome(spawn_blocking(move || file.write_all_at(&bytes, offset)).await, &self.directory)
    }

    fn read_at(&self, offset: usize) -> JoinHandle<io::Result<Vec<u8>>> {
        let (file, _) = self.open.as_ref().expect("the file is open until the spool is dropped");
        let (file, mut chunk) = (file.clone(), vec![0; MAX_CHUNK.min(self.length - offset)]);
        spawn_blocking(move || file.read_exact_at(&mut chunk, offset as u64).map(|()| chunk))
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        let open = self.open.take();
        spawn_blocking(move || drop(open));
    }
}

/// Reads a spool from its start. Each attempt to send a request has its own.
pub struct SpoolReader {
    spool: Arc<Spool>,
    offset: usize,
    reading: Option<JoinHandle<io::Result<Vec<u8>>>>,
}

impl SpoolReader {
    pub fn new(spool: Arc<Spool>) -> Box<Self> {
        Box::new(Self { spool, offset: 0, reading: None })
    }

    /// Gives the next chunk and whether it is the last. This can be cancelled without losing anything.
    pub async fn next(&mut self) -> Result<(Bytes, bool), Abort> {
        let read = self.reading.get_or_insert_with(|| self.spool.read_at(self.offset)).await;
        self.reading = None;
        let chunk = outcome(read, &self.spool.directory)?;
        self.offset += chunk.len();
        Ok((chunk.into(), self.offset == self.spool.length))
    }
}

/// Turns a failed call into a page that names the cause, and logs the details.
fn outcome<T>(joined: Result<io::Result<T>, JoinError>, directory: &Path) -> Result<T, Abort> {
    static FAILURES: LogThrottle = LogThrottle::new();
    joined.unwrap_or_else(|error| Err(error.into())).map_err(|error| {
        if FAILURES.allows() {
            error!("cannot buffer a request's body in {}: {error}", directory.display());
        }
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                Abort::bad_request(507, "the server's disk has no space for the body")
            }
            _ => Abort::bad_request(500, "the server cannot use its disk to buffer the body"),
        }
    })
}
