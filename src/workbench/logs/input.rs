//! Opens a log however it was saved, and reads it in lines of bounded length.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

pub const MAX_LINE_LENGTH: usize = 1 << 20;
const BUFFER_SIZE: usize = 128 << 10;

/// The lines of a log that is plain or gzipped, in UTF-8 or UTF-16, with LF, CRLF or CR line ends.
pub struct Lines {
    input: Box<dyn BufRead>,
    /// Whether the last line ended in CR, so that an LF which follows belongs to it.
    is_after_cr: bool,
}

fn buffered(input: impl Read + 'static) -> Box<dyn BufRead> {
    Box::new(BufReader::with_capacity(BUFFER_SIZE, input))
}

/// Gives the first two bytes, and the input with those bytes still in it. A pipe may deliver them one at a time.
fn peek(mut input: Box<dyn BufRead>) -> io::Result<(Vec<u8>, Box<dyn BufRead>)> {
    let mut start = Vec::new();
    input.by_ref().take(2).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

impl Lines {
    pub fn open(input: impl Read + 'static) -> io::Result<Self> {
        let (mut start, mut input) = peek(buffered(input))?;
        if start.starts_with(&[0x1F]) {
            (start, input) = peek(buffered(MultiGzDecoder::new(input)))?;
        }
        let encoding = match start[..] {
            [0xFF, 0xFE] | [1..=0x7F, 0] => Some(UTF_16LE),
            [0xFE, 0xFF] | [0, 1..=0x7F] => Some(UTF_16BE),
            _ => None,
        };
        if encoding.is_some() {
            input = buffered(DecodeReaderBytesBuilder::new().encoding(encoding).build(input));
        }
        Ok(Self { input, is_after_cr: false })
    }

    /// Reads the next line without its line end, and gives false at the end of the input. Of a line that is too long,
    /// only one byte more than `MAX_LINE_LENGTH` is kept.
    pub fn read(&mut self, line: &mut Vec<u8>) -> io::Result<bool> {
        line.clear();
        loop {
            let available = self.input.fill_buf()?;
            if available.is_empty() {
                return Ok(!line.is_empty());
            }
            if std::mem::take(&mut self.is_after_cr) && available[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', available);
            let length = end.unwrap_or(available.len());
            line.extend_from_slice(&available[..length.min(MAX_LINE_LENGTH + 1 - line.len())]);
            self.is_after_cr = available.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}
