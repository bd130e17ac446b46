//! Applies `redact` rules to a response as it streams: it decompresses, replaces, and compresses again.

use std::io::Write;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE, ETAG};
use http::{HeaderMap, StatusCode};
use pingora::http::ResponseHeader;
use pingora::{Error, ErrorType};

use super::abort::Abort;
use super::etag;
use crate::facts::body::{Coding, Decoder, is_labelled_wide};
use crate::facts::headers;
use crate::rule::{Redaction, Redactor};

/// How much is decoded and rewritten at a time.
const CHUNK_SIZE: usize = 16 << 10;
/// How large a chunk may grow when one redaction's output is matched by the next.
const MAX_OUTPUT_SIZE: usize = 1 << 20;
/// These describe the bytes as the origin sent them, and would be wrong after redaction.
const STALE: [&str; 7] =
    ["content-length", "content-md5", "digest", "content-digest", "repr-digest", "accept-ranges", "content-encoding"];

/// A response without a type may be text, and a browser would show it as such.
pub fn may_be_text(response_headers: &HeaderMap) -> bool {
    let kind = headers::media_type(&headers::joined(response_headers, &CONTENT_TYPE));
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

fn accepts_gzip(request_headers: &HeaderMap) -> bool {
    let offered = headers::joined(request_headers, &ACCEPT_ENCODING);
    headers::tokens(&offered).any(|item| headers::media_type(item) == "gzip" && headers::quality(item) > 0.0)
}

fn unredactable(reason: &'static str) -> Abort {
    Abort::upstream(ErrorType::ReadError, reason)
}

fn failure(cause: impl std::error::Error + Send + Sync + 'static) -> Abort {
    Abort::Upstream(Error::because(ErrorType::ReadError, "its response cannot be redacted", cause))
}

/// Redacts one response's body, chunk by chunk.
pub struct BodyRedactor<'a> {
    decoder: Option<(Decoder, Vec<u8>)>,
    redactors: Vec<Redactor<'a>>,
    encoder: Option<GzEncoder<Vec<u8>>>,
    /// How many bytes have been searched.
    length: usize,
}

impl<'a> BodyRedactor<'a> {
    /// Edits `head` to describe the rewritten body. `None` if there is nothing to rewrite.
    pub fn for_response(
        redactions: &[&'a Redaction],
        head: &mut ResponseHeader,
        request_headers: &HeaderMap,
    ) -> Result<Option<Self>, Abort> {
        let redactors: Vec<_> = redactions.iter().copied().map(Redactor::new).collect();
        if redactors.is_empty() || !may_be_text(&head.headers) || matches!(head.status.as_u16(), 101 | 204) {
            return Ok(None);
        }
        if head.status == StatusCode::PARTIAL_CONTENT {
            return Err(unredactable("it sent a partial response (206), which cannot be redacted"));
        }
        if is_labelled_wide(&headers::joined(&head.headers, &CONTENT_TYPE)) {
            return Err(unredactable("its response is in UTF-16 or UTF-32, so it cannot be redacted"));
        }
        let coding = match headers::joined(&head.headers, &CONTENT_ENCODING).trim() {
            name if name.is_empty() || name.eq_ignore_ascii_case("identity") => None,
            name => Some(Coding::named(name).ok_or_else(|| {
                unredactable("its response has an unknown Content-Encoding, so it cannot be redacted")
            })?),
        };
        for name in STALE {
            head.remove_header(name);
        }
        if let Some(etag) = etag::for_redacted(head).filter(|_| head.status != StatusCode::NOT_MODIFIED) {
            head.insert_header(ETAG, etag).map_err(Abort::Upstream)?;
        }
        let compresses = coding.is_some() && accepts_gzip(request_headers);
        if compresses {
            head.insert_header(CONTENT_ENCODING, "gzip").map_err(Abort::Upstream)?;
        }
        Ok(Some(Self {
            decoder: coding.map(|coding| (Decoder::new(coding), vec![0; CHUNK_SIZE])),
            redactors,
            encoder: compresses.then(|| GzEncoder::new(Vec::new(), Compression::new(4))),
            length: 0,
        }))
    }

    /// Consumes some of `input`, and gives the output for it. `None` means that more input is needed.
    pub fn next(&mut self, input: &mut &[u8]) -> Result<Option<Bytes>, Abort> {
        let chunk = match &mut self.decoder {
            Some((decoder, buffer)) => decoder.read(input, buffer).map(|length| &buffer[..length]).map_err(failure)?,
            None => input.split_off(..input.len().min(CHUNK_SIZE)).unwrap_or_default(),
        };
        if chunk.is_empty() {
            return Ok(None);
        }
        self.length += chunk.len();
        let text = redact(&mut self.redactors, chunk, false)?;
        let Some(encoder) = &mut self.encoder else { return Ok(Some(text.into())) };
        // Flushed, so that a slow stream is not held up in the compressor.
        encoder.write_all(&text).and_then(|()| encoder.flush()).map_err(failure)?;
        Ok(Some(std::mem::take(encoder.get_mut()).into()))
    }

    /// Whether the body has turned out long enough to hold up other clients.
    pub fn is_long(&self) -> bool {
        self.length > CHUNK_SIZE
    }

    /// Gives the output that was held back, once the body has ended.
    pub fn finish(mut self) -> Result<Bytes, Abort> {
        if self.decoder.is_some_and(|(decoder, _)| !decoder.is_complete()) {
            return Err(unredactable("its compressed response is truncated"));
        }
        let text = redact(&mut self.redactors, &[], true)?;
        let Some(mut encoder) = self.encoder else { return Ok(text.into()) };
        encoder.write_all(&text).and_then(|()| encoder.finish()).map(Bytes::from).map_err(failure)
    }
}

fn redact(redactors: &mut [Redactor<'_>], chunk: &[u8], is_last: bool) -> Result<Vec<u8>, Abort> {
    let mut text = chunk.to_vec();
    for redactor in redactors {
        if text.len() > MAX_OUTPUT_SIZE {
            return Err(unredactable("the response grew too large, because `redact` rules expand each other's output"));
        }
        text = redactor.push(&text, is_last);
    }
    Ok(text)
}
