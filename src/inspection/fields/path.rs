//! The name of a value inside a nested document.

/// A field's name is cut here, so that an event stays short and a detection stays cheap.
pub const MAX_NAME_LENGTH: usize = 200;
/// Levels below this one are counted and not named, so that nesting cannot make memory grow.
pub const MAX_DEPTH: usize = 256;

/// Where a walk through JSON or XML is, as the keys or elements that lead there: `a.b.c`.
#[derive(Default)]
pub struct FieldPath {
    name: Vec<u8>,
    /// The length of the name outside each open level.
    lengths: Vec<usize>,
    depth: usize,
}

impl FieldPath {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn depth(&self) -> usize {
        self.depth
    }

    pub fn enter(&mut self) {
        self.depth += 1;
        if self.depth <= MAX_DEPTH {
            self.lengths.push(self.name.len());
        }
    }

    /// Names the member of the innermost level that comes next.
    pub fn step(&mut self, key: &[u8]) {
        self.name.truncate(self.lengths.last().copied().unwrap_or(0));
        if (1..MAX_NAME_LENGTH).contains(&self.name.len()) {
            self.name.push(b'.');
        }
        self.name.extend_from_slice(&key[..key.len().min(MAX_NAME_LENGTH.saturating_sub(self.name.len()))]);
    }

    pub fn leave(&mut self) {
        if self.depth <= MAX_DEPTH {
            self.name.truncate(self.lengths.pop().unwrap_or(0));
        }
        self.depth = self.depth.saturating_sub(1);
    }
}
