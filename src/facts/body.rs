//! The inspected start of a body, with its compression undone.

mod coding;
mod form;
mod multipart;

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::headers;
pub use coding::{Coding, Decoder};
pub use form::Form;

/// More layers of compression than this are not undone.
const MAX_CODINGS: usize = 3;

#[derive(Debug, Default)]
pub struct Body {
    text: String,
    truncated: bool,
}

impl Body {
    /// `sent` is the start of the body as it travels, and all of it if `complete`.
    pub fn inspect(sent: &[u8], complete: bool, message_headers: &HeaderMap, limit: usize) -> Self {
        let mut truncated = !complete || sent.len() > limit;
        let mut content = sent[..sent.len().min(limit)].to_vec();
        let codings = headers::joined(message_headers, &CONTENT_ENCODING);
        let layers = headers::tokens(&codings).rev().filter(|name| !name.eq_ignore_ascii_case("identity"));
        for (depth, name) in layers.enumerate() {
            if content.is_empty() {
                break;
            }
            let Some(coding) = Coding::named(name).filter(|_| depth < MAX_CODINGS) else {
                truncated = true;
                break;
            };
            let (mut decoded, outcome) = coding::decode_within(coding, &content, limit);
            truncated |= outcome != coding::Outcome::Whole;
            if outcome == coding::Outcome::Broken || decoded.is_empty() && truncated {
                // The receiver may read it some other way, so rules see the bytes as well.
                decoded.append(&mut content);
            }
            content = decoded;
        }
        Self { text: to_text(&content, &headers::joined(message_headers, &CONTENT_TYPE)), truncated }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether there is content that `text` does not show.
    pub fn is_truncated(&self) -> bool {
        self.truncated
    }
}

/// Whether a `Content-Type` names UTF-16 or UTF-32.
pub fn is_labelled_wide(content_type: &str) -> bool {
    let label = content_type.to_ascii_lowercase();
    label.contains("utf-16") || label.contains("utf-32")
}

/// UTF-16 and UTF-32 would hide every word behind NUL bytes. Such a body is shown decoded,
/// and then as it came, since the label may be a lie.
fn to_text(content: &[u8], content_type: &str) -> String {
    let plain = String::from_utf8_lossy(content);
    // JSON and XML parsers detect the encoding from the first character alone.
    let is_text = |first: &u8| is_labelled_wide(content_type) || b"{[<\" \t\r\n".contains(first);
    let of_16 = |units: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&units.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    let of_32 = |units: &[u8], unit: fn([u8; 4]) -> u32| {
        units
            .as_chunks()
            .0
            .iter()
            .map(|bytes| char::from_u32(unit(*bytes)).unwrap_or(char::REPLACEMENT_CHARACTER))
            .collect()
    };
    let decoded = match content {
        [0xFF, 0xFE, 0, 0, rest @ ..] => of_32(rest, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, rest @ ..] => of_32(rest, u32::from_be_bytes),
        [0xFF, 0xFE, rest @ ..] => of_16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => of_16(rest, u16::from_be_bytes),
        [0, 0, 0, first, ..] if is_text(first) => of_32(content, u32::from_be_bytes),
        [first, 0, 0, 0, ..] if is_text(first) => of_32(content, u32::from_le_bytes),
        [0, first, ..] if is_text(first) => of_16(content, u16::from_be_bytes),
        [first, 0, ..] if is_text(first) => of_16(content, u16::from_le_bytes),
        _ => return plain.into_owned(),
    };
    format!("{decoded}\n{plain}")
}
