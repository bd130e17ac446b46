//! Notices a proxy that is missing from `client_ip.trusted_proxies`, behind which all clients share one address.
//!
//! The sign is a private peer that keeps sending a client's address. Anyone on the internet can send such a header, so
//! a public peer is never reported.

use std::net::IpAddr;
use std::time::Duration;

use http::HeaderMap;
use http::header::{FORWARDED, HeaderName};
use parking_lot::Mutex;
use serde::Serialize;
use tracing::warn;

use super::request_info::RequestInfo;
use crate::facts::client_ip::ClientIpConfig;
use crate::util::address::{self, IpRange};
use crate::util::time::Timestamp;

/// How many requests with the header make a peer a likely proxy.
const MIN_REQUESTS: u32 = 10;
/// A peer that sends no such request for this long is forgotten.
const QUIET_TIME: Duration = Duration::from_secs(10 * 60);
/// How often the log names one peer.
const LOG_INTERVAL: Duration = Duration::from_secs(3600);
const MAX_PEERS: usize = 32;

static USUAL_HEADERS: [HeaderName; 3] =
    [HeaderName::from_static("x-forwarded-for"), FORWARDED, HeaderName::from_static("x-real-ip")];

/// The private peers that are not trusted, and have lately sent a client's address.
#[derive(Default)]
pub struct UntrustedProxies(Mutex<Vec<Suspect>>);

struct Suspect {
    address: IpAddr,
    header: HeaderName,
    requests: u32,
    last_seen: Timestamp,
    last_logged: Option<Timestamp>,
}

/// What the operator is told.
#[derive(Serialize)]
pub struct ProxyAdvice {
    addresses: Vec<IpAddr>,
    header: String,
    /// The whole `client_ip` setting, with the addresses added.
    line: String,
    /// The header that the other trusted proxies use, if these peers send another.
    required_header: Option<String>,
}

/// The clock may have been set back, so the distance counts in either direction.
fn is_within(period: Duration, a: Timestamp, b: Timestamp) -> bool {
    a.since(b).max(b.since(a)) < period
}

impl Suspect {
    fn is_current(&self, config: &ClientIpConfig, now: Timestamp) -> bool {
        is_within(QUIET_TIME, self.last_seen, now) && !config.trusted_proxies.contains(self.address)
    }

    fn is_reported(&self) -> bool {
        self.requests >= MIN_REQUESTS
    }
}

impl UntrustedProxies {
    pub(super) fn observe(&self, info: &RequestInfo, headers: &HeaderMap, config: &ClientIpConfig) {
        if info.chain.peer_is_trusted || !address::is_private(info.chain.client) {
            return;
        }
        let mut names = std::iter::once(&config.header).chain(&USUAL_HEADERS);
        if let Some(header) = names.find(|name| headers.contains_key(*name))
            && self.count(info.chain.client, header, config, info.time)
        {
            let ProxyAdvice { line, required_header, .. } = ProxyAdvice::new(vec![info.chain.client], header, config);
            let also = required_header.map(|name| format!(", and make it send {name}")).unwrap_or_default();
            warn!(
                "{} keeps sending {} but is not a trusted proxy, so all clients behind it share its address; \
                 if it is your proxy, set `{line}`{also}",
                info.chain.client,
                title_case(header),
            );
        }
    }

    /// Counts one request, and gives whether it is time to log the peer.
    fn count(&self, address: IpAddr, header: &HeaderName, config: &ClientIpConfig, now: Timestamp) -> bool {
        // A missed request does no harm, so no thread waits for another.
        let Some(mut suspects) = self.0.try_lock() else { return false };
        suspects.retain(|suspect| suspect.is_current(config, now));
        let Some(suspect) = suspects.iter_mut().find(|suspect| suspect.address == address) else {
            let new = Suspect { address, header: header.clone(), requests: 1, last_seen: now, last_logged: None };
            if suspects.len() < MAX_PEERS {
                suspects.push(new);
            } else if let Some(least) =
                suspects.iter_mut().filter(|suspect| !suspect.is_reported()).min_by_key(|suspect| suspect.requests)
            {
                *least = new;
            }
            return false;
        };
        suspect.requests = suspect.requests.saturating_add(1);
        suspect.last_seen = now;
        suspect.header.clone_from(header);
        let is_due = suspect.is_reported() && suspect.last_logged.is_none_or(|at| !is_within(LOG_INTERVAL, at, now));
        if is_due {
            suspect.last_logged = Some(now);
        }
        is_due
    }

    /// The advice for the console's banner, if any peer is a likely proxy now.
    pub fn advice(&self, config: &ClientIpConfig) -> Option<ProxyAdvice> {
        let now = Timestamp::now();
        let suspects = self.0.lock();
        let reported = suspects.iter().filter(|suspect| suspect.is_reported() && suspect.is_current(config, now));
        // One setting names one header, so peers that send another wait for their turn.
        let header = &reported.clone().next()?.header;
        let addresses = reported.filter(|suspect| suspect.header == header).map(|suspect| suspect.address);
        Some(ProxyAdvice::new(addresses.collect(), header, config))
    }
}

impl ProxyAdvice {
    fn new(addresses: Vec<IpAddr>, sent: &HeaderName, config: &ClientIpConfig) -> Self {
        let default = ClientIpConfig::default();
        let trusted: Vec<_> = config.trusted_proxies.iter().collect();
        let header = if trusted.is_empty() { sent } else { &config.header };
        let ranges = trusted.into_iter().chain(addresses.iter().copied().map(IpRange::from));
        // YAML gives a colon a meaning of its own.
        let quoted = |range: String| if range.contains(':') { format!("\"{range}\"") } else { range };
        let ranges: Vec<_> = ranges.map(|range| quoted(range.to_string())).collect();
        let mut keys = vec![format!("trusted_proxies: [{}]", ranges.join(", "))];
        keys.extend((*header != default.header).then(|| format!("header: {}", title_case(header))));
        keys.extend(
            (config.ipv6_prefix != default.ipv6_prefix).then(|| format!("ipv6_prefix: {}", config.ipv6_prefix)),
        );
        keys.extend(config.proxy_protocol.then(|| "proxy_protocol: true".into()));
        Self {
            addresses,
            header: title_case(sent),
            line: format!("client_ip: {{{}}}", keys.join(", ")),
            required_header: (header != sent).then(|| title_case(header)),
        }
    }
}

fn title_case(name: &HeaderName) -> String {
    let word = |word: &str| match word.split_at_checked(1) {
        Some((first, rest)) if word != "ip" => first.to_ascii_uppercase() + rest,
        _ => word.to_ascii_uppercase(),
    };
    name.as_str().split('-').map(word).collect::<Vec<_>>().join("-")
}
