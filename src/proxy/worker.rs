//! What one worker thread has for itself.

use std::sync::Arc;

use rustls::ServerConfig;
use tokio::sync::watch;

use super::gateway::Gateway;
use super::upstream::Pool;

/// One thread's share of the proxy. A client connection and the origin connections that it uses stay on one thread,
/// so serving a request never wakes another thread.
pub struct Worker {
    pub gateway: Arc<Gateway>,
    pub pool: Pool,
    pub tls: Arc<ServerConfig>,
    /// The first port that speaks TLS, which the redirect to HTTPS may name.
    pub tls_port: u16,
    /// Becomes true when the server stops accepting. This is a sender, since the server waits until no receiver is left.
    pub stopping: watch::Sender<bool>,
}
