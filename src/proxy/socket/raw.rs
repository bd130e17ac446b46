//! A TCP or Unix socket, before TLS and buffering.

use std::io;
use std::time::Duration;

use socket2::SockRef;
use tokio::net::{TcpStream, UnixStream};
use tokio_util::either::Either;
pub use tokio_util::either::Either::{Left as Tcp, Right as Unix};

use crate::config::SocketAddress;

/// How often to try a Unix socket whose backlog is full. TCP would wait for room by itself.
const BACKLOG_RETRY: Duration = Duration::from_millis(10);

/// A connected socket of either kind.
pub type RawStream = Either<TcpStream, UnixStream>;

/// This may wait for ever, so the caller sets a timeout.
pub async fn connect(address: &SocketAddress) -> io::Result<RawStream> {
    match address {
        SocketAddress::Tcp(address) => {
            let tcp = TcpStream::connect(address).await?;
            tcp.set_nodelay(true).map(|()| Tcp(tcp))
        }
        SocketAddress::Unix(path) => loop {
            match UnixStream::connect(path).await {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => tokio::time::sleep(BACKLOG_RETRY).await,
                connected => break connected.map(Unix),
            }
        },
    }
}

/// Gives the socket for system calls that do not go through Tokio. They never block.
pub fn as_socket(stream: &RawStream) -> SockRef<'_> {
    match stream {
        Tcp(stream) => stream.into(),
        Unix(stream) => stream.into(),
    }
}

/// Takes the socket out of this thread's runtime. The result registers it with the thread that calls it.
pub fn unregister(stream: RawStream) -> impl FnOnce() -> io::Result<RawStream> {
    let unregistered = match stream {
        Tcp(stream) => stream.into_std().map(Tcp),
        Unix(stream) => stream.into_std().map(Unix),
    };
    move || match unregistered? {
        Tcp(stream) => TcpStream::from_std(stream).map(Tcp),
        Unix(stream) => UnixStream::from_std(stream).map(Unix),
    }
}
