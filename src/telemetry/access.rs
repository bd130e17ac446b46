//! The access log, which has one line of JSON for every request.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use tracing::warn;

use super::LogThrottle;
use super::output::Output;
use crate::facts::client_hello::TlsFingerprints;
use crate::util::time::Timestamp;

/// Where the access log is written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AccessLog {
    Stdout,
    File(PathBuf),
}

/// One line of the access log.
#[derive(Serialize)]
pub struct AccessLogEntry<'a> {
    pub time: Timestamp,
    pub reference_id: &'a str,
    pub client_ip: IpAddr,
    pub method: &'a str,
    pub scheme: &'a str,
    pub host: &'a str,
    pub uri: &'a str,
    pub http_version: &'a str,
    pub status: u16,
    pub bytes: u64,
    pub duration_ms: f64,
    pub verdict: &'a str,
    pub user_agent: Option<&'a str>,
    pub referer: Option<&'a str>,
    #[serde(flatten)]
    pub fingerprints: Option<&'a TlsFingerprints>,
    #[serde(flatten)]
    pub replay_details: ReplayDetails,
}

/// The extra fields that `celwall replay` needs in a line to reach the same verdict.
#[derive(Clone, Copy, Default, Serialize)]
pub struct ReplayDetails {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin_status: Option<u16>,
    /// The challenge that the client had passed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub passed: Option<&'static str>,
    /// Whether a client that claims to be a crawler really is one. It is set only if a rule asked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub known_bot: Option<bool>,
}

/// A log file that is reopened when its path names another file, so that log rotation needs no signal.
#[derive(Clone)]
pub struct LogFile {
    path: PathBuf,
    file: Arc<Mutex<File>>,
}

fn append_to(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).mode(0o640).open(path)
}

impl LogFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { path: path.to_owned(), file: Arc::new(append_to(path)?.into()) })
    }

    pub fn reopen(&self) {
        static FAILURES: LogThrottle = LogThrottle::new();
        match append_to(&self.path) {
            Ok(file) => *self.file.lock() = file,
            Err(error) if FAILURES.allows() => {
                warn!(%error, "cannot reopen {}; still writing to the old file", self.path.display())
            }
            Err(_) => {}
        }
    }
}

impl Write for LogFile {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let identity = |metadata: io::Result<std::fs::Metadata>| metadata.ok().map(|file| (file.dev(), file.ino()));
        let in_use = identity(self.file.lock().metadata());
        if identity(self.path.metadata()) != in_use {
            self.reopen();
        }
        self.file.lock().write(lines)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Output for LogFile {
    fn take_back(&mut self, bytes: u64) -> io::Result<()> {
        self.file.lock().take_back(bytes)
    }
}
