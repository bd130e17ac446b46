//! Opens a log however it was saved, and reads it in lines of bounded length.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

pub const MAX_LINE_LENGTH: usize = 1 << 20;
const BUFFER_SIZE: usize = 128 << 10;

/// The lines of a log that is plain or gzipped, with LF, CRLF or CR line ends. UTF-16 that has a byte order mark
/// becomes UTF-8. Other bytes stay as they are, since a server logs what its clients send.
pub struct Lines {
    input: Box<dyn BufRead>,
    /// Whether the last line ended in CR, so that an LF which follows belongs to it.
    is_after_cr: bool,
}

fn buffered(input: impl Read + 'static) -> Box<dyn BufRead> {
    Box::new(BufReader::with_capacity(BUFFER_SIZE, input))
}

impl Lines {
    pub fn open(input: impl Read + 'static) -> io::Result<Self> {
        let mut input = buffered(input);
        if input.fill_buf()?.starts_with(&[0x1F]) {
            input = buffered(MultiGzDecoder::new(input));
        }
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).build(input);
        Ok(Self { input: buffered(text), is_after_cr: false })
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
