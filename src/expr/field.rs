//! The fields of a request and its response that an expression can read, and how each is read from the `Facts`.

use std::borrow::Cow;
use std::time::Duration;

use http::header::HeaderName;

use super::error::EvalError;
use super::fold::Fold;
use crate::facts::body::Body;
use crate::facts::missing::Missing;
use crate::facts::pass::Fingerprint;
use crate::facts::{Facts, Response, headers};
use crate::state::ChallengeEvent;

/// A field whose value is text, such as `request.path` or one header.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum TextField {
    Ip,
    OriginIp,
    Method,
    Scheme,
    Host,
    Path,
    Uri,
    RawUri,
    Url,
    Query,
    HttpVersion,
    Ja3,
    Ja4,
    Body,
    UploadExtension,
    UploadContentType,
    Header(HeaderName),
    Cookie(String),
    Arg(String),
    ResponseHeader(HeaderName),
    ResponseBody,
    Country,
    Org,
    OwnerType,
    Client,
    ClientType,
    ClientVersion,
    Os,
    Cpu,
    Device,
    DeviceType,
    Engine,
    Fingerprint(Fingerprint),
    ProfilingStatus,
    SessionId,
}

/// A field whose value is a number, such as `response.status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum NumberField {
    Status,
    Asn,
    ClientVersion,
    Counter(Counter),
}

/// A number that depends on the client's earlier requests, such as `session.request_counter`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Counter {
    SessionRequests,
    /// In milliseconds.
    SessionIdle,
    Challenges(ChallengeEvent),
    Rate(Duration),
}

/// A field whose value is a boolean, such as `user_agent.is_bot`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Flag {
    IsAjax,
    IsApi,
    IsApiPath,
    IsStatic,
    IsMobile,
    IsBot,
    IsKnownBot,
    BodyTruncated,
    ResponseBodyTruncated,
}

/// A field that maps names to text, such as `request.headers`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MapField {
    Headers,
    ResponseHeaders,
    Cookies,
    Args,
}

/// Fails if the request is replayed from a log that lacks any of the `needed` data.
pub fn require_logged<'a>(facts: &Facts<'_>, needed: impl FnOnce() -> &'a [Missing]) -> Result<(), EvalError> {
    facts.request.missing.first(needed).map_or(Ok(()), |missing| Err(EvalError::NotLogged(missing)))
}

/// Gives the origin's response, or fails if it has not arrived.
pub fn response<'a>(facts: &Facts<'a>) -> Result<Response<'a>, EvalError> {
    facts.response.ok_or(EvalError::NotYetKnown)
}

pub(super) fn request_body<'a>(facts: &Facts<'a>) -> Result<&'a Body, EvalError> {
    require_logged(facts, || &[Missing::Body])?;
    facts.request.body.as_ref().ok_or(EvalError::NotYetKnown)
}

fn response_body<'a>(facts: &Facts<'a>) -> Result<&'a Body, EvalError> {
    require_logged(facts, || &[Missing::ResponseBody])?;
    response(facts)?.body.ok_or(EvalError::NotYetKnown)
}

impl TextField {
    /// How the field is normalised for comparison.
    pub fn fold(&self) -> Fold {
        use TextField::*;
        match self {
            Country => Fold::Upper,
            OwnerType | ClientType | ProfilingStatus => Fold::Words,
            Host | Ja3 | Ja4 | Fingerprint(_) | Org | UploadExtension | UploadContentType => Fold::Lower,
            Client | ClientVersion | Os | Cpu | Device | DeviceType | Engine => Fold::Lower,
            _ => Fold::Exact,
        }
    }

