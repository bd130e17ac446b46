//! Tests of one text against constants, prepared once.

use std::sync::Arc;

use aho_corasick::AhoCorasick;
use foldhash::HashSet;
use memchr::memmem::Finder;

use super::error::Outcome;
use super::pattern::Pattern;

/// Up to this many constants go into the index one by one. A larger set is asked as a whole.
pub const SMALL_SET: usize = 128;

#[derive(Debug)]
pub struct Needles {
    automaton: AhoCorasick,
    /// `None` unless it is a small set.
    pub few: Option<Vec<String>>,
}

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
    pub fn one_of(texts: Vec<String>) -> Self {
        Self::OneOf(Arc::new(texts.into_iter().map(Box::from).collect()))
    }

    pub fn contains_any(needles: Vec<String>) -> Result<Self, String> {
        if let [needle] = needles.as_slice() {
            return Ok(Self::Contains(Finder::new(needle).into_owned().into()));
        }
        let automaton = AhoCorasick::new(&needles).map_err(|error| format!("too many texts to search for: {error}"))?;
        Ok(Self::ContainsAny(Needles { automaton, few: (needles.len() <= SMALL_SET).then_some(needles) }.into()))
    }

    /// Matchers with the same identity give the same answers.
    pub fn identity(&self) -> String {
        match self {
            Self::OneOf(set) if set.len() <= SMALL_SET => {
                format!("one of {:?}", set.iter().collect::<std::collections::BTreeSet<_>>())
            }
            Self::OneOf(set) => format!("{:p}", *set),
            Self::Contains(finder) => format!("contains {:?}", finder.needle()),
            Self::ContainsAny(needles) => {
                needles.few.as_ref().map_or_else(|| format!("{:p}", *needles), |few| format!("contains {few:?}"))
            }
            Self::Pattern(pattern) => format!("matches {}", pattern.source),
            Self::NotEmpty | Self::Equals(_) | Self::Prefix(_) | Self::Suffix(_) => format!("{self:?}"),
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
            Self::Pattern(pattern) => pattern.is_match(text)?,
        })
    }
}
