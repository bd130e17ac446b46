//! Reads nodes as typed values. Each reader reports its own problem and returns `None`, so that the caller can go on
//! and the user sees every mistake at once.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use super::{Entry, Location, Node, Problem, Problems, Value};
use crate::util::suggest;
use crate::util::time;

pub fn parse_boolean(text: &str) -> Option<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}

impl Node {
    fn mismatch<T>(&self, wanted: &str, problems: &mut Problems) -> Option<T> {
        let found = match &self.value {
            Value::Null => "nothing".to_owned(),
            Value::Text(text) => format!("`{text}`"),
            Value::List(_) => "a list".to_owned(),
            Value::Map(_) => "a map".to_owned(),
        };
        problems.refuse(&self.location, format!("expected {wanted}, found {found}"))
    }

    pub fn as_text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    /// The value under `key`, without checking the rest of the map.
    pub fn peek(&self, key: &str) -> Option<&Node> {
        match &self.value {
            Value::Map(entries) => entries.iter().find(|entry| entry.key == key).map(|entry| &entry.node),
            _ => None,
        }
    }

    /// Drops the keys of a map that are not to be kept.
    pub fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        if let Value::Map(entries) = &mut self.value {
            entries.retain(|entry| keep(&entry.key));
        }
    }

    pub fn text(&self, problems: &mut Problems) -> Option<&str> {
        self.as_text().or_else(|| self.mismatch("a string", problems))
    }

    /// Reads a scalar with `parse`, whose error is the whole message.
    pub fn parse<T>(&self, problems: &mut Problems, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        parse(self.text(problems)?).map_or_else(|message| problems.refuse(&self.location, message), Some)
    }

    pub fn boolean(&self, problems: &mut Problems) -> Option<bool> {
        self.as_text().and_then(parse_boolean).or_else(|| self.mismatch("true or false", problems))
    }

    pub fn integer<T>(&self, range: RangeInclusive<T>, problems: &mut Problems) -> Option<T>
    where
        T: FromStr + PartialOrd + Display,
    {
        let number =
            self.as_text().map(str::trim).and_then(|text| text.strip_suffix(".0").unwrap_or(text).parse().ok());
        number
            .filter(|number| range.contains(number))
            .or_else(|| self.mismatch(&format!("a whole number from {} to {}", range.start(), range.end()), problems))
    }

    pub fn duration(&self, problems: &mut Problems) -> Option<Duration> {
        self.parse(problems, time::parse_duration)
    }

    /// Reads one of the names in `choices`, ignoring case.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)], problems: &mut Problems) -> Option<T> {
        let text = self.text(problems)?.trim();
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        if chosen.is_none() {
            let advice = suggest::advice(text, choices.iter().map(|(name, _)| *name));
            problems.add(Problem::error(format!("`{text}` is not a valid value here")).at(&self.location).help(advice));
        }
        chosen.map(|(_, value)| *value)
    }

    pub fn list(&self, problems: &mut Problems) -> &[Node] {
        match &self.value {
            Value::List(items) => items,
            Value::Null => &[],
            _ => self.mismatch("a list", problems).unwrap_or_default(),
        }
    }

    /// Gives a list's items. A single value counts as a list of one.
    pub fn one_or_many(&self) -> &[Node] {
        match &self.value {
            Value::List(items) => items,
            Value::Null => &[],
            _ => std::slice::from_ref(self),
        }
    }

    /// Reads every item of `one_or_many`, and gives the results if all of them are valid.
    pub fn each<'a, T>(
        &'a self,
        problems: &mut Problems,
        mut read: impl FnMut(&'a Node, &mut Problems) -> Option<T>,
    ) -> Option<Vec<T>> {
        let items: Vec<_> = self.one_or_many().iter().map(|item| read(item, problems)).collect();
        items.into_iter().collect()
    }

    /// Reads a map that may have any keys.
    pub fn entries(&self, problems: &mut Problems) -> Option<&[Entry]> {
        match &self.value {
            Value::Map(entries) => Some(entries),
            Value::Null => Some(&[]),
            _ => self.mismatch("a map of keys and values", problems),
        }
    }

    /// Reads a map, and reports each key that is not one of the `known`.
    pub fn fields(&self, known: &[&str], problems: &mut Problems) -> Option<Fields<'_>> {
        let entries = self.entries(problems)?;
        let mut misspelt = Vec::new();
        for entry in entries.iter().filter(|entry| !known.contains(&entry.key.as_str())) {
            let advice = match known {
                [] => "no keys are allowed here".to_owned(),
                _ => suggest::advice(&entry.key, known.iter().copied()),
            };
            misspelt.extend(suggest::nearest(&entry.key, known.iter().copied()).map(str::to_owned));
            problems.add(Problem::error(format!("unknown key `{}`", entry.key)).at(&entry.location).help(advice));
        }
        Some(Fields { entries, location: &self.location, misspelt })
    }
}

/// A map whose keys have been checked. A key whose value is null counts as absent, because that is how the vendor's API
/// writes an unset field.
pub struct Fields<'a> {
    entries: &'a [Entry],
    pub location: &'a Location,
    /// The known keys that unknown ones were probably meant to be.
    misspelt: Vec<String>,
}

impl<'a> Fields<'a> {
    pub fn empty(location: &'a Location) -> Self {
        Self { entries: &[], location, misspelt: Vec::new() }
    }

    pub fn entry(&self, key: &str) -> Option<&'a Entry> {
        self.present().find(|entry| entry.key == key)
    }

    /// The entry, if the key is there without a value.
    pub fn empty_entry(&self, key: &str) -> Option<&'a Entry> {
        self.entries.iter().find(|entry| entry.key == key && matches!(entry.node.value, Value::Null))
    }

    pub fn get(&self, key: &str) -> Option<&'a Node> {
        self.entry(key).map(|entry| &entry.node)
    }

    pub fn present(&self) -> impl Iterator<Item = &'a Entry> + use<'a> {
        self.entries.iter().filter(|entry| !matches!(entry.node.value, Value::Null))
    }

    /// Whether an unknown key, already reported, was probably meant as `key`.
    pub fn misspells(&self, key: &str) -> bool {
        self.misspelt.iter().any(|meant| meant == key)
    }

    pub fn require(&self, key: &str, problems: &mut Problems) -> Option<&'a Node> {
        match self.get(key) {
            None if !self.misspells(key) => problems.refuse(self.location, format!("`{key}` is missing")),
            found => found,
        }
    }
}
