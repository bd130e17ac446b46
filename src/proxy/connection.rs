//! A new client connection: its PROXY header, its TLS handshake, and then HTTP.

mod head;
mod http1;
mod http2;

use std::io::{Read, Write};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use pingora::protocols::Stream;
use rustls::ServerConfig;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;
use tracing::warn;

use super::client::Peer;
use super::crowd::Place;
use super::proxy_protocol;
use super::server::Worker;
use super::socket::{Rewound, Socket};
use crate::config::Settings;
use crate::facts::client_hello::{HelloReader, Progress};
use crate::telemetry::Throttle;

/// How long the rest of an unwanted body is read. Closing on unread data resets
/// the connection or the stream, and the client would lose the reply.
const LINGER: Duration = Duration::from_secs(5);
const NOT_TLS: &str = "HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain\r\nContent-Length: 24\r\nConnection: close\r\n\r\nThis port speaks HTTPS.\n";

pub struct Connection {
    pub worker: Arc<Worker>,
    pub peer: Peer,
    pub place: Place,
    pub stopping: watch::Receiver<bool>,
}

impl Connection {
    pub async fn serve(mut self, tcp: TcpStream, is_tls: bool) {
        let _ = tcp.set_nodelay(true);
        let (config, mut stopping) = (self.worker.gateway.config(), self.stopping.clone());
        // Boxed, so that a connection does not carry a handshake's memory all its life.
        let opening = Box::pin(tokio::time::timeout(
            config.settings.limits.header_timeout,
            self.open(tcp, is_tls, &config.settings),
        ));
        let (stream, received) = tokio::select! {
            biased;
            opened = opening => if let Ok(Some(opened)) = opened { opened } else { return },
            _ = stopping.wait_for(|stopping| *stopping) => return,
        };
        drop((config, stopping));
        if let Some((stream, preface)) = self.serve_http1(stream, received).await {
            Box::pin(self.serve_http2(Socket::boxed(Rewound::new(preface, stream)))).await;
        }
    }

    /// Gives the stream that carries HTTP, and what has been read of it.
    async fn open(&mut self, mut tcp: TcpStream, is_tls: bool, settings: &Settings) -> Option<(Stream, BytesMut)> {
        let (client_ip, mut received) = (&settings.client_ip, BytesMut::new());
        if client_ip.proxy_protocol && client_ip.trusted_proxies.contains(self.peer.address) {
            self.peer.address = self.read_proxy_header(&mut tcp, &mut received).await?;
        }
        let network = crate::address::network(self.peer.address, client_ip.ipv6_prefix);
        if !client_ip.trusted_proxies.contains(self.peer.address)
            && !self.place.claim(network, settings.limits.connections_per_address)
        {
            turn_away(tcp.into_std().ok()?, is_tls, 429);
            return None;
        }
        if is_tls {
            return Some((self.secure(tcp, received, settings.tls.as_ref()?.server.clone()).await?, BytesMut::new()));
        }
        Some((Socket::boxed(tcp), received))
    }

    /// It is required, not guessed at: behind a proxy that sends none, any client could send its own.
    async fn read_proxy_header(&self, tcp: &mut TcpStream, received: &mut BytesMut) -> Option<IpAddr> {
        static FAILURES: Throttle = Throttle::new();
        loop {
            match proxy_protocol::parse(received) {
                Ok(None) => head::read_more(tcp, received).await.ok()?,
                Ok(Some(header)) => {
                    received.advance(header.length);
                    return Some(header.source.unwrap_or(self.peer.address).to_canonical());
                }
                Err(reason) => {
                    if FAILURES.allows() {
                        warn!("closed a connection from the trusted proxy {}: {reason}", self.peer.address);
                    }
                    return None;
                }
            }
        }
    }

    async fn secure(
        &mut self,
        mut tcp: TcpStream,
        mut received: BytesMut,
        server: Arc<ServerConfig>,
    ) -> Option<Stream> {
        let mut reader = HelloReader::default();
        let fingerprints = loop {
            match reader.read(&received) {
                Progress::Incomplete => head::read_more(&mut tcp, &mut received).await.ok()?,
                Progress::Done(fingerprints) => break fingerprints,
                Progress::Malformed => {
                    if received.first().is_some_and(u8::is_ascii_uppercase) {
                        let _ = tcp.write_all(NOT_TLS.as_bytes()).await;
                    }
                    return None;
                }
            }
        };
        self.peer.fingerprints = Some(fingerprints.into());
        TlsAcceptor::from(server).accept(Rewound::new(received, tcp)).await.ok().map(Socket::boxed)
    }
}

/// Refuses a connection that there is no room for, without ever waiting: the socket does not block.
pub fn turn_away(mut tcp: std::net::TcpStream, is_tls: bool, status: u16) {
    if !is_tls {
        let reply = format!(
            "HTTP/1.1 {status} Too Many Connections\r\nRetry-After: 1\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
        );
        let _ = tcp.write_all(reply.as_bytes());
        // Closing on unread data would reset the connection.
        let _ = tcp.read(&mut [0; 4096]);
    }
}
