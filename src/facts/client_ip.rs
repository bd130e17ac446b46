//! Finds the client's real address behind trusted proxies, as nginx's `real_ip` module does.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use http::header::{FORWARDED, HeaderName};

use super::headers;
use crate::schema::read::{boolean, integer, parsed, typed};
use crate::schema::section;
use crate::util::address::{self, IpRange, IpSet};

static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
/// The most addresses that are read from the header.
const MAX_HOPS: usize = 32;

section! {
    /// The `client_ip:` settings: which proxies are trusted, and how they pass on the client's address.
    #[derive(Debug)]
    pub struct ClientIpConfig {
        /// The IP addresses and CIDR ranges of the proxies in front of celwall.
        pub trusted_proxies: IpSet = parsed(|text| IpRange::parse(text).ok_or_else(|| IpRange::refusal(text)))
            .list()
            .map(IpSet::from_iter)
            .or_default(),
        /// The header in which a trusted proxy sends the client's IP address.
        pub header: HeaderName = typed("a valid header name").default("X-Forwarded-For"),
        /// The prefix length by which IPv6 addresses are grouped into one client.
        pub ipv6_prefix: u8 = integer(1..=128).default(64),
        /// Whether trusted proxies start each connection with a PROXY header.
        pub proxy_protocol: bool = boolean().default(false),
    }
}

/// The addresses that a request is known to have come through.
#[derive(Debug)]
pub struct ForwardedChain {
    pub client: IpAddr,
    /// The trusted proxies between the client and us, nearest to us first.
    pub proxies: Vec<IpAddr>,
    pub peer_is_trusted: bool,
    /// Whether the client used HTTPS, if a trusted proxy has said either way.
    pub claims_https: Option<bool>,
}

/// Some proxies give a WebSocket's handshake the scheme `ws` or `wss`.
fn is_secure(scheme: &str) -> bool {
    ["https", "wss"].iter().any(|secure| scheme.trim().trim_matches('"').eq_ignore_ascii_case(secure))
}

impl ClientIpConfig {
    /// Walks the header from the right for as long as the hop that wrote it is trusted.
    pub fn trace(&self, peer: IpAddr, request_headers: &HeaderMap) -> ForwardedChain {
        let peer_is_trusted = self.trusted_proxies.contains(peer);
        let mut chain =
            ForwardedChain { client: peer.to_canonical(), proxies: Vec::new(), peer_is_trusted, claims_https: None };
        if !peer_is_trusted {
            return chain;
        }
        let value = headers::joined(request_headers, &self.header);
        for hop in headers::tokens(&value).rev().take(MAX_HOPS) {
            if self.header == FORWARDED {
                chain.claims_https = forwarded_parameter(hop, "proto").map(is_secure).or(chain.claims_https);
            }
            let hop = if self.header == FORWARDED { forwarded_parameter(hop, "for").unwrap_or_default() } else { hop };
            // No trusted proxy vouches for anything to the left of an unreadable hop.
            let Some(address) = parse_hop(hop) else { break };
            chain.proxies.push(std::mem::replace(&mut chain.client, address));
            if !self.trusted_proxies.contains(address) {
                break;
            }
        }
        let schemes = headers::joined(request_headers, &FORWARDED_PROTO);
        chain.claims_https = headers::tokens(&schemes).next_back().map(is_secure).or(chain.claims_https);
        chain
    }
}

/// A parameter of one RFC 7239 element.
fn forwarded_parameter<'a>(element: &'a str, wanted: &str) -> Option<&'a str> {
    let mut parameters = element.split(';').filter_map(|parameter| parameter.split_once('='));
    parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted)).map(|(_, value)| value)
}

fn parse_hop(hop: &str) -> Option<IpAddr> {
    let hop = hop.trim().trim_matches('"');
    address::parse(hop)
        .or_else(|| hop.parse().ok().map(|socket: SocketAddr| socket.ip().to_canonical()))
        .or_else(|| address::parse(hop.strip_prefix('[')?.strip_suffix(']')?))
}
