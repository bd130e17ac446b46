//! Starts the worker threads, and connects the listening sockets to the pipeline.

use std::io;
use std::sync::Arc;

use rustls::ServerConfig;
use tokio::sync::watch;

use super::abort::Abort;
use super::downstream::{Acceptor, CloseConnection, DownstreamSession, Handler, Listener, Peer};
use super::gateway::Gateway;
use super::upstream::{ClientConnection, Pool};
use super::worker::{Turns, Worker};
use super::{file_limit, local_response, pipeline, runtime};
use crate::config::{Config, Limits};

/// The running proxy. It serves until `drain` is called.
pub struct Server {
    /// Every listener and connection holds a receiver, so this also tells when they have all ended.
    stopping: watch::Sender<bool>,
}

impl Server {
    pub fn start(gateway: &Arc<Gateway>, listeners: Vec<Listener>, threads: usize) -> io::Result<Self> {
        let tls_address =
            listeners.iter().filter(|listener| listener.is_tls).find_map(|listener| listener.address.tcp());
        let tls_port = tls_address.map_or(443, |address| address.port());
        let (stopping, tls) = (watch::Sender::new(false), Arc::new(gateway.certificates.server_config()));
        let max_connections = file_limit::raise(threads);
        let workers = Pool::for_workers(threads, max_connections).enumerate().map(|(number, pool)| {
            let runtime = runtime::spawn(format!("worker-{number}"))?;
            let worker = Arc::new(Worker {
                gateway: gateway.clone(),
                pool,
                turns: Turns::default(),
                tls: tls.clone(),
                tls_port,
                stopping: stopping.clone(),
            });
            let owner = worker.clone();
            runtime.spawn(async move { owner.pool.run_sweeper().await });
            Ok((runtime, worker))
        });
        let acceptor = Acceptor::new(workers.collect::<io::Result<_>>()?, max_connections, &gateway.telemetry.metrics);
        for listener in listeners {
            acceptor.listen(listener, stopping.subscribe())?;
        }
        Ok(Self { stopping })
    }

    /// Stops accepting, and returns once the requests in flight have ended.
    pub async fn drain(&self) {
        self.stopping.send_replace(true);
        self.stopping.closed().await;
    }
}

impl Handler for Worker {
    type ConnectionState = ClientConnection;

    fn config(&self) -> Arc<Config> {
        self.gateway.config()
    }

    fn limits(&self) -> Limits {
        self.gateway.limits()
    }

    fn tls(&self) -> Arc<ServerConfig> {
        self.tls.clone()
    }

    fn is_stopping(&self) -> bool {
        self.gateway.status.is_stopping()
    }

    fn serve(
        &self,
        session: &mut DownstreamSession,
        peer: &Peer,
        connection: &ClientConnection,
    ) -> impl Future<Output = Result<(), CloseConnection>> + Send {
        pipeline::serve(self, session, peer, connection)
    }

    async fn reject(&self, session: &mut DownstreamSession, peer: &Peer, abort: Abort) {
        let (config, metrics) = (self.config(), &self.gateway.telemetry.metrics);
        local_response::send_for_unparsed(abort, session, &config.settings.pages, peer.address, metrics).await;
    }
}
