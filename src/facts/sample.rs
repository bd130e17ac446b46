//! Simulated requests and responses, which come from a test, the command line or a log rather than from a socket.

use std::net::IpAddr;

use http::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Version};

use super::body::{Body, FieldNeeds};
use super::geo;
use super::pass::{Challenge, Pass};
use super::tag_catalogue::normalise_tag;
use super::target::{self, BadRequest, Target};
use super::{Facts, Head, Lookups, Request, Response, headers, validation};
use crate::schema::read::{boolean, integer, one_of, parsed, string, typed};
use crate::schema::{Reader, Schema, any_texts, section};
use crate::util::address;
use crate::util::time::Timestamp;

/// A simulated request, and perhaps its response, ready for the rules. It owns the data that `Facts` borrows.
pub struct Sample {
    pub method: Method,
    pub version: Version,
    pub headers: HeaderMap,
    pub request: Request,
    /// The whole body, and how much of it `request.body` shows.
    pub body: Option<(Vec<u8>, usize)>,
    pub response: Option<SampleResponse>,
}

/// The origin's response to a simulated request.
pub struct SampleResponse {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Option<Body>,
}

impl Sample {
    /// Inspects the body as the proxy would for rules with these needs.
    pub fn read_body(&mut self, mut needs: FieldNeeds) {
        if let Some((body, limit)) = &self.body {
            // This changes no verdict, and lets `explain` show every argument.
            if body.len() <= *limit {
                needs.args = FieldNeeds::everything().args;
            }
            let head = Head { method: &self.method, version: self.version, headers: &self.headers };
            self.request.set_whole_body(head, body, needs, *limit);
        }
    }

    /// The facts of the access phase, which have no response.
    pub fn facts<'a>(&'a self, lookups: &'a Lookups) -> Facts<'a> {
        let head = Head { method: &self.method, version: self.version, headers: &self.headers };
        Facts { head, request: &self.request, response: None, lookups }
    }

    pub fn response(&self) -> Option<Response<'_>> {
        self.response.as_ref().map(|response| Response {
            status: response.status,
            headers: &response.headers,
            body: response.body.as_ref(),
        })
    }
}

/// A URL as curl takes it: the scheme, and even the host, may be left out.
#[derive(Clone, Debug)]
pub struct Url {
    secure: bool,
    authority: Option<HeaderValue>,
    target: Vec<u8>,
}

impl Url {
    pub fn parse(text: &str) -> Result<Self, String> {
        let text = text.split('#').next().unwrap_or_default();
        let with_scheme = format!("http://{text}");
        let absolute =
            target::split_absolute(text.as_bytes()).or_else(|| target::split_absolute(with_scheme.as_bytes()));
        let (authority, target) = absolute.unwrap_or_default();
        Target::parse(&target).map_err(|reason| format!("celwall responds with 400, because {reason}"))?;
        let is_host = |value: &HeaderValue| value.to_str().is_ok_and(|text| headers::host_name(text).is_some());
        let authority = HeaderValue::from_bytes(authority).ok().filter(is_host).ok_or("the host is malformed")?;
        let secure = text.get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case("https:"));
        Ok(Self {
            secure,
            authority: Some(authority).filter(|host| !host.is_empty()),
            target: target::escaped(&target).unwrap_or(target.into_owned()),
        })
    }
}

