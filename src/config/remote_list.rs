//! A list that is downloaded, and the last good copy of it in the data directory.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::signing::stable_hash;

/// A copy's first line. The rest is one entry a line.
const FORMAT: &str = "celwall-list-v1\n";

#[derive(Clone, Debug)]
pub struct RemoteList {
    pub name: String,
    /// It may hold a key, so it is never logged.
    pub url: String,
    pub refresh: Duration,
    copy: PathBuf,
}

impl RemoteList {
    pub fn new(name: &str, url: &str, refresh: Duration, data_dir: &Path) -> Self {
        let copy = data_dir.join(format!("lists/{:032x}", stable_hash(&[url.as_bytes()])));
        Self { name: name.to_owned(), url: url.to_owned(), refresh, copy }
    }

    /// `None` if there is no copy that this version can read.
    pub fn saved(&self) -> Option<String> {
        fs::read_to_string(&self.copy).ok()?.strip_prefix(FORMAT).map(str::to_owned)
    }

    pub fn age(&self) -> Option<Duration> {
        Some(self.copy.metadata().and_then(|file| file.modified()).ok()?.elapsed().unwrap_or_default())
    }

    pub fn save(&self, entries: &str) -> io::Result<()> {
        self.copy.parent().map_or(Ok(()), fs::create_dir_all)?;
        let draft = self.copy.with_extension("new");
        let mut file = File::create(&draft)?;
        [FORMAT, entries].iter().try_for_each(|part| file.write_all(part.as_bytes()))?;
        file.sync_all()?;
        fs::rename(draft, &self.copy)
    }
}
