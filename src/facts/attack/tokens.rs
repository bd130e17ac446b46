//! SQL and HTML, found by libinjection's tokenisers.

use std::borrow::Cow;
use std::panic::{UnwindSafe, catch_unwind};

use libinjectionrs::{SqliFlags, SqliState, detect_xss};

/// Twice the longest SQL keyword.
const MAX_WORD_LENGTH: usize = 64;

/// The library does not promise never to panic. A value that makes it is not an ordinary one.
fn guarded(detect: impl FnOnce() -> bool + UnwindSafe) -> bool {
    catch_unwind(detect).unwrap_or(true)
}

/// Without one of these a value is a single expression of names and numbers, as a path or a URL is.
fn can_shape_a_statement(value: &[u8]) -> bool {
    let is_inert = |byte: &u8| byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"_-./:=?&,%~".contains(byte);
    !value.iter().all(is_inert) || value.windows(2).any(|pair| pair == b"--" || pair == b"&&")
}

/// As in `image/*`, which is a name and then a comment to the end.
fn is_media_range(value: &str) -> bool {
    value.split_once("/*").is_some_and(|(kind, rest)| {
        kind.starts_with(|c: char| c.is_ascii_alphabetic())
            && kind.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_./".contains(&byte))
            && rest.bytes().all(|byte| byte.is_ascii_alphanumeric() || b" _./*,;=+-".contains(&byte))
            && !rest.contains("*/")
    })
}

pub fn is_sql(value: &str) -> bool {
    if !can_shape_a_statement(value.as_bytes()) || is_media_range(value) {
        return false;
    }
    let value = with_short_words(value.as_bytes());
    value.len() > 2 && guarded(|| SqliState::new(&value, SqliFlags::FLAG_NONE).detect())
}

pub fn is_markup(value: &str) -> bool {
    let declared = value.strip_prefix("<?xml version=").and_then(|rest| rest.split_once('>'));
    let is_plain =
        |text: &str| text.ends_with('?') && text.matches('=').count() <= 2 && !text.contains(['<', '(', '`']);
    let value = declared.filter(|(declaration, _)| is_plain(declaration)).map_or(value, |(_, document)| document);
    // Without one of these, `filter=red` can neither leave the text or the attribute that it is put in, nor call anything.
    value.bytes().any(|byte| byte <= b' ' || b"<>\"'`(".contains(&byte))
        && guarded(|| detect_xss(value.as_bytes()).is_injection())
}

/// The tokeniser reads a word again from its start at every dot, which is quadratic.
/// Only the two ends of a long word can mean anything to it.
fn with_short_words(value: &[u8]) -> Cow<'_, [u8]> {
    let is_in_word =
        |byte: &u8| byte.is_ascii_alphanumeric() || !b" []{}<>:\\?=@!#~+-*/&|^%(),';\t\n\r\"".contains(byte);
    if memchr::memchr2_iter(b'.', b'`', value).nth(MAX_WORD_LENGTH / 2).is_none() {
        return value.into();
    }
    let ends = |run: &'_ [u8]| match run.len() {
        length if length > MAX_WORD_LENGTH => [0..MAX_WORD_LENGTH / 2, length - MAX_WORD_LENGTH / 2..length],
        length => [0..length, 0..0],
    };
    let runs = value.chunk_by(|a, b| is_in_word(a) && is_in_word(b));
    runs.flat_map(|run| ends(run).map(|part| &run[part])).flatten().copied().collect()
}
