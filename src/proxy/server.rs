//! Listening sockets, worker threads, and the hand-over between them.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use pingora::connectors::ConnectorOptions;
use pingora::connectors::http::v1::Connector;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;
use tracing::warn;

use super::{Gateway, connection};
use crate::telemetry::Throttle;

const BACKLOG: i32 = 4096;
/// Idle origin connections that each worker keeps.
const POOL_SIZE: usize = 512;
/// Room for the deepest expression that compiles.
const WORKER_STACK: usize = 16 << 20;

/// `others` are the addresses bound alongside: `[::]` takes IPv4 too, unless one of them does.
pub fn bind(address: SocketAddr, others: &[SocketAddr]) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(others.iter().any(|other| other.is_ipv4() && other.port() == address.port()))?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// One thread's share of the proxy. A connection and the origin connections
/// that it uses stay on one thread, so no request wakes another.
pub struct Worker {
    pub gateway: Arc<Gateway>,
    pub connector: Connector,
}

pub struct Server {
    /// Every listener and connection holds a receiver, so it also tells when they are all gone.
    stopping: watch::Sender<bool>,
}

impl Server {
    pub fn start(gateway: &Arc<Gateway>, listeners: Vec<TcpListener>, threads: usize) -> io::Result<Self> {
        raise_file_limit();
        let workers: Arc<[_]> = (0..threads).map(|number| spawn_worker(gateway, number)).collect::<io::Result<_>>()?;
        let stopping = watch::Sender::new(false);
        for listener in listeners {
            tokio::spawn(accept(listener, workers.clone(), stopping.subscribe()));
        }
        Ok(Self { stopping })
    }

    /// Stops accepting, and returns once the requests in flight have ended.
    pub async fn drain(&self) {
        self.stopping.send_replace(true);
        self.stopping.closed().await;
    }
}

/// The usual soft limit of 1024 is enough for only 500 clients.
fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

fn spawn_worker(gateway: &Arc<Gateway>, number: usize) -> io::Result<(Handle, Arc<Worker>)> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    let thread = thread::Builder::new().name(format!("worker-{number}")).stack_size(WORKER_STACK);
    thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    let connector = Connector::new(Some(ConnectorOptions::new(POOL_SIZE)));
    Ok((handle, Arc::new(Worker { gateway: gateway.clone(), connector })))
}

async fn accept(listener: TcpListener, workers: Arc<[(Handle, Arc<Worker>)]>, mut stopping: watch::Receiver<bool>) {
    static FAILURES: Throttle = Throttle::new();
    for (runtime, worker) in workers.iter().cycle() {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            _ = stopping.changed() => return,
        };
        match accepted.and_then(|(stream, peer)| Ok((stream.into_std()?, peer))) {
            Ok((stream, peer)) => {
                let (worker, stopping) = (worker.clone(), stopping.clone());
                runtime.spawn(async move {
                    if let Ok(stream) = TcpStream::from_std(stream) {
                        connection::serve(&worker, stream, peer.ip(), stopping).await;
                    }
                });
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            // Most likely there are no file descriptors left, and trying at once would spin.
            Err(error) => {
                if FAILURES.allows() {
                    warn!("cannot accept a connection: {error}");
                }
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
    }
}
