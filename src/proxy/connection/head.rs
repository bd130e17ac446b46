//! Receives an HTTP/1 request's head, ahead of Pingora's parser. Its timeouts
//! are per read, so a client could dribble a head for ever, and its only size
//! limit is 1 MiB.

use bytes::{Buf, BytesMut};
use pingora::prelude::timeout;
use pingora::protocols::Stream;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::config::Limits;
use crate::pages::Page;
use crate::proxy::reply::Reply;

const READ_SIZE: usize = 2048;

pub enum Failure {
    Closed,
    Refused(Reply),
}

fn refuse(status: u16, reason: &'static str) -> Failure {
    Failure::Refused(Reply::new(status, Page::BadRequest(reason)))
}

pub async fn read_more(stream: &mut (impl AsyncRead + Unpin), buffer: &mut BytesMut) -> Result<(), Failure> {
    buffer.reserve(READ_SIZE);
    match stream.read_buf(buffer).await {
        Ok(1..) => Ok(()),
        _ => Err(Failure::Closed),
    }
}

/// Reads until `buffer`, which holds the start of a request, holds its whole head.
pub async fn complete(stream: &mut Stream, buffer: &mut BytesMut, limits: &Limits) -> Result<(), Failure> {
    let mut searched = 0;
    let read = async {
        while !is_complete(buffer, &mut searched, limits)? {
            read_more(stream, buffer).await?;
        }
        Ok(())
    };
    timeout(limits.header_timeout, read)
        .await
        .unwrap_or_else(|_| Err(refuse(408, "the headers took too long to arrive")))?;
    escape_target(buffer);
    Ok(())
}

fn is_complete(buffer: &mut BytesMut, searched: &mut usize, limits: &Limits) -> Result<bool, Failure> {
    // Some clients end a body with a line break that they do not count.
    if *searched == 0 {
        buffer.advance(buffer.iter().take_while(|byte| b"\r\n".contains(byte)).count());
    }
    if buffer.first().is_some_and(|first| !first.is_ascii_alphabetic()) {
        return Err(refuse(400, "this is not plain HTTP"));
    }
    let from = searched.saturating_sub(2);
    let blank_line = |&at: &usize| matches!(buffer[from + at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]);
    let end = memchr::memchr_iter(b'\n', &buffer[from..]).find(blank_line).map(|at| from + at);
    *searched = buffer.len();

    let length = end.unwrap_or(buffer.len());
    if length > limits.url_length && target_of(buffer).len() > limits.url_length {
        return Err(refuse(414, "the URL is too long"));
    }
    if length > limits.header_size {
        return Err(refuse(431, "the headers are too large; clearing this site's cookies may help"));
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
