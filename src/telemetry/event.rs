//! Security events, which are written to stdout and shown in the console.

use std::net::IpAddr;

use serde::{Serialize, Serializer};

use crate::expr::Phase;
use crate::inspection::Detection;
use crate::state::{FloodCause, Rates};
use crate::util::time::Timestamp;

/// Longer methods, hosts, paths and user agents are cut to this many bytes.
const MAX_TEXT_LENGTH: usize = 1024;

/// The record of one rule acting on one request. It holds no query, cookie, credential or body.
#[derive(Serialize)]
pub struct Event<'a> {
    pub time: Timestamp,
    pub reference_id: &'a str,
    pub domain: &'a str,
    pub domain_id: u32,
    pub rule_id: u64,
    pub rule_name: &'a str,
    pub phase: Phase,
    pub action: &'static str,
    pub enforced: bool,
    pub client_ip: IpAddr,
    pub country: &'a str,
    #[serde(serialize_with = "truncated")]
    pub method: &'a str,
    #[serde(serialize_with = "truncated")]
    pub host: &'a str,
    #[serde(serialize_with = "truncated")]
    pub path: &'a str,
    /// The status of the response, if celwall sent its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    #[serde(serialize_with = "truncated")]
    pub user_agent: &'a str,
    pub tags: &'a [&'a str],
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub detections: &'a [Detection],
}

/// The record of a domain's flood mode starting or ending. It has a `rule_name`, since that is how a reader of stdout
/// tells an event from a line of the access log.
#[derive(Serialize)]
pub struct FloodEvent<'a> {
    pub time: Timestamp,
    pub domain: &'a str,
    pub domain_id: u32,
    pub rule_name: &'static str,
    pub action: &'static str,
    pub enforced: bool,
    pub cause: FloodCause,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requests: Option<Rates>,
}

fn truncated<S: Serializer>(text: &&str, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&text[..text.floor_char_boundary(MAX_TEXT_LENGTH)])
}
