//! The flags, modelled on curl's, that describe a request and its response to `eval` and `explain`.

use std::net::IpAddr;

use clap::Args;
use http::header::USER_AGENT;
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use crate::expr::normalise_tag;
use crate::facts::geo;
use crate::facts::pass::Challenge;
use crate::facts::sample::{RequestSpec, ResponseSpec, Url};
use crate::util::address;

/// The flags that describe a request.
#[derive(Args)]
#[command(next_help_heading = "The request")]
pub struct RequestArgs {
    /// The HTTP method [default: GET, or POST with --data]
    #[arg(short = 'X', long = "request", value_name = "METHOD")]
    method: Option<Method>,
    /// A header, as 'Name: value'; may be repeated
    #[arg(short = 'H', long = "header", value_name = "HEADER", value_parser = parse_header)]
    headers: Vec<(HeaderName, HeaderValue)>,
    /// The User-Agent header
    #[arg(short = 'A', long, value_parser = parse_value)]
    user_agent: Option<HeaderValue>,
    /// The request body, or @FILE to read it from a file; repeated values are joined with &
    #[arg(short = 'd', long, value_parser = parse_data, allow_hyphen_values = true)]
    data: Vec<Data>,
    /// The client's IP address
    #[arg(long, default_value = "127.0.0.1", value_parser = |text: &str| address::parse(text).ok_or("not an IP address"))]
    ip: IpAddr,
    /// The client's country code; overrides the GeoIP lookup
    #[arg(long, value_name = "CODE", value_parser = geo::parse_country)]
    country: Option<String>,
    /// Treat the crawler named in the User-Agent header as verified by DNS
    #[arg(long)]
    verified: bool,
    /// Treat the client as having passed this challenge: handshake or captcha
    #[arg(long, value_name = "CHALLENGE", value_parser = Challenge::named)]
    passed: Option<Challenge>,
    /// Give the request this tag, such as tor, before any rule runs; may be repeated
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
}

#[derive(Clone)]
struct Data(Vec<u8>);

fn parse_header(text: &str) -> Result<(HeaderName, HeaderValue), String> {
    // `Name;` is how curl sends a header that is empty.
    let (name, value) =
        text.split_once(':').or(text.strip_suffix(';').map(|name| (name, ""))).ok_or("write it as 'Name: value'")?;
    Ok((name.trim().parse().map_err(|_| "the header name is not valid")?, parse_value(value)?))
}

fn parse_value(text: &str) -> Result<HeaderValue, &'static str> {
    HeaderValue::from_bytes(text.trim().as_bytes()).map_err(|_| "the value has a control character")
}

fn parse_data(text: &str) -> Result<Data, String> {
    match text.strip_prefix('@') {
        Some(path) => std::fs::read(path).map(Data).map_err(|error| format!("cannot read {path}: {error}")),
        None => Ok(Data(text.into())),
    }
}

impl RequestArgs {
    pub fn request_spec(self, url: Url) -> RequestSpec {
        let mut headers: HeaderMap = self.headers.into_iter().collect();
        self.user_agent.into_iter().for_each(|agent| _ = headers.entry(USER_AGENT).or_insert(agent));
        let parts: Vec<_> = self.data.into_iter().map(|data| data.0).collect();
        RequestSpec {
            method: self.method,
            url,
            ip: self.ip,
            headers,
            body: (!parts.is_empty()).then(|| parts.join(&b'&')),
            country: self.country,
            is_verified: self.verified,
            passed: self.passed,
            tags: self.tags.iter().map(|tag| normalise_tag(tag)).collect(),
            session: None,
            response: None,
        }
    }
}

/// The flags that describe the origin's response.
#[derive(Args)]
#[command(next_help_heading = "The origin's response")]
pub struct ResponseArgs {
    /// The response status [default: 200, if a response header or body is given]
    #[arg(long, value_name = "CODE", value_parser = clap::value_parser!(u16).range(100..1000))]
    response_status: Option<u16>,
    /// A header, as 'Name: value'; may be repeated
    #[arg(long, value_name = "HEADER", value_parser = parse_header)]
    response_header: Vec<(HeaderName, HeaderValue)>,
    /// The response body, or @FILE to read it from a file
    #[arg(long, value_name = "DATA", value_parser = parse_data, allow_hyphen_values = true)]
    response_body: Option<Data>,
}

impl ResponseArgs {
    pub fn response_spec(self) -> Option<ResponseSpec> {
        let is_given =
            self.response_status.is_some() || !self.response_header.is_empty() || self.response_body.is_some();
        is_given.then(|| ResponseSpec {
            status: self.response_status,
            headers: self.response_header.into_iter().collect(),
            body: self.response_body.map(|data| data.0).unwrap_or_default(),
        })
    }
}
