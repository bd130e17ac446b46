//! One request on the wire to an origin, in either version of HTTP.

use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::{Error, ErrorType, Result};

use super::connection::Connection;
use super::http1::Http1Call;
use super::http2::Http2Call;
use super::part::ResponsePart;
use crate::config::Origin;

pub enum HeadForm {
    /// The whole request, which is written to the socket in one call. Pingora's session needs to know nothing about a
    /// GET without a body, or about a request whose small body has been read in full.
    Serialised(Vec<u8>),
    Parsed(Box<RequestHeader>),
}

pub enum Call {
    Http1(Box<Http1Call>),
    Http2(Box<Http2Call>),
}

impl Call {
    /// Sends the head. `timeout` is how long the origin may leave a write waiting.
    pub async fn start(
        connection: Connection,
        head: HeadForm,
        has_body: bool,
        origin: &Origin,
        timeout: Duration,
    ) -> Result<Self> {
        match (connection, head) {
            (Connection::Http1(stream), head) => {
                let mut call = Http1Call::new(stream, timeout);
                match head {
                    HeadForm::Serialised(wire) => call.send_serialised(&wire).await?,
                    HeadForm::Parsed(head) => call.send_head(head).await?,
                }
                Ok(Self::Http1(call))
            }
            (Connection::Http2(connection), HeadForm::Parsed(head)) => {
                Box::pin(Http2Call::start(connection, &head, has_body, origin)).await.map(Self::Http2)
            }
            (Connection::Http2(_), HeadForm::Serialised(_)) => Error::e_explain(
                ErrorType::InternalError,
                "an HTTP/1 request line and headers cannot be sent over HTTP/2",
            ),
        }
    }

    /// Tells whether the origin took the chunk.
    pub async fn send_chunk(&mut self, chunk: Bytes, is_last: bool) -> bool {
        match self {
            Self::Http1(call) => call.send_chunk(&chunk, is_last).await,
            Self::Http2(call) => chunk.is_empty() && !is_last || call.send_chunk(chunk, is_last),
        }
    }

    /// Gives the next part and whether it is the last, or `None` when nothing has come but an HTTP/2 origin is ready
    /// for more of the request's body.
    pub async fn read(&mut self, timeout: Option<Duration>) -> Result<Option<(ResponsePart, bool)>> {
        match self {
            Self::Http1(call) => call.read(timeout).await.map(Some),
            Self::Http2(call) => call.read(timeout).await,
        }
    }

    /// Whether no more of the request's body may be sent for now.
    pub fn is_congested(&self) -> bool {
        matches!(self, Self::Http2(call) if call.is_congested)
    }

    /// The head that was read last.
    pub fn head(&self) -> Option<&ResponseHeader> {
        match self {
            Self::Http1(call) => call.head(),
            Self::Http2(call) => call.head.as_ref(),
        }
    }

    pub fn trailers(&mut self) -> &mut Option<Box<HeaderMap>> {
        match self {
            Self::Http1(call) => &mut call.trailers,
            Self::Http2(call) => &mut call.trailers,
        }
    }

    pub fn has_begun_to_answer(&self) -> bool {
        match self {
            Self::Http1(call) => call.has_begun_to_answer,
            Self::Http2(call) => call.head.is_some(),
        }
    }
}
