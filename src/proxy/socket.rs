//! A connection, in the form that Pingora's sessions take.

mod corked;
mod pingora_traits;
pub mod raw;
mod rewound;
mod stall;
mod writer;

use std::any::Any;
use std::fmt::Debug;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use parking_lot::Mutex;
use pingora::protocols::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub use corked::Corked;
pub use raw::RawStream;
pub use rewound::Rewound;
use stall::StallTimer;
pub use stall::is_stall;
use writer::Writer;

/// The most that `Socket::read_into` reads. Pingora reads as much at a time while it looks for the end of a head.
const READ_SIZE: usize = 4096;
/// How many of the last bytes read `Socket::keep_tail` keeps.
const TAIL_SIZE: usize = 8 << 10;

/// A byte stream that a connection can run over: a `RawStream`, or TLS on top of it.
pub trait Transport: AsyncRead + AsyncWrite + Any + Debug + Unpin + Send + Sync {}

impl<S: AsyncRead + AsyncWrite + Any + Debug + Unpin + Send + Sync> Transport for S {}

/// A connection with a write buffer and timeouts.
///
/// A Pingora session owns its stream and lends out only `&Stream`, so everything here works through a shared reference.
/// One task uses a socket at a time, and the lock is never contended.
#[derive(Debug)]
pub struct Socket(Mutex<Inner>);

#[derive(Debug)]
struct Inner {
    writer: Writer,
    read_stall: StallTimer,
    /// Bytes that have been put back, and are read before any new ones.
    unread: Bytes,
    tail: Option<Vec<u8>>,
    has_short_reads: bool,
}

impl Socket {
    /// A write fails once the peer has taken nothing for `write_timeout`.
    pub fn boxed(transport: impl Transport, write_timeout: Duration) -> Stream {
        let inner = Inner {
            writer: Writer::new(Box::new(transport), write_timeout),
            read_stall: StallTimer::default(),
            unread: Bytes::new(),
            tail: None,
            has_short_reads: false,
        };
        Box::new(Self(Mutex::new(inner)))
    }

    pub fn of(stream: &Stream) -> &Self {
        (**stream).as_any().downcast_ref().expect("every stream is made by `Socket::boxed`")
    }

    pub fn set_write_timeout(&self, timeout: Duration) {
        self.0.lock().writer.stall.set_timeout(Some(timeout));
    }

    /// From now on a read fails, with the kind `TimedOut`, once the peer has sent nothing for `timeout`.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) {
        self.0.lock().read_stall.set_timeout(timeout);
    }

    /// While this is set, a read takes at most `READ_SIZE` new bytes, however large its buffer is.
    pub fn set_short_reads(&self, are_short: bool) {
        self.0.lock().has_short_reads = are_short;
    }

    /// Makes `bytes` the next that are read.
    pub fn put_back(&self, bytes: Bytes) {
        let unread = &mut self.0.lock().unread;
        *unread = if unread.is_empty() { bytes } else { [&bytes[..], unread].concat().into() };
    }

    /// Starts keeping the last bytes that arrive, until `take_tail`. `so_far` is those that have already arrived.
    pub fn keep_tail(&self, so_far: &[u8]) {
        self.0.lock().tail = Some(so_far.to_vec());
    }

    pub fn take_tail(&self) -> Option<Vec<u8>> {
        self.0.lock().tail.take()
    }

    /// Adds one read to `buffer`, and tells how many bytes that was.
    pub async fn read_into(&self, buffer: &mut BytesMut) -> io::Result<usize> {
        poll_fn(|context| {
            // Reading into the stack means that a connection holds no buffer while it waits.
            let mut space = [MaybeUninit::uninit(); READ_SIZE];
            let mut read = ReadBuf::uninit(&mut space);
            ready!(self.0.lock().poll_read(context, &mut read))?;
            buffer.extend_from_slice(read.filled());
            Poll::Ready(Ok(read.filled().len()))
        })
        .await
    }

    /// Lets `append` add to the write buffer, which is sent with the next large write, read or flush.
    pub fn queue(&self, append: impl FnOnce(&mut Vec<u8>)) {
        append(self.0.lock().writer.buffer());
    }

    pub async fn write_all(&self, mut bytes: impl Buf) -> io::Result<()> {
        poll_fn(move |context| {
            let mut inner = self.0.lock();
            while bytes.has_remaining() {
                let mut slices = [IoSlice::new(&[]); writer::MAX_SLICES];
                let count = bytes.chunks_vectored(&mut slices);
                let written = ready!(inner.writer.poll_write(context, &slices[..count]))?;
                bytes.advance(written);
            }
            Poll::Ready(Ok(()))
        })
        .await
    }

    pub async fn flush(&self) -> io::Result<()> {
        poll_fn(|context| self.0.lock().writer.poll_flush(context)).await
    }

    /// Makes the close look disorderly to any client: it becomes a TCP reset, or lacks TLS's `close_notify`.
    pub fn reset_on_close(&self) {
        if let Some(stream) = (&*self.0.lock().writer.transport as &dyn Any).downcast_ref::<RawStream>() {
            let _ = raw::as_socket(stream).set_linger(Some(Duration::ZERO));
        }
    }
}

impl Inner {
    fn poll_read_new(&mut self, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        // The peer may be waiting for what is buffered. If it has stopped reading, it may still have answered, so a
        // failure here is left for the next write to report.
        let _ = self.writer.poll_flush(context);
        let read = Pin::new(&mut self.writer.transport).poll_read(context, buffer);
        // Many peers close without TLS's `close_notify`. HTTP's framing still shows a message that is cut short.
        self.read_stall.limit(read, context).map(|read| {
            read.or_else(|error| if error.kind() == io::ErrorKind::UnexpectedEof { Ok(()) } else { Err(error) })
        })
    }

    fn poll_read(&mut self, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if rewound::read_from(&mut self.unread, buffer) {
            return Poll::Ready(Ok(()));
        }
        let start = buffer.filled().len();
        if self.has_short_reads {
            let mut short = ReadBuf::new(buffer.initialize_unfilled_to(READ_SIZE.min(buffer.remaining())));
            ready!(self.poll_read_new(context, &mut short))?;
            let length = short.filled().len();
            buffer.advance(length);
        } else {
            ready!(self.poll_read_new(context, buffer))?;
        }
        if let Some(tail) = &mut self.tail {
            let read = &buffer.filled()[start..];
            let new = &read[read.len().saturating_sub(TAIL_SIZE)..];
            if tail.len() + new.len() > 2 * TAIL_SIZE {
                tail.drain(..tail.len() + new.len() - TAIL_SIZE);
            }
            tail.extend_from_slice(new);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.get_mut().0.get_mut().poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.0.get_mut().writer.poll_write(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.get_mut().writer.poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.get_mut().writer.poll_shutdown(context)
    }
}
