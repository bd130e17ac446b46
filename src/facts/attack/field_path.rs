//! The name of a value inside a nested document.

/// A field's name is cut here, so that an event stays short and a detection stays cheap.
pub const MAX_NAME_LENGTH: usize = 200;

/// Where a walk through JSON or XML is, as the keys or elements that lead there: `a.b.c`.
#[derive(Default)]
pub struct FieldPath {
    name: Vec<u8>,
    /// The length of the name outside each open level.
    lengths: Vec<usize>,
}

impl FieldPath {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn enter(&mut self) {
        self.lengths.push(self.name.len());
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
        self.name.truncate(self.lengths.pop().unwrap_or(0));
    }
}
