//! One address of one origin, and how to connect to it.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use pingora::{Error, ErrorType, OrErr};
use rustix::io::Errno;
use tracing::{info, warn};

use super::connection::{Connection, ConnectionKind};
use super::http2::Http2Connection;
use super::tls::OriginTls;
use crate::config::{Origin, Protocol, SocketAddress};
use crate::proxy::abort::describe;
use crate::proxy::socket::{RawStream, Socket, raw};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// This machine has run out of file descriptors or of local ports, which is not the origin's fault.
pub const LOCAL_SHORTAGE: ErrorType = ErrorType::Custom("LocalShortage");

/// One address of an origin, and whether it is thought to be up.
pub struct Endpoint {
    /// The pool's key. It is never reused, so a connection made before the settings changed is not reused either.
    pub id: u64,
    pub address: SocketAddress,
    pub origin: Origin,
    tls: Option<Arc<OriginTls>>,
    is_up: AtomicBool,
}

impl Endpoint {
    pub fn new(address: SocketAddress, origin: &Origin, tls: Option<Arc<OriginTls>>) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self { id: NEXT_ID.fetch_add(1, Relaxed), address, origin: origin.clone(), tls, is_up: true.into() })
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.address.tcp().map(|address| address.ip().to_canonical())
    }

    pub fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    pub fn mark_down(&self, cause: &Error) {
        if cause.etype != LOCAL_SHORTAGE && self.is_up.swap(false, Relaxed) {
            warn!(cause = describe(cause), "the origin {} is down at {}", self.origin, self.address);
        }
    }

    pub fn mark_up(&self) {
        if !self.is_up.swap(true, Relaxed) {
            info!("the origin {} is up at {}", self.origin, self.address);
        }
    }

    pub async fn open(&self, kind: &ConnectionKind, timeout: Duration) -> pingora::Result<Connection> {
        let attempt = || within(timeout, self.handshake(kind, timeout));
        match attempt().await {
            // A server that is reloading closes the HTTP/2 connections that have no request yet.
            Err(error) if error.etype == ErrorType::HandshakeError => attempt().await,
            opened => opened,
        }
    }

    /// Finds out whether it accepts connections, without a TLS handshake.
    pub async fn check_reachable(&self) -> pingora::Result<()> {
        within(CONNECT_TIMEOUT, self.connect()).await.map(drop)
    }

    async fn connect(&self) -> pingora::Result<RawStream> {
        raw::connect(&self.address).await.map_err(|error| {
            let is_local = match Errno::from_io_error(&error) {
                Some(Errno::MFILE | Errno::NFILE | Errno::NOBUFS) => true,
                // For an IPv6 address, it more often means that the machine has no IPv6.
                Some(Errno::ADDRNOTAVAIL) => self.ip().is_some_and(|ip| ip.is_ipv4()),
                _ => false,
            };
            Error::because(if is_local { LOCAL_SHORTAGE } else { ErrorType::ConnectError }, "cannot connect", error)
        })
    }

    async fn handshake(&self, kind: &ConnectionKind, write_timeout: Duration) -> pingora::Result<Connection> {
        let raw = self.connect().await?;
        let stream = match &self.tls {
            None => Socket::boxed(raw, write_timeout),
            Some(tls) => Socket::boxed(
                tls.connect(raw, kind)
                    .await
                    .or_err(ErrorType::TLSHandshakeFailure, "the TLS handshake failed (see `origin_tls`)")?,
                write_timeout,
            ),
        };
        match kind.protocol {
            Protocol::Http1 => Ok(Connection::Http1(stream)),
            Protocol::Http2 => (Http2Connection::open(stream, write_timeout).await.map(Connection::Http2))
                .or_err(ErrorType::HandshakeError, "it does not support HTTP/2"),
        }
    }
}

async fn within<T>(timeout: Duration, connecting: impl Future<Output = pingora::Result<T>>) -> pingora::Result<T> {
    let connected = tokio::time::timeout(CONNECT_TIMEOUT.min(timeout), connecting).await;
    connected.or_err(ErrorType::ConnectTimedout, "it did not accept the connection in time")?
}
