//! Turns a file's bytes into text: UTF-8, or UTF-16 if a byte order mark says so. No encoding is guessed.

use std::borrow::Cow;

/// Files that are joined with `cat` keep their byte order marks, in the middle of a line if one lacks its last newline.
pub const BOM: char = '\u{FEFF}';
pub const WRONG_ENCODING: &str = "the text is neither UTF-8 nor UTF-16 with a byte order mark";

/// A file's text, with `\n` as its only line ending.
pub struct TextFile {
    /// It has U+FFFD in place of bytes that could not be decoded.
    pub text: String,
    is_lossy: bool,
}

impl TextFile {
    pub fn decode(mut bytes: Vec<u8>) -> Self {
        let (text, _, is_lossy) = encoding_rs::UTF_8.decode(&bytes);
        let mut text = match text {
            Cow::Owned(text) => text,
            // A list can be too large to copy.
            Cow::Borrowed(text) => {
                bytes.drain(..bytes.len() - text.len());
                String::from_utf8(bytes).expect("only valid UTF-8 is borrowed")
            }
        };
        if text.contains('\r') {
            text = text.replace("\r\n", "\n");
            text = text.replace('\r', "\n");
        }
        Self { text, is_lossy }
    }

    /// Whether a part of the text was in another encoding. UTF-16 without a byte order mark is full of NULs.
    pub fn is_garbled(&self, part: &str) -> bool {
        part.contains('\0') || self.is_lossy && part.contains(char::REPLACEMENT_CHARACTER)
    }

    /// The text if all of it was decoded. The error names the first line that was not.
    pub fn exact(self) -> Result<String, String> {
        match self.text.lines().position(|line| self.is_garbled(line)) {
            Some(index) => Err(format!("line {}: {WRONG_ENCODING}", index + 1)),
            None => Ok(self.text),
        }
    }
}
