//! Passes. Those of 0.2 are in today's format.

/// A pass of 0.1 was made of blocks of 16 bytes, and lacked the trailer of `challenge/pass.rs`. It gets an empty one.
pub fn upgrade_pass(mut payload: Vec<u8>) -> Vec<u8> {
    if payload.len().is_multiple_of(16) {
        payload.extend([1, 0, 0, 0, 0, 0, 0]);
    }
    payload
}
