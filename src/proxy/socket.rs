//! A TCP or TLS connection, in the form that Pingora's sessions take.

use std::fmt::Debug;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use pingora::protocols::raw_connect::ProxyDigest;
use pingora::protocols::{
    GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl, Stream, TimingDigest,
    UniqueID, UniqueIDType,
};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufWriter, ReadBuf};

/// Lets a response's headers and a small body leave in one packet.
const WRITE_BUFFER: usize = 4096;

/// Closing has to flush, and the peer may have stopped reading.
const CLOSE_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(5);

/// A byte stream that a connection can run over: TCP, or TLS on top of it.
pub trait Transport: AsyncRead + AsyncWrite + Debug + Unpin + Send + Sync + 'static {}

impl<S: AsyncRead + AsyncWrite + Debug + Unpin + Send + Sync + 'static> Transport for S {}

/// Buffers writes to a stream, and implements the traits that Pingora asks of one.
#[derive(Debug)]
pub struct Socket<S> {
    stream: BufWriter<S>,
    /// TLS has a buffer too, so an empty `stream` buffer does not mean that everything has been sent.
    has_unsent: bool,
}

impl<S: Transport> Socket<S> {
    pub fn boxed(stream: S) -> Stream {
        Box::new(Self { stream: BufWriter::with_capacity(WRITE_BUFFER, stream), has_unsent: false })
    }
}

/// Closes a connection so that no client takes it for an orderly end: with a TCP reset, or without TLS's `close_notify`.
pub fn reset(stream: Stream) {
    if let Ok(plain) = stream.into_any().downcast::<Socket<tokio::net::TcpStream>>() {
        let _ = socket2::SockRef::from(plain.stream.get_ref()).set_linger(Some(std::time::Duration::ZERO));
    }
}

impl<S: Transport> AsyncRead for Socket<S> {
    /// The relay watches the client whenever it waits for the origin. That is the
    /// moment to send what is buffered, or a slow response would sit here.
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.has_unsent {
            let _ = self.as_mut().poll_flush(context)?;
        }
        // Many peers close without TLS's `close_notify`. HTTP's framing still shows a message that is cut short.
        Pin::new(&mut self.stream).poll_read(context, buffer).map(|read| {
            read.or_else(|error| if error.kind() == io::ErrorKind::UnexpectedEof { Ok(()) } else { Err(error) })
        })
    }
}

impl<S: Transport> AsyncWrite for Socket<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.has_unsent = true;
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.has_unsent = true;
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context).map_ok(|()| self.has_unsent = false)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[async_trait]
impl<S: Transport> Shutdown for Socket<S> {
    async fn shutdown(&mut self) {
        let _ = pingora::prelude::timeout(CLOSE_TIMEOUT, self.stream.shutdown()).await;
    }
}

impl<S: Transport> UniqueID for Socket<S> {
    fn id(&self) -> UniqueIDType {
        // Only Pingora's own pool reads it.
        0
    }
}

impl<S: Transport> GetTimingDigest for Socket<S> {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl<S: Transport> GetProxyDigest for Socket<S> {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl<S: Transport> GetSocketDigest for Socket<S> {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        None
    }
}

impl<S: Transport> Ssl for Socket<S> {}

impl<S: Transport> Peek for Socket<S> {}

/// A stream whose first bytes have been looked at, and are read again.
#[derive(Debug)]
pub struct Rewound<S> {
    unread: Bytes,
    stream: S,
}

impl<S> Rewound<S> {
    pub fn new(unread: BytesMut, stream: S) -> Self {
        Self { unread: unread.freeze(), stream }
    }
}

impl<S: Transport> AsyncRead for Rewound<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.stream).poll_read(context, buffer);
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl<S: Transport> AsyncWrite for Rewound<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
