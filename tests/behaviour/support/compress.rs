//! Compresses test bodies with each content coding.

use std::io::Read;

use flate2::Compression;
use flate2::read::{DeflateEncoder, GzDecoder, GzEncoder, ZlibEncoder};

/// The codings to test. `raw deflate` has no zlib wrapper, and is labelled `deflate` on the wire.
pub const CODINGS: [&str; 5] = ["gzip", "deflate", "raw deflate", "br", "zstd"];

pub fn label(coding: &str) -> &str {
    coding.trim_start_matches("raw ")
}

fn all(mut reader: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes
}

pub fn compress(coding: &str, content: impl AsRef<[u8]>) -> Vec<u8> {
    let (content, level) = (content.as_ref(), Compression::fast());
    match coding {
        "gzip" => all(GzEncoder::new(content, level)),
        "deflate" => all(ZlibEncoder::new(content, level)),
        "raw deflate" => all(DeflateEncoder::new(content, level)),
        "br" => all(brotli::CompressorReader::new(content, 4096, 2, 22)),
        "zstd" => zstd::encode_all(content, 1).unwrap(),
        other => panic!("no coding {other}"),
    }
}

pub fn gunzip(content: &[u8]) -> Vec<u8> {
    all(GzDecoder::new(content))
}
