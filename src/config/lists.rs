//! Reads `lists:`. A list is written inline, kept in a file, or downloaded from a URL.

mod file;
mod json;
mod scan;
mod table;
mod text;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::file_cache::{FileCache, Fingerprint};
use super::{Overrides, RemoteList};
use crate::document::files::Files;
use crate::document::{Fields, Node, Problem, Problems, Value};
use crate::expr::{List, Lists, NonAddress, Scope};
use crate::facts::crawlers::CRAWLERS;
use crate::facts::predefined::{PUBLISHED_LISTS, PredefinedTag};
use crate::schema::read::{duration_from, node, one_of, web_url};
use crate::schema::{Context, Field, Schema, Section, any_texts, expand, open, optional, section};
use file::Format;
pub use json::{BadJson, scan_page};
pub use text::ListText;
use text::MAX_LIST_SIZE;

const CRAWLER_REFRESH: Duration = Duration::from_secs(6 * 3600);

section! {
    struct ListKeys {
        /// The file that holds the list.
        file: Option<Node> = node(),
        /// What the file holds. By default, its content decides.
        format: Option<Format> = one_of([("addresses", Format::Addresses), ("lines", Format::Lines)]),
        /// The URL from which the list is downloaded.
        url: Option<String> = web_url(),
        /// The time between two downloads.
        refresh: Duration = duration_from(Duration::from_secs(1)).default("1h"),
    }
}

pub fn key() -> Field {
    optional("lists", Schema::Map(Schema::AnyOf(vec![any_texts(), ListKeys::schema()]).into()))
        .about("Named lists for rules to read. Each is written inline, kept in a file, or downloaded from a URL.")
}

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
        let mut lists = Lists::new();
        for entry in entries {
            let list = expand(&entry.node, problems)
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
        let fields = open(node, ListKeys::keys(), problems)?;
        let keys = ListKeys::from_fields(&fields, &mut Context::for_settings(self.folder, self.files, problems));
        if fields.get("url").is_some() && fields.get("file").is_none() {
            return match fields.entry("format") {
                Some(format) => problems.refuse(&format.location, "`format` applies only to `file`"),
                None => Some(self.downloaded(name, &keys.url?, keys.refresh)),
            };
        }
        if let Some(extra) = fields.entry("url").or(fields.entry("refresh")) {
            return problems
                .refuse(&extra.location, "a list takes either `file` or `url`, and `refresh` applies only to `url`");
        }
        fields.require("file", problems)?;
        self.file(&keys.file?, keys.format, problems)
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
