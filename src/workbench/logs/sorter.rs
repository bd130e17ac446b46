//! Sorts a log's requests by time, within a bounded window.

use std::collections::VecDeque;

use crate::facts::sample::Sample;
use crate::util::time::Timestamp;

const MAX_BUFFERED_LINES: usize = 4096;
const MAX_BUFFERED_BYTES: usize = 16 << 20;

/// A reorder buffer that sorts nearby requests by time. A server logs a request when its response ends, so lines are
/// out of order by up to the duration of a request.
#[derive(Default)]
pub struct ReorderBuffer {
    /// The requests in order of time, each with the length of its line.
    buffered: VecDeque<(Timestamp, Box<Sample>, usize)>,
    bytes: usize,
}

impl ReorderBuffer {
    pub fn add(&mut self, sample: Box<Sample>, length: usize) {
        let time = sample.request.time;
        let is_last = self.buffered.back().is_none_or(|last| last.0 <= time);
        let at = if is_last { self.buffered.len() } else { self.buffered.partition_point(|other| other.0 <= time) };
        self.buffered.insert(at, (time, sample, length));
        self.bytes += length;
    }

    /// Gives the earliest request, if the buffer is over its limit or the log `has_ended`.
    pub fn take(&mut self, has_ended: bool) -> Option<Box<Sample>> {
        let is_due = has_ended || self.buffered.len() > MAX_BUFFERED_LINES || self.bytes > MAX_BUFFERED_BYTES;
        let (_, sample, length) = is_due.then(|| self.buffered.pop_front())??;
        self.bytes -= length;
        Some(sample)
    }
}
