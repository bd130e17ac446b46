//! Computes the JA3 and JA4 fingerprints of a TLS ClientHello. It parses the raw bytes, because a TLS library drops the
//! extensions that it does not know.

use md5::Md5;
use sha2::{Digest, Sha256};

/// The maximum size of a ClientHello, with its record headers. Real ones are under 3 KiB.
const MAX_HELLO_SIZE: usize = 64 << 10;

const SERVER_NAME: u16 = 0;
const GROUPS: u16 = 10;
const POINT_FORMATS: u16 = 11;
const SIGNATURE_ALGORITHMS: u16 = 13;
const ALPN: u16 = 16;
const SUPPORTED_VERSIONS: u16 = 43;

/// Two standard fingerprints that identify a client's TLS library.
#[derive(Debug, PartialEq, Eq, serde::Serialize)]
pub struct TlsFingerprints {
    pub ja3: String,
    pub ja4: String,
}

/// The result of parsing the bytes of a ClientHello that have arrived so far.
#[derive(Debug, PartialEq, Eq)]
pub enum ParseStatus {
    Incomplete,
    Malformed,
    Done(TlsFingerprints),
}

/// Parses a ClientHello that may arrive in several reads, and be spread over several TLS records.
#[derive(Default)]
pub struct ClientHelloParser {
    consumed: usize,
    message: Vec<u8>,
}

impl ClientHelloParser {
    /// Parses as far as it can. `received` is every byte of the connection so far, not only the new ones.
    pub fn read(&mut self, received: &[u8]) -> ParseStatus {
        loop {
            if let [1, rest @ ..] = &self.message[..]
                && let Some(body) = vector(&mut &rest[..], 3)
            {
                return ClientHello::parse(body).map_or(ParseStatus::Malformed, |hello| {
                    ParseStatus::Done(TlsFingerprints { ja3: hello.ja3(), ja4: hello.ja4() })
                });
            }
            let rest = &received[self.consumed..];
            if rest.first().is_some_and(|kind| *kind != 22) || self.message.first().is_some_and(|kind| *kind != 1) {
                return ParseStatus::Malformed;
            }
            let Some(fragment) = rest.get(3..).and_then(|mut record| vector(&mut record, 2)) else {
                return if received.len() < MAX_HELLO_SIZE { ParseStatus::Incomplete } else { ParseStatus::Malformed };
            };
            self.message.extend(fragment);
            self.consumed += 5 + fragment.len();
        }
    }
}

fn number(input: &mut &[u8], width: usize) -> Option<usize> {
    Some(input.split_off(..width)?.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)))
}

/// Reads a TLS vector: a length of `width` bytes, and then that many bytes.
fn vector<'a>(input: &mut &'a [u8], width: usize) -> Option<&'a [u8]> {
    let length = number(input, width)?;
    input.split_off(..length)
}

/// Whether a code is a GREASE value, which clients add at random to keep servers tolerant (RFC 8701).
fn is_grease(code: u16) -> bool {
    code & 0x0F0F == 0x0A0A && code >> 8 == code & 0xFF
}

fn codes(bytes: &[u8]) -> Vec<u16> {
    bytes.as_chunks().0.iter().copied().map(u16::from_be_bytes).filter(|code| !is_grease(*code)).collect()
}

fn joined<T>(items: &[T], separator: &str, show: impl Fn(&T) -> String) -> String {
    items.iter().map(show).collect::<Vec<_>>().join(separator)
}

fn hex(bytes: &[u8]) -> String {
    joined(bytes, "", |byte| format!("{byte:02x}"))
}

struct ClientHello<'a> {
    version: u16,
    ciphers: Vec<u16>,
    extensions: Vec<(u16, &'a [u8])>,
}

impl<'a> ClientHello<'a> {
    fn parse(mut body: &'a [u8]) -> Option<Self> {
        let body = &mut body;
        let version = number(body, 2)? as u16;
        let (_random, _session) = (body.split_off(..32)?, vector(body, 1)?);
        let (ciphers, _compression) = (codes(vector(body, 2)?), vector(body, 1)?);
        let (mut rest, mut extensions) = (if body.is_empty() { &[] } else { vector(body, 2)? }, Vec::new());
        while !rest.is_empty() {
            extensions.push((number(&mut rest, 2)? as u16, vector(&mut rest, 2)?));
        }
        extensions.retain(|(kind, _)| !is_grease(*kind));
        Some(Self { version, ciphers, extensions })
    }

