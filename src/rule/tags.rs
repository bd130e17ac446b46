//! The tags that mean something to celwall itself.

/// The tag on every request from a client that is serving a penalty, which a block with a duration starts.
pub const PENALTY: &str = "penalty";
/// Setting this tag logs an event, as the `monitor` action does.
pub const MONITOR: &str = "monitor";
