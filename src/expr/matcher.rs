//! Tests of one text against constants, prepared once.

use std::sync::Arc;

use aho_corasick::AhoCorasick;
use foldhash::HashSet;
use memchr::memmem::Finder;

use super::Outcome;
use super::pattern::Pattern;

#[derive(Clone, Debug)]
pub enum Matcher {
    NotEmpty,
    Equals(Box<str>),
    OneOf(Arc<HashSet<Box<str>>>),
    Contains(Box<Finder<'static>>),
    ContainsAny(Arc<AhoCorasick>),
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
        let automaton = AhoCorasick::new(needles).map_err(|error| format!("too many texts to search for: {error}"))?;
        Ok(Self::ContainsAny(automaton.into()))
    }

    pub fn matches(&self, text: &str) -> Outcome {
        Ok(match self {
            Self::NotEmpty => !text.is_empty(),
            Self::Equals(other) => **other == *text,
            Self::OneOf(set) => set.contains(text),
            Self::Contains(finder) => finder.find(text.as_bytes()).is_some(),
            Self::ContainsAny(automaton) => automaton.is_match(text),
            Self::Prefix(prefix) => text.starts_with(&**prefix),
            Self::Suffix(suffix) => text.ends_with(&**suffix),
            Self::Pattern(pattern) => pattern.is_match(text)?,
        })
    }
}
