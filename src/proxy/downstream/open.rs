//! The start of a connection, before any HTTP: the PROXY header, the limit for its address, and the TLS handshake.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use pingora::protocols::Stream;
use rustls::ServerConfig;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;
use tracing::warn;

use super::connection::Connection;
use super::handler::{Handler, Peer};
use super::limiter::reject_over_limit;
use super::proxy_protocol;
use crate::acme::ALPN_PROTOCOL;
use crate::config::Settings;
use crate::facts::client_hello::{ClientHelloParser, ParseStatus};
use crate::proxy::shutdown;
use crate::proxy::socket::{RawStream, Rewound, Socket};
use crate::telemetry::LogThrottle;

const READ_SIZE: usize = 2048;
const NOT_TLS: &str = "HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain\r\nContent-Length: 24\r\nConnection: close\r\n\r\nThis port speaks HTTPS.\n";

/// Gives the stream that carries HTTP and what has already been read from it, or `None` to close the connection.
pub async fn open<H: Handler>(
    connection: &mut Connection<H>,
    raw: RawStream,
    is_tls: bool,
) -> Option<(Stream, BytesMut)> {
    let (config, mut stopping) = (connection.handler.config(), connection.stopping.clone());
    let timeout = config.settings.limits.header_timeout;
    tokio::select! {
        biased;
        opened = pingora::prelude::timeout(timeout, negotiate(connection, raw, is_tls, &config.settings)) => opened.ok()?,
        () = shutdown::begun(&mut stopping) => None,
    }
}

async fn negotiate<H: Handler>(
    Connection { handler, peer, permit, .. }: &mut Connection<H>,
    mut raw: RawStream,
    is_tls: bool,
    settings: &Settings,
) -> Option<(Stream, BytesMut)> {
    let (client_ip, mut received) = (&settings.client_ip, BytesMut::new());
    if client_ip.proxy_protocol && client_ip.trusted_proxies.contains(peer.address) {
        read_proxy_header(peer, &mut raw, &mut received).await?;
    }
    let network = crate::util::address::network(peer.address, client_ip.ipv6_prefix);
    if !client_ip.trusted_proxies.contains(peer.address)
        && !permit.count_for_address(network, settings.limits.connections_per_address)
    {
        reject_over_limit(raw, is_tls, 429);
        return None;
    }
    let stall_timeout = settings.limits.stall_timeout;
    if is_tls {
        let tls = accept_tls(peer, raw, received, handler.tls(), stall_timeout);
        // The handshake is boxed, so that a plain connection does not carry its memory.
        return Some((Box::pin(tls).await?, BytesMut::new()));
    }
    Some((Socket::boxed(raw, stall_timeout), received))
}

/// Adds one read to `received`. `None` if the connection has closed.
async fn read_more(raw: &mut RawStream, received: &mut BytesMut) -> Option<()> {
    received.reserve(READ_SIZE);
    matches!(raw.read_buf(received).await, Ok(1..)).then_some(())
}

/// Makes the client the peer. The header is required and never guessed at: behind a proxy that sends none, any client
/// could send its own.
async fn read_proxy_header(peer: &mut Peer, raw: &mut RawStream, received: &mut BytesMut) -> Option<()> {
    static FAILURES: LogThrottle = LogThrottle::new();
    loop {
        match proxy_protocol::parse(received) {
            Ok(None) => read_more(raw, received).await?,
            Ok(Some(header)) => {
                received.advance(header.length);
                peer.address = header.source.unwrap_or(peer.address).to_canonical();
                peer.uses_tls |= header.uses_tls;
                return Some(());
            }
            Err(reason) => {
                if FAILURES.allows() {
                    warn!("closed a connection from the trusted proxy {}: {reason}", peer.address);
                }
                return None;
            }
        }
    }
}

/// Reads the ClientHello for its fingerprints, and then replays it to rustls.
async fn accept_tls(
    peer: &mut Peer,
    mut raw: RawStream,
    mut received: BytesMut,
    server: Arc<ServerConfig>,
    stall_timeout: Duration,
) -> Option<Stream> {
    let mut reader = ClientHelloParser::default();
    let fingerprints = loop {
        match reader.read(&received) {
            ParseStatus::Incomplete => read_more(&mut raw, &mut received).await?,
            ParseStatus::Done(fingerprints) => break fingerprints,
            ParseStatus::Malformed => {
                proxy_protocol::warn_if_unexpected(&received);
                if received.first().is_some_and(u8::is_ascii_uppercase) {
                    let _ = raw.write_all(NOT_TLS.as_bytes()).await;
                }
                return None;
            }
        }
    };
    peer.fingerprints = Some(fingerprints.into());
    let mut stream = TlsAcceptor::from(server).accept(Rewound::new(received, raw)).await.ok()?;
    // An ACME validation consists of the handshake alone.
    if stream.get_ref().1.alpn_protocol() == Some(ALPN_PROTOCOL) {
        let _ = stream.shutdown().await;
        return None;
    }
    Some(Socket::boxed(stream, stall_timeout))
}
