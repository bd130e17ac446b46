//! What the connection loops need from the rest of the proxy.

use std::net::IpAddr;
use std::sync::Arc;

use rustls::ServerConfig;

use super::session::DownstreamSession;
use crate::config::{Config, Limits};
use crate::facts::client_hello::TlsFingerprints;
use crate::proxy::abort::Abort;

/// The other end of a connection: the client, or a proxy in front of us.
#[derive(Clone)]
pub struct Peer {
    pub address: IpAddr,
    /// Whether it speaks TLS, to us or to a load balancer that has said so in a PROXY header.
    pub uses_tls: bool,
    /// `None` unless it speaks TLS to us.
    pub fingerprints: Option<Arc<TlsFingerprints>>,
}

/// The request ended in a way that leaves its connection, or its HTTP/2 stream, unusable.
pub struct CloseConnection;

/// Serves the requests of the connections on one worker thread. `Worker` implements it by calling the pipeline.
pub trait Handler: Send + Sync + 'static {
    /// What the handler keeps from one request of a connection to the next.
    type ConnectionState: Default + Send + Sync;

    /// The configuration now in force.
    fn config(&self) -> Arc<Config>;

    /// The limits now in force. This is cheaper than `config`, and does not keep a replaced configuration in memory.
    fn limits(&self) -> Limits;

    fn tls(&self) -> Arc<ServerConfig>;

    /// Whether the process has been told to stop. It may still be accepting connections.
    fn is_stopping(&self) -> bool;

    /// Answers a request whose head has been parsed.
    fn serve(
        &self,
        session: &mut DownstreamSession,
        peer: &Peer,
        state: &Self::ConnectionState,
    ) -> impl Future<Output = Result<(), CloseConnection>> + Send;

    /// Answers a request whose head could not be parsed.
    fn reject(&self, session: &mut DownstreamSession, peer: &Peer, abort: Abort) -> impl Future<Output = ()> + Send;
}
