//! The one reader of lists, whether they are in a file or downloaded: from bytes to lines and addresses.

use std::io::{self, Cursor, Read};

use flate2::read::MultiGzDecoder;

use super::json::{self, BadJson};
use super::scan::{Line, Scan};
use super::table;
use crate::document::read_within;
use crate::util::text_file::{BOM, TextFile, WRONG_ENCODING};

pub const MAX_LIST_SIZE: u64 = 256 << 20;

/// A list's text. A comment may be in any encoding.
pub struct ListText(TextFile);

impl ListText {
    /// `declared_size` is zero if it is not known.
    pub fn read(input: impl Read, declared_size: u64) -> io::Result<Self> {
        Self::decode(read_all(input, declared_size)?)
    }

    pub fn decode(bytes: Vec<u8>) -> io::Result<Self> {
        Ok(Self(TextFile::decode(unpack(bytes)?)))
    }

    pub fn as_str(&self) -> &str {
        &self.0.text
    }

    /// The lines that are not empty, without their comments. A `#` starts one at the start of a line or after a space.
    pub fn lines(&self) -> impl Iterator<Item = Line<'_>> + Clone {
        let numbered = self.0.text.lines().zip(1..);
        let lines = numbered.flat_map(|(line, number)| line.split(BOM).map(move |text| Line { number, text }));
        lines.map(|line| Line { text: without_comment(line.text), ..line }).filter(|line| !line.text.is_empty())
    }

    /// Fails with the first of these lines that was in another encoding.
    pub fn check_encoding<'a>(&self, mut lines: impl Iterator<Item = Line<'a>>) -> Result<(), String> {
        match lines.find(|line| self.0.is_garbled(line.text)) {
            Some(line) => Err(format!("line {}: {WRONG_ENCODING}", line.number)),
            None => Ok(()),
        }
    }

    /// Looks for addresses, in whichever format the text has.
    pub fn scan(&self) -> Result<Scan, BadJson> {
        Ok(json::scan(&self.0.text)?.unwrap_or_else(|| table::scan(self.lines())))
    }
}

fn without_comment(line: &str) -> &str {
    let starts_comment = |&at: &usize| at == 0 || line[..at].ends_with(char::is_whitespace);
    line[..memchr::memchr_iter(b'#', line.as_bytes()).find(starts_comment).unwrap_or(line.len())].trim()
}

fn read_all(input: impl Read, declared_size: u64) -> io::Result<Vec<u8>> {
    read_within(input, declared_size, MAX_LIST_SIZE)?
        .ok_or_else(|| io::Error::other(format!("the list is larger than {} MiB", MAX_LIST_SIZE >> 20)))
}

/// Unpacks without keeping anything, so that a list over the limit takes no memory. An archive's own figure may lie.
fn measure(input: impl Read) -> io::Result<u64> {
    io::copy(&mut input.take(MAX_LIST_SIZE + 1), &mut io::sink())
}

/// Some lists are published as a gzip file, or as a zip archive of one file.
fn unpack(bytes: Vec<u8>) -> io::Result<Vec<u8>> {
    match bytes[..] {
        [0x1F, 0x8B, ..] => read_all(MultiGzDecoder::new(&bytes[..]), measure(MultiGzDecoder::new(&bytes[..]))?),
        [b'P', b'K', 3, 4, ..] => match zip::ZipArchive::new(Cursor::new(bytes))? {
            mut archive if archive.len() == 1 => {
                let size = measure(archive.by_index(0)?)?;
                read_all(archive.by_index(0)?, size)
            }
            _ => Err(io::Error::other("the list is a zip archive with more than one file")),
        },
        _ => Ok(bytes),
    }
}
