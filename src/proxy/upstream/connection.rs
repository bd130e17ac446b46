//! An open connection to an origin.

use bytes::Bytes;
use h2::client::SendRequest;
use pingora::protocols::Stream;

/// What is spoken to the origin: HTTP/2 for gRPC, and HTTP/1.1 for everything else.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Protocol {
    Http1,
    Http2,
}

/// A connection to an origin that no request is using.
pub enum Connection {
    Http1(Stream),
    Http2(SendRequest<Bytes>),
}
