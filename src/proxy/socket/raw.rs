//! A TCP or Unix socket, before TLS and buffering.

use std::io::{self, IoSlice};
use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

use crate::config::SocketAddress;

/// How often to try a Unix socket whose backlog is full. TCP would wait for room by itself.
const BACKLOG_RETRY: Duration = Duration::from_millis(10);

/// A connected socket of either kind.
#[derive(Debug)]
pub enum RawStream {
    Tcp(TcpStream),
    Unix(UnixStream),
}

/// Evaluates the same expression for either kind.
macro_rules! either {
    ($raw:expr, $stream:ident => $expression:expr) => {
        match $raw {
            RawStream::Tcp($stream) => $expression,
            RawStream::Unix($stream) => $expression,
        }
    };
}

impl RawStream {
    /// This may wait for ever, so the caller sets a timeout.
    pub async fn connect(address: &SocketAddress) -> io::Result<Self> {
        match address {
            SocketAddress::Tcp(address) => {
                let tcp = TcpStream::connect(address).await?;
                tcp.set_nodelay(true).map(|()| Self::Tcp(tcp))
            }
            SocketAddress::Unix(path) => loop {
                match UnixStream::connect(path).await {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => tokio::time::sleep(BACKLOG_RETRY).await,
                    connected => break connected.map(Self::Unix),
                }
            },
        }
    }

    /// Gives the socket for system calls that do not go through Tokio. They never block.
    pub fn as_socket(&self) -> SockRef<'_> {
        either!(self, stream => stream.into())
    }

    /// Takes the socket out of this thread's runtime. The result registers it with the thread that calls it.
    pub fn unregister(self) -> impl FnOnce() -> io::Result<Self> {
        let is_tcp = matches!(self, Self::Tcp(_));
        let descriptor = either!(self, stream => stream.into_std().map(OwnedFd::from));
        move || match is_tcp {
            true => TcpStream::from_std(descriptor?.into()).map(Self::Tcp),
            false => UnixStream::from_std(descriptor?.into()).map(Self::Unix),
        }
    }
}

impl AsyncRead for RawStream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        either!(self.get_mut(), stream => Pin::new(stream).poll_read(context, buffer))
    }
}

impl AsyncWrite for RawStream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        either!(self.get_mut(), stream => Pin::new(stream).poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        either!(self.get_mut(), stream => Pin::new(stream).poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self.get_mut(), stream => Pin::new(stream).poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self.get_mut(), stream => Pin::new(stream).poll_shutdown(context))
    }
}
