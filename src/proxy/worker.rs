//! What one worker thread has for itself.

use std::sync::Arc;

use rustls::ServerConfig;
use tokio::sync::{Mutex, watch};
use tokio::task::yield_now;

use super::gateway::Gateway;
use super::upstream::Pool;

/// One thread's share of the proxy. A client connection and the origin connections that it uses stay on one thread,
/// so serving a request never wakes another thread.
pub struct Worker {
    pub gateway: Arc<Gateway>,
    pub pool: Pool,
    pub turns: Turns,
    pub tls: Arc<ServerConfig>,
    /// The first port that speaks TLS, which the redirect to HTTPS may name.
    pub tls_port: u16,
    /// Becomes true when the server stops accepting. This is a sender, since the server waits until no receiver is left.
    pub stopping: watch::Sender<bool>,
}

/// A queue for long computations, such as inspecting or redacting a large body, which are done a slice at a time.
///
/// If each of them only yielded, other clients would wait for one slice of every one. With the queue, the thread does
/// a single slice between two looks at its sockets.
#[derive(Default)]
pub struct Turns(Mutex<()>);

impl Turns {
    /// Returns when the caller may do its next slice.
    pub async fn wait(&self) {
        let _first_in_line = self.0.lock().await;
        yield_now().await;
    }
}