    fn kinds(&self) -> Vec<u16> {
        self.extensions.iter().map(|(kind, _)| *kind).collect()
    }

    /// The vector inside an extension. It is empty if the extension is absent.
    fn list(&self, wanted: u16, width: usize) -> &'a [u8] {
        let found = self.extensions.iter().find(|(kind, _)| *kind == wanted);
        found.and_then(|&(_, mut data)| vector(&mut data, width)).unwrap_or_default()
    }

    fn ja3(&self) -> String {
        let formats = self.list(POINT_FORMATS, 1).iter().copied().map(u16::from).collect();
        let fields = [vec![self.version], self.ciphers.clone(), self.kinds(), codes(self.list(GROUPS, 2)), formats];
        hex(&Md5::digest(joined(&fields, ",", |field| joined(field, "-", u16::to_string))))
    }

    fn ja4(&self) -> String {
        let version = match codes(self.list(SUPPORTED_VERSIONS, 1)).into_iter().max().unwrap_or(self.version) {
            0x0304 => "13",
            0x0303 => "12",
            0x0302 => "11",
            0x0301 => "10",
            0x0300 => "s3",
            _ => "00",
        };
        let protocol = vector(&mut self.list(ALPN, 2), 1).unwrap_or_default();
        let alpn: String = match (protocol.first(), protocol.last()) {
            (Some(&first), Some(&last)) if first.is_ascii_alphanumeric() && last.is_ascii_alphanumeric() => {
                [first, last].map(char::from).iter().collect()
            }
            (Some(first), Some(last)) => format!("{:x}{:x}", first >> 4, last & 0xF),
            _ => "00".into(),
        };
        let (mut ciphers, mut kinds) = (self.ciphers.clone(), self.kinds());
        let destination = if kinds.contains(&SERVER_NAME) { 'd' } else { 'i' };
        let summary = format!("t{version}{destination}{:02}{:02}{alpn}", ciphers.len().min(99), kinds.len().min(99));
        kinds.retain(|kind| ![SERVER_NAME, ALPN].contains(kind));
        ciphers.sort_unstable();
        kinds.sort_unstable();
        let digest = |mut lists: Vec<Vec<u16>>| {
            lists.retain(|list| !list.is_empty());
            let text = joined(&lists, "_", |list| joined(list, ",", |code| format!("{code:04x}")));
            if text.is_empty() { hex(&[0; 6]) } else { hex(&Sha256::digest(text)[..6]) }
        };
        format!(
            "{summary}_{}_{}",
            digest(vec![ciphers]),
            digest(vec![kinds, codes(self.list(SIGNATURE_ALGORITHMS, 2))])
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The JA3 values are from tshark 4.0, and the JA4 values from read-tls-client-hello 2.0.
    #[test]
    fn real_hellos_get_the_fingerprints_that_other_tools_give_them() {
        for (hello, ja3, ja4) in [
            (
                &include_bytes!("../../tests/hellos/chromium.bin")[..],
                "af98e7159fa7b4d0b3b5cd4cf058fd77",
                "t13d1517h2_8daaf6152771_cb7bf5808d99",
            ),
            (
                include_bytes!("../../tests/hellos/curl.bin"),
                "9f528ce2c08296fd9d7fb68a096a1571",
                "t13d2412h2_df98b6d6dfe4_fea435c4fb5e",
            ),
            (
                include_bytes!("../../tests/hellos/openssl-tls12.bin"),
                "3ea9dd4dcba4bc7feec6d71359abcb08",
                "t12i210600_7edff5d5a04c_522f8e9dbbbf",
            ),
        ] {
            assert_eq!(
                ClientHelloParser::default().read(hello),
                ParseStatus::Done(TlsFingerprints { ja3: ja3.into(), ja4: ja4.into() })
            );
        }
    }
}
