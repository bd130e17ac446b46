//! Decompresses a body a chunk at a time, so that a small input that expands enormously never has to be held whole.

use std::io;

use compression_codecs::zstd::params::DParameter;
use compression_codecs::{BrotliDecoder, DecodeV2, DeflateDecoder, GzipDecoder, ZlibDecoder, ZstdDecoder};
use compression_core::util::{PartialBuffer, WriteBuffer};

use crate::facts::headers;

/// 8 MiB, the largest window that HTTP allows a zstd body (RFC 9659).
const ZSTD_WINDOW_LOG: u32 = 23;
/// More layers of compression than this are not undone.
const MAX_LAYERS: usize = 3;
/// Besides `identity`, these are what careless clients put in the header, and S3's framing of signed uploads.
const NOT_COMPRESSED: [&str; 7] = ["identity", "utf-8", "utf8", "none", "binary", "8bit", "aws-chunked"];

/// A `Content-Encoding` that we can decompress.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString)]
#[strum(ascii_case_insensitive)]
pub enum Coding {
    #[strum(serialize = "gzip", serialize = "x-gzip")]
    Gzip,
    Deflate,
    #[strum(serialize = "br")]
    Brotli,
    Zstd,
}

impl Coding {
    pub fn named(name: &str) -> Option<Self> {
        name.parse().ok()
    }

    fn codec(self, first_byte: u8) -> Box<dyn DecodeV2 + Send> {
        match self {
            Self::Gzip => Box::new(GzipDecoder::new()),
            // `deflate` is meant to have zlib's header, and often lacks it.
            Self::Deflate if first_byte & 0x8F == 0x08 => Box::new(ZlibDecoder::new()),
            Self::Deflate => Box::new(DeflateDecoder::new()),
            Self::Brotli => Box::new(BrotliDecoder::new()),
            Self::Zstd => Box::new(ZstdDecoder::new_with_params(&[DParameter::window_log_max(ZSTD_WINDOW_LOG)])),
        }
    }
}

/// The layers that a `Content-Encoding` names, outermost first. One that cannot be undone is `None`.
pub(super) fn layers(codings: &str) -> impl Iterator<Item = Option<Coding>> {
    let compresses = |name: &&str| !NOT_COMPRESSED.iter().any(|known| known.eq_ignore_ascii_case(name));
    let names = headers::tokens(codings).rev().filter(compresses);
    names.enumerate().map(|(depth, name)| Coding::named(name).filter(|_| depth < MAX_LAYERS))
}

/// A streaming decompressor for one body.
pub struct Decoder {
    coding: Coding,
    /// `None` between streams: one body may hold several in a row.
    codec: Option<Box<dyn DecodeV2 + Send>>,
    failure: Option<io::Error>,
}

impl Decoder {
    pub fn new(coding: Coding) -> Self {
        Self { coding, codec: None, failure: None }
    }

    /// Consumes some `input` and fills some `output`. Zero means that more input is needed.
    pub fn read(&mut self, input: &mut &[u8], output: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Some(failure) = self.failure.take() {
                return Err(failure);
            }
            let codec = match (&mut self.codec, input.first()) {
                (Some(codec), _) => codec,
                (None, Some(&first)) => self.codec.insert(self.coding.codec(first)),
                (None, None) => return Ok(0),
            };
            let (mut from, mut to) = (PartialBuffer::new(*input), WriteBuffer::new_initialized(output));
            let outcome = codec.decode(&mut from, &mut to);
            let (consumed, written) = (from.written_len(), to.written_len());
            let starved = input.is_empty() && written == 0;
            *input = &input[consumed..];
            match outcome {
                Ok(true) => self.codec = None,
                // Some codecs call it an error when they are given nothing to work on.
                _ if starved => return Ok(0),
                Ok(false) if consumed + written == 0 => return Err(io::Error::other("the decoder is stuck")),
                Ok(false) => {}
                // What was decoded before the error is handed over first.
                Err(failure) => self.failure = Some(failure),
            }
            if written > 0 {
                return Ok(written);
            }
        }
    }

    /// The memory for the largest window that a stream can ask for.
    pub fn max_memory(&self) -> usize {
        match self.coding {
            Coding::Gzip | Coding::Deflate => 64 << 10,
            Coding::Brotli => 16 << 20,
            Coding::Zstd => 1 << ZSTD_WINDOW_LOG,
        }
    }

    /// Whether the input so far ends where a stream ends.
    pub fn is_complete(&self) -> bool {
        self.codec.is_none()
    }
}

/// How far a body could be decompressed.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Whole,
    /// The input or the limit ended before the stream did.
    Partial,
    Broken,
}

/// Decompresses up to `limit` bytes.
pub(super) fn decode_within(coding: Coding, mut input: &[u8], limit: usize) -> (Vec<u8>, Outcome) {
    let (mut decoder, mut decoded, mut chunk) = (Decoder::new(coding), Vec::new(), vec![0; 16 << 10]);
    let outcome = loop {
        match decoder.read(&mut input, &mut chunk) {
            Err(_) => break Outcome::Broken,
            Ok(0) if decoder.is_complete() => break Outcome::Whole,
            Ok(0) => break Outcome::Partial,
            Ok(length) => decoded.extend_from_slice(&chunk[..length]),
        }
        if decoded.len() > limit {
            decoded.truncate(limit);
            break Outcome::Partial;
        }
    };
    (decoded, outcome)
}
