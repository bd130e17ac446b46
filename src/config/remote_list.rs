//! Keeps the last good copy of each downloaded list in the data directory.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::file_cache::{FileCache, Fingerprint};
use crate::expr::List;
use crate::util::signing::stable_hash;

/// The first line of a saved copy. The rest is one entry a line.
const FORMAT_LINE: &str = "celwall-list-v1\n";
/// The first line of the file beside it. A hash of the entries, the `ETag` and the `Last-Modified` follow, a line each.
const VALIDATORS_FORMAT_LINE: &str = "celwall-list-validators-v1\n";

static COPIES: FileCache<PathBuf, List> = FileCache::new();

/// What a publisher said about the version of a list, to ask it later whether there is a newer one. Either may be empty.
#[derive(Clone, Default, PartialEq)]
pub struct Validators {
    pub etag: String,
    pub last_modified: String,
}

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
    fn saved(&self) -> Option<String> {
        let mut text = fs::read_to_string(&self.path).ok().filter(|text| text.starts_with(FORMAT_LINE))?;
        text.drain(..FORMAT_LINE.len());
        Some(text)
    }

    pub fn load(&self) -> Option<Arc<List>> {
        if let Some((list, _)) = COPIES.get(&self.path, &self.path) {
            return Some(list);
        }
        let list = Arc::new(List::new(self.saved()?.lines()));
        self.remember(&list);
        Some(list)
    }

    fn remember(&self, list: &Arc<List>) {
        let content = Fingerprint::of(&[FORMAT_LINE, list.as_text()].map(str::as_bytes));
        COPIES.insert(self.path.clone(), content, list, Vec::new());
    }

    pub fn age(&self) -> Option<Duration> {
        Some(self.path.metadata().and_then(|file| file.modified()).ok()?.elapsed().unwrap_or_default())
    }

    /// The saved copy's validators. The hash shows that they belong to it, since version 0.1 replaces only the copy.
    pub fn validators(&self) -> Option<Validators> {
        let text = fs::read_to_string(self.path.with_extension("validators")).ok()?;
        let rest = text.strip_prefix(&validators_start(&self.saved()?))?;
        let (etag, last_modified) = rest.strip_suffix('\n')?.split_once('\n')?;
        Some(Validators { etag: etag.to_owned(), last_modified: last_modified.to_owned() })
    }

    /// Makes the saved copy's age zero, so that a restart does not ask for it again.
    pub fn mark_current(&self) -> io::Result<()> {
        File::options().write(true).open(&self.path)?.set_modified(SystemTime::now())
    }

    pub fn save(&self, list: &Arc<List>, Validators { etag, last_modified }: &Validators) -> io::Result<()> {
        let entries = list.as_text();
        self.path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let temporary = self.path.with_extension("new");
        let mut file = File::create(&temporary)?;
        let written = [FORMAT_LINE, entries].iter().try_for_each(|part| file.write_all(part.as_bytes()));
        // Half a list would hold on to the last of the disk's space.
        written.and_then(|()| file.sync_all()).inspect_err(|_| _ = fs::remove_file(&temporary))?;
        fs::rename(temporary, &self.path)?;
        self.remember(list);
        fs::write(
            self.path.with_extension("validators"),
            format!("{}{etag}\n{last_modified}\n", validators_start(entries)),
        )
    }
}

fn validators_start(entries: &str) -> String {
    format!("{VALIDATORS_FORMAT_LINE}{:032x}\n", stable_hash(&[entries.as_bytes()]))
}
