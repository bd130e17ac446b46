//! Everything that outlives the process: records and events in SQLite, and what a fleet shares through Redis.

pub mod event_store;
pub mod fleet;
pub mod store;
