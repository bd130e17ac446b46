//! Named lists, which rules read as `lists.NAME`.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::fold::Fold;
use super::matcher::{Matcher, SearchMode};
use crate::document::printable;
use crate::util::address::{IpRange, IpSet};

/// The configuration's lists, by name.
pub type Lists = BTreeMap<String, Arc<List>>;

/// Why a list is not one of addresses, in words that name the entry and where it is written.
#[derive(Clone, Debug)]
pub struct NonAddress {
    pub message: String,
    /// Whether most of the list's other entries are addresses.
    pub is_exception: bool,
}

impl NonAddress {
    pub fn because(message: String) -> Self {
        Self { message, is_exception: false }
    }

    pub fn new(entry: &str) -> Self {
        Self::because(printable(&IpRange::refusal(entry)))
    }

    /// Gives `None` if the entry is an address or a range.
    pub fn check(entry: &str) -> Option<Self> {
        IpRange::parse(entry).is_none().then(|| Self::new(entry))
    }

    pub fn at(self, source: &str, line: usize) -> Self {
        Self { message: format!("{source}, line {line}: {}", self.message), ..self }
    }
}

impl fmt::Display for NonAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

/// A named list of texts or addresses. How it is searched depends on the rule, so each search structure is built on
/// first use and then shared by all rules.
#[derive(Debug, Default)]
pub struct List {
    /// The entries, one to a line. As separate strings, a million short ones would take three times the memory.
    entries: String,
    /// Whether its file held nothing at all, not even a comment.
    pub is_from_blank_file: bool,
    /// Whether its file's lines held more than the addresses that became its entries, and it has no `format`.
    pub is_extracted: bool,
    addresses: OnceLock<Result<Arc<IpSet>, NonAddress>>,
    matchers: Mutex<HashMap<(SearchMode, Fold), Result<Matcher, String>>>,
}

impl List {
    pub fn new<'a>(entries: impl IntoIterator<Item = &'a str>) -> Self {
        Self { entries: entries.into_iter().flat_map(|entry| [entry, "\n"]).collect(), ..Self::default() }
    }

    /// Sets the error of [`addresses`](Self::addresses). Only the list's reader knows the entries' lines.
    pub fn with_non_address(self, non_address: Option<NonAddress>) -> Self {
        Self { addresses: non_address.map_or_else(OnceLock::new, |bad| Err(bad).into()), ..self }
    }

    /// The entries, each followed by a newline.
    pub fn as_text(&self) -> &str {
        &self.entries
    }

    pub fn entries(&self) -> impl Iterator<Item = &str> {
        self.entries.lines()
    }

    /// Parses the list as IP addresses and ranges. The error is the first entry that is neither.
    pub fn addresses(&self) -> Result<Arc<IpSet>, NonAddress> {
        let parse = || {
            self.entries()
                .map(|entry| IpRange::parse(entry).ok_or_else(|| NonAddress::new(entry)))
                .collect::<Result<IpSet, _>>()
        };
        self.addresses.get_or_init(|| parse().map(Arc::new)).clone()
    }

    pub(super) fn matcher(&self, search: SearchMode, fold: Fold) -> Result<Matcher, String> {
        let mut matchers = self.matchers.lock();
        matchers.entry((search, fold)).or_insert_with(|| Matcher::any_of(self.entries(), search, fold)).clone()
    }
}
