//! Parses the JSON access logs of celwall and of Caddy, and tells Cloudflare's and Traefik's from them.

use std::borrow::Cow;
use std::collections::BTreeMap;

use http::header::{REFERER, USER_AGENT};
use http::{HeaderMap, HeaderName};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::{BAD_CLIENT, BAD_TIME, CommonFields, Line, ParseError, Parser, add_header, cloudflare, traefik};
use crate::facts::client_hello::TlsFingerprints;
use crate::facts::missing::Missing::*;
use crate::facts::pass::{Challenge, Pass};
use crate::util::address;
use crate::util::time::Timestamp;

type Headers = BTreeMap<String, Vec<String>>;

/// One line of either format. celwall's keys come first, then Caddy's, and then one that marks each other format.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Record<'a> {
    #[serde(borrow)]
    time: Cow<'a, str>,
    #[serde(borrow)]
    client_ip: Cow<'a, str>,
    #[serde(borrow)]
    method: Cow<'a, str>,
    #[serde(borrow)]
    scheme: Cow<'a, str>,
    #[serde(borrow)]
    host: Cow<'a, str>,
    #[serde(borrow)]
    uri: Cow<'a, str>,
    #[serde(borrow)]
    http_version: Cow<'a, str>,
    #[serde(borrow)]
    verdict: Cow<'a, str>,
    #[serde(borrow)]
    logger: Cow<'a, str>,
    user_agent: Option<String>,
    referer: Option<String>,
    origin_status: Option<u16>,
    passed: Option<String>,
    known_bot: Option<bool>,
    ja3: Option<String>,
    ja4: Option<String>,
    rule_name: Option<IgnoredAny>,

    ts: Value,
    duration: Value,
    status: Option<u16>,
    request: Option<CaddyRequest>,
    resp_headers: Option<Headers>,

    #[serde(rename = "ClientIP")]
    cloudflare: Option<IgnoredAny>,
    #[serde(rename = "ClientHost")]
    traefik: Option<IgnoredAny>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct CaddyRequest {
    client_ip: String,
    remote_ip: String,
    /// The client's address and port, as versions before Caddy 2.5 log them.
    remote_addr: String,
    proto: String,
    method: String,
    host: String,
    uri: String,
    headers: Headers,
    tls: Option<IgnoredAny>,
}

pub fn parse(parser: &Parser<'_>, line: &[u8]) -> Result<Line, ParseError> {
    let mut record: Record<'_> =
        serde_json::from_slice(line).map_err(|_| "its JSON is malformed, or in an unsupported format")?;
    match (record.request.take(), &*record.verdict) {
        // Caddy's other loggers repeat the request.
        _ if !record.logger.is_empty() && !record.logger.starts_with("http.log.access") => Ok(Line::Other),
        _ if record.cloudflare.is_some() => cloudflare::parse(parser, line),
        _ if record.traefik.is_some() => traefik::parse_json(parser, line),
        (Some(request), _) => parse_caddy(parser, &request, &record),
        _ if record.rule_name.is_some() => Ok(Line::Other),
        (_, "") => Err("it is JSON, but not a supported access log format"),
        (_, "refused") => Ok(Line::NotEvaluated("refused")),
        (_, "internal") => Ok(Line::NotEvaluated("internal")),
        _ => parse_celwall(parser, &record),
    }
}

fn parse_celwall(parser: &Parser<'_>, record: &Record<'_>) -> Result<Line, ParseError> {
    let mut headers = HeaderMap::new();
    for (name, value) in [(USER_AGENT, &record.user_agent), (REFERER, &record.referer)] {
        if let Some(value) = value {
            add_header(&mut headers, name, value.as_bytes());
        }
    }
    let common = CommonFields {
        time: Timestamp::parse(&record.time).ok_or(BAD_TIME)?,
        peer: address::parse(&record.client_ip).ok_or(BAD_CLIENT)?,
        method: record.method.as_bytes(),
        target: record.uri.as_bytes(),
        version: record.http_version.as_bytes(),
        host: Some(&record.host),
        headers,
        status: record.origin_status,
        missing: &[Crawler, Credentials, OtherHeaders, ResponseHeaders][usize::from(record.known_bot.is_some())..],
    };
    parser.build_line(common, |sample| {
        let request = &mut sample.request;
        request.secure = record.scheme == "https";
        request.is_confirmed_by_dns = record.known_bot == Some(true);
        request.fingerprints =
            record.ja3.clone().zip(record.ja4.clone()).map(|(ja3, ja4)| TlsFingerprints { ja3, ja4 }.into());
        let challenge = record.passed.as_ref().and_then(|name| Challenge::named(name).ok());
        request.pass = challenge.map(|challenge| Pass { challenge, fingerprint: None, signals: Default::default() });
    })
}

fn header_map(logged: &Headers) -> HeaderMap {
    let mut map = HeaderMap::new();
    for (name, values) in logged.iter().filter_map(|(name, values)| Some((HeaderName::try_from(name).ok()?, values))) {
        values.iter().for_each(|value| add_header(&mut map, name.clone(), value.as_bytes()));
    }
    map
}

fn parse_caddy(parser: &Parser<'_>, request: &CaddyRequest, record: &Record<'_>) -> Result<Line, ParseError> {
    let micros = |seconds: &Value| {
        seconds.as_f64().filter(|seconds| (0.0..1e10).contains(seconds)).map(|seconds| (seconds * 1e6) as u64)
    };
    let ended = micros(&record.ts).map(Timestamp).or_else(|| Timestamp::parse(record.ts.as_str()?)).ok_or(BAD_TIME)?;
    let peer = address::parse(&request.client_ip).or_else(|| address::parse(&request.remote_ip));
    let peer = peer.or_else(|| request.remote_addr.parse().ok().map(|socket: std::net::SocketAddr| socket.ip()));
    let common = CommonFields {
        time: Timestamp(ended.0.saturating_sub(micros(&record.duration).unwrap_or(0))),
        peer: peer.ok_or(BAD_CLIENT)?,
        method: request.method.as_bytes(),
        target: request.uri.as_bytes(),
        version: request.proto.as_bytes(),
        host: Some(&request.host),
        headers: header_map(&request.headers),
        status: record.status.filter(|status| *status > 0),
        missing: &[Crawler],
    };
    parser.build_line(common, |sample| {
        sample.request.secure = request.tls.is_some();
        // By default, Caddy logs the names of credential headers and redacts their values.
        let is_redacted =
            |name: &str| request.headers.get(name).is_some_and(|values| values.iter().all(|value| value == "REDACTED"));
        sample.request.missing.add_where([
            (Credentials, is_redacted("Cookie") || is_redacted("Authorization")),
            (Handshake, request.tls.is_some()),
            (ResponseHeaders, record.resp_headers.is_none()),
        ]);
        if let (Some(response), Some(logged)) = (&mut sample.response, &record.resp_headers) {
            response.headers = header_map(logged);
        }
    })
}
