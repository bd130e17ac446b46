//! Prepares an origin's response head for Pingora's parser. What is harmless is repaired or dropped, and only a head
//! that leaves the end of the body in doubt is refused.
//!
//! No error here quotes the head, since it may hold cookies.

use std::mem::MaybeUninit;

use bytes::BytesMut;

use super::lines::{self, HeaderLine};
use super::{MAX_HEADERS, skip_line_breaks};
use crate::facts::headers;
use crate::util::text::lossy;

const MAX_SIZE: usize = 1 << 20;
/// How many headers a response may have, counting those that Pingora's parser is not shown.
const MAX_TOTAL_HEADERS: usize = 4096;
const BAD_STATUS_LINE: &str = "its response does not start with an HTTP status line";
const BAD_FRAMING: &str = "its Content-Length or Transfer-Encoding header is malformed";

/// The length of the head at the start of `received`, once all of it has arrived. `searched` is how much of `received`
/// earlier calls have looked at.
pub fn length(received: &mut BytesMut, searched: &mut usize) -> Result<Option<usize>, &'static str> {
    if *searched == 0 {
        skip_line_breaks(received);
    }
    if !b"HTTP/".starts_with(&received[..received.len().min(5)]) {
        return Err(BAD_STATUS_LINE);
    }
    let length = lines::head_length(received, *searched);
    *searched = received.len();
    if length.unwrap_or(received.len()) >= MAX_SIZE {
        return Err("its response's headers are larger than 1 MiB");
    }
    Ok(length)
}

/// What has been found out about a head.
#[derive(Default)]
pub struct Checked {
    pub status: u16,
    pub is_chunked: bool,
    /// What to parse in place of the head that was sent, if that needed repair.
    pub repaired: Option<Vec<u8>>,
    /// The names and values of the headers that did not fit into `repaired`.
    pub overflow: Vec<(Vec<u8>, Vec<u8>)>,
    /// Whether the origin may disagree with us about where this response ends. Its connection must not be used again,
    /// or what is left of the response would be taken for the answer to another client's request.
    pub has_doubtful_end: bool,
}

/// Checks a complete head.
pub fn check(head: &[u8], method_is_head: bool) -> Result<Checked, &'static str> {
    parse_well_formed(head).map_or_else(|| repair(head, method_is_head), Ok)
}

fn is_framing(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"content-length") || name.eq_ignore_ascii_case(b"transfer-encoding")
}

/// Whether a response with this status has no use for framing headers.
fn is_unframed(status: u16) -> bool {
    matches!(status, 100..200 | 204)
}

/// `None` unless the head is well formed, and is framed in one plain way.
pub fn parse_well_formed(head: &[u8]) -> Option<Checked> {
    let mut response = httparse::Response::new(&mut []);
    let mut headers = [MaybeUninit::uninit(); MAX_HEADERS];
    let parsed =
        httparse::ParserConfig::default().parse_response_with_uninit_headers(&mut response, head, &mut headers);
    let status = response.code.filter(|&code| code >= 100 && parsed == Ok(httparse::Status::Complete(head.len())))?;
    let mut framing = response.headers.iter().filter(|header| is_framing(header.name.as_bytes()));
    let is_plain = |header: &httparse::Header<'_>| match header.name.eq_ignore_ascii_case("content-length") {
        true => parse_length(header.value).is_some(),
        false => header.value.eq_ignore_ascii_case(b"chunked"),
    };
    let first = framing.next();
    let is_chunked = first.is_some_and(|header| header.value.eq_ignore_ascii_case(b"chunked"));
    (first.is_none_or(|header| is_plain(header) && !is_unframed(status)) && framing.next().is_none()).then(|| Checked {
        status,
        is_chunked,
        ..Checked::default()
    })
}

fn parse_length(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?.parse().ok()
}

fn repair(head: &[u8], method_is_head: bool) -> Result<Checked, &'static str> {
    let lines = unfold(head);
    let (status_line, header_lines) = lines.split_first().ok_or(BAD_STATUS_LINE)?;
    let (status, mut repaired) = repair_status_line(status_line).ok_or(BAD_STATUS_LINE)?;
    if header_lines.len() > MAX_TOTAL_HEADERS {
        return Err("its response has more than 4,096 headers");
    }

    let mut framing = Framing::default();
    let mut others = Vec::new();
    for line in header_lines {
        let mut header = HeaderLine::new(line);
        header.name = header.name.trim_ascii_end();
        if !header.is_valid() && header.looks_like_framing() {
            return Err(BAD_FRAMING);
        }
        match header.repaired_value() {
            Some(value) if is_framing(header.name) => framing.add(header.name, &value),
            Some(value) => others.push((header.name.to_vec(), value.trim_ascii().to_vec())),
            None => {}
        }
    }
    let has_doubtful_end = if is_unframed(status) {
        framing.announces_a_body()
    } else {
        match framing.as_one_header() {
            Ok(line) => repaired.extend(line.bytes()),
            Err(_) if method_is_head || status == 304 => {}
            Err(reason) => return Err(reason),
        }
        !framing.codings.is_empty() && framing.codings.len() + framing.lengths.len() > 1
    };

    // `Connection` goes first, because Pingora has to see it.
    if others.len() >= MAX_HEADERS {
        others.sort_by_key(|(name, _)| !name.eq_ignore_ascii_case(b"connection"));
    }
    let overflow = others.split_off(others.len().min(MAX_HEADERS - 1));
    others.iter().for_each(|(name, value)| lines::write_header(&mut repaired, name, value));
    repaired.extend_from_slice(b"\r\n");
    let is_chunked = !framing.codings.is_empty() && !is_unframed(status);
    Ok(Checked { status, is_chunked, repaired: Some(repaired), overflow, has_doubtful_end })
}

