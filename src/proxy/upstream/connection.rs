//! An open connection to an origin.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use pingora::http::RequestHeader;
use pingora::protocols::Stream;
use rustls::pki_types::{DnsName, ServerName};
use tokio::io::{AsyncRead, ReadBuf};

use super::grpc::is_grpc;
use super::http2::Http2Connection;
use super::upgrade;
use crate::config::{Protocol, UpstreamConfig};

/// What a request needs of a connection. Only a connection that was opened in the same way may carry it.
#[derive(Clone, PartialEq)]
pub struct ConnectionKind {
    pub protocol: Protocol,
    /// The name to ask the origin for, if it is the client's and not the configured one.
    pub server_name: Option<Arc<ServerName<'static>>>,
}

impl ConnectionKind {
    /// gRPC needs HTTP/2 and an upgrade needs HTTP/1.1, whatever the route's protocol is.
    pub fn for_request(head: &RequestHeader, settings: &UpstreamConfig, host: &str) -> Self {
        let protocol = match settings.protocol {
            _ if is_grpc(head) => Protocol::Http2,
            Protocol::Http2 if upgrade::offer(head).is_some() => Protocol::Http1,
            configured => configured,
        };
        Self::new(protocol, settings, host)
    }

    /// `host` is the name that the client asked for, without a port. An IP address cannot be sent as a server name.
    pub fn new(protocol: Protocol, settings: &UpstreamConfig, host: &str) -> Self {
        let name = settings.tls.server_name_from_host.then(|| DnsName::try_from(host).ok()).flatten();
        Self { protocol, server_name: name.map(|name| ServerName::DnsName(name.to_owned()).into()) }
    }
}

/// A connection to an origin that no request is using.
pub enum Connection {
    Http1(Stream),
    Http2(Http2Connection),
}

impl Connection {
    /// An idle connection that has anything to read has been closed, or holds bytes that no request asked for.
    pub fn is_usable(&mut self) -> bool {
        let context = &mut Context::from_waker(Waker::noop());
        match self {
            Self::Http1(stream) => Pin::new(stream).poll_read(context, &mut ReadBuf::new(&mut [0])).is_pending(),
            Self::Http2(connection) => connection.is_usable(context),
        }
    }
}
