//! Receives HTTP/2 bodies, from clients and from origins, however small their frames are.
//!
//! `h2` spends about 256 bytes on each frame that waits for its reader, so it closes a connection on which too many
//! small ones wait. A stream of short gRPC messages gets there long before its flow-control window is full. A budget
//! for a whole window of one-byte frames would let one connection take 500 MB. So [`CompactingSocket`] moves the
//! waiting frames into plain buffers as it reads. The window stays closed until the reader takes the bytes.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};

use bytes::{Bytes, BytesMut};
use h2::RecvStream;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// How many bytes are read between two compactions, and the most that one read may add to that.
const COMPACTION_INTERVAL: usize = 32 << 10;
/// Covers the one-byte frames of more than two intervals. `h2` limits empty frames apart from this.
pub const DATA_FRAME_BUDGET: usize = 4 << 20;
/// A frame of this size is worth its bookkeeping, and is not copied.
const LARGE_FRAME: usize = 1 << 10;

/// A stream, and the data that has been taken from it and not yet read.
struct Backlog {
    stream: RecvStream,
    chunks: VecDeque<Bytes>,
    /// The small frames that came after `chunks`.
    tail: BytesMut,
    /// `h2` wakes whoever polled last, so a compaction polls in the reader's name.
    reader: Waker,
}

impl Backlog {
    /// The stream's end or error stays in `h2`, which reports it again to the reader.
    fn compact(&mut self) {
        while let Poll::Ready(Some(Ok(frame))) = self.stream.poll_data(&mut Context::from_waker(&self.reader)) {
            if frame.len() < LARGE_FRAME {
                self.tail.extend_from_slice(&frame);
                continue;
            }
            if !self.tail.is_empty() {
                self.chunks.push_back(self.tail.split().freeze());
            }
            self.chunks.push_back(frame);
        }
    }

    fn take(&mut self) -> Option<Bytes> {
        self.chunks.pop_front().or_else(|| (!self.tail.is_empty()).then(|| std::mem::take(&mut self.tail).freeze()))
    }
}

/// The body of a request or a response. It holds nothing if the message ended with its head.
pub struct IncomingBody(Option<Arc<Mutex<Backlog>>>);

impl IncomingBody {
    pub fn is_end_stream(&self) -> bool {
        self.0.as_deref().map(Mutex::lock).is_none_or(|backlog| {
            backlog.chunks.is_empty() && backlog.tail.is_empty() && backlog.stream.is_end_stream()
        })
    }

    /// Gives the next chunk, and lets the peer send that much more.
    pub fn poll_data(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, h2::Error>> {
        let Some(mut backlog) = self.0.as_deref().map(Mutex::lock) else { return Poll::Ready(Ok(None)) };
        backlog.reader.clone_from(context.waker());
        let chunk = match backlog.take() {
            None => ready!(backlog.stream.poll_data(context)).transpose()?,
            taken => taken,
        };
        if let Some(chunk) = &chunk {
            // This fails only on a stream that has been closed, which the next read reports.
            let _ = backlog.stream.flow_control().release_capacity(chunk.len());
        }
        Poll::Ready(Ok(chunk))
    }

    pub fn poll_trailers(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<HeaderMap>, h2::Error>> {
        self.0.as_deref().map_or(Poll::Ready(Ok(None)), |backlog| backlog.lock().stream.poll_trailers(context))
    }
}

/// The bodies that are arriving on one connection.
#[derive(Clone, Default)]
pub struct IncomingBodies(Arc<Mutex<Vec<Weak<Mutex<Backlog>>>>>);

impl IncomingBodies {
    pub fn add(&self, stream: RecvStream) -> IncomingBody {
        if stream.is_end_stream() {
            return IncomingBody(None);
        }
        let backlog = Backlog { stream, chunks: VecDeque::new(), tail: BytesMut::new(), reader: Waker::noop().clone() };
        let backlog = Arc::new(Mutex::new(backlog));
        let mut all = self.0.lock();
        all.retain(|known| known.strong_count() > 0);
        all.push(Arc::downgrade(&backlog));
        IncomingBody(Some(backlog))
    }

    /// Wraps the socket on which these bodies arrive.
    pub fn watch<S>(&self, socket: S) -> CompactingSocket<S> {
        CompactingSocket { socket, bodies: self.clone(), bytes_read: 0 }
    }
}

/// An HTTP/2 connection's socket, which compacts the connection's bodies between reads.
pub struct CompactingSocket<S> {
    socket: S,
    bodies: IncomingBodies,
    /// Since the last compaction.
    bytes_read: usize,
}

impl<S: AsyncRead + Unpin> AsyncRead for CompactingSocket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.bytes_read >= COMPACTION_INTERVAL {
            self.bytes_read = 0;
            self.bodies.0.lock().iter().filter_map(Weak::upgrade).for_each(|backlog| backlog.lock().compact());
            // Yield, so that a stream whose head has just been read is added before more of its frames are.
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let filled = buffer.filled().len();
        if buffer.remaining() <= COMPACTION_INTERVAL {
            ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        } else {
            let mut part = ReadBuf::new(buffer.initialize_unfilled_to(COMPACTION_INTERVAL));
            ready!(Pin::new(&mut self.socket).poll_read(context, &mut part))?;
            let length = part.filled().len();
            buffer.advance(length);
        }
        self.bytes_read += buffer.filled().len() - filled;
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for CompactingSocket<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
