//! A bounded queue in front of an output, so that a slow reader never stalls traffic.

use std::io::{self, Write};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tracing::warn;

use super::LogThrottle;
use super::output::{LineWriter, Loss, Output};

const CAPACITY: usize = 4 << 20;
const URGENT_RESERVE: usize = 64 << 10;
/// The pause after a write, which turns a flood of lines into a few large writes.
const BATCH_DELAY: Duration = Duration::from_millis(10);

/// A handle to a queue of log lines that a background thread writes out. Lines are dropped while it is full.
#[derive(Clone)]
pub struct Sink(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    is_writing: bool,
    is_closed: bool,
}

impl Shared {
    fn drain_into(&self, output: impl Output, report: impl Fn(&Loss)) {
        let mut output = LineWriter::new(output);
        let mut batch = Vec::new();
        loop {
            let mut queue = self.queue.lock();
            self.changed.wait_while(&mut queue, |queue| queue.bytes.is_empty());
            std::mem::swap(&mut queue.bytes, &mut batch);
            queue.is_writing = true;
            drop(queue);
            let written = output.write(&batch).inspect_err(&report);
            batch.clear();
            thread::sleep(BATCH_DELAY);
            let mut queue = self.queue.lock();
            queue.is_writing = false;
            queue.is_closed = written.is_err_and(|loss| loss.error.kind() == io::ErrorKind::BrokenPipe);
            self.changed.notify_all();
        }
    }
}

impl Sink {
    /// `on_loss` is given the number of queued lines that a failed write has lost.
    pub fn spawn(
        name: &'static str,
        output: impl Output + Send + 'static,
        on_loss: impl Fn(u64) + Send + 'static,
    ) -> Self {
        let shared = Arc::new(Shared::default());
        let (writer, failures) = (shared.clone(), LogThrottle::new());
        let report = move |Loss { error, lines }: &Loss| {
            on_loss(*lines);
            if failures.allows() {
                warn!(%error, output = name, "cannot write to a log, so its lines are being dropped");
            }
        };
        let spawned = thread::Builder::new().name(name.to_owned()).spawn(move || writer.drain_into(output, report));
        shared.queue.lock().is_closed = spawned.is_err();
        Self(shared)
    }

    /// Queues all of `line` or none of it, and gives whether it was queued.
    pub fn send(&self, line: &[u8]) -> bool {
        self.send_within(line, CAPACITY)
    }

    /// Like `send`, for a rare line that must not be crowded out by the others.
    pub fn send_urgent(&self, line: &[u8]) -> bool {
        self.send_within(line, CAPACITY + URGENT_RESERVE)
    }

    fn send_within(&self, line: &[u8], capacity: usize) -> bool {
        let mut queue = self.0.queue.lock();
        if queue.is_closed || queue.bytes.len() + line.len() > capacity {
            return false;
        }
        if queue.bytes.is_empty() && !queue.is_writing {
            self.0.changed.notify_all();
        }
        queue.bytes.extend_from_slice(line);
        true
    }

    pub fn flush(&self, timeout: Duration) {
        let mut queue = self.0.queue.lock();
        self.0.changed.wait_while_for(&mut queue, |queue| queue.is_writing || !queue.bytes.is_empty(), timeout);
    }
}

impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.send(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
