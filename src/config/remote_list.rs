//! Keeps the last good copy of each downloaded list in the data directory.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::signing::stable_hash;

/// The first line of a saved copy. The rest is one entry a line.
const FORMAT_LINE: &str = "celwall-list-v1\n";

/// A list that is downloaded at intervals: where it comes from, and where its copy is saved.
#[derive(Clone, Debug)]
pub struct RemoteList {
    pub name: String,
    /// The URL may contain an API key, so it is never logged.
    pub url: String,
    pub refresh: Duration,
    path: PathBuf,
}

impl RemoteList {
    pub fn new(name: &str, url: &str, refresh: Duration, data_dir: &Path) -> Self {
        let path = data_dir.join(format!("lists/{:032x}", stable_hash(&[url.as_bytes()])));
        Self { name: name.to_owned(), url: url.to_owned(), refresh, path }
    }

    /// The saved entries, or `None` if there is no copy that this version can read.
    pub fn saved(&self) -> Option<String> {
        fs::read_to_string(&self.path).ok()?.strip_prefix(FORMAT_LINE).map(str::to_owned)
    }

    pub fn age(&self) -> Option<Duration> {
        Some(self.path.metadata().and_then(|file| file.modified()).ok()?.elapsed().unwrap_or_default())
    }

    pub fn save(&self, entries: &str) -> io::Result<()> {
        self.path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let temporary = self.path.with_extension("new");
        let mut file = File::create(&temporary)?;
        [FORMAT_LINE, entries].iter().try_for_each(|part| file.write_all(part.as_bytes()))?;
        file.sync_all()?;
        fs::rename(temporary, &self.path)
    }
}
