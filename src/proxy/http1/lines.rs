//! The lines of an HTTP/1 head.

use bytes::{Buf, BytesMut};

use crate::facts::headers::is_token;

/// The length of the head at the start of `received`, once its blank line has arrived. The first `searched` bytes are
/// known not to hold it.
pub fn head_length(received: &[u8], searched: usize) -> Option<usize> {
    let from = searched.saturating_sub(2).min(received.len());
    memchr::memchr_iter(b'\n', &received[from..]).find_map(|at| match received[from + at + 1..] {
        [b'\n', ..] => Some(from + at + 2),
        [b'\r', b'\n', ..] => Some(from + at + 3),
        _ => None,
    })
}

/// Drops the line breaks that come before a head. Some senders end a body with one that they do not count.
pub fn skip_line_breaks(received: &mut BytesMut) {
    received.advance(received.iter().take_while(|byte| b"\r\n".contains(byte)).count());
}

/// The lines of a head, without their line breaks. A line that holds only carriage returns is left out.
pub fn split(head: &[u8]) -> impl Iterator<Item = &[u8]> {
    head.split(|&byte| byte == b'\n').filter_map(|line| Some(&line[..=line.iter().rposition(|&byte| byte != b'\r')?]))
}

/// Whether a byte is not allowed in a header's value.
pub fn is_control(byte: u8) -> bool {
    byte.is_ascii_control() && byte != b'\t'
}

pub fn with_controls_as_spaces(text: &[u8]) -> Vec<u8> {
    text.iter().map(|&byte| if is_control(byte) { b' ' } else { byte }).collect()
}

/// One line of a head after the first, split at its colon.
pub struct HeaderLine<'a> {
    pub name: &'a [u8],
    /// `None` if the line has no colon.
    pub value: Option<&'a [u8]>,
}

impl<'a> HeaderLine<'a> {
    pub fn new(line: &'a [u8]) -> Self {
        match memchr::memchr(b':', line) {
            Some(colon) => Self { name: &line[..colon], value: Some(&line[colon + 1..]) },
            None => Self { name: line, value: None },
        }
    }

    pub fn is_valid(&self) -> bool {
        is_token(self.name) && self.value.is_some_and(|value| !value.iter().copied().any(is_control))
    }

    /// Whether some parser might take it for a header that says where the message ends. Such a line is never repaired,
    /// because the next parser could repair it differently.
    pub fn looks_like_framing(&self) -> bool {
        let letters: Vec<u8> =
            self.name.iter().filter(|byte| byte.is_ascii_alphabetic()).map(u8::to_ascii_lowercase).collect();
        // Without a colon, the value is part of the name.
        let is = |name: &[u8]| if self.value.is_some() { letters == name } else { letters.starts_with(name) };
        is(b"contentlength") || is(b"transferencoding")
    }

    /// The value with spaces for its control characters, or `None` if the line is no header at all.
    pub fn repaired_value(&self) -> Option<Vec<u8>> {
        self.value.filter(|_| is_token(self.name)).map(with_controls_as_spaces)
    }
}

pub fn write_header(head: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    head.extend_from_slice(name);
    head.extend_from_slice(b": ");
    head.extend_from_slice(value);
    head.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_end_of_a_head_is_found_wherever_a_read_ends() {
        for head in ["GET /\r\nA: b\r\n\r\n", "GET /\nA: b\n\n", "GET /\nA: b\n\r\n"] {
            for cut in 0..head.len() {
                assert_eq!(head_length(&head.as_bytes()[..cut], 0), None);
                assert_eq!(head_length(format!("{head}body\n\n").as_bytes(), cut), Some(head.len()), "{head:?}");
            }
        }
    }
}
