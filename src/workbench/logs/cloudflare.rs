//! Cloudflare's `http_requests` records, from Logpush or Logpull. The account's owner chooses which fields they have.

use http::HeaderMap;
use http::header::{REFERER, USER_AGENT};
use serde::Deserialize;
use serde_json::Value;

use super::{BAD_CLIENT, BAD_TIME, CommonFields, Line, ParseError, Parser, add_header};
use crate::facts::client_hello::TlsFingerprints;
use crate::facts::missing::Missing::*;
use crate::util::address;
use crate::util::time::Timestamp;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Record {
    #[serde(rename = "ClientIP")]
    client_ip: String,
    client_request_method: String,
    #[serde(rename = "ClientRequestURI")]
    client_request_uri: String,
    edge_start_timestamp: Value,
    client_request_host: Option<String>,
    client_request_protocol: Option<String>,
    client_request_scheme: Option<String>,
    client_request_user_agent: Option<String>,
    client_request_referer: Option<String>,
    client_request_source: Option<String>,
    worker_subrequest: Option<bool>,
    origin_response_status: Option<u16>,
    edge_response_status: Option<u16>,
    #[serde(rename = "JA3Hash")]
    ja3: Option<String>,
    #[serde(rename = "JA4")]
    ja4: Option<String>,
}

/// A job writes RFC 3339, or a number of seconds or of nanoseconds.
fn timestamp(written: &Value) -> Option<Timestamp> {
    match written.as_u64() {
        Some(seconds @ ..100_000_000_000) => Some(Timestamp(seconds * 1_000_000)),
        Some(nanos) => Some(Timestamp(nanos / 1000)),
        None => Timestamp::parse(written.as_str()?),
    }
}

pub fn parse(parser: &Parser<'_>, line: &[u8]) -> Result<Line, ParseError> {
    let record: Record = serde_json::from_slice(line)
        .map_err(|_| "a Cloudflare log needs ClientIP, ClientRequestMethod, ClientRequestURI and EdgeStartTimestamp")?;
    // Cloudflare logs its own requests too, such as a Worker's, which would count a visitor twice.
    if record.worker_subrequest == Some(true) || record.client_request_source.is_some_and(|source| source != "eyeball")
    {
        return Ok(Line::Other);
    }
    let mut headers = HeaderMap::new();
    for (name, value) in [(USER_AGENT, &record.client_request_user_agent), (REFERER, &record.client_request_referer)] {
        if let Some(value) = value.as_ref().filter(|value| !value.is_empty()) {
            add_header(&mut headers, name, value.as_bytes());
        }
    }
    let fingerprints = record.ja3.zip(record.ja4).filter(|(ja3, ja4)| !ja3.is_empty() && !ja4.is_empty());
    let scheme = record.client_request_scheme.as_deref();
    let optional = [
        (Agent, record.client_request_user_agent.is_none()),
        (Referer, record.client_request_referer.is_none()),
        (Version, record.client_request_protocol.is_none()),
        (Scheme, scheme.is_none()),
        (Handshake, fingerprints.is_none() && scheme != Some("http")),
    ];
    let common = CommonFields {
        time: timestamp(&record.edge_start_timestamp).ok_or(BAD_TIME)?,
        peer: address::parse(&record.client_ip).ok_or(BAD_CLIENT)?,
        method: record.client_request_method.as_bytes(),
        target: record.client_request_uri.as_bytes(),
        version: record.client_request_protocol.as_deref().unwrap_or("HTTP/1.1").as_bytes(),
        host: record.client_request_host.as_deref(),
        headers,
        // The origin's status is 0 if the response came from Cloudflare's cache.
        status: record.origin_response_status.filter(|status| *status > 0).or(record.edge_response_status),
        missing: &[Credentials, OtherHeaders, Crawler, ResponseHeaders],
    };
    parser.build_line(common, |sample| {
        sample.request.secure = scheme == Some("https");
        sample.request.fingerprints = fingerprints.map(|(ja3, ja4)| TlsFingerprints { ja3, ja4 }.into());
        sample.request.missing.add_where(optional);
    })
}
