//! Where bodies are buffered, and the totals that bound them: `limits.body_memory` and `limits.body_disk`.
//!
//! A body reserves all the memory that it can need at once, so it never holds a part while it waits for the rest.
//! Responses have a budget of their own, because a request keeps its reservation while it waits for its response.

mod budget;
mod spool;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use budget::Budget;
pub use budget::Reservation;
pub use spool::{Spool, SpoolReader};

use crate::config::Limits;
use crate::telemetry::Metrics;

/// A body of up to this size needs no reservation and no file.
pub const SMALL_BODY: usize = 16 << 10;
/// The most that one read gives, and so how far a buffer can run past its limit.
pub const MAX_CHUNK: usize = 64 << 10;

/// The node's room for buffered bodies.
pub struct Buffers {
    /// Memory for request bodies, and for what inspecting them takes.
    pub requests: Arc<Budget>,
    pub responses: Arc<Budget>,
    pub disk: Arc<Budget>,
    /// Where the files of collected bodies are made.
    pub directory: Arc<Path>,
}

impl Buffers {
    pub fn new(limits: &Limits, directory: PathBuf, metrics: &Metrics) -> Self {
        let quarter = limits.body_memory / 4;
        Self {
            requests: Budget::new("requests", "limits.body_memory", 3 * quarter, metrics),
            responses: Budget::new("responses", "limits.body_memory", quarter, metrics),
            disk: Budget::new("disk", "limits.body_disk", limits.body_disk, metrics),
            directory: directory.into(),
        }
    }
}
