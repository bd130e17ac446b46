//! Reads an HTTP/1 request's head before Pingora's parser sees it, to enforce our limits on its size and time.
//!
//! Pingora's timeouts apply to each read, so a client could send a head a byte at a time for ever, and its only size
//! limit is 1 MiB.

use bytes::{Buf, BytesMut};
use pingora::prelude::timeout;
use pingora::protocols::Stream;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::config::Limits;
use crate::proxy::abort::Abort;

const READ_SIZE: usize = 2048;

/// Why no head could be read.
pub enum HeadError {
    Closed,
    /// The client is to be told why.
    Rejected(Abort),
}

fn reject(status: u16, reason: &'static str) -> HeadError {
    HeadError::Rejected(Abort::bad_request(status, reason))
}

/// Adds one read to `buffer`. `None` if the connection has closed.
pub async fn read_more(stream: &mut (impl AsyncRead + Unpin), buffer: &mut BytesMut) -> Option<()> {
    buffer.reserve(READ_SIZE);
    matches!(stream.read_buf(buffer).await, Ok(1..)).then_some(())
}

/// Reads until `buffer`, which holds the start of a request, holds its whole head.
pub async fn read_head(stream: &mut Stream, buffer: &mut BytesMut, limits: &Limits) -> Result<(), HeadError> {
    let mut searched = 0;
    let read = async {
        while !is_complete(buffer, &mut searched, limits)? {
            read_more(stream, buffer).await.ok_or(HeadError::Closed)?;
        }
        Ok(())
    };
    timeout(limits.header_timeout, read)
        .await
        .unwrap_or_else(|_| Err(reject(408, "the headers took too long to arrive")))?;
    escape_target(buffer);
    Ok(())
}

/// `searched` is how much of `buffer` earlier calls have looked at.
fn is_complete(buffer: &mut BytesMut, searched: &mut usize, limits: &Limits) -> Result<bool, HeadError> {
    // Some clients end a body with a line break that they do not count.
    if *searched == 0 {
        buffer.advance(buffer.iter().take_while(|byte| b"\r\n".contains(byte)).count());
    }
    if buffer.first().is_some_and(|first| !first.is_ascii_alphabetic()) {
        return Err(reject(400, "this is not plain HTTP"));
    }
    let from = searched.saturating_sub(2);
    let blank_line = |&at: &usize| matches!(buffer[from + at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]);
    let end = memchr::memchr_iter(b'\n', &buffer[from..]).find(blank_line).map(|at| from + at);
    *searched = buffer.len();

    let length = end.unwrap_or(buffer.len());
    if length > limits.url_length && target_of(buffer).len() > limits.url_length {
        return Err(reject(414, "the URL is too long"));
    }
    if length > limits.header_size {
        return Err(reject(431, "the headers are too large; clearing this site's cookies may help"));
    }
    Ok(end.is_some())
}

fn target_of(head: &[u8]) -> std::ops::Range<usize> {
    let start = memchr::memchr(b' ', head).map_or(head.len(), |space| space + 1);
    start..memchr::memchr2(b' ', b'\n', &head[start..]).map_or(head.len(), |length| start + length)
}

fn escape_target(buffer: &mut BytesMut) {
    let target = target_of(buffer);
    if let Some(escaped) = crate::facts::target::escaped(&buffer[target.clone()]) {
        *buffer = [&buffer[..target.start], &escaped, &buffer[target.end..]].concat()[..].into();
    }
}
