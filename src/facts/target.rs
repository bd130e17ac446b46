//! Parses and normalises the request target, so that the rules and the origin see the same path.

pub mod prefix;

use std::borrow::Cow;
use std::cell::OnceCell;

use crate::util::text::{has_byte, lossy};
use percent_encoding::{percent_decode, percent_encode_byte};

/// The path prefix of celwall's own endpoints. No rule runs on them.
pub const INTERNAL_PREFIX: &str = "/.celwall/";

/// The reason for answering a malformed or ambiguous request with 400.
pub type BadRequest = &'static str;

pub const AMBIGUOUS_DOT_SEGMENT: BadRequest =
    "the path has an ambiguous dot segment, which servers interpret in different ways";

/// Percent-encodes the characters that Pingora refuses in a target, or returns `None` if there are none. Browsers do
/// this and other clients do not, so we do it for them, and the rules still get to see the request.
pub fn escaped(sent: &[u8]) -> Option<Vec<u8>> {
    has_byte(sent, |byte| matches!(byte, 0..=b' ' | b'"' | b'<' | b'>' | b'`' | 0x7f)).then_some(())?;
    let (mut escaped, mut in_query) = (Vec::new(), false);
    for &byte in sent {
        in_query |= byte == b'?';
        match (byte, in_query) {
            (0..=b' ' | b'<' | b'>' | 0x7f, _) | (b'"', true) | (b'`', false) => {
                escaped.extend(format!("%{byte:02X}").bytes())
            }
            _ => escaped.push(byte),
        }
    }
    (escaped.len() > sent.len()).then_some(escaped)
}

/// A target as text, with any byte that is not UTF-8 percent-encoded. A replacement character would lose the byte, which
/// the origin may join with an encoded one beside it.
pub fn as_text(target: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(target) {
        return text.into();
    }
    let mut text = String::new();
    for chunk in target.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|&byte| percent_encode_byte(byte)));
    }
    text.into()
}

/// A request's path and query in three forms: as sent, decoded for the rules, and as forwarded to the origin.
#[derive(Debug)]
pub struct Target {
    /// The path and query as they were sent.
    raw: String,
    query_start: usize,
    /// The decoded path, where it differs from the raw one.
    path: Option<String>,
    /// What to forward, where it differs from what was sent.
    rewritten: Option<Vec<u8>>,
    query: OnceCell<String>,
    uri: OnceCell<String>,
}

impl Target {
    pub fn parse(sent: &[u8]) -> Result<Self, BadRequest> {
        let relative = match sent {
            [b'/', ..] | b"*" => Cow::Borrowed(sent),
            _ => split_absolute(sent).ok_or("the request target must start with a slash")?.1,
        };
        let (raw_path, query) = relative.split_at(memchr::memchr(b'?', &relative).unwrap_or(relative.len()));
        let (resolved, path) = if is_plain(raw_path) {
            (Cow::Borrowed(raw_path), None)
        } else {
            let resolved = resolve_dot_segments(raw_path);
            let path = decode_path(&resolved)?;
            (Cow::Owned(resolved), Some(path))
        };
        let raw = as_text(&relative).into_owned();
        Ok(Self {
            query_start: raw.find('?').unwrap_or(raw.len()),
            raw,
            path,
            rewritten: (*resolved != *raw_path || *relative != *sent).then(|| [&resolved, query].concat()),
            query: OnceCell::new(),
            uri: OnceCell::new(),
        })
    }

    pub fn raw(&self) -> &str {
        &self.raw
    }

    pub fn rewritten(&self) -> Option<&[u8]> {
        self.rewritten.as_deref()
    }

    pub fn path(&self) -> &str {
        self.path.as_deref().unwrap_or(&self.raw[..self.query_start])
    }

    pub fn is_internal(&self) -> bool {
        self.path().starts_with(INTERNAL_PREFIX) || self.path() == INTERNAL_PREFIX.trim_end_matches('/')
    }

    pub fn raw_query(&self) -> &str {
        self.raw.get(self.query_start + 1..).unwrap_or_default()
    }

    pub fn query(&self) -> &str {
        match self.raw_query() {
            plain if memchr::memchr2(b'%', b'+', plain.as_bytes()).is_none() => plain,
            encoded => self.query.get_or_init(|| decode_form(encoded)),
        }
    }

