//! Sorts a log's requests by time, within a bounded window.

use std::collections::VecDeque;

use crate::facts::sample::Sample;
use crate::time::Timestamp;

/// A server writes a line when the response ends, so lines are out of order by the length of a request.
const SORTED_LINES: usize = 4096;
const SORTED_BYTES: usize = 16 << 20;

/// Puts nearby lines in the order of their times.
#[derive(Default)]
pub struct Sorter {
    /// Each with the length of its line.
    waiting: VecDeque<(Timestamp, Box<Sample>, usize)>,
    bytes: usize,
}

impl Sorter {
    pub fn add(&mut self, sample: Box<Sample>, length: usize) {
        let time = sample.request.time;
        let is_last = self.waiting.back().is_none_or(|last| last.0 <= time);
        let at = if is_last { self.waiting.len() } else { self.waiting.partition_point(|other| other.0 <= time) };
        self.waiting.insert(at, (time, sample, length));
        self.bytes += length;
    }

    /// The earliest, if there is no room to keep it or the log `has_ended`.
    pub fn take(&mut self, has_ended: bool) -> Option<Box<Sample>> {
        let is_due = has_ended || self.waiting.len() > SORTED_LINES || self.bytes > SORTED_BYTES;
        let (_, sample, length) = is_due.then(|| self.waiting.pop_front())??;
        self.bytes -= length;
        Some(sample)
    }
}
