//! What is particular to Traefik's access log. It logs no header unless it is told to, so a header that a line lacks may
//! well have been sent.

use std::net::IpAddr;

use http::HeaderMap;
use http::header::{REFERER, USER_AGENT};
use serde::Deserialize;

use super::{BAD_CLIENT, BAD_TIME, CommonFields, Line, ParseError, Parser, add_header};
use crate::facts::missing::Missing::{self, *};
use crate::util::address;
use crate::util::time::Timestamp;

/// One line of the JSON format.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Record {
    client_host: String,
    request_method: String,
    request_path: String,
    request_protocol: String,
    #[serde(rename = "StartUTC")]
    start: String,
    request_host: Option<String>,
    request_scheme: Option<String>,
    downstream_status: Option<u16>,
    #[serde(rename = "request_User-Agent", default)]
    user_agent: String,
    #[serde(rename = "request_Referer", default)]
    referer: String,
}

/// Adds those of the two headers that were logged, and tells which were not.
pub fn add_headers(headers: &mut HeaderMap, referer: &[u8], agent: &[u8]) -> [(Missing, bool); 2] {
    [(Referer, REFERER, referer), (Agent, USER_AGENT, agent)].map(|(fact, name, value)| {
        let is_missing = matches!(value, b"" | b"-" | b"REDACTED");
        if !is_missing {
            add_header(headers, name, value);
        }
        (fact, is_missing)
    })
}

/// Traefik logs a whole `X-Forwarded-For` in place of the client. This gives its last address, and adds the others to
/// `headers`, so that they count only if that one is a trusted proxy.
pub fn peer_of(client: &str, parser: &Parser<'_>, headers: &mut HeaderMap) -> Result<IpAddr, ParseError> {
    let (earlier, last) = client.rsplit_once(',').unwrap_or(("", client));
    if !earlier.is_empty() {
        add_header(headers, parser.client_ip.header.clone(), earlier.as_bytes());
    }
    address::parse(last).ok_or(BAD_CLIENT)
}

/// Gives the referer and the user agent, if the end of a line is Traefik's: `"REFERER" "AGENT" COUNT "ROUTER" "URL" 3ms`.
/// It reads from the right, since many versions do not escape a quote in the user agent.
pub fn common_format_headers(end: &[u8]) -> Option<(&[u8], Vec<u8>)> {
    let is_number = |text: &[u8]| !text.is_empty() && text.iter().all(u8::is_ascii_digit);
    let mut fields = end.strip_suffix(b"ms")?.rsplitn(5, |&byte| byte == b' ');
    let (duration, _url, _router, count) = (fields.next()?, fields.next()?, fields.next()?, fields.next()?);
    let both =
        fields.next().filter(|_| is_number(duration) && is_number(count))?.strip_prefix(b"\"")?.strip_suffix(b"\"")?;
    let (referer, agent) = both.split_at(memchr::memmem::find(both, b"\" \"")?);
    Some((referer, String::from_utf8_lossy(&agent[3..]).replace("\\\"", "\"").into_bytes()))
}

pub fn parse_json(parser: &Parser<'_>, line: &[u8]) -> Result<Line, ParseError> {
    let record: Record = serde_json::from_slice(line)
        .map_err(|_| "a Traefik log needs ClientHost, RequestMethod, RequestPath, RequestProtocol and StartUTC")?;
    let (mut headers, scheme) = (HeaderMap::new(), record.request_scheme.as_deref());
    let unlogged = add_headers(&mut headers, record.referer.as_bytes(), record.user_agent.as_bytes());
    let common = CommonFields {
        time: Timestamp::parse(&record.start).ok_or(BAD_TIME)?,
        peer: peer_of(&record.client_host, parser, &mut headers)?,
        method: record.request_method.as_bytes(),
        target: record.request_path.as_bytes(),
        version: record.request_protocol.as_bytes(),
        host: record.request_host.as_deref(),
        headers,
        status: record.downstream_status.filter(|status| *status > 0),
        missing: &[Credentials, OtherHeaders, Crawler, ResponseHeaders],
    };
    parser.build_line(common, |sample| {
        sample.request.secure = scheme == Some("https");
        sample.request.missing.add_where(unlogged);
        sample.request.missing.add_where([(Scheme, scheme.is_none()), (Handshake, scheme != Some("http"))]);
    })
}
