//! Opens the listening sockets.

use std::fs::{self, Permissions};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::{fmt, io};

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{TcpListener, UnixListener};

use crate::config::{SocketAddress, UNIX_PEER};
use crate::proxy::socket::raw::{self, RawStream};

const BACKLOG: i32 = 4096;

/// A listening socket of the proxy.
pub struct Listener {
    socket: Socket,
    /// The address that it is bound to, with the port that the system chose for port 0.
    pub address: SocketAddress,
    pub is_tls: bool,
}

/// A listener that is registered with a thread's runtime.
pub enum RegisteredListener {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    /// `[::]` accepts IPv4 too, unless one of the `others` listens for IPv4 on the same port.
    pub fn bind(address: &SocketAddress, others: &[SocketAddress], is_tls: bool) -> io::Result<Self> {
        let socket = match address {
            SocketAddress::Tcp(address) => listen_on_port(*address, others)?,
            SocketAddress::Unix(path) => listen_on_path(path)?,
        };
        let address = socket.local_addr()?.as_socket().map_or(address.clone(), SocketAddress::Tcp);
        Ok(Self { socket, address, is_tls })
    }

    /// Registers the socket with the current runtime.
    pub fn register(self) -> io::Result<RegisteredListener> {
        match self.address {
            SocketAddress::Tcp(_) => TcpListener::from_std(self.socket.into()).map(RegisteredListener::Tcp),
            SocketAddress::Unix(_) => UnixListener::from_std(self.socket.into()).map(RegisteredListener::Unix),
        }
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.is_tls { "https" } else { "http" };
        match &self.address {
            SocketAddress::Tcp(address) => write!(f, "{scheme}://{address}"),
            unix => write!(f, "{unix} ({scheme})"),
        }
    }
}

impl RegisteredListener {
    /// Gives the next connection and its peer's address.
    pub async fn accept(&self) -> io::Result<(RawStream, IpAddr)> {
        match self {
            Self::Tcp(socket) => socket.accept().await.map(|(tcp, peer)| (raw::Tcp(tcp), peer.ip().to_canonical())),
            Self::Unix(socket) => socket.accept().await.map(|(stream, _)| (raw::Unix(stream), UNIX_PEER)),
        }
    }
}

/// Opens a TCP port for something other than proxied traffic.
pub fn bind_port(address: SocketAddr) -> io::Result<TcpListener> {
    TcpListener::from_std(listen_on_port(address, &[])?.into())
}

fn listen_on_port(address: SocketAddr, others: &[SocketAddress]) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        let mut others = others.iter().filter_map(SocketAddress::tcp);
        socket.set_only_v6(others.any(|other| other.is_ipv4() && other.port() == address.port()))?;
    }
    socket.set_reuse_address(true)?;
    // Accepted connections inherit this.
    socket.set_tcp_nodelay(true)?;
    listen(socket, &address.into())
}

/// Replaces a socket that an earlier process has left, but neither one that is in use nor any other kind of file.
fn listen_on_path(path: &Path) -> io::Result<Socket> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err_and(is_refused) {
        fs::remove_file(path)?;
    }
    let socket = listen(Socket::new(Domain::UNIX, Type::STREAM, None)?, &SockAddr::unix(path)?)?;
    // As in nginx, any user may connect, and the directory's permissions decide who can reach it.
    fs::set_permissions(path, Permissions::from_mode(0o666)).map(|()| socket)
}

fn listen(socket: Socket, address: &SockAddr) -> io::Result<Socket> {
    socket.set_nonblocking(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG).map(|()| socket)
}
