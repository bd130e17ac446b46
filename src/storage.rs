//! Everything that outlives the process: records and events in SQLite, and what a fleet shares through Redis.
//!
//! Start with [`record`]. The `store` keeps records on this node, and `fleet` exchanges them with the others.

pub mod event_store;
pub mod fleet;
pub mod migrations;
pub mod record;
pub mod store;
