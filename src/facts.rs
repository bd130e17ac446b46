//! The facts that rules can read about a request and its response. A fact that takes work is computed when a rule first
//! asks for it, and then cached.

pub mod args;
pub mod body;
pub mod client_hello;
pub mod client_ip;
pub mod crawlers;
pub mod detections;
pub mod geo;
pub mod headers;
mod kind;
pub mod missing;
pub mod parameters;
pub mod pass;
pub mod paths;
pub mod predefined;
pub mod sample;
mod session;
pub mod tag_catalogue;
pub mod target;
pub mod user_agent;
pub mod validation;

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderMap, Method, Version, header};

use crate::state::FloodStatus;
use crate::util::address::IpSet;
use crate::util::time::Timestamp;
use body::{Body, BodyFields, FieldNeeds};
use geo::Geo;
use parameters::Parameters;
use target::Target;
use user_agent::{UserAgent, UserAgentCache};

/// A request as the rules see it, apart from its method and headers.
pub struct Request {
    pub time: Timestamp,
    pub client: IpAddr,
    pub secure: bool,
    /// The JA3 and JA4 fingerprints. They are `None` unless the client itself spoke TLS to us.
    pub fingerprints: Option<Arc<client_hello::TlsFingerprints>>,
    /// The host name in lower case, without a port or a trailing dot.
    pub host: String,
    pub target: Target,
    pub origin_ip: Option<IpAddr>,
    /// The inspected part of the body. It is `None` until it has been read, and stays so if no rule needs it.
    pub body: Option<Body>,
    /// The body's fields, as far as they have arrived.
    pub fields: BodyFields,
    /// The signed session cookie's id, if the client sent a valid one.
    pub session: Option<u128>,
    /// The id that the cookie would get, if the response starts a session or renews this one's id.
    pub new_session: Option<u128>,
    /// The id that holds the tags of an earlier cross-site request, until they join the session.
    pub handover: Option<u128>,
    /// Whether the request has a cookie of ours that we did not make.
    pub has_invalid_cookie: bool,
    /// The tags that a test has given the request.
    pub given_tags: Vec<String>,
    /// The pass in the request's cookie.
    pub pass: Option<pass::Pass>,
    /// The challenge that this browser has passed before, if this is a request on which it would send no cookie.
    pub remembered_pass: Option<pass::Challenge>,
    /// Whether the domain's `api` setting covers the path.
    pub is_api_path: bool,
    /// Whether `challenge.skip_paths` covers the request.
    pub skips_challenges: bool,
    /// Whether the domain, or the client's address alone, is in flood mode.
    pub flood: FloodStatus,
    /// Whether DNS ties the client's address to the crawler that it claims to be.
    pub is_confirmed_by_dns: bool,
    /// What is unknown about a request that is replayed from a log.
    pub missing: missing::MissingSet,
    cache: Cache,
}

/// The facts that have been computed so far for one request.
#[derive(Default)]
struct Cache {
    url: OnceCell<String>,
    has_plain_headers: OnceCell<bool>,
    cookies: OnceCell<Parameters>,
    query_args: OnceCell<Parameters>,
    country: OnceCell<String>,
    org: OnceCell<String>,
    owner_type: OnceCell<&'static str>,
    asn: OnceCell<u32>,
    user_agent: OnceCell<Arc<UserAgent>>,
}

impl Request {
    pub fn new(time: Timestamp, client: IpAddr, host: String, target: Target) -> Self {
        Self {
            time,
            client,
            secure: false,
            fingerprints: None,
            host,
            target,
            origin_ip: None,
            body: None,
            fields: BodyFields::default(),
            session: None,
            new_session: None,
            handover: None,
            has_invalid_cookie: false,
            given_tags: Vec::new(),
            pass: None,
            remembered_pass: None,
            is_api_path: false,
            skips_challenges: false,
            flood: FloodStatus::Off,
            is_confirmed_by_dns: false,
            missing: missing::MissingSet::default(),
            cache: Cache::default(),
        }
    }

    /// The strongest challenge that the client has passed.
    pub fn passed(&self) -> Option<pass::Challenge> {
        self.pass.map(|pass| pass.challenge).max(self.remembered_pass)
    }

    /// Sets a body that is known in full, as a simulated request's is. `limit` is `limits.inspect_body`.
    pub fn set_whole_body(&mut self, head: Head<'_>, body: &[u8], needs: FieldNeeds, limit: usize) {
        self.body = Some(Body::inspect(body, true, head.headers, limit));
        self.fields = BodyFields::default();
        if !body.is_empty() {
            self.fields = BodyFields::new(head, self.is_api_path, needs, limit);
            self.fields.push(body, true);
        }
    }

