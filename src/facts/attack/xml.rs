//! Walks the texts and attribute values of XML that may be cut short or malformed.

use super::field_path::FieldPath;

/// Visits each text and attribute value with the names of the elements around it.
pub fn each(mut rest: &[u8], mut visit: impl FnMut(&[u8], &[u8])) {
    // Comments and CDATA sections do not split a text: the application gets it joined.
    let (mut field_path, mut text) = (FieldPath::default(), Vec::new());
    while !rest.is_empty() {
        let (plain, markup) = split(rest, b"<");
        unescape(plain, &mut text);
        if let Some(section) = markup.strip_prefix(b"![CDATA[") {
            let content;
            (content, rest) = split(section, b"]]>");
            text.extend_from_slice(content);
        } else if markup.starts_with(b"!--") {
            rest = split(markup, b"-->").1;
        } else {
            visit(field_path.name(), text.trim_ascii());
            rest = tag(markup, &mut field_path, &mut text, &mut visit);
            text.clear();
        }
    }
    visit(field_path.name(), text.trim_ascii());
}

/// The text before and after the first `delimiter`. Without one, everything is before it.
fn split<'a>(text: &'a [u8], delimiter: &[u8]) -> (&'a [u8], &'a [u8]) {
    let end = memchr::memchr_iter(delimiter[delimiter.len() - 1], text).find(|&at| text[..=at].ends_with(delimiter));
    end.map_or((text, &[]), |at| (&text[..at + 1 - delimiter.len()], &text[at + 1..]))
}

/// Reads on from a tag's `<`, and gives what follows its `>`.
fn tag<'a>(
    markup: &'a [u8],
    field_path: &mut FieldPath,
    buffer: &mut Vec<u8>,
    visit: &mut impl FnMut(&[u8], &[u8]),
) -> &'a [u8] {
    let is_end = markup.starts_with(b"/");
    if !is_end {
        field_path.enter();
        field_path.step(
            markup
                .split(|byte| matches!(byte, 0..=b' ' | b'/' | b'>' | b'<' | b'"' | b'\''))
                .next()
                .unwrap_or_default(),
        );
    }
    let mut rest = markup;
    while let Some(at) = rest.iter().position(|byte| matches!(byte, b'"' | b'\'' | b'>')) {
        let (mark, after) = rest[at..].split_at(1);
        if mark == b">" {
            if is_end || rest[..at].ends_with(b"/") || matches!(markup, [b'?' | b'!', ..]) {
                field_path.leave();
            }
            return after;
        }
        let written;
        (written, rest) = split(after, mark);
        buffer.clear();
        unescape(written, buffer);
        visit(field_path.name(), buffer);
    }
    &[]
}

fn unescape(written: &[u8], text: &mut Vec<u8>) {
    let mut pieces = written.split(|byte| *byte == b'&');
    text.extend_from_slice(pieces.next().unwrap_or_default());
    for piece in pieces {
        let end = piece.iter().position(|byte| *byte == b';');
        let (character, rest) =
            end.and_then(|end| Some((reference(&piece[..end])?, &piece[end + 1..]))).unwrap_or(('&', piece));
        text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        text.extend_from_slice(rest);
    }
}

fn reference(name: &[u8]) -> Option<char> {
    let (digits, radix) = match name {
        b"lt" => return Some('<'),
        b"gt" => return Some('>'),
        b"amp" => return Some('&'),
        b"quot" => return Some('"'),
        b"apos" => return Some('\''),
        [b'#', b'x' | b'X', digits @ ..] => (digits, 16),
        [b'#', digits @ ..] => (digits, 10),
        _ => return None,
    };
    char::from_u32(u32::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()?)
}
