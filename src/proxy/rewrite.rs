//! Redacts a response as it streams: decompress, replace, compress again.

use std::io::Write;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, ETAG};
use http::{HeaderMap, StatusCode};
use pingora::http::ResponseHeader;
use pingora::{Error, ErrorType};

use super::forwarded;
use super::request::Stop;
use crate::facts::body::is_labelled_wide;
use crate::facts::body::{Coding, Decoder};
use crate::facts::headers;
use crate::rule::{Redaction, Redactor};

/// How much is decoded and rewritten at a time.
const PIECE: usize = 16 << 10;
/// What a piece may grow to when one redaction's output matches the next.
const LARGEST_OUTPUT: usize = 1 << 20;
/// Headers that describe the bytes as the origin sent them.
const STALE: [&str; 7] =
    ["content-length", "content-md5", "digest", "content-digest", "repr-digest", "accept-ranges", "content-encoding"];

/// A response without a type may be text, and a browser would show it as such.
pub fn may_be_text(head: &ResponseHeader) -> bool {
    let kind = headers::media_type(&headers::joined(&head.headers, &CONTENT_TYPE));
    let mut words = kind.split(['/', '+', '-', '.']);
    let formats = [
        "json",
        "ndjson",
        "jsonl",
        "xml",
        "javascript",
        "ecmascript",
        "yaml",
        "toml",
        "csv",
        "sql",
        "graphql",
        "urlencoded",
    ];
    kind.is_empty()
        || kind.starts_with("text/")
        || kind == "multipart/byteranges"
        || !kind.contains("grpc")
            && (words.next_back().is_some_and(|format| formats.contains(&format)) || kind.ends_with("json-seq"))
}

fn failure(cause: impl std::error::Error + Send + Sync + 'static) -> Stop {
    Stop::Origin(Error::because(ErrorType::ReadError, "its response cannot be redacted", cause))
}

pub struct Rewriter<'a> {
    decoder: Option<(Decoder, Vec<u8>)>,
    redactors: Vec<Redactor<'a>>,
    encoder: Option<GzEncoder<Vec<u8>>>,
}

impl<'a> Rewriter<'a> {
    /// Edits `head` to describe the rewritten body. `None` if there is nothing to rewrite.
    pub fn prepare(
        redactions: impl Iterator<Item = &'a Redaction>,
        head: &mut ResponseHeader,
        request_headers: &HeaderMap,
    ) -> Result<Option<Self>, Stop> {
        let redactors: Vec<_> = redactions.map(Redactor::new).collect();
        if redactors.is_empty() || !may_be_text(head) || matches!(head.status.as_u16(), 101 | 204) {
            return Ok(None);
        }
        if head.status == StatusCode::PARTIAL_CONTENT {
            return Err(Stop::origin(ErrorType::ReadError, "it sent part of a response that is to be redacted"));
        }
        if is_labelled_wide(&headers::joined(&head.headers, &CONTENT_TYPE)) {
            return Err(Stop::origin(
                ErrorType::ReadError,
                "its text is in UTF-16 or UTF-32, so it cannot be redacted",
            ));
        }
        let coding = match headers::joined(&head.headers, &CONTENT_ENCODING).trim() {
            name if name.is_empty() || name.eq_ignore_ascii_case("identity") => None,
            name => Some(Coding::named(name).ok_or_else(|| {
                Stop::origin(ErrorType::ReadError, "its content coding is unknown, so it cannot be redacted")
            })?),
        };
        for name in STALE {
            head.remove_header(name);
        }
        // The body is no longer the one that a strong validator vouches for.
        if let Some(strong) = head.headers.get(ETAG).filter(|etag| !etag.as_bytes().starts_with(b"W/")) {
            head.insert_header(ETAG, [b"W/", strong.as_bytes()].concat()).map_err(Stop::Origin)?;
        }
        let compresses = coding.is_some() && forwarded::accepts_gzip(request_headers);
        if compresses {
            head.insert_header(CONTENT_ENCODING, "gzip").map_err(Stop::Origin)?;
        }
        Ok(Some(Self {
            decoder: coding.map(|coding| (Decoder::new(coding), vec![0; PIECE])),
            redactors,
            encoder: compresses.then(|| GzEncoder::new(Vec::new(), Compression::new(4))),
        }))
    }

    /// Consumes some of `input` and gives its output, until it needs more input.
    pub fn next(&mut self, input: &mut &[u8]) -> Result<Option<Bytes>, Stop> {
        let piece = match &mut self.decoder {
            Some((decoder, buffer)) => decoder.read(input, buffer).map(|length| &buffer[..length]).map_err(failure)?,
            None => input.split_off(..input.len().min(PIECE)).unwrap_or_default(),
        };
        if piece.is_empty() {
            return Ok(None);
        }
        let text = redact(&mut self.redactors, piece, false)?;
        let Some(encoder) = &mut self.encoder else { return Ok(Some(text.into())) };
        // Flushed, so that a slow stream is not held up in the compressor.
        encoder.write_all(&text).and_then(|()| encoder.flush()).map_err(failure)?;
        Ok(Some(std::mem::take(encoder.get_mut()).into()))
    }

    pub fn finish(mut self) -> Result<Bytes, Stop> {
        if self.decoder.is_some_and(|(decoder, _)| !decoder.is_complete()) {
            return Err(Stop::origin(ErrorType::ReadError, "its compressed response ends early"));
        }
        let text = redact(&mut self.redactors, &[], true)?;
        let Some(mut encoder) = self.encoder else { return Ok(text.into()) };
        encoder.write_all(&text).and_then(|()| encoder.finish()).map(Bytes::from).map_err(failure)
    }
}

fn redact(redactors: &mut [Redactor<'_>], piece: &[u8], is_last: bool) -> Result<Vec<u8>, Stop> {
    let mut text = piece.to_vec();
    for redactor in redactors {
        if text.len() > LARGEST_OUTPUT {
            return Err(Stop::origin(ErrorType::ReadError, "the redactions multiply each other's output"));
        }
        text = redactor.push(&text, is_last);
    }
    Ok(text)
}
