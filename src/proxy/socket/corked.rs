//! A socket that ignores flushes, to gather writes as `TCP_CORK` does.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use pingora::protocols::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Socket;

/// As much as one TLS record holds.
const BUFFER_SIZE: usize = 16 << 10;

/// The `h2` crate flushes after every DATA frame, which costs a system call and a TLS record for each response. This
/// ignores those flushes. Whoever polls the connection keeps a clone, and calls `poll_send` after each poll. A read
/// also sends what is buffered, which the handshake depends on.
#[derive(Clone)]
pub struct Corked(Arc<Stream>);

impl Corked {
    pub fn new(stream: Stream) -> Self {
        Socket::of(&stream).0.lock().writer.buffer_size = BUFFER_SIZE;
        Self(Arc::new(stream))
    }

    /// Sends what is buffered.
    pub fn poll_send(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Socket::of(&self.0).0.lock().writer.poll_flush(context)
    }
}

impl AsyncRead for Corked {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Socket::of(&self.0).0.lock().poll_read(context, buffer)
    }
}

impl AsyncWrite for Corked {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Socket::of(&self.0).0.lock().writer.poll_write(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Socket::of(&self.0).0.lock().writer.poll_shutdown(context)
    }
}
