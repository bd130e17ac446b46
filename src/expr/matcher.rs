//! Matches a text against constants that were prepared at compile time.

use std::sync::Arc;

use aho_corasick::AhoCorasick;
use foldhash::HashSet;
use memchr::memmem::Finder;

use super::error::Outcome;
use super::fold::Fold;
use super::pattern::{Literals, Pattern};
use crate::facts::args::Mentions;

/// A set of up to this many constants goes into the rule index one by one. A larger set is tested as a whole.
pub const MAX_SMALL_SET: usize = 128;

/// Substrings that are all searched for in one pass.
#[derive(Debug)]
pub struct Needles {
    automaton: AhoCorasick,
    /// The substrings themselves, if there are at most `MAX_SMALL_SET`.
    small_set: Option<Vec<String>>,
}

/// Whether a text must equal one of a list's entries, or only contain one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SearchMode {
    Whole,
    Substring,
}

/// A prepared test of one text, such as equality, a substring search or a regex.
#[derive(Clone, Debug)]
pub enum Matcher {
    NotEmpty,
    Equals(Box<str>),
    OneOf(Arc<HashSet<Box<str>>>),
    Contains(Box<Finder<'static>>),
    ContainsAny(Arc<Needles>),
    Prefix(Box<str>),
    Suffix(Box<str>),
    Pattern(Arc<Pattern>),
}

impl Matcher {
    pub fn any_of<'a>(texts: impl Iterator<Item = &'a str>, mode: SearchMode, fold: Fold) -> Result<Self, String> {
        let needles: Vec<_> = texts.map(|text| fold.apply(text.into()).into_owned()).collect();
        if mode == SearchMode::Whole {
            return Ok(Self::OneOf(Arc::new(needles.into_iter().map(Box::from).collect())));
        }
        if let [needle] = needles.as_slice() {
            return Ok(Self::Contains(Finder::new(needle).into_owned().into()));
        }
        let automaton =
            AhoCorasick::new(&needles).map_err(|error| format!("too many strings to search for: {error}"))?;
        let small_set = (needles.len() <= MAX_SMALL_SET).then_some(needles);
        Ok(Self::ContainsAny(Needles { automaton, small_set }.into()))
    }

    /// Matchers with the same key give the same answers.
    pub fn dedup_key(&self) -> String {
        match self {
            Self::OneOf(set) if set.len() <= MAX_SMALL_SET => {
                format!("one of {:?}", set.iter().collect::<std::collections::BTreeSet<_>>())
            }
            Self::OneOf(set) => format!("{:p}", *set),
            Self::Contains(finder) => format!("contains {:?}", finder.needle()),
            Self::ContainsAny(needles) => needles
                .small_set
                .as_ref()
                .map_or_else(|| format!("{:p}", *needles), |small_set| format!("contains {small_set:?}")),
            Self::Pattern(pattern) => format!("matches {}", pattern.source),
            Self::NotEmpty | Self::Equals(_) | Self::Prefix(_) | Self::Suffix(_) => format!("{self:?}"),
        }
    }

    /// The texts that a value must contain for this to match it, if those are known and few.
    pub fn literals(&self) -> Option<Literals> {
        let text = |text: &[u8]| Literals::Text(text.to_vec());
        match self {
            Self::NotEmpty => None,
            Self::Equals(part) | Self::Prefix(part) | Self::Suffix(part) => Some(text(part.as_bytes())),
            Self::OneOf(set) => (set.len() <= MAX_SMALL_SET)
                .then(|| Literals::AnyOf(set.iter().map(|entry| text(entry.as_bytes())).collect())),
            Self::Contains(finder) => Some(text(finder.needle())),
            Self::ContainsAny(needles) => {
                Some(Literals::AnyOf(needles.small_set.as_ref()?.iter().map(|entry| text(entry.as_bytes())).collect()))
            }
            Self::Pattern(pattern) => pattern.literals().cloned(),
        }
    }

    /// Whether it matches a long value that starts with `start`, if that can be told.
    pub fn matches_truncated(&self, start: &str, mentions: &Mentions) -> Option<bool> {
        match self {
            Self::NotEmpty | Self::Prefix(_) | Self::Contains(_) | Self::ContainsAny(_)
                if self.matches(start) == Ok(true) =>
            {
                Some(true)
            }
            Self::Equals(text) | Self::Prefix(text) if !text.starts_with(start) => Some(false),
            Self::OneOf(set) if !set.iter().any(|text| text.starts_with(start)) => Some(false),
            _ => self.literals().filter(|literals| !literals.are_in(&|text| mentions.may_contain(text))).map(|_| false),
        }
    }

    pub fn matches(&self, text: &str) -> Outcome {
        Ok(match self {
            Self::NotEmpty => !text.is_empty(),
            Self::Equals(other) => **other == *text,
            Self::OneOf(set) => set.contains(text),
            Self::Contains(finder) => finder.find(text.as_bytes()).is_some(),
            Self::ContainsAny(needles) => needles.automaton.is_match(text),
            Self::Prefix(prefix) => text.starts_with(&**prefix),
            Self::Suffix(suffix) => text.ends_with(&**suffix),
            Self::Pattern(pattern) => pattern.matches_in_every_reading(text)?,
        })
    }
}