    /// The same client's request for another page of the site, with no body.
    pub fn for_page(&self, target: Target) -> Self {
        Self {
            secure: self.secure,
            fingerprints: self.fingerprints.clone(),
            body: Some(Body::default()),
            session: self.session,
            pass: self.pass,
            is_confirmed_by_dns: self.is_confirmed_by_dns,
            ..Self::new(self.time, self.client, self.host.clone(), target)
        }
    }
}

/// A request's method, version and headers, borrowed from the HTTP parser's own buffers.
#[derive(Clone, Copy)]
pub struct Head<'a> {
    pub method: &'a Method,
    pub version: Version,
    pub headers: &'a HeaderMap,
}

impl<'a> From<&'a http::request::Parts> for Head<'a> {
    fn from(parts: &'a http::request::Parts) -> Self {
        Self { method: &parts.method, version: parts.version, headers: &parts.headers }
    }
}

impl Head<'_> {
    pub fn http_version(&self) -> &'static str {
        match self.version {
            Version::HTTP_09 => "0.9",
            Version::HTTP_10 => "1.0",
            Version::HTTP_2 => "2.0",
            _ => "1.1",
        }
    }
}

/// The origin's response as the rules see it. It has a body only once that has been buffered.
#[derive(Clone, Copy)]
pub struct Response<'a> {
    pub status: u16,
    pub headers: &'a HeaderMap,
    pub body: Option<&'a Body>,
}

/// The shared data in which facts about a client are looked up: GeoIP databases, parsed user agents and address lists.
#[derive(Default)]
pub struct Lookups {
    pub geo: Arc<Geo>,
    pub user_agents: Arc<UserAgentCache>,
    /// The address lists that are named after a network tag or a crawler.
    pub networks: BTreeMap<&'static str, Arc<IpSet>>,
}

impl Lookups {
    fn is_listed(&self, name: &str, ip: IpAddr) -> bool {
        self.networks.get(name).is_some_and(|addresses| addresses.contains(ip))
    }
}

/// Everything that a rule can read about one request and its response, in the current phase.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub head: Head<'a>,
    pub request: &'a Request,
    pub response: Option<Response<'a>>,
    pub lookups: &'a Lookups,
}

impl<'a> Facts<'a> {
    pub fn header(&self, name: &header::HeaderName) -> Cow<'a, str> {
        headers::joined(self.head.headers, name)
    }

    pub fn scheme(&self) -> &'static str {
        if self.request.secure { "https" } else { "http" }
    }

    pub fn url(&self) -> &'a str {
        let request = self.request;
        request.cache.url.get_or_init(|| format!("{}://{}{}", self.scheme(), request.host, request.target.uri()))
    }

    /// Whether no header is repeated or oddly spelt, so that every server reads them alike.
    pub fn has_plain_headers(&self) -> bool {
        let map = self.head.headers;
        let is_plain = || map.len() == map.keys_len() && !map.keys().any(|name| headers::is_oddly_spelt(name.as_str()));
        *self.request.cache.has_plain_headers.get_or_init(is_plain)
    }

    pub fn cookies(&self) -> &'a Parameters {
        self.request.cache.cookies.get_or_init(|| {
            let mut cookies = Parameters::default();
            headers::cookies(&self.header(&header::COOKIE)).for_each(|(name, value)| cookies.add(name, value.into()));
            cookies
        })
    }

    pub fn query_args(&self) -> &'a Parameters {
        self.request.cache.query_args.get_or_init(|| Parameters::of_query(self.request.target.raw_query()))
    }

    pub fn country(&self) -> &'a str {
        self.request.cache.country.get_or_init(|| self.lookups.geo.country(self.request.client))
    }

    pub fn org(&self) -> &'a str {
        self.request.cache.org.get_or_init(|| self.lookups.geo.org(self.request.client))
    }

    pub fn owner_type(&self) -> &'static str {
        self.request.cache.owner_type.get_or_init(|| self.lookups.geo.owner_type(self.request.client))
    }

    pub fn asn(&self) -> u32 {
        *self.request.cache.asn.get_or_init(|| self.lookups.geo.asn(self.request.client))
    }

    pub fn user_agent(&self) -> &'a UserAgent {
        let parse = || self.lookups.user_agents.parse(&self.header(&header::USER_AGENT), self.request.time);
        self.request.cache.user_agent.get_or_init(parse)
    }
}