section! {
    /// A request as a person describes it in a test or on the command line. `sample` fills in the defaults.
    #[derive(Clone, Debug)]
    pub struct RequestSpec {
        /// The default is GET, or POST if there is a body.
        pub method: Option<Method> = typed("a method"),
        /// A path, or a whole URL.
        pub url: Url = parsed(Url::parse).default("/"),
        /// The client's IP address.
        pub ip: IpAddr = parsed(|text| address::parse(text).ok_or(format!("`{text}` is not an IP address")))
            .default("192.0.2.1"),
        /// The request's headers. A list of values repeats a header.
        pub headers: HeaderMap = header_map().or_default(),
        /// The request's body.
        pub body: Option<Vec<u8>> = string().map(Vec::from),
        /// The client's country, as a two-letter code.
        pub country: Option<String> = parsed(geo::parse_country),
        /// Whether DNS would confirm the crawler that the user agent claims to be.
        pub is_verified as "verified": bool = boolean().default(false),
        /// The challenge that the client has passed.
        pub passed: Option<Challenge> = one_of(Challenge::ALL.map(|challenge| (challenge.name(), challenge))),
        /// Tags that the request has before any rule runs.
        pub tags: Vec<String> = tags().or_default(),
        /// A name for the browser session, or `none` for a client without cookies. By default each address has one.
        pub session: Option<String> = string(),
        ..
        pub response: Option<ResponseSpec>,
    }

    /// A response as a person describes it. The default is an empty 200.
    #[derive(Clone, Debug)]
    pub struct ResponseSpec {
        /// The response's status.
        pub status: Option<u16> = integer(100..=999),
        /// The response's headers. A list of values repeats a header.
        pub headers: HeaderMap = header_map().or_default(),
        /// The response's body.
        pub body: Vec<u8> = string().map(Vec::from).or_default(),
    }
}

pub fn tags() -> Reader<Vec<String>> {
    parsed(|tag| Ok(normalise_tag(tag))).list()
}

fn header_map() -> Reader<HeaderMap> {
    Reader::new(Schema::Map(any_texts().into()), |headers, cx| {
        let mut map = HeaderMap::new();
        for entry in headers.entries(cx.problems)? {
            for node in entry.node.one_or_many() {
                node.parse(cx.problems, |text| {
                    let name = HeaderName::try_from(&entry.key)
                        .map_err(|_| format!("`{}` is not a valid header name", entry.key))?;
                    let value = HeaderValue::from_bytes(text.trim().as_bytes())
                        .map_err(|_| "a header's value is one line of text")?;
                    map.try_append(name, value).map_err(|_| "there are too many headers".into())
                });
            }
        }
        Some(map)
    })
}

impl RequestSpec {
    /// The host that the Host header or the URL names, if either does.
    pub fn host(&self) -> Option<String> {
        headers::host_name(self.headers.get(HOST).or(self.url.authority.as_ref())?.to_str().ok()?)
    }

    /// Builds the request as the proxy would see it. It fails where the proxy would answer 400. Its body is left
    /// for `Sample::read_body`.
    pub fn sample(&self, default_host: &str, inspect_body: usize, now: Timestamp) -> Result<Sample, BadRequest> {
        let method = self.method.clone().unwrap_or(if self.body.is_some() { Method::POST } else { Method::GET });
        let mut map = self.headers.clone();
        validation::validate_head(&method, &self.url.target, &map)?.iter().for_each(|name| drop(map.remove(name)));
        let mut default = |name, value| _ = map.entry(name).or_insert(value);
        default(HOST, self.url.authority.clone().or(default_host.parse().ok()).ok_or("the host is malformed")?);
        if let Some(body) = &self.body {
            default(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
            default(CONTENT_LENGTH, body.len().into());
        }
        let host = headers::host_name(&headers::joined(&map, &HOST)).ok_or("the Host header is malformed")?;
        let mut request = Request::new(now, self.ip, host, Target::parse(&self.url.target)?);
        request.secure = self.url.secure;
        request.is_confirmed_by_dns = self.is_verified;
        request.pass =
            self.passed.map(|challenge| Pass { challenge, fingerprint: Some(0), signals: Default::default() });
        request.given_tags.clone_from(&self.tags);
        self.country.iter().for_each(|code| _ = request.cache.country.set(code.to_ascii_uppercase()));
        let response = self.response.as_ref().map(|ResponseSpec { status, headers, body }| {
            let status = status.unwrap_or(200);
            let is_stream = Response { status, headers, body: None }.is_stream();
            let body = Body::inspect(if is_stream { &[] } else { body }, !is_stream, headers, inspect_body);
            SampleResponse { status, headers: headers.clone(), body: Some(body) }
        });
        let body = Some((self.body.clone().unwrap_or_default(), inspect_body));
        Ok(Sample { method, version: Version::HTTP_11, headers: map, request, body, response })
    }
}