/// The lines of a head, with each header that is continued on indented lines joined into one.
fn unfold(head: &[u8]) -> Vec<Vec<u8>> {
    let mut joined: Vec<Vec<u8>> = Vec::new();
    for line in lines::split(head) {
        match &mut joined[..] {
            [_, .., previous] if matches!(line, [b' ' | b'\t', ..]) => {
                previous.extend([&b" "[..], line.trim_ascii()].concat());
            }
            _ => joined.push(line.to_vec()),
        }
    }
    joined
}

/// Accepts any version, repeated spaces, IIS's `403.1` and any reason phrase.
fn repair_status_line(line: &[u8]) -> Option<(u16, Vec<u8>)> {
    let (version, rest) = line.split_at(memchr::memchr(b' ', line)?);
    let (code, rest) = rest.trim_ascii_start().split_at_checked(3)?;
    let status = parse_length(code).filter(|&status| status >= 100 && !matches!(rest, [b'0'..=b'9', ..]))?;
    let version: &[u8] = if version == b"HTTP/1.0" { b"HTTP/1.0 " } else { b"HTTP/1.1 " };
    let reason = lines::with_controls_as_spaces(rest);
    Some((status as u16, [version, code, b" ", reason.trim_ascii(), b"\r\n"].concat()))
}

/// Everything that a head says about where its body ends.
#[derive(Default)]
struct Framing {
    /// `None` stands for a value that is not a number.
    lengths: Vec<Option<u64>>,
    codings: Vec<String>,
}

impl Framing {
    fn add(&mut self, name: &[u8], value: &[u8]) {
        let value = lossy(value).to_ascii_lowercase();
        if name.eq_ignore_ascii_case(b"content-length") {
            self.lengths.extend(value.split(',').map(|length| parse_length(length.trim().as_bytes())));
        } else {
            self.codings.extend(headers::tokens(&value).filter(|coding| *coding != "identity").map(str::to_owned));
        }
    }

    fn announces_a_body(&self) -> bool {
        !self.codings.is_empty() || self.lengths.iter().any(|&length| length != Some(0))
    }

    /// The line is empty if the body ends when the connection does. As RFC 9112 says, a transfer coding overrides a length.
    fn as_one_header(&self) -> Result<String, &'static str> {
        if self.codings.iter().any(|coding| coding != "chunked") {
            return Err("it used an unsupported Transfer-Encoding");
        }
        match self.lengths[..] {
            _ if !self.codings.is_empty() => Ok("Transfer-Encoding: chunked\r\n".into()),
            [] => Ok(String::new()),
            [Some(first), ..] if self.lengths.iter().all(|&length| length == Some(first)) => {
                Ok(format!("Content-Length: {first}\r\n"))
            }
            _ => Err("its Content-Length is not a single number"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_is_repaired_unless_the_end_of_its_body_is_unknown() {
        // After `HTTP/1.1`: the head, its repaired form, and whether the connection must be closed.
        for (head, expected) in [
            ("200 OK\r\nContent-Length: 5", Ok(("200 OK\r\nContent-Length: 5", false))),
            ("200 OK\nContent-Length: 5, 5", Ok(("200 OK\r\nContent-Length: 5", false))),
            (" 403 No\nA : b\n c\nno colon", Ok(("403 No\r\nA: b c", false))),
            ("204 OK\nContent-Length: 5", Ok(("204 OK", true))),
            (
                "200 OK\nContent-Length: 5\nTransfer-Encoding: chunked",
                Ok(("200 OK\r\nTransfer-Encoding: chunked", true)),
            ),
            ("200 OK\nContent-Length: 5\nContent-Length: 6", Err("its Content-Length is not a single number")),
            ("200 OK\nTransfer-Encoding: gzip", Err("it used an unsupported Transfer-Encoding")),
            ("200 OK\nContent Length: 5", Err(BAD_FRAMING)),
            ("2000 OK", Err(BAD_STATUS_LINE)),
        ] {
            let whole = |head| format!("HTTP/1.1 {head}\r\n\r\n").into_bytes();
            let found = check(&whole(head), false).map(|it| (it.repaired.unwrap_or(whole(head)), it.has_doubtful_end));
            assert_eq!(found, expected.map(|(head, closes)| (whole(head), closes)), "{head:?}");
        }
    }
}
