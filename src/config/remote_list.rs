//! Keeps the last good copy of each downloaded list in the data directory.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::file_cache::{FileCache, Fingerprint};
use crate::expr::List;
use crate::storage::migrations;
use crate::util::signing::stable_hash;

/// The first line of a saved copy. The `ETag`, the `Last-Modified` and the entries follow, a line each.
const FORMAT_LINE: &str = "celwall-list-v2\n";

static COPIES: FileCache<PathBuf, List> = FileCache::new();

/// What a publisher said about the version of a list, to ask it later whether there is a newer one. Either may be empty.
#[derive(Clone, Default, PartialEq)]
pub struct Validators {
    pub etag: String,
    pub last_modified: String,
}

impl Validators {
    /// The lines of a saved copy that come before its entries.
    fn header(&self) -> String {
        format!("{FORMAT_LINE}{}\n{}\n", self.etag, self.last_modified)
    }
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

    /// The saved copy's validators and entries, or `None` if there is no copy that this version can read.
    fn saved(&self) -> Option<(Validators, String)> {
        let mut text = migrations::read_old_list(&self.path).or_else(|| fs::read_to_string(&self.path).ok())?;
        let (etag, rest) = text.strip_prefix(FORMAT_LINE)?.split_once('\n')?;
        let validators = Validators { etag: etag.to_owned(), last_modified: rest.split_once('\n')?.0.to_owned() };
        text.drain(..validators.header().len());
        Some((validators, text))
    }

    pub fn load(&self) -> Option<Arc<List>> {
        if let Some((list, _)) = COPIES.get(&self.path, &self.path) {
            return Some(list);
        }
        let (validators, entries) = self.saved()?;
        let list = Arc::new(List::new(entries.lines()));
        self.remember(&list, &validators);
        Some(list)
    }

    fn remember(&self, list: &Arc<List>, validators: &Validators) {
        let content = Fingerprint::of(&[&validators.header(), list.as_text()].map(str::as_bytes));
        COPIES.insert(self.path.clone(), content, list, Vec::new());
    }

    pub fn age(&self) -> Option<Duration> {
        Some(self.path.metadata().and_then(|file| file.modified()).ok()?.elapsed().unwrap_or_default())
    }

    pub fn validators(&self) -> Option<Validators> {
        self.saved().map(|(validators, _)| validators)
    }

    /// Makes the saved copy's age zero, so that a restart does not ask for it again.
    pub fn mark_current(&self) -> io::Result<()> {
        File::options().write(true).open(&self.path)?.set_modified(SystemTime::now())
    }

    pub fn save(&self, list: &Arc<List>, validators: &Validators) -> io::Result<()> {
        self.path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let temporary = self.path.with_extension("new");
        let mut file = File::create(&temporary)?;
        let written =
            [&validators.header(), list.as_text()].iter().try_for_each(|part| file.write_all(part.as_bytes()));
        // Half a list would hold on to the last of the disk's space.
        written.and_then(|()| file.sync_all()).inspect_err(|_| _ = fs::remove_file(&temporary))?;
        fs::rename(temporary, &self.path)?;
        self.remember(list, validators);
        Ok(())
    }
}
