//! Reads `limits:`.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::environment::setting;
use super::files::size_name;
use crate::document::{Fields, Problems};
use crate::state;

pub const KEYS: [&str; 18] = [
    "events_size",
    "events_age",
    "connections",
    "connections_per_address",
    "drain_timeout",
    "shutdown_delay",
    "header_size",
    "url_length",
    "header_timeout",
    "idle_timeout",
    "stall_timeout",
    "inspect_body",
    "inspect_timeout",
    "response_hold",
    "body_memory",
    "body_disk",
    "origin_timeout",
    "state_memory",
];

/// The bounds on the time, memory and connections that one request, or all clients together, can use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The maximum size of the request line and the headers together.
    pub header_size: usize,
    pub url_length: usize,
    /// How long a client may take from a request's first byte to the end of its headers.
    pub header_timeout: Duration,
    /// How long a connection may wait for its next request.
    pub idle_timeout: Duration,
    /// How long a client may pause while it sends or receives a body.
    pub stall_timeout: Duration,
    /// How much of a body the rules see.
    pub inspect_body: usize,
    /// How long a client may take to send the part of a body that the rules see.
    pub inspect_timeout: Duration,
    /// How long a response is buffered for the rules, from the first byte of its body.
    pub response_hold: Duration,
    /// The memory for all buffered bodies together, in bytes.
    pub body_memory: usize,
    /// The disk space for all collected bodies together, in bytes.
    pub body_disk: usize,
    /// How long the origin may be silent.
    pub origin_timeout: Duration,
    pub connections: usize,
    pub connections_per_address: usize,
    /// How long connections are still accepted after the signal to stop.
    pub shutdown_delay: Duration,
    /// How long requests in flight may take to end at shutdown.
    pub drain_timeout: Duration,
    /// The memory for counters, penalties, sessions and used challenge tickets, in bytes.
    pub state_memory: usize,
    /// The maximum size of the events that are stored for the console, in bytes.
    pub events_size: usize,
    /// How long those events are stored.
    pub events_age: Duration,
}

impl Limits {
    pub(super) fn read(fields: &Fields<'_>, problems: &mut Problems) -> Self {
        let mut limits = LimitsSection { section: fields.section("limits", &KEYS, problems), problems };
        Self {
            header_size: limits.size("header_size", 1 << 10..=512 << 10).unwrap_or(64 << 10),
            url_length: limits.size("url_length", 1 << 10..=63 << 10).unwrap_or(16 << 10),
            header_timeout: limits.duration("header_timeout", 10),
            idle_timeout: limits.duration("idle_timeout", 75),
            stall_timeout: limits.duration("stall_timeout", 60),
            inspect_body: limits.size("inspect_body", 1 << 10..=64 << 20).unwrap_or(128 << 10),
            inspect_timeout: limits.duration("inspect_timeout", 30),
            response_hold: limits.duration("response_hold", 5),
            body_memory: limits.size("body_memory", 1 << 20..=1 << 40).unwrap_or(256 << 20),
            body_disk: limits.size("body_disk", 1 << 20..=1 << 40).unwrap_or(6 << 30),
            origin_timeout: limits.duration("origin_timeout", 60),
            connections: limits.count("connections", 50_000),
            connections_per_address: limits.count("connections_per_address", 10_000),
            events_size: limits.size("events_size", 1 << 20..=1 << 40).unwrap_or(256 << 20),
            events_age: limits.duration("events_age", 7 * 86_400),
            shutdown_delay: limits.delay("shutdown_delay"),
            drain_timeout: limits.duration("drain_timeout", 25),
            state_memory: limits.size("state_memory", 1 << 20..=1 << 40).unwrap_or(state::DEFAULT_MEMORY),
        }
    }
}

/// The `limits:` section, with a method to read each kind of value.
struct LimitsSection<'a> {
    section: Fields<'a>,
    problems: &'a mut Problems,
}

impl LimitsSection<'_> {
    fn size(&mut self, key: &str, range: RangeInclusive<usize>) -> Option<usize> {
        setting(&self.section, key, self.problems)?.parse(self.problems, |text| match parse_size(text) {
            Some(size) if range.contains(&size) => Ok(size),
            Some(_) => Err(format!(
                "`{key}` must be from {} to {}",
                size_name(*range.start() as u64),
                size_name(*range.end() as u64)
            )),
            None => Err(format!("`{text}` is not a size; write bytes (4096) or a number with KiB, MiB or GiB")),
        })
    }

    fn count(&mut self, key: &str, default: usize) -> usize {
        setting(&self.section, key, self.problems)
            .and_then(|node| node.integer(1..=100_000_000, self.problems))
            .unwrap_or(default)
    }

    /// A duration that may be zero, as it is by default.
    fn delay(&mut self, key: &str) -> Duration {
        setting(&self.section, key, self.problems).and_then(|node| node.duration(self.problems)).unwrap_or_default()
    }

    fn duration(&mut self, key: &str, default_seconds: u64) -> Duration {
        let configured =
            setting(&self.section, key, self.problems).and_then(|node| match node.duration(self.problems)? {
                Duration::ZERO => self.problems.refuse(&node.location, format!("`{key}` cannot be zero")),
                duration => Some(duration),
            });
        configured.unwrap_or(Duration::from_secs(default_seconds))
    }
}

/// Every unit is a power of 1024, as in nginx.
fn parse_size(text: &str) -> Option<usize> {
    let text = text.trim().to_ascii_lowercase();
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let shift = match unit.trim() {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        _ => return None,
    };
    digits.parse::<usize>().ok()?.checked_mul(1 << shift)
}
