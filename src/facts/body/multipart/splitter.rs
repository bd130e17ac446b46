//! Follows a multipart body as it streams, showing its fields and skipping its files' contents.

use memchr::memmem::Finder;

use super::head::PartHead;
use super::{Boundary, Part};
use crate::inspection::fields::{FieldKind, FormValue, Parser, Value, Visitor};
use crate::util::text::lossy;

/// Servers would cut such a field in different places, and it is too long to be read in each way.
const AMBIGUOUS: &str = "long multipart field with an ambiguous end";

/// Whether a line is `--boundary` or `--boundary--` and nothing else. `delimiter` has the leading dashes.
pub fn is_delimiter_line(line: &[u8], delimiter: &[u8]) -> bool {
    line.strip_prefix(delimiter).is_some_and(|end| matches!(end.trim_ascii_end(), b"" | b"--"))
}

pub fn ends_in_bare_lf(text: &[u8]) -> bool {
    text.ends_with(b"\n") && !text.ends_with(b"\r\n")
}

/// What the body so far ends in.
enum State {
    /// Fields and headers, which are buffered so that they can be read in every way.
    Fields,
    /// Content that no server takes for a field.
    File,
    /// A field that is too long to buffer, with its value under each of its names.
    LongField(Part, Vec<FormValue>),
}

/// Collects everything up to the start of a file's content and parses it, and then skips to the next delimiter.
pub struct Splitter {
    boundary: Boundary,
    delimiter: Finder<'static>,
    state: State,
    /// Among fields, the bytes that are not yet parsed. Otherwise the last few, in case they start a delimiter.
    buffer: Vec<u8>,
    /// Positions in `buffer`: the start of what is still needed, the start of the line being read, and how far that has
    /// been searched for its end.
    start: usize,
    line_start: usize,
    searched: usize,
    /// Positions in `buffer` too: the latest delimiter that all servers agree on, and the start of its part's headers
    /// and content.
    part_start: Option<usize>,
    head_start: Option<usize>,
    content_start: Option<usize>,
    /// Whether any delimiter has ended in a CRLF.
    uses_crlf: bool,
    /// The most that is buffered among fields.
    max_length: usize,
}

impl Parser for Splitter {
    fn read(&mut self, text: &[u8], is_last: bool, visitor: &mut dyn Visitor) -> usize {
        self.buffer.extend_from_slice(text);
        while match self.state {
            State::Fields => self.read_fields(is_last, visitor),
            State::File => self.skip_file(),
            State::LongField(..) => self.read_long_field(is_last, visitor),
        } {}
        let start = std::mem::take(&mut self.start);
        self.buffer.drain(..start);
        let part = [&mut self.part_start, &mut self.head_start, &mut self.content_start].into_iter().flatten();
        for position in [&mut self.line_start, &mut self.searched].into_iter().chain(part) {
            *position = position.saturating_sub(start);
        }
        text.len()
    }

    fn pending_bytes(&self) -> usize {
        match &self.state {
            State::Fields => self.buffer.len(),
            State::File => 0,
            State::LongField(_, values) => self.buffer.len() + values.first().map_or(0, FormValue::pending_bytes),
        }
    }

    fn preview(&self, visitor: &mut dyn Visitor) {
        match &self.state {
            State::Fields => self.boundary.parse(&self.buffer, visitor),
            State::File => {}
            State::LongField(part, values) => {
                part.fields().zip(values).for_each(|(field, value)| value.preview(field, visitor))
            }
        }
    }

    fn is_inside_upload(&self) -> bool {
        matches!(self.state, State::File)
    }
}

/// Each `read_` and `skip_` method tells whether it has made progress, so that the next one may too.
impl Splitter {
    pub(super) fn new(boundary: Boundary, delimiter: Finder<'static>, max_length: usize) -> Self {
        Self {
            boundary,
            delimiter,
            state: State::Fields,
            buffer: Vec::new(),
            start: 0,
            line_start: 0,
            searched: 0,
            part_start: None,
            head_start: None,
            content_start: None,
            uses_crlf: false,
            max_length,
        }
    }

    fn read_fields(&mut self, is_last: bool, visitor: &mut dyn Visitor) -> bool {
        if let Some(end) = self.find_file_start() {
            self.parse_until(end, visitor);
            // The last line break is kept, so that a delimiter straight after it is seen to start a line.
            self.start = end - 1;
            self.state = State::File;
        } else if self.buffer.len() - self.start <= self.max_length {
            if is_last {
                self.parse_until(self.buffer.len(), visitor);
            }
            return false;
        } else if let Some(part_start) = self.part_start.filter(|part_start| *part_start > self.start) {
            self.parse_until(part_start, visitor);
        } else {
            self.start_long_part(visitor);
        }
        true
    }

    fn parse_until(&mut self, end: usize, visitor: &mut dyn Visitor) {
        self.boundary.parse(&self.buffer[self.start..end], visitor);
        self.start = end;
    }

