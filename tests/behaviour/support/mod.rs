//! The test harness: it runs the celwall binary, and provides the clients and servers around it.

pub mod api;
pub mod browser;
pub mod celwall;
pub mod challenge;
pub mod client;
pub mod compress;
pub mod console;
pub mod forms;
pub mod http2;
pub mod message;
pub mod mmdb;
pub mod nginx;
pub mod origin;
pub mod pebble;
pub mod redis;
pub mod solver;
pub mod tls;

use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

pub use celwall::{Celwall, Folder, run};
pub use client::{Connection, Request, get, post, request};
pub use origin::Origin;

/// How long a test waits for something that should happen. Only a failure takes this long.
pub const TIMEOUT: Duration = Duration::from_secs(30);

#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Finds a port below the ephemeral range, so that nothing else takes it before a server starts, or while it is stopped.
pub fn free_port() -> SocketAddr {
    static ATTEMPTS: AtomicU32 = AtomicU32::new(0);
    let ports = std::iter::repeat_with(|| 10_000 + (std::process::id() * 61 + ATTEMPTS.fetch_add(1, SeqCst)) % 20_000);
    ports
        .map(|port| SocketAddr::from(([127, 0, 0, 1], port as u16)))
        .find(|address| TcpListener::bind(address).is_ok())
        .unwrap()
}

/// A rule as one item of a YAML list.
pub fn rule(name: &str, source: &str, rest: &str) -> String {
    format!("- {{name: {name:?}, source: {}, {rest}}}\n", serde_json::json!(source))
}

/// A configuration whose one rule blocks what `source` matches.
pub fn blocking(source: &str) -> String {
    format!("rules:\n{}", rule("Under test", source, "action: block"))
}

/// Bytes that do not compress or repeat, the same on every run.
pub fn noise(length: usize) -> Vec<u8> {
    let mut state = length as u64 | 1;
    let block = std::iter::repeat_with(|| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 56) as u8
    });
    // A prime period, so that a chunk out of place cannot go unnoticed.
    let block: Vec<u8> = block.take(length.min(1_000_003)).collect();
    let mut bytes = block.repeat(length.div_ceil(1_000_003));
    bytes.truncate(length);
    bytes
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}
