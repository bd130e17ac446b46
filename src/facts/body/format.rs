//! Tells whether a body holds fields, which an application parses into parameters, or is a file.

use crate::facts::headers;
use crate::inspection::fields::names::is_name_byte;

/// How much of a form's first name is read. A longer run with no `=` is taken for the start of a file.
const MAX_NAME_LENGTH: usize = 256;

/// The formats that a body may be parsed as. A repeated `Content-Type` can name several, and origins differ on which counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Formats {
    pub form: bool,
    pub multipart: bool,
    pub json: bool,
    pub xml: bool,
    pub graphql: bool,
}

impl Formats {
    /// The formats that a `Content-Type` names.
    pub fn declared_by(content_type: &str) -> Self {
        let mut formats = Self::default();
        for media_type in content_type.split(',').map(headers::media_type) {
            // By whole words, since a Word file's type has `openxmlformats` in it.
            let has = |wanted: &[&str]| media_type.split(['/', '+', '-', ' ']).any(|word| wanted.contains(&word));
            formats.form |= media_type.contains("x-www-form-urlencoded");
            formats.multipart |= media_type.starts_with("multipart/");
            formats.json |= has(&["json", "ndjson", "jsonl", "json5"]);
            formats.xml |= has(&["xml"]);
            formats.graphql |= has(&["graphql"]) && !formats.json;
        }
        formats
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }
}

/// Whether a `Content-Type` names a kind of file. `text/plain` does not, since `fetch` gives it to any string.
pub fn names_a_file(content_type: &str) -> bool {
    let media_types: Vec<_> = content_type.split(',').map(headers::media_type).collect();
    let is_vague = |media_type: &String| media_type == "text/plain" || media_type.contains('*');
    media_types[0].contains('/') && !media_types.iter().any(is_vague)
}

/// What the start of a body looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Appearance {
    /// JSON and XML are recognised again when they are read, so for them no format is set.
    Fields(Formats),
    File,
    /// More of the body is needed to tell.
    Unclear,
}

/// Whether a body that `sniff` takes for a file may be a form whose first name is padding.
pub fn starts_with_long_name(start: &[u8]) -> bool {
    start.get(..MAX_NAME_LENGTH).is_some_and(|name| name.iter().all(|byte| is_name_byte(*byte) || *byte == b'&'))
}

/// Judges a body by its first characters.
pub fn sniff(start: &str) -> Appearance {
    let text = start.trim_start_matches(|c: char| c.is_ascii_whitespace() || c == '\u{FEFF}').as_bytes();
    let fields_if = |holds: bool, formats| if holds { Appearance::Fields(formats) } else { Appearance::File };
    match text {
        [] | [b'-'] => Appearance::Unclear,
        [b'{' | b'[', ..] => sniff_json(text),
        [b'<', rest @ ..] => {
            let pages: [&[u8]; 2] = [b"!doctype html", b"html"];
            let shares_start = |page: &[u8]| rest.iter().zip(page).all(|(a, b)| a.eq_ignore_ascii_case(b));
            match pages.into_iter().find(|page| shares_start(page)) {
                Some(page) if rest.len() < page.len() => Appearance::Unclear,
                Some(_) => Appearance::File,
                None => fields_if(rest[0].is_ascii_alphabetic() || b"?!_".contains(&rest[0]), Formats::default()),
            }
        }
        [b'-', b'-', ..] => {
            match text.iter().take(MAX_NAME_LENGTH).position(|byte| *byte == b'\n').map(|end| &text[end + 1..]) {
                Some(header) if header.len() >= 8 => {
                    let multipart = Formats { multipart: true, ..Formats::default() };
                    fields_if(header[..8].eq_ignore_ascii_case(b"content-"), multipart)
                }
                _ if text.len() < MAX_NAME_LENGTH => Appearance::Unclear,
                _ => Appearance::File,
            }
        }
        _ => {
            let length =
                text.iter().take(MAX_NAME_LENGTH).take_while(|byte| is_name_byte(**byte) || **byte == b'&').count();
            match text.split_at(length) {
                (_, []) if length < MAX_NAME_LENGTH => Appearance::Unclear,
                (b"query" | b"mutation" | b"subscription", [b' ' | b'{' | b'(' | b'\n' | b'\r' | b'\t', rest @ ..]) => {
                    let opens =
                        text[length] != b' ' || rest.iter().take(MAX_NAME_LENGTH).any(|byte| b"{(".contains(byte));
                    if !opens && rest.len() < MAX_NAME_LENGTH {
                        Appearance::Unclear
                    } else {
                        fields_if(opens, Formats { graphql: true, ..Formats::default() })
                    }
                }
                (name, rest) => {
                    fields_if(!name.is_empty() && rest.starts_with(b"="), Formats { form: true, ..Formats::default() })
                }
            }
        }
    }
}

/// `[section]` in an INI file, `[2026-12-20]` in a log and `{\rtf1` are not JSON.
fn sniff_json(text: &[u8]) -> Appearance {
    let inside =
        text.iter().position(|byte| !byte.is_ascii_whitespace() && *byte != b'[').map_or(&[][..], |at| &text[at..]);
    let is_json = match inside {
        [b'{', rest @ ..] => {
            rest.trim_ascii_start().first().map(|next| next.is_ascii_alphabetic() || b"\"'}_/".contains(next))
        }
        [b'"' | b'\'' | b']', ..] => Some(true),
        _ => {
            let after_scalar = inside.iter().skip_while(|byte| byte.is_ascii_alphanumeric() || b".+-".contains(byte));
            after_scalar.copied().find(|byte| !byte.is_ascii_whitespace() && *byte != b']').map(|next| next == b',')
        }
    };
    match is_json {
        Some(true) => Appearance::Fields(Formats::default()),
        Some(false) => Appearance::File,
        None => Appearance::Unclear,
    }
}