    pub fn uri(&self) -> &str {
        match self.query() {
            "" => self.path(),
            query if self.path.is_none() && query == self.raw_query() => &self.raw,
            query => self.uri.get_or_init(|| [self.path(), "?", query].concat()),
        }
    }
}

/// Splits `http://host/path` into the authority and a target that starts with a slash.
pub fn split_absolute(url: &[u8]) -> Option<(&[u8], Cow<'_, [u8]>)> {
    let rest = [&b"http://"[..], b"https://"].into_iter().find_map(|scheme| {
        url.split_at_checked(scheme.len()).filter(|(start, _)| start.eq_ignore_ascii_case(scheme)).map(|(_, rest)| rest)
    })?;
    let (authority, target) = rest.split_at(memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len()));
    Some((authority, if target.starts_with(b"/") { target.into() } else { [b"/", target].concat().into() }))
}

/// Decodes text from a query or a form, where `+` is a space and a stray `%` is itself.
pub fn decode_form(text: &str) -> String {
    lossy(&crate::util::percent::decode_form(text.as_bytes())).into_owned()
}

/// Whether a path is already in normal form, as nearly all are.
fn is_plain(path: &[u8]) -> bool {
    !has_byte(path, |byte| !byte.is_ascii_graphic() || byte == b'%' || byte == b'\\')
        && !path.windows(2).any(|pair| pair == b"//" || pair == b"/.")
}

/// Removes `.` and `..`, however they are encoded, and leaves all else as it was sent.
fn resolve_dot_segments(path: &[u8]) -> Vec<u8> {
    let mut kept: Vec<&[u8]> = Vec::new();
    let mut ends_in_dots = false;
    for segment in path.split(|&byte| byte == b'/').skip(1) {
        let decoded = Cow::from(percent_decode(segment));
        ends_in_dots = matches!(&*decoded, b"." | b"..");
        if *decoded == *b".." {
            // Repeated slashes count as one, so the step back passes over them.
            while kept.pop().is_some_and(<[u8]>::is_empty) {}
        } else if !ends_in_dots {
            kept.push(segment);
        }
    }
    if ends_in_dots {
        kept.push(b"");
    }
    kept.iter().flat_map(|segment| [b"/", *segment]).flatten().copied().collect()
}

fn decode_path(resolved: &[u8]) -> Result<String, BadRequest> {
    let is_escape = |at: usize| resolved.get(at + 1..at + 3).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit));
    if !memchr::memchr_iter(b'%', resolved).all(is_escape) {
        return Err("the path has a malformed percent escape");
    }
    let mut decoded: Vec<u8> = percent_decode(resolved).collect();
    if decoded.contains(&0) {
        return Err("the path has a NUL byte");
    }
    // Some origins split at `%2F` or a backslash, and some drop `;parameters`.
    // They would resolve a different path from the one that the rules saw.
    let is_dots = |segment: &[u8]| matches!(segment.split(|&byte| byte == b';').next(), Some(b"." | b".."));
    if decoded.split(|byte| b"/\\".contains(byte)).any(is_dots) {
        return Err(AMBIGUOUS_DOT_SEGMENT);
    }
    decoded.dedup_by(|next, kept| *next == b'/' && *kept == b'/');
    Ok(String::from_utf8_lossy(&decoded).into_owned())
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_forwarded_target_means_what_the_rules_saw() {
        let fragments =
            ["/", "/", "//", ".", "..", "%2e", "%2E", "%2f", "%5c", "\\", ";", "a", "%41", "%25", "%", "?", "é"];
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..20_000 {
            let sent: String =
                (0..random.random_range(0..9)).map(|_| *fragments.choose(&mut random).unwrap()).collect();
            let sent = format!("/{sent}");
            let Ok(parsed) = Target::parse(sent.as_bytes()) else { continue };
            let forwarded = Target::parse(parsed.rewritten().unwrap_or(sent.as_bytes())).unwrap();
            assert_eq!((forwarded.uri(), forwarded.rewritten()), (parsed.uri(), None), "{sent}");
            assert!(!parsed.path().split('/').any(|segment| segment == "." || segment == ".."), "{sent}");
            assert!(parsed.path().starts_with('/') && !parsed.path().contains("//"), "{sent}");
        }
    }
}
