//! Turns a body as it was sent into text: it undoes the compression, and then the character encoding.

use std::borrow::Cow;

use super::coding::{self, Coding, Outcome};
use crate::facts::headers;

/// More layers of compression than this are not undone.
const MAX_CODINGS: usize = 3;

/// The start of a body, decompressed.
pub struct Decompressed<'a> {
    pub bytes: Cow<'a, [u8]>,
    /// Whether there is content that `bytes` does not show.
    pub is_partial: bool,
}

/// Undoes the `Content-Encoding` of `sent`, keeping at most `limit` bytes of each layer. `is_final` is false if more of
/// the body is going to be given.
pub fn decompress<'a>(sent: &'a [u8], codings: &str, limit: usize, is_final: bool) -> Decompressed<'a> {
    let (mut bytes, mut is_partial) = (Cow::Borrowed(&sent[..sent.len().min(limit)]), sent.len() > limit);
    let layers = headers::tokens(codings).rev().filter(|name| !name.eq_ignore_ascii_case("identity"));
    for (depth, name) in layers.enumerate() {
        if bytes.is_empty() {
            break;
        }
        let Some(coding) = Coding::named(name).filter(|_| depth < MAX_CODINGS) else {
            is_partial = true;
            break;
        };
        let (mut decoded, outcome) = coding::decode_within(coding, &bytes, limit);
        is_partial |= outcome != Outcome::Whole;
        if outcome == Outcome::Broken || decoded.is_empty() && is_partial && is_final {
            // The receiver may read it some other way, so rules see the bytes as well.
            decoded.extend_from_slice(&bytes);
        }
        bytes = decoded.into();
    }
    Decompressed { bytes, is_partial }
}

/// Whether a `Content-Type` names UTF-16 or UTF-32.
pub fn is_labelled_wide(content_type: &str) -> bool {
    let label = content_type.to_ascii_lowercase();
    label.contains("utf-16") || label.contains("utf-32")
}

/// Whether a `Content-Type` names UTF-7 or an EBCDIC code page, in which the detectors cannot read even ASCII.
pub fn is_labelled_unreadable(content_type: &str) -> bool {
    let label = content_type.to_ascii_lowercase();
    label.split("charset").skip(1).map(|rest| rest.trim_start_matches([' ', '=', '"', '\''])).any(|charset| {
        ["utf-7", "utf7", "ibm", "x-ibm", "csibm", "ebcdic", "cp0", "cp2", "cp500", "cp875", "cp10", "cp11"]
            .iter()
            .any(|name| charset.starts_with(name))
    })
}

/// UTF-16 and UTF-32 would hide every word behind NUL bytes. Such a body is shown decoded, and then as it came, since
/// the label may be false.
pub fn decode(content: &[u8], content_type: &str) -> String {
    let plain = headers::lossy(content);
    match decode_wide(content, content_type) {
        Some(decoded) => format!("{decoded}\n{plain}"),
        None => plain.into_owned(),
    }
}

/// The text of a body's first bytes, in the one encoding that they appear to be in.
pub fn decode_start<'a>(content: &'a [u8], content_type: &str) -> Cow<'a, str> {
    decode_wide(content, content_type).map_or_else(|| headers::lossy(content), Cow::Owned)
}

fn decode_wide(content: &[u8], content_type: &str) -> Option<String> {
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
    Some(match content {
        [0xFF, 0xFE, 0, 0, rest @ ..] => of_32(rest, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, rest @ ..] => of_32(rest, u32::from_be_bytes),
        [0xFF, 0xFE, rest @ ..] => of_16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => of_16(rest, u16::from_be_bytes),
        [0, 0, 0, first, ..] if is_text(first) => of_32(content, u32::from_be_bytes),
        [first, 0, 0, 0, ..] if is_text(first) => of_32(content, u32::from_le_bytes),
        [0, first, ..] if is_text(first) => of_16(content, u16::from_be_bytes),
        [first, 0, ..] if is_text(first) => of_16(content, u16::from_le_bytes),
        _ => return None,
    })
}
