//! Faster forms of two operations on bytes that every request needs.

use std::borrow::Cow;

/// Does the same as `String::from_utf8_lossy`, but several times faster on valid text.
pub fn lossy(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

/// Does the same as `any`, but does not stop early, which lets the compiler test many bytes at once.
pub fn has_byte(bytes: &[u8], is_wanted: impl Fn(u8) -> bool) -> bool {
    bytes.iter().fold(false, |found, &byte| found | is_wanted(byte))
}
