//! The keys and values of JSON that may be cut short or malformed. A strict
//! parser would stop at a flaw that the origin's parser forgives.

use std::borrow::Cow;

use super::fields::Trail;

pub fn is_blank(c: char) -> bool {
    c.is_whitespace() || c == '\u{FEFF}'
}

pub fn is_likely(text: &str) -> bool {
    text.trim_start_matches(is_blank).starts_with(['{', '['])
}

/// Visits each with the keys that lead to it. An array adds nothing to the name.
pub fn each(mut rest: &str, mut visit: impl FnMut(&str, &str)) {
    let mut trail = Trail::default();
    while let Some(first) = rest.chars().next() {
        let (text, after) = match first {
            '"' | '\'' => quoted(&rest[1..], first as u8),
            '{' | '[' | '}' | ']' | ',' | ':' | ' ' | '\t' | '\r' | '\n' => {
                match first {
                    '{' | '[' => trail.enter(),
                    '}' | ']' => trail.leave(),
                    _ => {}
                }
                rest = &rest[1..];
                continue;
            }
            _ => {
                let (bare, after) = rest.split_at(rest.find(['"', '{', '[', '}', ']', ',', ':']).unwrap_or(rest.len()));
                (bare.trim_end().into(), after)
            }
        };
        rest = after.trim_start();
        if rest.starts_with(':') {
            trail.step(&text);
        }
        visit(trail.name(), &text);
    }
}

/// The content of the string that `rest` is inside, and what follows it.
fn quoted(mut rest: &str, quote: u8) -> (Cow<'_, str>, &str) {
    let mut text = Cow::Borrowed("");
    loop {
        let (plain, tail) = rest.split_at(memchr::memchr2(quote, b'\\', rest.as_bytes()).unwrap_or(rest.len()));
        text += plain;
        let mut chars = tail.chars();
        if chars.next() != Some('\\') {
            return (text, chars.as_str());
        }
        let escape = chars.next().unwrap_or('\\');
        let digits = if escape == 'u' { 4 } else { 2 };
        let code = chars.as_str().get(..digits).and_then(|hex| u32::from_str_radix(hex, 16).ok());
        let (unescaped, length) = match (escape, code) {
            ('u' | 'x', Some(code)) => (char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER), digits),
            ('n', _) => ('\n', 0),
            ('r', _) => ('\r', 0),
            ('t' | 'f' | 'b', _) => ('\t', 0),
            (other, _) => (other, 0),
        };
        text.to_mut().push(unescaped);
        rest = &chars.as_str()[length..];
    }
}
