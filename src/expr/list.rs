//! A named list. How it is searched depends on the rule that uses it, so each
//! form is built on first use and shared by all rules after.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use super::fold::Fold;
use super::matcher::Matcher;
use crate::address::{IpRange, IpSet};

pub type Lists = BTreeMap<String, Arc<List>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Search {
    Whole,
    Substring,
}

impl Search {
    pub fn matcher<'a>(self, fold: Fold, texts: impl Iterator<Item = &'a str>) -> Result<Matcher, String> {
        let texts = texts.map(|text| fold.apply(text.into()).into_owned()).collect();
        match self {
            Self::Whole => Ok(Matcher::one_of(texts)),
            Self::Substring => Matcher::contains_any(texts),
        }
    }
}

#[derive(Debug, Default)]
pub struct List {
    /// One entry a line: a million short strings would take three times the room.
    entries: String,
    /// Whether its file held nothing at all, not even a comment.
    pub is_from_blank_file: bool,
    addresses: OnceLock<Result<Arc<IpSet>, String>>,
    matchers: Mutex<HashMap<(Search, Fold), Result<Matcher, String>>>,
}

impl List {
    pub fn new<'a>(entries: impl IntoIterator<Item = &'a str>) -> Self {
        Self { entries: entries.into_iter().flat_map(|entry| [entry, "\n"]).collect(), ..Self::default() }
    }

    pub fn entries(&self) -> impl Iterator<Item = &str> {
        self.entries.lines()
    }

    /// The error is the first entry that is not an address or a block.
    pub fn addresses(&self) -> Result<Arc<IpSet>, String> {
        let parse = || {
            self.entries()
                .map(|entry| IpRange::parse(entry).ok_or_else(|| entry.to_owned()))
                .collect::<Result<IpSet, _>>()
        };
        self.addresses.get_or_init(|| parse().map(Arc::new)).clone()
    }

    pub(super) fn matcher(&self, search: Search, fold: Fold) -> Result<Matcher, String> {
        let mut matchers = self.matchers.lock().unwrap_or_else(PoisonError::into_inner);
        matchers.entry((search, fold)).or_insert_with(|| search.matcher(fold, self.entries())).clone()
    }
}
