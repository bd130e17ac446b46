//! The access logs of AWS's Application and Classic Load Balancers:
//! `[TYPE] TIME NAME CLIENT:PORT TARGET:PORT 3×SECONDS STATUS TARGET_STATUS 2×BYTES "REQUEST" "AGENT" ...`

use http::HeaderMap;
use http::header::USER_AGENT;

use super::text::quoted;
use super::{BAD_CLIENT, BAD_TIME, CommonFields, Line, NOT_HTTP, ParseError, Parser, UNKNOWN_FORMAT, add_header};
use crate::facts::missing::Missing::*;
use crate::facts::target;
use crate::util::address;
use crate::util::time::Timestamp;

/// The values of `TYPE`, which a Classic Load Balancer leaves out.
const TYPES: [&str; 6] = ["http ", "https ", "h2 ", "grpcs ", "ws ", "wss "];

/// The line from its time on, if it is in this format.
pub fn recognise(line: &[u8]) -> Option<&[u8]> {
    let rest = TYPES.iter().find_map(|kind| line.strip_prefix(kind.as_bytes())).unwrap_or(line);
    (rest.get(4) == Some(&b'-') && rest.get(10) == Some(&b'T') && rest.get(26..28) == Some(b"Z ")).then_some(rest)
}

pub fn parse(parser: &Parser<'_>, line: &[u8]) -> Result<Line, ParseError> {
    let (start, rest) = line.split_at(memchr::memchr(b'"', line).ok_or(UNKNOWN_FORMAT)?);
    let fields: Vec<_> = str::from_utf8(start).map_err(|_| UNKNOWN_FORMAT)?.split_whitespace().collect();
    let [time, _, client, _, _, _, _, own_status, target_status, _, _] = fields[..] else { return Err(UNKNOWN_FORMAT) };
    let (request, rest) = quoted(rest).ok_or(UNKNOWN_FORMAT)?;
    let (agent, rest) = quoted(rest).ok_or(UNKNOWN_FORMAT)?;
    // An Application Load Balancer's first time is when the response ended. When the request came is further on.
    let received = rest.split(|&byte| byte == b' ').find_map(|word| Timestamp::parse(str::from_utf8(word).ok()?));

    // The URL is logged as it was sent, so it may have spaces in it.
    let (method, rest) = request.split_at(memchr::memchr(b' ', &request).ok_or(NOT_HTTP)?);
    if method == b"-" {
        return Ok(Line::NotEvaluated("refused"));
    }
    let (url, version) = rest.split_at(memchr::memrchr(b' ', rest).unwrap_or_default());
    let (authority, target) = target::split_absolute(url.trim_ascii()).ok_or(NOT_HTTP)?;
    let is_secure = url.starts_with(b" https:");
    // The port is logged even where the client's `Host` had none.
    let host = str::from_utf8(authority).map_err(|_| NOT_HTTP)?;
    let host = host.strip_suffix(if is_secure { ":443" } else { ":80" }).unwrap_or(host);

    let mut headers = HeaderMap::new();
    if *agent != *b"-" {
        add_header(&mut headers, USER_AGENT, &agent);
    }
    // An IPv6 address has no brackets here.
    let peer = client.rsplit_once(':').and_then(|(ip, _port)| address::parse(ip.trim_matches(['[', ']'])));
    let common = CommonFields {
        time: received.or_else(|| Timestamp::parse(time)).ok_or(BAD_TIME)?,
        peer: peer.ok_or(BAD_CLIENT)?,
        method,
        target: &target::escaped(&target).unwrap_or_else(|| target.to_vec()),
        version: version.trim_ascii(),
        host: Some(host),
        headers,
        status: [target_status, own_status].iter().find_map(|status| status.parse().ok().filter(|code| *code > 0)),
        missing: &[Referer, Credentials, OtherHeaders, Crawler, ResponseHeaders],
    };
    parser.build_line(common, |sample| {
        sample.request.secure = is_secure;
        sample.request.missing.add(if is_secure { &[Handshake] } else { &[] });
    })
}
