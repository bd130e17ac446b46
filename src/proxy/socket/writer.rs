//! A socket's write buffer and its write timeout.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::Transport;
use super::stall::StallTimer;

/// Lets a response's head and a small body leave in one packet.
const BUFFER_SIZE: usize = 4096;
/// How many slices one write takes, apart from the buffer.
pub const MAX_SLICES: usize = 3;

/// Gathers small writes, and fails any write that the peer leaves waiting for too long.
#[derive(Debug)]
pub struct Writer {
    /// Reads go to it directly.
    pub transport: Box<dyn Transport>,
    buffer: Vec<u8>,
    /// TLS has a buffer too, so an empty `buffer` does not mean that everything has been sent.
    needs_flush: bool,
    pub buffer_size: usize,
    pub stall: StallTimer,
}

impl Writer {
    pub fn new(transport: Box<dyn Transport>, timeout: Duration) -> Self {
        let mut stall = StallTimer::default();
        stall.set_timeout(Some(timeout));
        Self { transport, buffer: Vec::new(), needs_flush: false, buffer_size: BUFFER_SIZE, stall }
    }

    pub fn buffer(&mut self) -> &mut Vec<u8> {
        self.needs_flush = true;
        if self.buffer.capacity() == 0 {
            self.buffer.reserve(BUFFER_SIZE);
        }
        &mut self.buffer
    }

    pub fn poll_write(&mut self, context: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let slices = &slices[..slices.len().min(MAX_SLICES)];
        let length: usize = slices.iter().map(|slice| slice.len()).sum();
        while self.buffer.len() + length > self.buffer_size {
            if let taken @ 1.. = ready!(self.poll_send(context, slices))? {
                return Poll::Ready(Ok(taken));
            }
        }
        slices.iter().for_each(|slice| self.buffer().extend_from_slice(slice));
        Poll::Ready(Ok(length))
    }

    pub fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.needs_flush {
            while !self.buffer.is_empty() {
                ready!(self.poll_send(context, &[]))?;
            }
            let flushed = Pin::new(&mut *self.transport).poll_flush(context);
            ready!(self.stall.limit(flushed, context))?;
            self.needs_flush = false;
            // One large head should not cost an idle connection that much memory for ever.
            self.buffer.shrink_to(self.buffer_size);
        }
        Poll::Ready(Ok(()))
    }

    pub fn poll_shutdown(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_flush(context))?;
        let closed = Pin::new(&mut *self.transport).poll_shutdown(context);
        self.stall.limit(closed, context)
    }

    /// Writes the buffer and then `slices` in one call. Tells how many bytes of `slices` were taken.
    fn poll_send(&mut self, context: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        self.needs_flush = true;
        let written = if slices.is_empty() {
            Pin::new(&mut *self.transport).poll_write(context, &self.buffer)
        } else {
            let mut all = [IoSlice::new(&self.buffer); MAX_SLICES + 1];
            all[1..=slices.len()].copy_from_slice(slices);
            Pin::new(&mut *self.transport).poll_write_vectored(context, &all[..=slices.len()])
        };
        let written = ready!(self.stall.limit(written, context))?;
        let from_buffer = self.buffer.drain(..written.min(self.buffer.len())).len();
        Poll::Ready(if written == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(written - from_buffer) })
    }
}
