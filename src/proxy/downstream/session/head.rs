//! The head of a response on its way to the client.

use std::borrow::Cow;

use http::header::{CONTENT_LENGTH, DATE, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use pingora::ErrorType::InvalidHTTPHeader;
use pingora::http::ResponseHeader;
use pingora::protocols::http::date::get_cached_date;
use pingora::{Error, OrErr, Result};

use crate::facts::validation::{connection_headers, is_hop_by_hop};
use crate::proxy::http1::{is_control, write_header};
use crate::util::text::has_byte;

/// A status and headers to send. They are borrowed, because building a header map for each response is costly.
#[derive(Clone, Copy)]
pub enum ResponseHead<'a> {
    /// The origin's head. Its hop-by-hop headers are left out when it is sent.
    Relayed(&'a ResponseHeader),
    /// A changed copy of the origin's head, from which its hop-by-hop headers have already been removed.
    Edited(&'a ResponseHeader),
    /// The head of a response of ours. If it has a body, its `Content-Length` must be among the headers.
    Local(StatusCode, &'a [(&'a str, Cow<'a, str>)]),
}

/// What a head said that decides the framing headers which follow it.
#[derive(Default)]
pub struct Written {
    pub has_length: bool,
    pub has_upgrade: bool,
}

/// Gives a test for the headers of a response that describe the origin's connection, which is not the client's.
pub fn hop_by_hop_in(head: &ResponseHeader) -> impl Fn(&HeaderName) -> bool + use<> {
    // These two statuses are about the protocol that `Upgrade` names.
    let keeps_upgrade = matches!(head.status, StatusCode::SWITCHING_PROTOCOLS | StatusCode::UPGRADE_REQUIRED);
    let named = connection_headers(&head.headers);
    move |name| (is_hop_by_hop(name) || named.contains(name)) && !(keeps_upgrade && name == UPGRADE)
}

impl ResponseHead<'_> {
    pub fn status(self) -> StatusCode {
        match self {
            Self::Relayed(head) | Self::Edited(head) => head.status,
            Self::Local(status, _) => status,
        }
    }

    /// Fails if a value of ours could end its line. Some of them repeat what the client sent.
    pub(super) fn check(self) -> Result<()> {
        match self {
            Self::Local(_, headers) if headers.iter().any(|(_, value)| has_byte(value.as_bytes(), is_control)) => {
                Error::e_explain(InvalidHTTPHeader, "a header has a control character")
            }
            _ => Ok(()),
        }
    }

    /// Appends the status line and the headers as HTTP/1.1, without the blank line that ends them.
    pub(super) fn write_http1(self, wire: &mut Vec<u8>) -> Written {
        let (status, mut written, mut has_date) = (self.status(), Written::default(), false);
        let reason = match self {
            Self::Relayed(head) | Self::Edited(head) => head.get_reason_phrase(),
            Self::Local(..) => status.canonical_reason(),
        };
        for part in ["HTTP/1.1 ", status.as_str(), " ", reason.unwrap_or_default(), "\r\n"] {
            wire.extend_from_slice(part.as_bytes());
        }
        match self {
            Self::Relayed(head) | Self::Edited(head) => {
                let (is_dropped, mut spellings) = (hop_by_hop_in(head), head.case_header_iter());
                for (name, value) in &head.headers {
                    let spelling = spellings.next().map_or(name.as_ref(), |(spelling, _)| spelling.as_slice());
                    if matches!(self, Self::Edited(_)) || !is_dropped(name) {
                        written.has_length |= name == CONTENT_LENGTH;
                        written.has_upgrade |= name == UPGRADE;
                        has_date |= name == DATE;
                        write_header(wire, spelling, value.as_bytes());
                    }
                }
            }
            Self::Local(_, headers) => {
                written.has_length = true;
                headers.iter().for_each(|(name, value)| write_header(wire, name.as_bytes(), value.as_bytes()));
            }
        }
        if !has_date && self.needs_date() {
            write_header(wire, b"Date", get_cached_date().as_bytes());
        }
        written
    }

    pub(super) fn to_http2(self) -> Result<Response<()>> {
        let mut map = HeaderMap::new();
        match self {
            // HTTP/2 forbids hop-by-hop headers even if a rule has set one.
            Self::Relayed(head) | Self::Edited(head) => {
                let is_dropped = hop_by_hop_in(head);
                map.reserve(head.headers.keys_len());
                for (name, value) in head.headers.iter().filter(|(name, _)| !is_dropped(name) && *name != UPGRADE) {
                    map.append(name, value.clone());
                }
            }
            Self::Local(_, headers) => {
                for (name, value) in headers {
                    let name = HeaderName::try_from(*name).or_err(InvalidHTTPHeader, "a header's name is invalid")?;
                    map.append(
                        name,
                        HeaderValue::from_bytes(value.as_bytes()).or_err(InvalidHTTPHeader, "a header is invalid")?,
                    );
                }
            }
        }
        if self.needs_date() {
            map.entry(DATE).or_insert_with(get_cached_date);
        }
        let mut response = Response::new(());
        (*response.status_mut(), *response.headers_mut()) = (self.status(), map);
        Ok(response)
    }

    /// Only the last head of a response is dated.
    fn needs_date(self) -> bool {
        !self.status().is_informational() || self.status() == StatusCode::SWITCHING_PROTOCOLS
    }
}
