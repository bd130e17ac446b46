//! Percent-decoding of bytes, fast enough for whole bodies. A `%` that starts no escape stands for itself.

use std::borrow::Cow;

/// Decodes a name or a value from a query or a form, where `+` is a space.
pub fn decode_form(encoded: &[u8]) -> Cow<'_, [u8]> {
    if memchr::memchr2(b'%', b'+', encoded).is_none() {
        return encoded.into();
    }
    // Written as a map so that it is vectorised.
    let spaced: Vec<u8> = encoded.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    if memchr::memchr(b'%', encoded).is_none() { spaced } else { decode(&spaced, false) }.into()
}

/// Decodes `%XX`, and also the `%u00XX` of IIS and of JavaScript's `escape`.
pub fn decode_leniently(encoded: &[u8]) -> Vec<u8> {
    decode(encoded, true)
}

fn decode(mut rest: &[u8], accepts_unicode: bool) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(rest.len());
    // Escapes often come in runs, where calling `memchr` for each would be slow.
    while let Some(at) = if rest.starts_with(b"%") { Some(0) } else { memchr::memchr(b'%', rest) } {
        decoded.extend_from_slice(&rest[..at]);
        let after = &rest[at + 1..];
        let digits = match after {
            [b'u' | b'U', b'0', b'0', digits @ ..] if accepts_unicode => digits,
            digits => digits,
        };
        let hex = |at: usize| char::from(*digits.get(at)?).to_digit(16);
        let (byte, tail) =
            hex(0).zip(hex(1)).map_or((b'%', after), |(high, low)| ((high * 16 + low) as u8, &digits[2..]));
        decoded.push(byte);
        rest = tail;
    }
    decoded.extend_from_slice(rest);
    decoded
}
