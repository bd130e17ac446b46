//! A request described with curl's flags.

use std::net::IpAddr;

use clap::Args;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Version};

use crate::address;
use crate::facts::body::Body;
use crate::facts::target::{self, Target};
use crate::facts::{Facts, Head, Lookups, Request, headers};
use crate::time::Timestamp;

#[derive(Args)]
#[command(next_help_heading = "The request")]
pub struct RequestArgs {
    /// The method [default: GET, or POST with --data]
    #[arg(short = 'X', long = "request", value_name = "METHOD")]
    method: Option<Method>,
    /// A header, as 'Name: value'; may be repeated
    #[arg(short = 'H', long = "header", value_name = "HEADER", value_parser = parse_header)]
    headers: Vec<(HeaderName, HeaderValue)>,
    /// The User-Agent header
    #[arg(short = 'A', long)]
    user_agent: Option<HeaderValue>,
    /// The body, or @FILE; repeats are joined with &
    #[arg(short = 'd', long, value_parser = parse_data, allow_hyphen_values = true)]
    data: Vec<Data>,
    /// The client's address
    #[arg(long, default_value = "127.0.0.1", value_parser = |text: &str| address::parse(text).ok_or("not an IP address"))]
    ip: IpAddr,
}

#[derive(Clone)]
struct Data(Vec<u8>);

/// A URL as curl takes it: the scheme, and even the host, may be left out.
#[derive(Clone)]
pub struct Url(String);

pub fn parse_url(text: &str) -> Result<Url, String> {
    let url = match text {
        _ if target::split_absolute(text.as_bytes()).is_some() => text.to_owned(),
        _ if text.starts_with('/') => format!("http://localhost{text}"),
        _ => format!("http://{text}"),
    };
    let url = url.split('#').next().unwrap_or_default().to_owned();
    Target::parse(url.as_bytes()).map_err(|reason| format!("the proxy answers 400, because {reason}"))?;
    Ok(Url(url))
}

fn parse_header(text: &str) -> Result<(HeaderName, HeaderValue), String> {
    // `Name;` is how curl sends a header that is empty.
    let (name, value) =
        text.split_once(':').or(text.strip_suffix(';').map(|name| (name, ""))).ok_or("write it as 'Name: value'")?;
    Ok((
        name.trim().parse().map_err(|_| "the name is not valid")?,
        value.trim().parse().map_err(|_| "the value is not valid")?,
    ))
}

fn parse_data(text: &str) -> Result<Data, String> {
    match text.strip_prefix('@') {
        Some(path) => std::fs::read(path).map(Data).map_err(|error| format!("cannot read {path}: {error}")),
        None => Ok(Data(text.into())),
    }
}

pub struct Sample {
    method: Method,
    headers: HeaderMap,
    request: Request,
}

impl RequestArgs {
    pub fn sample(self, Url(url): &Url, inspect_body: usize) -> Result<Sample, String> {
        let mut map: HeaderMap = self.headers.into_iter().collect();
        let mut default = |name, value| _ = map.entry(name).or_insert(value);
        let authority = target::split_absolute(url.as_bytes()).map_or(&[][..], |(authority, _)| authority);
        default(HOST, HeaderValue::from_bytes(authority).map_err(|_| "the host is malformed")?);
        if let Some(user_agent) = self.user_agent {
            default(USER_AGENT, user_agent);
        }
        let has_body = !self.data.is_empty();
        let body = self.data.into_iter().map(|data| data.0).collect::<Vec<_>>().join(&b'&');
        if has_body {
            default(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
            default(CONTENT_LENGTH, body.len().into());
        }
        let host = headers::host_name(&headers::joined(&map, &HOST)).ok_or("the host is malformed")?;
        let mut request = Request::new(Timestamp::now(), self.ip, host, Target::parse(url.as_bytes())?);
        request.secure = url.to_ascii_lowercase().starts_with("https:");
        request.body = Some(Body::inspect(&body, true, &map, inspect_body));
        Ok(Sample {
            method: self.method.unwrap_or(if has_body { Method::POST } else { Method::GET }),
            headers: map,
            request,
        })
    }
}

impl Sample {
    pub fn facts<'a>(&'a self, lookups: &'a Lookups) -> Facts<'a> {
        let head = Head { method: &self.method, version: Version::HTTP_11, headers: &self.headers };
        Facts { head, request: &self.request, response: None, lookups }
    }
}
