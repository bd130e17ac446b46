//! Reads an input whole, within a size limit.

use std::io::{self, Read};

/// An input that goes on for this long past its declared size gets room for the limit. A buffer that kept doubling
/// would be copied each time, whereas room that is never written takes no memory.
const MAX_GROWTH: u64 = 1 << 20;

/// Gives `None` if the input is over the limit. It reads nothing if the `declared` size shows that.
pub fn read_within(input: impl Read, declared: u64, max_size: u64) -> io::Result<Option<Vec<u8>>> {
    if declared > max_size {
        return Ok(None);
    }
    let mut input = input.take(max_size + 1);
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(declared as usize)?;
    if input.by_ref().take(declared + MAX_GROWTH).read_to_end(&mut bytes)? as u64 == declared + MAX_GROWTH {
        // If there is no such room, the buffer grows as usual.
        let _ = bytes.try_reserve_exact(input.limit() as usize);
        input.read_to_end(&mut bytes)?;
    }
    Ok((bytes.len() as u64 <= max_size).then_some(bytes))
}
