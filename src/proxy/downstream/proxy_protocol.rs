//! Parses the PROXY protocol header, versions 1 and 2, in which a TCP load balancer names its client.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tracing::warn;

use crate::telemetry::LogThrottle;

const TEXT: &[u8] = b"PROXY ";
const BINARY: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// The type of the field that describes TLS, and the flag in its first byte which says that the client used it.
const PP2_TYPE_SSL: u8 = 0x20;
const PP2_CLIENT_SSL: u8 = 0x01;
const MAX_LINE_LENGTH: usize = 107;
const MALFORMED: &str = "its PROXY header is malformed";

/// A parsed PROXY header.
#[derive(Debug, PartialEq, Eq)]
pub struct Header {
    /// How many bytes it takes up.
    pub length: usize,
    /// `None` when the balancer speaks for itself, as in a health check.
    pub source: Option<IpAddr>,
    /// Whether the client spoke TLS to the balancer. Only version 2 can say so.
    pub uses_tls: bool,
}

/// Gives `None` if `received` is only the start of a header.
pub fn parse(received: &[u8]) -> Result<Option<Header>, &'static str> {
    if received.starts_with(TEXT) {
        match received.iter().take(MAX_LINE_LENGTH).position(|&byte| byte == b'\n') {
            Some(end) => text(&received[TEXT.len()..end])
                .map(|source| Some(Header { length: end + 1, source, uses_tls: false }))
                .ok_or(MALFORMED),
            None if received.len() < MAX_LINE_LENGTH => Ok(None),
            None => Err(MALFORMED),
        }
    } else if let Some(rest) = received.strip_prefix(BINARY) {
        binary(rest)
    } else if TEXT.starts_with(received) || BINARY.starts_with(received) {
        Ok(None)
    } else {
        Err("it sent no PROXY header, which `client_ip.proxy_protocol` requires")
    }
}

/// Explains a connection that is about to be rejected because it starts with a PROXY header, where an HTTP request or
/// a TLS handshake should be. Leading line breaks may have been skipped.
pub fn warn_if_unexpected(received: &[u8]) {
    static WARNINGS: LogThrottle = LogThrottle::new();
    // `PROXY` alone is a valid HTTP method.
    let starts = [b"PROXY TCP", &b"PROXY UNKNOWN"[..], BINARY, BINARY.trim_ascii_start()];
    if starts.iter().any(|start| received.starts_with(start)) && WARNINGS.allows() {
        warn!(
            "rejected a connection that starts with a PROXY protocol header; if it is from your load balancer, \
            set `client_ip.proxy_protocol` and list its address in `trusted_proxies`"
        );
    }
}

fn text(line: &[u8]) -> Option<Option<IpAddr>> {
    let line = line.strip_suffix(b"\r")?;
    if line.starts_with(b"UNKNOWN") {
        return Some(None);
    }
    let words: Vec<_> = str::from_utf8(line).ok()?.split(' ').collect();
    let [family, source, destination, source_port, destination_port] = words[..] else { return None };
    let address =
        |text: &str| text.parse().ok().filter(|ip: &IpAddr| family == if ip.is_ipv4() { "TCP4" } else { "TCP6" });
    source_port.parse::<u16>().and(destination_port.parse::<u16>()).ok()?;
    address(destination).and(address(source)).map(Some)
}

fn binary(rest: &[u8]) -> Result<Option<Header>, &'static str> {
    let Some((&[command, family, high, low], rest)) = rest.split_first_chunk() else { return Ok(None) };
    if !matches!(command, 0x20 | 0x21) {
        return Err(MALFORMED);
    }
    let Some(payload) = rest.get(..u16::from_be_bytes([high, low]).into()) else { return Ok(None) };
    let source = match (command, family >> 4) {
        (0x20, _) | (_, 0 | 3) => None,
        (_, 1) if payload.len() >= 12 => payload.first_chunk().map(|octets| Ipv4Addr::from(*octets).into()),
        (_, 2) if payload.len() >= 36 => payload.first_chunk::<16>().map(|octets| Ipv6Addr::from(*octets).into()),
        _ => return Err(MALFORMED),
    };
    let addresses_length = [0, 12, 36, 216].get(usize::from(family >> 4));
    let fields = addresses_length.and_then(|&length| payload.get(length..)).filter(|_| command == 0x21);
    Ok(Some(Header { length: BINARY.len() + 4 + payload.len(), source, uses_tls: fields.is_some_and(says_tls) }))
}

/// Searches the fields after the addresses. Each is a type, a length and a value.
fn says_tls(mut fields: &[u8]) -> bool {
    while let Some((&[kind, high, low], rest)) = fields.split_first_chunk()
        && let Some((value, rest)) = rest.split_at_checked(u16::from_be_bytes([high, low]).into())
    {
        if kind == PP2_TYPE_SSL {
            return value.first().is_some_and(|flags| flags & PP2_CLIENT_SSL != 0);
        }
        fields = rest;
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_is_parsed_once_it_is_whole() {
        let ipv4 =
            |fields: &[u8]| [BINARY, &[0x21, 0x11, 0, 12 + fields.len() as u8, 192, 0, 2, 1], &[0; 8], fields].concat();
        for (bytes, source, uses_tls) in [
            (b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n".to_vec(), Some("192.0.2.1"), false),
            (b"PROXY TCP6 2001:db8::1 ::1 1 2\r\n".to_vec(), Some("2001:db8::1"), false),
            (b"PROXY UNKNOWN\r\n".to_vec(), None, false),
            ([BINARY, &[0x20, 0, 0, 0]].concat(), None, false),
            (ipv4(&[]), Some("192.0.2.1"), false),
            (ipv4(&[4, 0, 0, PP2_TYPE_SSL, 0, 1, PP2_CLIENT_SSL]), Some("192.0.2.1"), true),
        ] {
            let header = Header { length: bytes.len(), source: source.map(|ip| ip.parse().unwrap()), uses_tls };
            assert_eq!(parse(&[&bytes[..], b"GET /"].concat()), Ok(Some(header)));
            (0..bytes.len()).for_each(|cut| assert_eq!(parse(&bytes[..cut]), Ok(None)));
        }
    }

    #[test]
    fn anything_else_is_refused() {
        let binary = ["\r\n\r\n\0\r\nQUIT\n\x31\x11\0\0", "\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x04four"];
        let text = ["GET /", "PROXY TCP4 ::1 ::1 1 2\r\n", "PROXY TCP6 ::1 ::1 1 65536\r\n", &"PROXY ".repeat(20)];
        binary.iter().chain(&text).for_each(|sent| assert!(parse(sent.as_bytes()).is_err(), "{sent:?}"));
    }
}
