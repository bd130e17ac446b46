//! Accepts connections, and hands each to a worker thread.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::watch;
use tracing::warn;

use super::connection::Connection;
use super::handler::{Handler, Peer};
use super::limiter::{ConnectionLimiter, reject_over_limit};
use super::listener::{Listener, RegisteredListener};
use super::{http1, http2, open};
use crate::proxy::socket::RawStream;
use crate::telemetry::{LogThrottle, Metrics};

/// File descriptors that are kept for the store, the logs and the admin port.
const RESERVED_FILES: u64 = 64;

/// Accepts connections, and gives them to the worker threads in turn.
pub struct Acceptor<H> {
    workers: Vec<(Handle, Arc<H>)>,
    limiter: Arc<ConnectionLimiter>,
    /// How many connections fit under the process's limit on open files.
    max_connections: usize,
}

impl<H: Handler> Acceptor<H> {
    pub fn new(workers: Vec<(Handle, Arc<H>)>, metrics: &Metrics) -> Arc<Self> {
        let max_connections = raise_file_limit(workers.len());
        Arc::new(Self { workers, limiter: ConnectionLimiter::new(metrics), max_connections })
    }

    /// Accepts until the server stops. This runs on the first worker, so its share of the connections wakes no other
    /// thread. The price is that a costly request there delays new connections by as long as it runs without waiting.
    pub fn listen(self: &Arc<Self>, listener: Listener, stopping: watch::Receiver<bool>) -> io::Result<()> {
        let _first_worker = self.workers[0].0.enter();
        let is_tls = listener.is_tls;
        tokio::spawn(self.clone().accept(listener.register()?, is_tls, stopping));
        Ok(())
    }

    async fn accept(self: Arc<Self>, socket: RegisteredListener, is_tls: bool, mut stopping: watch::Receiver<bool>) {
        for (number, (runtime, handler)) in self.workers.iter().enumerate().cycle() {
            let accepted = tokio::select! {
                accepted = socket.accept() => accepted,
                _ = stopping.changed() => return,
            };
            let (raw, address) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    self.back_off(&error).await;
                    continue;
                }
            };
            let Some(permit) = self.limiter.acquire(handler.limits().connections.min(self.max_connections)) else {
                reject_over_limit(raw, is_tls, 503);
                continue;
            };
            let slot = permit.slot.clone();
            let peer = Peer { address, uses_tls: is_tls, fingerprints: None };
            let connection = Connection { handler: handler.clone(), peer, permit, stopping: stopping.clone() };
            // The futures are boxed, because Tokio would copy one of this size several times.
            let task = if number == 0 {
                runtime.spawn(Box::pin(serve_connection(connection, raw, is_tls)))
            } else {
                // A socket is registered with the thread that has accepted it, and has to move with the connection.
                let register = raw.unregister();
                runtime.spawn(async move {
                    if let Ok(raw) = register() {
                        Box::pin(serve_connection(connection, raw, is_tls)).await;
                    }
                })
            };
            let _ = slot.task.set(task.abort_handle());
        }
    }

    /// After `accept` fails there are most likely no file descriptors left, and trying again at once would spin.
    async fn back_off(&self, error: &io::Error) {
        static FAILURES: LogThrottle = LogThrottle::new();
        if error.kind() == io::ErrorKind::ConnectionAborted {
            return;
        }
        if FAILURES.allows() {
            warn!("cannot accept a connection: {error}");
        }
        tokio::time::sleep(Duration::from_millis(if self.limiter.evict_idle() { 1 } else { 50 })).await;
    }
}

/// A connection's life. Every connection starts as HTTP/1, and moves to HTTP/2 if it sends that protocol's preface.
async fn serve_connection<H: Handler>(mut connection: Connection<H>, raw: RawStream, is_tls: bool) {
    let Some((stream, received)) = open::open(&mut connection, raw, is_tls).await else { return };
    if let Some(stream) = http1::serve(&connection, stream, received).await {
        // This is boxed, so that an HTTP/1 connection does not carry its memory.
        Box::pin(http2::serve(connection, stream)).await;
    }
}

/// Raises the limit on open files. Gives how many clients fit under it, each with an origin connection.
fn raise_file_limit(threads: usize) -> usize {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let room = (files.saturating_sub(RESERVED_FILES + 4 * threads as u64) / 2).max(8);
    if room < 1000 {
        warn!("the limit of {files} open files leaves room for only {room} connections; raise it with `ulimit -n`");
    }
    room.try_into().unwrap_or(usize::MAX)
}