    /// What a replayed log must have for the field to be read. Bodies are checked separately, where they are read.
    pub fn log_needs(&self) -> &'static [Missing] {
        use TextField::*;
        match self {
            OriginIp => &[Missing::Origin],
            Scheme => &[Missing::Scheme],
            HttpVersion => &[Missing::Version],
            Host => &[Missing::Host],
            Url => &[Missing::Scheme, Missing::Host],
            Ja3 | Ja4 => &[Missing::Handshake],
            Header(name) => Missing::of_header(name.as_str()),
            Cookie(_) | ProfilingStatus => &[Missing::Credentials],
            SessionId => &[Missing::Session],
            Fingerprint(_) => Missing::ALL_HEADERS,
            ResponseHeader(_) => &[Missing::ResponseHeaders],
            Client | ClientType | ClientVersion | Os | Cpu | Device | DeviceType | Engine => &[Missing::Agent],
            _ => &[],
        }
    }

    /// For a header, a cookie or an argument, gives its map and its name in that map.
    pub fn entry(&self) -> Option<(MapField, &str)> {
        match self {
            Self::Header(name) => Some((MapField::Headers, name.as_str())),
            Self::ResponseHeader(name) => Some((MapField::ResponseHeaders, name.as_str())),
            Self::Cookie(name) => Some((MapField::Cookies, name)),
            Self::Arg(name) => Some((MapField::Args, name)),
            _ => None,
        }
    }

    pub fn is_upload(&self) -> bool {
        matches!(self, Self::UploadExtension | Self::UploadContentType)
    }

    /// Whether a request can have several values of the field. Each is then tested separately.
    pub fn repeats(&self) -> bool {
        self.is_upload() || matches!(self, Self::Cookie(_) | Self::Arg(_))
    }

    /// Whether origins can differ about the field's value.
    pub fn has_readings(&self) -> bool {
        self.repeats() || matches!(self, Self::Header(_))
    }

    /// Gives the field's text. Repeated values are joined.
    pub fn read<'a>(&self, facts: &Facts<'a>) -> Result<Cow<'a, str>, EvalError> {
        require_logged(facts, || self.log_needs())?;
        let request = facts.request;
        Ok(Cow::Borrowed(match self {
            Self::Ip => return Ok(request.client.to_string().into()),
            Self::OriginIp => return Ok(request.origin_ip.map(|ip| ip.to_string()).unwrap_or_default().into()),
            Self::Header(name) => return Ok(facts.header(name)),
            Self::ResponseHeader(name) => return Ok(headers::joined(response(facts)?.headers, name)),
            Self::Cookie(_) | Self::Arg(_) | Self::UploadExtension | Self::UploadContentType => {
                return self.joined(facts);
            }
            Self::Method => return Ok(Fold::Upper.apply(facts.head.method.as_str().into())),
            Self::Fingerprint(part) => return Ok(facts.fingerprint(*part).into()),
            Self::SessionId => {
                return Ok(request
                    .stable_session_id()
                    .map(|id| format!("{:016x}", id >> 64))
                    .unwrap_or_default()
                    .into());
            }
            Self::ProfilingStatus => facts.profiling_status(),
            Self::Scheme => facts.scheme(),
            Self::Host => &request.host,
            Self::Path => request.target.path(),
            Self::Uri => request.target.uri(),
            Self::RawUri => request.target.raw(),
            Self::Url => facts.url(),
            Self::Query => request.target.query(),
            Self::HttpVersion => facts.head.http_version(),
            Self::Ja3 => request.fingerprints.as_ref().map_or("", |hello| &hello.ja3),
            Self::Ja4 => request.fingerprints.as_ref().map_or("", |hello| &hello.ja4),
            Self::Body => request_body(facts)?.text(),
            Self::ResponseBody => response_body(facts)?.text(),
            Self::Country => facts.country(),
            Self::Org => facts.org(),
            Self::OwnerType => facts.owner_type(),
            Self::Client => &facts.user_agent().client,
            Self::ClientType => facts.user_agent().client_type,
            Self::ClientVersion => &facts.user_agent().version,
            Self::Os => &facts.user_agent().os,
            Self::Cpu => facts.user_agent().cpu,
            Self::Device => facts.user_agent().device,
            Self::DeviceType => facts.user_agent().device_type,
            Self::Engine => facts.user_agent().engine,
        }))
    }
}

impl Flag {
    pub fn read(self, facts: &Facts<'_>) -> Result<bool, EvalError> {
        require_logged(facts, || match self {
            Self::IsApi if facts.is_api() => &[],
            Self::IsAjax | Self::IsApi => &[Missing::OtherHeaders],
            Self::IsMobile | Self::IsBot => &[Missing::Agent],
            Self::IsKnownBot => facts.known_bot_needs(),
            _ => &[],
        })?;
        Ok(match self {
            Self::IsAjax => facts.is_ajax(),
            Self::IsApi => facts.is_api(),
            Self::IsApiPath => facts.request.is_api_path,
            Self::IsStatic => facts.is_static(),
            Self::IsMobile => facts.user_agent().is_mobile(),
            Self::IsBot => facts.user_agent().is_bot,
            Self::IsKnownBot => facts.is_known_bot(),
            Self::BodyTruncated => request_body(facts)?.is_truncated(),
            Self::ResponseBodyTruncated => response_body(facts)?.is_truncated(),
        })
    }
}

impl MapField {
    pub(super) fn log_needs(self) -> &'static [Missing] {
        match self {
            Self::Headers => Missing::ALL_HEADERS,
            Self::ResponseHeaders => &[Missing::ResponseHeaders],
            Self::Cookies => &[Missing::Credentials],
            Self::Args => &[],
        }
    }

    pub fn key_fold(self) -> Fold {
        if matches!(self, Self::Headers | Self::ResponseHeaders) { Fold::Lower } else { Fold::Exact }
    }

    /// Gives the field for the entry `key`, or `None` if that is not a valid name in this map.
    pub fn entry(self, key: &str) -> Option<TextField> {
        let header = || HeaderName::from_bytes(key.as_bytes()).ok();
        match self {
            Self::Headers => header().map(TextField::Header),
            Self::ResponseHeaders => header().map(TextField::ResponseHeader),
            Self::Cookies => Some(TextField::Cookie(key.to_owned())),
            Self::Args => Some(TextField::Arg(key.to_owned())),
        }
    }

    pub fn key_log_needs(self, key: &str) -> &'static [Missing] {
        if self == Self::Headers { Missing::of_header(key) } else { self.log_needs() }
    }
}
