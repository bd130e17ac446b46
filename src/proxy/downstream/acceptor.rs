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
use crate::proxy::socket::raw::{RawStream, unregister};
use crate::telemetry::{LogThrottle, Metrics};

/// Accepts connections, and gives each to the worker thread that has the fewest.
pub struct Acceptor<H> {
    workers: Vec<(Handle, Arc<H>)>,
    limiter: Arc<ConnectionLimiter>,
    /// How many connections fit under the process's limit on open files.
    max_connections: usize,
}

impl<H: Handler> Acceptor<H> {
    pub fn new(workers: Vec<(Handle, Arc<H>)>, max_connections: usize, metrics: &Metrics) -> Arc<Self> {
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
        let mut number = 0;
        loop {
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
            number = self.least_loaded(number);
            let (runtime, handler) = &self.workers[number];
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
                let register = unregister(raw);
                runtime.spawn(async move {
                    if let Ok(raw) = register() {
                        Box::pin(serve_connection(connection, raw, is_tls)).await;
                    }
                })
            };
            let _ = slot.task.set(task.abort_handle());
        }
    }

    /// Each connection holds its worker's handler, so the handler's reference count follows the load. A tie goes to the
    /// `latest` worker, so that clients which alternate between two kinds of connection do not sort them by thread.
    fn least_loaded(&self, latest: usize) -> usize {
        let load = |number: &usize| (Arc::strong_count(&self.workers[*number].1), *number != latest);
        (0..self.workers.len()).min_by_key(load).unwrap_or(latest)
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
