//! Turns a body as it was sent into text: it undoes the compression, and then the character encoding.

use std::borrow::Cow;

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::Body;
use super::coding::{self, Outcome};
use crate::facts::headers;
use crate::util::text::lossy;

impl Body {
    /// `sent` is the start of the body as it travels, and all of it if `complete`. At most `limit` bytes of each layer
    /// of compression are kept.
    pub fn inspect(sent: &[u8], complete: bool, message_headers: &HeaderMap, limit: usize) -> Self {
        let mut bytes = Cow::Borrowed(&sent[..sent.len().min(limit)]);
        let mut is_partial = sent.len() > limit;
        for layer in coding::layers(&headers::joined(message_headers, &CONTENT_ENCODING)) {
            if bytes.is_empty() {
                break;
            }
            let Some(coding) = layer else {
                is_partial = true;
                break;
            };
            let (mut decoded, outcome) = coding::decode_within(coding, &bytes, limit);
            is_partial |= outcome != Outcome::Whole;
            if outcome == Outcome::Broken || decoded.is_empty() && is_partial {
                // The receiver may read it some other way, so rules see the bytes as well.
                decoded.extend_from_slice(&bytes);
            }
            bytes = decoded.into();
        }
        let text = decode(&bytes, &headers::joined(message_headers, &CONTENT_TYPE));
        Self { text, truncated: !complete || is_partial }
    }
}

/// Whether a `Content-Type` names UTF-16 or UTF-32.
pub fn is_labelled_wide(content_type: &str) -> bool {
    let label = content_type.to_ascii_lowercase();
    label.contains("utf-16") || label.contains("utf-32")
}

/// Whether a `Content-Type` names UTF-7 or an EBCDIC code page, in which the detectors cannot read even ASCII.
pub fn is_labelled_unreadable(content_type: &str) -> bool {
    names_unreadable(content_type, "charset")
}

/// The same for the declaration at the start of an XML document.
pub fn declares_unreadable(xml: &[u8]) -> bool {
    let declaration = xml.strip_prefix(b"<?xml").and_then(|rest| rest.split(|byte| *byte == b'>').next());
    declaration.is_some_and(|declaration| names_unreadable(&lossy(declaration), "encoding"))
}

fn names_unreadable(label: &str, key: &str) -> bool {
    let is_padding = |c: char| c.is_ascii_whitespace() || matches!(c, '=' | '"' | '\'');
    label.to_ascii_lowercase().split(key).skip(1).map(|rest| rest.trim_start_matches(is_padding)).any(|charset| {
        // These of IBM's code pages are for DOS, and extend ASCII.
        let page = charset.trim_start_matches(['c', 's', 'x', '-', 'i', 'b', 'm']);
        let is_for_dos = ["437", "775", "85", "86", "874"].iter().any(|start| page.starts_with(start));
        !is_for_dos
            && ["utf-7", "utf7", "ibm", "x-ibm", "csibm", "ebcdic", "cp0", "cp2", "cp500", "cp875", "cp10", "cp11"]
                .iter()
                .any(|name| charset.starts_with(name))
    })
}

/// UTF-16 and UTF-32 would hide every word behind NUL bytes. Such a body is shown decoded, and then as it came, since
/// the label may be false.
fn decode(content: &[u8], content_type: &str) -> String {
    let plain = lossy(content);
    match WideDecoder::detect(content, content_type) {
        Some(mut decoder) => format!("{}\n{plain}", decoder.decode(content).trim_start_matches('\u{FEFF}')),
        None => plain.into_owned(),
    }
}

/// Decodes UTF-16 or UTF-32, a slice at a time.
pub struct WideDecoder {
    width: usize,
    is_big_endian: bool,
    /// The bytes of a character that the last slice ended in.
    left_over: Vec<u8>,
}

impl WideDecoder {
    /// Goes by a body's first four bytes, as JSON and XML parsers do, and by its label.
    pub fn detect(start: &[u8], content_type: &str) -> Option<Self> {
        let is_labelled = is_labelled_wide(content_type);
        let is_text = |first: &u8| is_labelled || b"{[<\" \t\r\n".contains(first);
        let (width, is_big_endian) = match start {
            [0xFF, 0xFE, 0, 0, ..] => (4, false),
            [0, 0, 0xFE, 0xFF, ..] => (4, true),
            [0xFF, 0xFE, ..] => (2, false),
            [0xFE, 0xFF, ..] => (2, true),
            [0, 0, 0, first, ..] if is_text(first) => (4, true),
            [first, 0, 0, 0, ..] if is_text(first) => (4, false),
            [0, first, ..] if is_text(first) => (2, true),
            [first, 0, ..] if is_text(first) => (2, false),
            _ if is_labelled => (2, !content_type.to_ascii_lowercase().contains("16le")),
            _ => return None,
        };
        Some(Self { width, is_big_endian, left_over: Vec::new() })
    }

    pub fn decode(&mut self, slice: &[u8]) -> String {
        self.left_over.extend_from_slice(slice);
        let unit = |bytes: &[u8]| {
            let append = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
            if self.is_big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rfold(0, append) }
        };
        let mut units: Vec<_> = self.left_over.chunks_exact(self.width).map(unit).collect();
        // The first half of a surrogate pair waits for the second.
        units.pop_if(|last| (0xD800..0xDC00).contains(last));
        self.left_over.drain(..units.len() * self.width);
        match self.width {
            2 => String::from_utf16_lossy(&units.iter().map(|unit| *unit as u16).collect::<Vec<_>>()),
            _ => units.iter().map(|unit| char::from_u32(*unit).unwrap_or(char::REPLACEMENT_CHARACTER)).collect(),
        }
    }
}
