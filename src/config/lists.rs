//! Reads `lists:`. A list is written inline, kept in a file, or downloaded from a URL.

mod file;
mod json;
mod scan;
mod table;
mod text;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::challenge::web_url;
use super::environment::setting;
use super::file_cache::{FileCache, Fingerprint};
use super::files::Files;
use super::{Overrides, RemoteList};
use crate::document::{Fields, Node, Problem, Problems, Value};
use crate::expr::{List, Lists, NonAddress, Scope};
use crate::facts::crawlers::CRAWLERS;
use crate::facts::predefined::{PUBLISHED_LISTS, PredefinedTag};
use file::Format;
pub use json::{BadJson, scan_page};
pub use text::ListText;
use text::MAX_LIST_SIZE;

const DEFAULT_REFRESH: Duration = Duration::from_secs(3600);
const CRAWLER_REFRESH: Duration = Duration::from_secs(6 * 3600);

/// Loads the named lists, and collects those that have to be downloaded. It fetches nothing itself.
pub struct ListLoader<'a> {
    pub folder: &'a Path,
    pub data_dir: &'a Path,
    pub files: &'a mut Files,
    pub overrides: &'a Overrides,
    pub remote_lists: Vec<RemoteList>,
}

impl ListLoader<'_> {
    /// A list that cannot be read is left empty, so that its rules report no second error.
    pub fn read(&mut self, fields: &Fields<'_>, problems: &mut Problems) -> Lists {
        let entries = fields.get("lists").and_then(|section| section.entries(problems)).unwrap_or_default();
        let names: Vec<_> = entries.iter().map(|entry| entry.key.as_str()).collect();
        let section = fields.section("lists", &names, &mut Problems::default());
        let mut lists = Lists::new();
        for entry in entries {
            let list = setting(&section, &entry.key, problems)
                .and_then(|node| self.list(&entry.key, &node, problems))
                .unwrap_or_default();
            if CRAWLERS.iter().any(|crawler| crawler.name == entry.key)
                && let Err(other) = list.addresses()
            {
                problems.refuse::<()>(
                    &entry.location,
                    format!("a list named after a crawler must contain that crawler's IP addresses; {other}"),
                );
            }
            lists.insert(entry.key.clone(), list);
        }
        lists
    }

    /// Adds a list for each crawler whose owner publishes its addresses, unless there is one of that name.
    pub fn add_published_ranges(&mut self, lists: &mut Lists) {
        for (name, url) in CRAWLERS.iter().filter_map(|crawler| Some((crawler.name, crawler.published_ranges?))) {
            lists.entry(name.to_owned()).or_insert_with(|| self.downloaded(name, url, CRAWLER_REFRESH));
        }
    }

    /// Gives the published list of each tag that no list or database supplies.
    pub fn published_lists(mut self, scope: Scope<'_>) -> Vec<(RemoteList, Arc<List>)> {
        let is_missing = |name| PredefinedTag::named(name).is_some_and(|tag| !scope.supplies(tag));
        let missing = PUBLISHED_LISTS.into_iter().filter(|(name, ..)| is_missing(name));
        let copies: Vec<_> =
            missing.map(|(name, url, hours)| self.downloaded(name, url, Duration::from_secs(hours * 3600))).collect();
        self.remote_lists.into_iter().zip(copies).collect()
    }

    fn list(&mut self, name: &str, node: &Node, problems: &mut Problems) -> Option<Arc<List>> {
        if !matches!(node.value, Value::Map(_)) {
            let entries = node.each(problems, |entry, problems| match entry.text(problems)? {
                text if text.is_empty() || text.contains('\n') => {
                    problems.refuse(&entry.location, "a list entry must be a single line and cannot be empty")
                }
                text => Some(text),
            });
            let non_address = node.one_or_many().iter().find_map(|entry| {
                Some(NonAddress::check(entry.as_text()?)?.at(&entry.location.source.name, entry.location.line()))
            });
            return Some(List::new(entries?).with_non_address(non_address).into());
        }
        let fields = node.fields(&["file", "format", "url", "refresh"], problems)?;
        let Some(url) = fields.get("url").filter(|_| fields.get("file").is_none()) else {
            if let Some(extra) = fields.entry("url").or(fields.entry("refresh")) {
                return problems.refuse(
                    &extra.location,
                    "a list takes either `file` or `url`, and `refresh` applies only to `url`",
                );
            }
            let format =
                fields.get("format").map_or(Some(None), |node| node.choice(&Format::NAMED, problems).map(Some));
            return self.file(fields.require("file", problems)?, format?, problems);
        };
        if let Some(format) = fields.entry("format") {
            return problems.refuse(&format.location, "`format` applies only to `file`");
        }
        let refresh = fields.get("refresh").map_or(Some(DEFAULT_REFRESH), |node| match node.duration(problems)? {
            refresh if refresh.as_secs() == 0 => problems.refuse(&node.location, "`refresh` must be at least a second"),
            refresh => Some(refresh),
        });
        let url = url.parse(problems, web_url);
        Some(self.downloaded(name, &url?, refresh?))
    }

    fn file(&mut self, name: &Node, format: Option<Format>, problems: &mut Problems) -> Option<Arc<List>> {
        static LISTS: FileCache<(PathBuf, Option<Format>), List> = FileCache::new();
        let path = self.folder.join(name.text(problems)?);
        self.files.lists.push(path.clone());
        self.files.watch(&path);
        let key = (path.clone(), format);
        if let Some((list, warnings)) = LISTS.get(&key, &path) {
            warnings.into_iter().for_each(|warning| problems.add(Problem::warning(warning).at(&name.location)));
            return Some(list);
        }
        let bytes = self.files.bytes(&path, MAX_LIST_SIZE, Some(&name.location), problems)?;
        let content = Fingerprint::of(&[&bytes]);
        let mut found = Problems::default();
        let list = file::read(&path, bytes, format, &name.location, &mut found);
        found.iter().for_each(|problem| problems.add(problem.clone()));
        let list = Arc::new(list?);
        LISTS.insert(key, content, &list, found.iter().map(|warning| warning.message.clone()).collect());
        Some(list)
    }

    /// Notes a list for downloading, and returns its latest copy. It is empty if there is none yet.
    fn downloaded(&mut self, name: &str, url: &str, refresh: Duration) -> Arc<List> {
        let remote = RemoteList::new(name, url, refresh, self.data_dir);
        let list = self.overrides.downloads.get(url).cloned().or_else(|| remote.load());
        self.remote_lists.push(remote);
        list.unwrap_or_default()
    }
}
