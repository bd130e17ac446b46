//! Opens a plain or gzipped log, and reads it in lines of bounded length.

use std::io::{self, BufRead, BufReader, Read};

use flate2::bufread::MultiGzDecoder;

pub const MAX_LINE_LENGTH: usize = 1 << 20;
const BUFFER: usize = 128 << 10;

/// Plain or gzipped, by its first bytes.
pub fn open(input: impl Read + 'static) -> io::Result<Box<dyn BufRead>> {
    let mut input = BufReader::with_capacity(BUFFER, input);
    Ok(match input.fill_buf()? {
        [0x1F, ..] => Box::new(BufReader::with_capacity(BUFFER, MultiGzDecoder::new(input))),
        _ => Box::new(input),
    })
}

/// Keeps only the start of a line that is too long. False at the end.
pub fn read_line(input: &mut dyn BufRead, line: &mut Vec<u8>) -> io::Result<bool> {
    line.clear();
    if input.take(MAX_LINE_LENGTH as u64 + 1).read_until(b'\n', line)? > MAX_LINE_LENGTH && !line.ends_with(b"\n") {
        input.skip_until(b'\n')?;
    }
    Ok(!line.is_empty())
}
