//! Opens a plain or gzipped log, and reads it in lines of bounded length.

use std::io::{self, BufRead, BufReader, Read};

use flate2::bufread::MultiGzDecoder;

pub const MAX_LINE_LENGTH: usize = 1 << 20;
const BUFFER_SIZE: usize = 128 << 10;

/// Decompresses the input if its first byte is gzip's.
pub fn open(input: impl Read + 'static) -> io::Result<Box<dyn BufRead>> {
    let mut input = BufReader::with_capacity(BUFFER_SIZE, input);
    Ok(match input.fill_buf()? {
        [0x1F, ..] => Box::new(BufReader::with_capacity(BUFFER_SIZE, MultiGzDecoder::new(input))),
        _ => Box::new(input),
    })
}

/// Reads the next line, and gives false at the end of the input. Only the start of an overlong line is kept.
pub fn read_line(input: &mut dyn BufRead, line: &mut Vec<u8>) -> io::Result<bool> {
    line.clear();
    if input.take(MAX_LINE_LENGTH as u64 + 1).read_until(b'\n', line)? > MAX_LINE_LENGTH && !line.ends_with(b"\n") {
        input.skip_until(b'\n')?;
    }
    Ok(!line.is_empty())
}
