//! Declares `limits:`.

use std::time::Duration;

use crate::schema::read::{duration, integer, size};
use crate::schema::{Reader, section};
use crate::state;
use crate::util::size::size_name;

section! {
    /// The bounds on the time, memory and connections that one request, or all clients together, can use.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Limits {
        /// The maximum size of the request line and the headers together.
        pub header_size: usize = size(1 << 10..=512 << 10).default("64KiB"),
        /// The maximum length of a request's URL.
        pub url_length: usize = size(1 << 10..=63 << 10).default("16KiB"),
        /// How long a client may take from a request's first byte to the end of its headers.
        pub header_timeout: Duration = timeout().default("10s"),
        /// How long a connection may wait for its next request.
        pub idle_timeout: Duration = timeout().default("75s"),
        /// How long a client may pause while it sends or receives a body.
        pub stall_timeout: Duration = timeout().default("60s"),
        /// How much of a body the rules see.
        pub inspect_body: usize = size(1 << 10..=64 << 20).default("128KiB"),
        /// How long a client may take to send the part of a body that the rules see.
        pub inspect_timeout: Duration = timeout().default("30s"),
        /// How long a response is buffered for the rules, from the first byte of its body.
        pub response_hold: Duration = timeout().default("5s"),
        /// The memory for all buffered bodies together.
        pub body_memory: usize = size(1 << 20..=1 << 40).default("256MiB"),
        /// The disk space for all collected bodies together.
        pub body_disk: usize = size(1 << 20..=1 << 40).default("6GiB"),
        /// How long the origin may be silent.
        pub origin_timeout: Duration = timeout().default("60s"),
        /// The maximum number of client connections.
        pub connections: usize = integer(1..=100_000_000).default(50_000),
        /// The maximum number of connections from one IP address.
        pub connections_per_address: usize = integer(1..=100_000_000).default(10_000),
        /// How long connections are still accepted after the signal to stop.
        pub shutdown_delay: Duration = duration().default("0s"),
        /// How long requests in flight may take to end at shutdown.
        pub drain_timeout: Duration = timeout().default("25s"),
        /// The memory for counters, penalties, sessions and used challenge tickets.
        pub state_memory: usize = size(1 << 20..=1 << 40).default(size_name(state::DEFAULT_MEMORY as u64)),
        /// The maximum size of the events that are stored for the console.
        pub events_size: usize = size(1 << 20..=1 << 40).default("256MiB"),
        /// How long events are stored for the console.
        pub events_age: Duration = timeout().default("7d"),
    }
}

fn timeout() -> Reader<Duration> {
    duration().ensure(|duration| !duration.is_zero(), "cannot be zero")
}
