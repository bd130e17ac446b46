//! Prepares a request's head for Pingora's parser: enforces our size limits, and repairs what nginx would accept.
//!
//! The origin gets a head that is written anew from what was parsed, so it never sees a line that the rules did not.

use std::mem::MaybeUninit;
use std::ops::Range;

use bytes::BytesMut;

use super::lines::{self, HeaderLine};
use super::{MAX_HEADERS, skip_line_breaks};
use crate::facts::target;
use crate::proxy::abort::Abort;

const MALFORMED: &str = "the request is malformed";

/// How many bytes a whole head may have, and how many its target.
#[derive(Clone, Copy)]
pub struct SizeLimits {
    pub head: usize,
    pub target: usize,
}

/// The length of the head at the start of `received`, once all of it has arrived. `searched` is how much of `received`
/// earlier calls have looked at.
pub fn length(received: &mut BytesMut, searched: &mut usize, limits: SizeLimits) -> Result<Option<usize>, Abort> {
    if *searched == 0 {
        skip_line_breaks(received);
    }
    if received.first().is_some_and(|first| !first.is_ascii_alphabetic()) {
        return Err(Abort::bad_request(400, "this is not plain HTTP"));
    }
    let length = lines::head_length(received, *searched);
    *searched = received.len();

    let so_far = length.unwrap_or(received.len());
    if so_far > limits.target && target_range(received).len() > limits.target {
        return Err(Abort::bad_request(414, "the URL is too long"));
    }
    if so_far > limits.head {
        return Err(Abort::bad_request(431, "the headers are too large; clearing this site's cookies may help"));
    }
    Ok(length)
}

/// Where the target is in a request line, which may be incomplete. It may have spaces in it.
fn target_range(head: &[u8]) -> Range<usize> {
    let line = &head[..memchr::memchr(b'\n', head).unwrap_or(head.len())];
    let start = memchr::memchr(b' ', line).map_or(line.len(), |space| space + 1);
    start..memchr::memmem::rfind(&line[start..], b" HTTP/").map_or(line.len(), |length| start + length)
}

/// Rewrites the head, the first `length` bytes of `received`, if Pingora would refuse it.
///
/// Pingora parses only targets that are UTF-8. Any other is percent-encoded here, and returned so that it can be put
/// back after parsing.
pub fn repair(received: &mut BytesMut, length: usize) -> Result<Option<Vec<u8>>, Abort> {
    let head = &received[..length];
    if is_accepted(head) {
        return Ok(None);
    }
    let (repaired, raw_target) = rewrite(head).map_err(|reason| Abort::bad_request(400, reason))?;
    *received = [&repaired, &received[length..]].concat()[..].into();
    Ok(raw_target)
}

pub fn is_accepted(head: &[u8]) -> bool {
    let (mut request, mut headers) = (httparse::Request::new(&mut []), [MaybeUninit::uninit(); MAX_HEADERS]);
    request.parse_with_uninit_headers(head, &mut headers) == Ok(httparse::Status::Complete(head.len()))
        && request.path.is_some_and(|path| target::escaped(path.as_bytes()).is_none())
}

fn rewrite(head: &[u8]) -> Result<(Vec<u8>, Option<Vec<u8>>), &'static str> {
    // A proxy in front of us may take a lone carriage return for a line break.
    if memchr::memchr_iter(b'\r', head).any(|at| head.get(at + 1) != Some(&b'\n')) {
        return Err(MALFORMED);
    }
    let mut lines = lines::split(head);
    let request_line = lines.next().ok_or(MALFORMED)?;
    let range = target_range(request_line);
    let version = match request_line[range.end..].trim_ascii() {
        b"HTTP/1.0" => "HTTP/1.0",
        [b'H', b'T', b'T', b'P', b'/', b'1', b'.', b'1'..=b'9'] => "HTTP/1.1",
        _ => return Err(MALFORMED),
    };
    let sent = request_line[range.clone()].trim_ascii();
    let raw_target = target::escaped(sent).unwrap_or_else(|| sent.to_vec());
    let target = target::as_text(&raw_target);
    let mut repaired = [&request_line[..range.start], target.as_bytes(), b" ", version.as_bytes(), b"\r\n"].concat();

    let mut count = 0;
    for header in lines.map(HeaderLine::new) {
        if !header.is_valid() && !is_harmless(&header) {
            return Err("a header is malformed");
        }
        if let Some(value) = header.repaired_value() {
            lines::write_header(&mut repaired, header.name, value.trim_ascii());
            count += 1;
        }
    }
    repaired.extend_from_slice(b"\r\n");
    if count > MAX_HEADERS {
        return Err("the request has too many headers");
    }
    if !is_accepted(&repaired) {
        return Err(MALFORMED);
    }
    let is_utf8 = target.len() == raw_target.len();
    Ok((repaired, (!is_utf8).then_some(raw_target)))
}

/// Whether an invalid line can be repaired or dropped. A proxy in front of us may see other lines than we do where
/// there is a folded line, white space in a name, or a NUL.
fn is_harmless(header: &HeaderLine<'_>) -> bool {
    !header.looks_like_framing()
        && !header.name.eq_ignore_ascii_case(b"host")
        && !header.name.iter().any(|&byte| byte == b' ' || byte.is_ascii_control())
        && !header.value.is_some_and(|value| value.contains(&0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_is_repaired_only_if_no_proxy_could_read_it_differently() {
        for (head, expected) in [
            ("GET / HTTP/1.1\r\nA:b\r\n\r\n", Some("GET / HTTP/1.1\r\nA:b\r\n\r\n")),
            ("GET /a b HTTP/1.2\n\n", Some("GET /a%20b HTTP/1.1\r\n\r\n")),
            ("GET / HTTP/1.0\r\nA: b\x01c\r\n(odd): d\r\n\r\n", Some("GET / HTTP/1.0\r\nA: b c\r\n\r\n")),
            ("GET / HTTP/2.0\r\n\r\n", None),
            ("GET / HTTP/1.1\r\nA: b\rC: d\r\n\r\n", None),
            ("GET / HTTP/1.1\r\nA: b\r\n folded\r\n\r\n", None),
            ("GET / HTTP/1.1\r\nA: b\0\r\n\r\n", None),
            ("GET / HTTP/1.1\r\nHost: a\x01\r\n\r\n", None),
            ("GET / HTTP/1.1\r\nContent(Length): 1\r\n\r\n", None),
        ] {
            let mut received = BytesMut::from(&*format!("{head}body"));
            let repaired = repair(&mut received, head.len()).ok().map(|_| str::from_utf8(&received).unwrap());
            assert_eq!(repaired, expected.map(|head| format!("{head}body")).as_deref(), "{head:?}");
        }
    }
}
