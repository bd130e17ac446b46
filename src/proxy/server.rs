//! Listening sockets, worker threads, and the hand-over between them.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;
use tracing::warn;

use super::Gateway;
use super::client::Peer;
use super::connection::{Connection, turn_away};
use super::crowd::Crowd;
use super::origins::Pool;
use crate::telemetry::Throttle;

const BACKLOG: i32 = 4096;
/// File descriptors that are kept for the store, the logs and the admin port.
const RESERVED_FILES: u64 = 64;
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
    pub pool: Pool,
    /// The first port that speaks TLS.
    pub tls_port: u16,
}

pub struct Listener {
    pub socket: TcpListener,
    pub is_tls: bool,
}

pub struct Server {
    /// Every listener and connection holds a receiver, so it also tells when they are all gone.
    stopping: watch::Sender<bool>,
}

impl Server {
    pub fn start(gateway: &Arc<Gateway>, listeners: Vec<Listener>, threads: usize) -> io::Result<Self> {
        let tls_port = listeners
            .iter()
            .find(|listener| listener.is_tls)
            .map_or(Ok(443), |listener| listener.socket.local_addr().map(|address| address.port()))?;
        let workers = (0..threads).map(|number| {
            let (runtime, worker) = (
                spawn_runtime(format!("worker-{number}"))?,
                Arc::new(Worker { gateway: gateway.clone(), pool: Pool::default(), tls_port }),
            );
            let tidier = worker.clone();
            runtime.spawn(async move { tidier.pool.keep_tidy().await });
            Ok((runtime, worker))
        });
        let door = Arc::new(Door {
            gateway: gateway.clone(),
            workers: workers.collect::<io::Result<_>>()?,
            crowd: Crowd::new(&gateway.telemetry.metrics),
            room: room_for_connections(threads),
        });
        let stopping = watch::Sender::new(false);
        for listener in listeners {
            tokio::spawn(door.clone().accept(listener, stopping.subscribe()));
        }
        Ok(Self { stopping })
    }

    /// Stops accepting, and returns once the requests in flight have ended.
    pub async fn drain(&self) {
        self.stopping.send_replace(true);
        self.stopping.closed().await;
    }
}

/// Raises the limit on open files, and tells how many clients fit under it, each with an origin connection.
fn room_for_connections(threads: usize) -> usize {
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

/// A thread with a runtime of its own.
pub fn spawn_runtime(name: String) -> io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    thread::Builder::new()
        .name(name)
        .stack_size(WORKER_STACK)
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

/// Lets connections in, and deals them out to the workers.
struct Door {
    gateway: Arc<Gateway>,
    workers: Vec<(Handle, Arc<Worker>)>,
    crowd: Arc<Crowd>,
    room: usize,
}

impl Door {
    async fn accept(self: Arc<Self>, listener: Listener, mut stopping: watch::Receiver<bool>) {
        for (runtime, worker) in self.workers.iter().cycle() {
            let accepted = tokio::select! {
                accepted = listener.socket.accept() => accepted,
                _ = stopping.changed() => return,
            };
            let (stream, address) =
                match accepted.and_then(|(stream, address)| Ok((stream.into_std()?, address.ip().to_canonical()))) {
                    Ok(accepted) => accepted,
                    Err(error) => {
                        self.recover(&error).await;
                        continue;
                    }
                };
            let Some(place) = self.crowd.admit(self.gateway.config().settings.limits.connections.min(self.room)) else {
                turn_away(stream, listener.is_tls, 503);
                continue;
            };
            let (slot, is_tls) = (place.slot.clone(), listener.is_tls);
            let connection = Connection {
                worker: worker.clone(),
                peer: Peer { address, fingerprints: None },
                place,
                stopping: stopping.clone(),
            };
            let task = runtime.spawn(async move {
                if let Ok(stream) = TcpStream::from_std(stream) {
                    connection.serve(stream, is_tls).await;
                }
            });
            let _ = slot.task.set(task.abort_handle());
        }
    }

    /// Most likely there are no file descriptors left, and trying again at once would spin.
    async fn recover(&self, error: &io::Error) {
        static FAILURES: Throttle = Throttle::new();
        if error.kind() == io::ErrorKind::ConnectionAborted {
            return;
        }
        if FAILURES.allows() {
            warn!("cannot accept a connection: {error}");
        }
        tokio::time::sleep(Duration::from_millis(if self.crowd.make_room() { 1 } else { 50 })).await;
    }
}
