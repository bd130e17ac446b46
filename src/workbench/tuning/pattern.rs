//! Replaces the ids in paths and in field names with `*`, so that one exemption covers every post or row.

use std::sync::LazyLock;

use regex::Regex;

/// Whether the text is a number, a UUID, a hash or a random token. Names such as `v2` and `utf8` are not.
fn is_id(text: &str) -> bool {
    let count = |test: fn(&u8) -> bool| text.bytes().filter(test).count();
    let (digits, separators) = (count(u8::is_ascii_digit), count(|byte| b"-_".contains(byte)));
    let is_hex = count(u8::is_ascii_hexdigit) + separators == text.len();
    let is_token = count(u8::is_ascii_alphanumeric) + separators == text.len()
        && text.len() >= 16
        && digits >= 2
        && separators <= 1;
    digits > 0 && (digits == text.len() || is_hex && text.len() >= 7 || is_token)
}

pub fn of_path(path: &str) -> String {
    let segments = path.split('/').map(|segment| {
        // An id may have a format after it, as in `42.json`, or a title, as in `42-first-post`.
        let (stem, extension) = segment.split_at(segment.rfind('.').unwrap_or(segment.len()));
        let has_title = stem.split_once('-').is_some_and(|(number, _)| number.parse::<u64>().is_ok());
        if is_id(stem) || has_title { format!("*{extension}") } else { segment.to_owned() }
    });
    segments.collect::<Vec<_>>().join("/")
}

/// The first part of the name is kept, since `form.*` would be every field.
pub fn of_field(field: &str) -> String {
    static PART: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new("[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}|[0-9a-zA-Z]+").expect("it is valid")
    });
    let name_start = field.find('.').map_or(0, |dot| dot + 1);
    let replaced = PART.replace_all(field, |found: &regex::Captures<'_>| {
        let part = found.get_match();
        if part.start() > name_start && is_id(part.as_str()) { "*" } else { part.as_str() }.to_owned()
    });
    replaced.into_owned()
}

/// The path with each segment but the first replaced in turn, starting from the last. These patterns cover names that
/// do not look like ids, such as a wiki's page titles.
pub fn siblings(path: &str) -> impl Iterator<Item = String> {
    const MAX_SEGMENTS: usize = 16;
    let segments: Vec<_> = path.splitn(MAX_SEGMENTS, '/').collect();
    (2..segments.len()).rev().filter_map(move |at| {
        let mut pattern = segments.clone();
        (!std::mem::replace(&mut pattern[at], "*").is_empty()).then(|| pattern.join("/"))
    })
}
