//! What the connection loops need from the rest of the proxy.

use std::sync::Arc;

use super::session::{DownstreamSession, Peer};
use crate::config::{Config, Limits};
use crate::proxy::abort::Abort;

/// The request ended in a way that leaves its connection, or its HTTP/2 stream, unusable.
pub struct CloseConnection;

/// Serves the requests of the connections on one worker thread. `Worker` implements it by calling the pipeline.
pub trait Handler: Send + Sync + 'static {
    /// The configuration now in force.
    fn config(&self) -> Arc<Config>;

    /// The limits now in force. This is cheaper than `config`, and does not keep a replaced configuration in memory.
    fn limits(&self) -> Limits;

    /// Answers a request whose head has been parsed.
    fn serve(
        &self,
        session: &mut DownstreamSession,
        peer: &Peer,
    ) -> impl Future<Output = Result<(), CloseConnection>> + Send;

    /// Answers a request whose head could not be parsed.
    fn reject(&self, session: &mut DownstreamSession, peer: &Peer, abort: Abort) -> impl Future<Output = ()> + Send;
}
