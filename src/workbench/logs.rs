//! Parses access logs into requests for `replay`. Each request is marked with the data that its log leaves out.

mod aws;
mod cloudflare;
mod input;
mod json;
mod sorter;
mod text;
mod traefik;

use std::net::IpAddr;

use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Version};

use crate::facts::body::Body;
use crate::facts::client_ip::ClientIpConfig;
use crate::facts::missing::{Missing, MissingSet};
use crate::facts::sample::{Sample, SampleResponse};
use crate::facts::target::Target;
use crate::facts::{Request, headers};
use crate::util::time::Timestamp;
pub use input::Lines;
use input::MAX_LINE_LENGTH;
pub use sorter::ReorderBuffer;

/// What one line of an access log holds.
pub enum Line {
    Request(Box<Sample>),
    /// A request on which no rule runs, with its verdict: `refused` if it is malformed, or `internal`.
    NotEvaluated(&'static str),
    /// A blank line, or a message that shares a file with the access log.
    Other,
}

/// The reason why a line cannot be parsed.
pub type ParseError = &'static str;

const UNKNOWN_FORMAT: ParseError = "it is not in a supported log format";
pub const HAS_NUL: ParseError = "it has NUL bytes, as UTF-16 without a byte order mark has; save the log as UTF-8";
const BAD_TIME: ParseError = "its timestamp cannot be parsed";
const BAD_CLIENT: ParseError = "its client field is not an IP address";
const NOT_HTTP: ParseError = "its request is not HTTP";

/// The fields of a request that every log format provides.
struct CommonFields<'a> {
    time: Timestamp,
    peer: IpAddr,
    method: &'a [u8],
    target: &'a [u8],
    version: &'a [u8],
    host: Option<&'a str>,
    headers: HeaderMap,
    status: Option<u16>,
    missing: &'a [Missing],
}

/// Parses the lines of an access log. It detects the format of each line.
pub struct Parser<'a> {
    pub client_ip: &'a ClientIpConfig,
    /// The host to assume for lines that name none.
    pub host: Option<&'a str>,
    time_cache: text::TimeCache,
}

fn add_header(map: &mut HeaderMap, name: HeaderName, value: &[u8]) {
    if let Ok(value) = HeaderValue::from_bytes(value) {
        let _ = map.try_append(name, value);
    }
}

impl<'a> Parser<'a> {
    pub fn new(client_ip: &'a ClientIpConfig, host: Option<&'a str>) -> Self {
        Self { client_ip, host, time_cache: text::TimeCache::default() }
    }

    pub fn parse(&mut self, line: &[u8]) -> Result<Line, ParseError> {
        // Logs that are joined with `cat` keep their byte order marks.
        let parsed = match line.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(line).trim_ascii() {
            _ if line.len() > MAX_LINE_LENGTH => Err("it is longer than 1 MiB"),
            [] => Ok(Line::Other),
            line @ [b'{', ..] => json::parse(self, line),
            line => match aws::recognise(line) {
                Some(line) => aws::parse(self, line),
                None => text::parse(self, line),
            },
        };
        parsed.map_err(|reason| if line.contains(&0) { HAS_NUL } else { reason })
    }

    /// Builds the request from the common fields. `complete` then adds what only this format has.
    fn build_line(&self, common: CommonFields<'_>, complete: impl FnOnce(&mut Sample)) -> Result<Line, ParseError> {
        let CommonFields { time, mut headers, .. } = common;
        let method = Method::from_bytes(common.method).map_err(|_| NOT_HTTP)?;
        let version = match common.version.strip_prefix(b"HTTP/").unwrap_or(common.version) {
            b"1.0" => Version::HTTP_10,
            b"1.1" => Version::HTTP_11,
            b"2" | b"2.0" | b"3" | b"3.0" => Version::HTTP_2,
            _ => return Err(NOT_HTTP),
        };
        let authority = common.host.or(self.host);
        let (Ok(target), Some(host)) =
            (Target::parse(common.target), headers::host_name(authority.unwrap_or_default()))
        else {
            return Ok(Line::NotEvaluated("refused"));
        };
        if target.is_internal() {
            return Ok(Line::NotEvaluated("internal"));
        }
        let mut missing = MissingSet::default();
        missing.add(common.missing);
        missing.add(&[Missing::Session, Missing::Origin, Missing::ResponseBody]);
        match authority {
            Some(authority) => add_header(&mut headers, HOST, authority.as_bytes()),
            None => missing.add(&[Missing::Host]),
        }
        if !matches!(method, Method::GET | Method::HEAD) {
            missing.add(&[Missing::Body]);
        }
        let mut request = Request::new(time, self.client_ip.trace(common.peer, &headers).client, host, target);
        (request.missing, request.body) = (missing, Some(Body::default()));
        let response = common.status.map(|status| SampleResponse { status, headers: HeaderMap::new(), body: None });
        let mut sample = Box::new(Sample { method, version, headers, request, body: None, response });
        complete(&mut sample);
        Ok(Line::Request(sample))
    }
}
