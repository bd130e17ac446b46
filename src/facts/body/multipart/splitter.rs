//! Follows a multipart body as it streams, keeping its fields and dropping its files' contents.

use memchr::memmem::Finder;

use super::head::{PartHead, PartKind};
use super::{Boundary, Part};
use crate::facts::headers::lossy;

/// The least that a file's headers count towards the limit. Real ones are longer, and this bounds the number of files.
const MIN_FILE_COST: usize = 64;

/// Whether a line is `--boundary` or `--boundary--` and nothing else. `delimiter` has the leading dashes.
pub fn is_delimiter_line(line: &[u8], delimiter: &[u8]) -> bool {
    line.strip_prefix(delimiter).is_some_and(|end| matches!(end.trim_ascii_end(), b"" | b"--"))
}

pub fn ends_in_bare_lf(text: &[u8]) -> bool {
    text.ends_with(b"\n") && !text.ends_with(b"\r\n")
}

/// Collects everything up to the start of a file's content and parses it, and then skips to the next delimiter.
#[derive(Debug)]
pub struct Splitter {
    boundary: Boundary,
    delimiter: Finder<'static>,
    /// Outside a file, the bytes that are not yet parsed. Inside one, the last few, in case they start a delimiter.
    buffer: Vec<u8>,
    is_inside_file: bool,
    /// Positions in `buffer`: the start of the line being read, how far that has been searched for its end, and the
    /// start of the part's headers while those are being read.
    line_start: usize,
    searched: usize,
    head_start: Option<usize>,
    /// Whether any delimiter has ended in a CRLF.
    uses_crlf: bool,
    /// How many more bytes outside files may be kept.
    allowance: usize,
}

impl Splitter {
    /// `None` if servers might disagree about the boundary. No content can then be skipped safely.
    pub fn new(content_type: &str, limit: usize) -> Option<Self> {
        let boundary = Boundary::of(content_type);
        let delimiter = boundary.delimiter.clone().filter(|_| boundary.is_plain)?;
        Some(Self {
            boundary,
            delimiter,
            buffer: Vec::new(),
            is_inside_file: false,
            line_start: 0,
            searched: 0,
            head_start: None,
            uses_crlf: false,
            allowance: limit,
        })
    }

    pub fn is_inside_file(&self) -> bool {
        self.is_inside_file
    }

    pub fn bytes_to_withhold(&self) -> usize {
        if self.is_inside_file { 0 } else { self.buffer.len() }
    }

    /// Adds to `parts` those that the chunk completes. It gives false once the fields have passed the limit.
    pub fn push(&mut self, chunk: &[u8], is_last: bool, parts: &mut Vec<Part>) -> bool {
        self.buffer.extend_from_slice(chunk);
        // The start of what is still needed. The buffer is shortened once, at the end.
        let mut start = 0;
        loop {
            if self.is_inside_file {
                let Some(end) = self.find_file_end(start) else {
                    start = start.max(self.buffer.len().saturating_sub(self.delimiter.needle().len() + 3));
                    break;
                };
                (self.is_inside_file, start, self.line_start, self.searched) = (false, end, end, end);
            }
            let file_start = self.find_file_start(start);
            let end = file_start.unwrap_or(self.buffer.len());
            let is_over_limit = end - start > self.allowance;
            if file_start.is_some() || is_last || is_over_limit {
                parts.extend(self.boundary.parse(&lossy(&self.buffer[start..end.min(start + self.allowance)])));
            }
            if is_over_limit {
                return false;
            }
            let Some(end) = file_start else { break };
            // The last line break is kept, so that a delimiter straight after it is seen to start a line.
            self.allowance = self.allowance.saturating_sub((end - start).max(MIN_FILE_COST));
            (self.is_inside_file, start) = (true, end - 1);
        }
        self.buffer.drain(..start);
        for position in [&mut self.line_start, &mut self.searched].into_iter().chain(&mut self.head_start) {
            *position = position.saturating_sub(start);
        }
        true
    }

    /// Reads lines for as far after `start` as the allowance goes, and gives where the content of the next file starts.
    fn find_file_start(&mut self, start: usize) -> Option<usize> {
        let text = &self.buffer[..self.buffer.len().min(start + self.allowance)];
        let from = self.searched;
        for end in memchr::memchr_iter(b'\n', &text[from..]).map(|at| from + at + 1) {
            let line = &text[std::mem::replace(&mut self.line_start, end)..end];
            self.searched = end;
            if is_delimiter_line(line, self.delimiter.needle()) {
                // To a server that needs CRLFs, a delimiter without them is part of a field, so it cannot start a file.
                let is_ambiguous =
                    self.uses_crlf && (ends_in_bare_lf(line) || ends_in_bare_lf(&text[start..end - line.len()]));
                let is_closing = line.trim_ascii_end().len() > self.delimiter.needle().len();
                self.uses_crlf |= !ends_in_bare_lf(line);
                self.head_start = Some(end).filter(|_| !is_ambiguous && !is_closing);
            } else if matches!(line, b"\n" | b"\r\n")
                && let Some(head_start) = self.head_start.take()
                && PartHead::split(&lossy(&text[head_start..end])).0.kind() != PartKind::Field
            {
                return Some(end);
            }
        }
        self.searched = text.len();
        None
    }

    /// A delimiter counts at the start of a line, or anywhere if it ends one, since some servers accept either.
    fn find_file_end(&self, from: usize) -> Option<usize> {
        let (text, length) = (&self.buffer[from..], self.delimiter.needle().len());
        let mut at = 0;
        loop {
            at += self.delimiter.find(&text[at..])?;
            if text[..at].ends_with(b"\n") || matches!(text[at + length..], [b'\n', ..] | [b'\r', b'\n', ..]) {
                return Some(from + at);
            }
            at += 1;
        }
    }
}