    /// Goes on without buffering, now that one part fills the buffer, or what comes before the first or after the last.
    fn start_long_part(&mut self, visitor: &mut dyn Visitor) {
        let end = self.start + self.max_length;
        if let Some((head_start, content_start)) = self.head_start.zip(self.content_start) {
            let written = lossy(&self.buffer[head_start..content_start]);
            let head = PartHead::parse(&written);
            // Only Rack takes a part with no disposition for a field, and it decodes no transfer encoding.
            if head.is_encoded() && !head.dispositions.is_empty() {
                visitor.unreadable("long multipart field with a transfer encoding or a wide character set");
            }
            if self.delimiter.find(written.as_bytes()).is_some() {
                visitor.unreadable(AMBIGUOUS);
            }
            let mut part = Part::open(&head, visitor);
            // Some clients send a file with its type and no name.
            part.kind = part.kind.map(|kind| if head.types.is_empty() { kind } else { FieldKind::FormOrFile });
            part.fields().for_each(|field| visitor.value(Value::new(field, field.name)));
            let values = part.names.iter().map(|_| FormValue::new(self.max_length, true)).collect();
            self.state = State::LongField(part, values);
            self.start = content_start;
            return;
        }
        // With no delimiter, or only the closing one, this is a preamble or an epilogue.
        let delimiters = self.delimiter.find_iter(&self.buffer[self.start..end]).count();
        if self.head_start.is_some() || delimiters > usize::from(self.part_start.is_some()) {
            visitor.unreadable(AMBIGUOUS);
        }
        self.parse_until(end - self.tail_length(), visitor);
        self.state = State::File;
    }

    /// How many bytes a delimiter's line can have, with the line break before it.
    fn tail_length(&self) -> usize {
        self.delimiter.needle().len() + "\r\n--\r\n".len()
    }

    fn resume_fields(&mut self, at: usize) {
        self.state = State::Fields;
        self.start = at;
        self.line_start = at;
        self.searched = at;
        self.part_start = None;
        self.head_start = None;
        self.content_start = None;
    }

    /// A delimiter counts at the start of a line, or anywhere if it ends one, since some servers accept either.
    fn skip_file(&mut self) -> bool {
        let text = &self.buffer[self.start..];
        let length = self.delimiter.needle().len();
        let mut from = 0;
        while let Some(at) = self.delimiter.find(&text[from..]).map(|at| from + at) {
            if text[..at].ends_with(b"\n") || matches!(text[at + length..], [b'\n', ..] | [b'\r', b'\n', ..]) {
                self.resume_fields(self.start + at);
                return true;
            }
            from = at + 1;
        }
        self.start += text.len().saturating_sub(self.tail_length());
        false
    }

    fn read_long_field(&mut self, is_last: bool, visitor: &mut dyn Visitor) -> bool {
        let tail_length = self.tail_length();
        let State::LongField(part, values) = &mut self.state else { return false };
        let text = &self.buffer[self.start..];
        let line_break: &[u8] = if self.uses_crlf { b"\r\n" } else { b"\n" };
        let delimiter = self.delimiter.find(text).filter(|at| is_last || at + tail_length <= text.len());
        let content = match delimiter {
            Some(at) => text[..at].strip_suffix(line_break).unwrap_or(&text[..at]),
            None if is_last => text,
            None => &text[..text.len().saturating_sub(tail_length + line_break.len())],
        };
        for (field, value) in part.fields().zip(values) {
            value.push(field, content, is_last || delimiter.is_some(), visitor);
        }
        let Some(at) = delimiter else {
            self.start += content.len();
            return false;
        };
        let after = &text[at + self.delimiter.needle().len()..];
        let ends_line = match after.strip_prefix(b"--") {
            Some(rest) => rest.is_empty() || rest.starts_with(line_break),
            None => after.starts_with(line_break),
        };
        if content.len() == at || !ends_line {
            visitor.unreadable(AMBIGUOUS);
        }
        self.resume_fields(self.start + at);
        true
    }

    /// Reads lines for as far as they may be buffered, and gives where the content of the next file starts.
    fn find_file_start(&mut self) -> Option<usize> {
        let text = &self.buffer[..self.buffer.len().min(self.start + self.max_length)];
        let from = self.searched;
        for end in memchr::memchr_iter(b'\n', &text[from..]).map(|at| from + at + 1) {
            let line_start = std::mem::replace(&mut self.line_start, end);
            let line = &text[line_start..end];
            self.searched = end;
            if is_delimiter_line(line, self.delimiter.needle()) {
                // To a server that needs CRLFs, a delimiter without them is part of a field, so it cannot start a file.
                let is_ambiguous =
                    self.uses_crlf && (ends_in_bare_lf(line) || ends_in_bare_lf(&text[self.start..line_start]));
                let is_closing = line.trim_ascii_end().len() > self.delimiter.needle().len();
                self.uses_crlf |= !ends_in_bare_lf(line);
                self.part_start = if is_ambiguous { self.part_start } else { Some(line_start) };
                self.head_start = Some(end).filter(|_| !is_ambiguous && !is_closing);
                self.content_start = None;
            } else if matches!(line, b"\n" | b"\r\n")
                && let Some(head_start) = self.head_start.filter(|_| self.content_start.is_none())
            {
                self.content_start = Some(end);
                if PartHead::parse(&lossy(&text[head_start..end])).kind().is_none() {
                    return Some(end);
                }
            }
        }
        self.searched = text.len();
        None
    }
}
