//! Writes whole lines to a log whose writes can fail part of the way, as on a full disk.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};

/// Where a log's lines go.
pub trait Output: Write {
    /// Removes the last `bytes` that were written. Only a regular file can.
    fn take_back(&mut self, bytes: u64) -> io::Result<()>;
}

impl Output for File {
    fn take_back(&mut self, bytes: u64) -> io::Result<()> {
        let end = self.stream_position()?;
        // Another process may have appended since.
        if self.metadata()?.len() != end {
            return Err(io::ErrorKind::Unsupported.into());
        }
        self.set_len(end.saturating_sub(bytes))?;
        self.seek(SeekFrom::End(0)).map(drop)
    }
}

/// A failed write, and the number of lines that it lost.
pub struct Loss {
    pub error: io::Error,
    pub lines: u64,
}

/// Leaves no part of a line in its output: it takes the part back, or else completes it with the next write.
pub struct LineWriter<O> {
    output: O,
    unfinished: Vec<u8>,
}

impl<O: Output> LineWriter<O> {
    pub fn new(output: O) -> Self {
        Self { output, unfinished: Vec::new() }
    }

    pub fn write(&mut self, lines: &[u8]) -> Result<(), Loss> {
        let loss = |error, lost: &[u8]| Loss { error, lines: memchr::memchr_iter(b'\n', lost).count() as u64 };
        if let Err((written, error)) = write_all(&mut self.output, &self.unfinished) {
            self.unfinished.drain(..written);
            return Err(loss(error, lines));
        }
        self.unfinished.clear();
        let Err((written, error)) = write_all(&mut self.output, lines) else { return Ok(()) };
        let torn = written - memchr::memrchr(b'\n', &lines[..written]).map_or(0, |at| at + 1);
        let mut rest = &lines[written..];
        if torn > 0 && self.output.take_back(torn as u64).is_err() {
            let end = memchr::memchr(b'\n', rest).map_or(rest.len(), |at| at + 1);
            self.unfinished = rest[..end].to_vec();
            rest = &rest[end..];
        }
        Err(loss(error, rest))
    }
}

/// An error comes with the number of bytes that were written before it.
fn write_all(output: &mut impl Write, bytes: &[u8]) -> Result<(), (usize, io::Error)> {
    let mut written = 0;
    while written < bytes.len() {
        match output.write(&bytes[written..]) {
            Ok(0) => return Err((written, io::ErrorKind::WriteZero.into())),
            Ok(count) => written += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err((written, error)),
        }
    }
    Ok(())
}
