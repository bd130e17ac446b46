//! The common and combined formats of nginx, Apache and Traefik:
//! `[HOST] CLIENT IDENT USER [TIME] "REQUEST" STATUS BYTES ["REFERER" "AGENT" ["FORWARDED"]] ...`

use std::borrow::Cow;
use std::net::IpAddr;

use chrono::DateTime;
use http::HeaderMap;
use http::header::{REFERER, USER_AGENT};

use super::{
    BAD_CLIENT, BAD_TIME, CommonFields, Line, NOT_HTTP, ParseError, Parser, UNKNOWN_FORMAT, add_header, traefik,
};
use crate::facts::missing::Missing::{self, *};
use crate::util::address;
use crate::util::text::lossy;
use crate::util::time::Timestamp;

/// What even the combined format lacks.
const NOT_LOGGED: [Missing; 6] = [Credentials, OtherHeaders, Scheme, Handshake, Crawler, ResponseHeaders];

/// Caches the last timestamp that was parsed, because most lines repeat it.
#[derive(Default)]
pub struct TimeCache(Vec<u8>, Option<Timestamp>);

impl TimeCache {
    fn read(&mut self, written: &[u8]) -> Option<Timestamp> {
        if self.0 != written {
            let text = str::from_utf8(written).ok()?;
            let time = DateTime::parse_from_str(text, "%d/%b/%Y:%H:%M:%S%.f %z").ok();
            *self = Self(written.to_vec(), time.and_then(Timestamp::of).or_else(|| Timestamp::parse(text)));
        }
        self.1
    }
}

pub fn parse(parser: &mut Parser<'_>, line: &[u8]) -> Result<Line, ParseError> {
    let end = memchr::memmem::find(line, b"] \"").ok_or(UNKNOWN_FORMAT)?;
    let start = memchr::memrchr(b'[', &line[..end]).ok_or(UNKNOWN_FORMAT)?;
    let time = parser.time_cache.read(&line[start + 1..end]).ok_or(BAD_TIME)?;
    let (request, rest) = quoted(&line[end + 1..]).ok_or(UNKNOWN_FORMAT)?;
    let mut numbers = rest.trim_ascii_start().splitn(3, |byte| *byte == b' ');
    let (status, rest) = (numbers.next().unwrap_or_default(), numbers.nth(1).unwrap_or_default());
    let traefik_headers = traefik::common_format_headers(rest);
    let status = match str::from_utf8(status).ok().and_then(|status| status.parse().ok()) {
        None if traefik_headers.is_none() => return Err("its status code cannot be parsed"),
        status => status.filter(|status| *status > 0),
    };

    let (mut headers, before_time) = (HeaderMap::new(), lossy(&line[..start]));
    let (host, peer, unlogged) = match traefik_headers {
        Some((referer, agent)) => {
            let client = before_time.split(" - ").next().unwrap_or_default();
            let peer = traefik::peer_of(client, parser, &mut headers)?;
            (None, peer, traefik::add_headers(&mut headers, referer, &agent))
        }
        None => {
            let (host, peer) = host_and_peer(&before_time)?;
            let is_common = add_quoted_headers(rest, peer, parser, &mut headers) < 2;
            (host, peer, [(Agent, is_common), (Referer, is_common)])
        }
    };
    let mut parts = request.split(|byte| *byte == b' ');
    let (Some(method), Some(target), Some(version), None) = (parts.next(), parts.next(), parts.next(), parts.next())
    else {
        return Err(NOT_HTTP);
    };
    parser.build_line(
        CommonFields { time, peer, method, target, version, host, headers, status, missing: &NOT_LOGGED },
        |sample| sample.request.missing.add_where(unlogged),
    )
}

fn host_and_peer(before_time: &str) -> Result<(Option<&str>, IpAddr), ParseError> {
    let mut words = before_time.split(' ');
    let (first, second) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    Ok(match address::parse(second) {
        Some(peer) => (Some(first).filter(|host| !matches!(*host, "-" | "_") && !host.contains(['*', '~'])), peer),
        None => (None, address::parse(first).ok_or(BAD_CLIENT)?),
    })
}

/// Adds the headers that follow the response's size, and tells how many fields there were.
fn add_quoted_headers(mut rest: &[u8], peer: IpAddr, parser: &Parser<'_>, headers: &mut HeaderMap) -> usize {
    // nginx's own default format ends with X-Forwarded-For, which counts only from a trusted proxy.
    let fields = [REFERER, USER_AGENT, parser.client_ip.header.clone()].into_iter().map_while(|name| {
        let value;
        (value, rest) = quoted(rest)?;
        if *value != *b"-" && (name == REFERER || name == USER_AGENT || parser.client_ip.trusted_proxies.contains(peer))
        {
            add_header(headers, name, &value);
        }
        Some(())
    });
    fields.count()
}

/// Reads the next quoted field, and gives it with the rest of the line. nginx escapes a quote as `\x22`, and Apache as
/// `\"`.
pub fn quoted(text: &[u8]) -> Option<(Cow<'_, [u8]>, &[u8])> {
    let (mut rest, mut value) = (text.trim_ascii_start().strip_prefix(b"\"")?, Vec::new());
    loop {
        let (plain, tail) = rest.split_at(memchr::memchr2(b'"', b'\\', rest)?);
        if tail[0] == b'"' && value.is_empty() {
            return Some((plain.into(), &tail[1..]));
        }
        value.extend_from_slice(plain);
        let digit = |byte: &u8| char::from(*byte).to_digit(16);
        let (byte, after) = match tail {
            [b'"', after @ ..] => return Some((value.into(), after)),
            [_, b'x', high, low, after @ ..] => ((digit(high)? * 16 + digit(low)?) as u8, after),
            [_, b'n', after @ ..] => (b'\n', after),
            [_, b'r', after @ ..] => (b'\r', after),
            [_, b't', after @ ..] => (b'\t', after),
            [_, other, after @ ..] => (*other, after),
            _ => return None,
        };
        value.push(byte);
        rest = after;
    }
}
