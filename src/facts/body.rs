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
const MOST_CODINGS: usize = 3;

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
            let Some(coding) = Coding::named(name).filter(|_| depth < MOST_CODINGS) else {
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

/// UTF-16 would hide every word behind NUL bytes. It is shown decoded, and then
/// as it came, since the label may be a lie.
fn to_text(content: &[u8], content_type: &str) -> String {
    let plain = String::from_utf8_lossy(content);
    let labelled = content_type.to_ascii_lowercase().contains("utf-16");
    let (units, unit): (_, fn([u8; 2]) -> u16) = match content {
        [0xFF, 0xFE, rest @ ..] => (rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => (rest, u16::from_be_bytes),
        // JSON and XML parsers detect it from the first character alone.
        [0, first, ..] if labelled || b"{[<".contains(first) => (content, u16::from_be_bytes),
        [first, 0, ..] if labelled || b"{[<".contains(first) => (content, u16::from_le_bytes),
        _ => return plain.into_owned(),
    };
    let units: Vec<u16> = units.as_chunks().0.iter().copied().map(unit).collect();
    format!("{}\n{plain}", String::from_utf16_lossy(&units))
}
