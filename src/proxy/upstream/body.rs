//! The body of the request that the origin gets.

use std::sync::Arc;

use bytes::Bytes;

use crate::proxy::buffers::Spool;

/// Where a request's body is when its head is sent.
pub enum OutgoingBody {
    /// Whatever follows `start` is read from the client while the origin is being waited for.
    Streamed {
        start: Bytes,
        /// Whether the rules have yet to see the body's end, until which bytes may be withheld.
        is_being_inspected: bool,
    },
    /// It declared no length, and has been collected.
    InMemory(Bytes),
    OnDisk(Arc<Spool>),
}

impl OutgoingBody {
    /// The part that is in memory, and is sent with the head.
    pub fn start(&self) -> Bytes {
        match self {
            Self::Streamed { start, .. } | Self::InMemory(start) => start.clone(),
            Self::OnDisk(_) => Bytes::new(),
        }
    }

    /// The length, if the body has been collected.
    pub fn collected_length(&self) -> Option<usize> {
        match self {
            Self::Streamed { .. } => None,
            Self::InMemory(bytes) => Some(bytes.len()),
            Self::OnDisk(spool) => Some(spool.length()),
        }
    }

    /// Whether more may follow `start` even though the client has sent everything.
    pub fn has_remainder(&self) -> bool {
        matches!(self, Self::Streamed { is_being_inspected: true, .. } | Self::OnDisk(_))
    }
}
