//! Parses the User-Agent header for the `user_agent` object, and caches the results.

mod client;
mod platform;
mod robots;

use std::sync::Arc;
use std::time::Duration;

use super::crawlers::{self, Crawler};
use crate::util::table::{AnyTable, Expiring, Table};
use crate::util::time::Timestamp;
pub use client::CLIENT_TYPES;

/// Real user agents are a few hundred bytes; only this much of one is read.
const MAX_LENGTH: usize = 1024;
const CACHE_CAPACITY: usize = 8192;
const CACHE_TTL: Duration = Duration::from_secs(3600);

pub const DEVICE_TYPES: [&str; 4] = ["desktop", "mobile", "console", "na"];

/// What a User-Agent header claims about the client and its platform. All of its text is in lower case.
#[derive(Debug)]
pub struct UserAgent {
    pub client: String,
    pub client_type: &'static str,
    pub version: String,
    /// The major and minor version, or zero.
    pub version_float: f64,
    pub os: String,
    pub cpu: &'static str,
    pub device: &'static str,
    pub device_type: &'static str,
    pub engine: &'static str,
    pub is_bot: bool,
    pub is_scanner: bool,
    pub is_ai_crawler: bool,
    pub is_well_formed: bool,
    /// The crawler that it claims to be, if that is one that can be verified.
    pub crawler: Option<&'static Crawler>,
}

impl UserAgent {
    pub fn parse(header: &str) -> Self {
        let text = header.to_lowercase();
        let client = client::identify(&text);
        let os = platform::os(&text);
        let device = platform::device(&text);
        let major_minor: Vec<_> = client.version.split('.').take(2).collect();
        Self {
            version_float: major_minor.join(".").parse().unwrap_or(0.0),
            device_type: platform::device_type(&text, device, &os),
            cpu: platform::cpu(&text),
            engine: platform::engine(&text),
            is_bot: client::is_automated(client.kind),
            is_scanner: robots::is_scanner(&text),
            is_ai_crawler: robots::is_ai_crawler(&text),
            is_well_formed: is_well_formed(&text),
            crawler: crawlers::claimed_by(&text),
            client: client.name.to_owned(),
            client_type: client.kind,
            version: client.version.to_owned(),
            os,
            device,
        }
    }

    pub fn is_mobile(&self) -> bool {
        self.device_type == "mobile"
    }
}

/// Whether the text starts with a product's name, as every real user agent does, and is not a script's mistake such as
/// `undefined`.
fn is_well_formed(text: &str) -> bool {
    let is_mistake = ["null", "undefined", "none", "mozilla", "mozilla/4.0", "mozilla/5.0"].contains(&text)
        || text.starts_with("user-agent");
    text.starts_with(char::is_alphanumeric)
        && text.contains(char::is_alphabetic)
        && !is_mistake
        && !text.contains(char::is_control)
}

/// The dotted number at the start of `text`.
fn leading_version(text: &str) -> &str {
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    text[..end].trim_matches('.')
}

/// A bounded cache of parsed user agents, so that each distinct header is parsed once.
pub struct UserAgentCache(Table<Box<str>, CacheEntry>);

struct CacheEntry {
    parsed: Arc<UserAgent>,
    hits: u8,
    since: Timestamp,
}

impl Expiring for CacheEntry {
    fn priority(&self, now: Timestamp) -> Option<u8> {
        (now.since(self.since) < CACHE_TTL).then_some(self.hits)
    }
}

impl Default for UserAgentCache {
    fn default() -> Self {
        Self(Table::new("user_agents", CACHE_CAPACITY))
    }
}

impl UserAgentCache {
    pub fn parse(&self, header: &str, now: Timestamp) -> Arc<UserAgent> {
        let header = &header[..header.floor_char_boundary(MAX_LENGTH)];
        let hit = |cached: &mut CacheEntry| {
            cached.hits = cached.hits.saturating_add(1);
            cached.parsed.clone()
        };
        self.0.with_entry(header, hit).unwrap_or_else(|| {
            let parsed = Arc::new(UserAgent::parse(header));
            self.0.upsert(header.into(), now, || CacheEntry { parsed, hits: 0, since: now }, hit)
        })
    }

    pub fn table(&self) -> &dyn AnyTable {
        &self.0
    }
}
