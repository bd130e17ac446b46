//! The tags that mean something to celwall itself.

/// On a client that a block with a duration has penalised.
pub const PENALTY: &str = "penalty";
/// Logs an event, as the action does.
pub const MONITOR: &str = "monitor";
