//! Collects a value that spans slices, and shows a long one in overlapping windows.

use super::{Field, FieldKind, Parser, Value, Visitor};

/// How much of a window is repeated at the start of the next, so that no cut hides anything shorter.
const OVERLAP: usize = 4 << 10;
/// In the overlap, a run of white space is shortened to this. Otherwise it could push an attack's two halves apart.
const MAX_BLANKS: usize = 16;
/// Starts a window from the middle of a value, so that no detector takes the cut for the value's start.
const FILLER: &[u8] = b"x x ";

/// Where a window is in its value.
pub struct Window<'a> {
    /// How many bytes at its start are not new. It is zero for the first window.
    pub repeated: usize,
    /// Whether it reaches back to the value's start.
    pub has_start: bool,
    pub is_last: bool,
    /// What the visitor carries from each window of the value to the next.
    pub carried: &'a mut Vec<Option<Vec<u8>>>,
}

/// A value whose end has not come yet.
pub struct OpenValue {
    buffer: Vec<u8>,
    /// A value of up to this length is shown whole.
    max_length: usize,
    repeated: usize,
    has_start: bool,
    carried: Vec<Option<Vec<u8>>>,
}

impl OpenValue {
    pub fn new(max_length: usize) -> Self {
        Self { buffer: Vec::new(), max_length, repeated: 0, has_start: true, carried: Vec::new() }
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// How many bytes have not been shown.
    pub fn pending_bytes(&self) -> usize {
        self.buffer.len() - self.repeated
    }

    /// The value so far, unless a window of it has been shown.
    pub fn unshown(&self) -> Option<&[u8]> {
        (self.repeated == 0).then_some(&self.buffer)
    }

    /// Adds `bytes`, and shows the value if they are its last, or a window if it has outgrown one.
    #[inline]
    pub fn push(&mut self, bytes: &[u8], is_last: bool, show: impl FnOnce(&[u8], Option<Window<'_>>)) {
        if is_last {
            return self.end(bytes, show);
        }
        self.extend(bytes);
        self.show_if_full(show);
    }

    /// Shows a window if the value has outgrown one.
    pub fn show_if_full(&mut self, show: impl FnOnce(&[u8], Option<Window<'_>>)) {
        if self.pending_bytes() > self.max_length {
            self.show_window(false, show);
            self.keep_overlap();
        }
    }

    /// Ends the value with `tail` and shows it. A value that is all in `tail` is not copied.
    #[inline]
    pub fn end(&mut self, tail: &[u8], show: impl FnOnce(&[u8], Option<Window<'_>>)) {
        if self.buffer.is_empty() {
            return show(tail, None);
        }
        self.extend(tail);
        if self.repeated == 0 {
            show(&self.buffer, None);
        } else {
            self.show_window(true, show);
            self.repeated = 0;
            self.has_start = true;
            self.carried.clear();
        }
        self.buffer.clear();
    }

    fn show_window(&mut self, is_last: bool, show: impl FnOnce(&[u8], Option<Window<'_>>)) {
        let window = Window { repeated: self.repeated, has_start: self.has_start, is_last, carried: &mut self.carried };
        show(&self.buffer, Some(window));
    }

    fn keep_overlap(&mut self) {
        let mut reversed = Vec::with_capacity(OVERLAP + FILLER.len());
        let mut earlier = self.buffer.iter().rev().copied();
        let mut blanks = 0;
        while reversed.len() < OVERLAP
            && let Some(byte) = earlier.next()
        {
            blanks = if byte <= b' ' { blanks + 1 } else { 0 };
            match reversed.last_mut() {
                // A line break ends a comment or a command, so the shortened run keeps one.
                Some(last) if blanks > MAX_BLANKS && byte == b'\n' => *last = byte,
                _ if blanks > MAX_BLANKS => {}
                _ => reversed.push(byte),
            }
        }
        if earlier.next().is_some() {
            // A cut between doubled quotes, or after a backslash, would change where a string ends.
            if let Some(at) = reversed.iter().rposition(|byte| !b"'\"\\".contains(byte)) {
                reversed.truncate(at + 1);
            }
            reversed.extend(FILLER.iter().rev());
            self.has_start = false;
        }
        self.buffer.clear();
        self.buffer.extend(reversed.iter().rev());
        self.repeated = self.buffer.len();
    }
}

/// Shows a whole text as one value.
pub struct Whole {
    kind: FieldKind,
    value: OpenValue,
}

impl Whole {
    pub fn new(kind: FieldKind, max_length: usize) -> Self {
        Self { kind, value: OpenValue::new(max_length) }
    }
}

impl Parser for Whole {
    fn read(&mut self, text: &[u8], is_last: bool, visitor: &mut dyn Visitor) -> usize {
        let field = Field { kind: self.kind, name: b"" };
        let show = |text: &[u8], window: Option<Window<'_>>| visitor.value(Value { field, text, arg: None, window });
        self.value.push(text, is_last, show);
        text.len()
    }

    fn pending_bytes(&self) -> usize {
        self.value.pending_bytes()
    }
}
