//! Percent-decoding of bytes, fast enough for whole bodies. A `%` that starts no escape stands for itself.

use std::borrow::Cow;

/// Decodes a name or a value from a query or a form, where `+` is a space.
pub fn decode_form(encoded: &[u8]) -> Cow<'_, [u8]> {
    if memchr::memchr2(b'%', b'+', encoded).is_none() {
        return encoded.into();
    }
    // Written as a map so that it is vectorised.
    let spaced = encoded.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    decode_in_place(spaced, encoded, false).into()
}

/// Decodes `%XX`, and also the `%u00XX` of IIS and of JavaScript's `escape`.
pub fn decode_leniently(encoded: &[u8]) -> Vec<u8> {
    decode_in_place(encoded.to_vec(), encoded, true)
}

/// `text` is a copy of `encoded`, with the same escapes in the same places.
fn decode_in_place(mut text: Vec<u8>, encoded: &[u8], accepts_unicode: bool) -> Vec<u8> {
    let (mut read, mut written) = (0, 0);
    // Escapes often come in runs, where calling `memchr` for each would be slow.
    while let Some(run) =
        if encoded.get(read) == Some(&b'%') { Some(0) } else { memchr::memchr(b'%', &encoded[read..]) }
    {
        if run > 0 {
            text.copy_within(read..read + run, written);
        }
        (read, written) = (read + run + 1, written + run);
        let digits = match encoded[read..] {
            [b'u' | b'U', b'0', b'0', ..] if accepts_unicode => read + 3,
            _ => read,
        };
        let hex = |at: usize| char::from(*encoded.get(at)?).to_digit(16);
        (text[written], read) =
            hex(digits).zip(hex(digits + 1)).map_or((b'%', read), |(high, low)| ((high * 16 + low) as u8, digits + 2));
        written += 1;
    }
    text.copy_within(read.., written);
    text.truncate(written + encoded.len() - read);
    text
}
