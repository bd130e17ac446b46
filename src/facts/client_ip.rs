//! Who the client is, when trusted proxies stand between it and us.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use http::header::{FORWARDED, HeaderName};

use super::headers;
use crate::address::{self, IpSet};

pub const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
/// The walk ends after this many trusted hops.
const MAX_HOPS: usize = 32;

#[derive(Debug)]
pub struct ClientIp {
    pub trusted_proxies: IpSet,
    pub header: HeaderName,
    pub ipv6_prefix: u8,
    /// Whether trusted proxies start each connection with a PROXY header.
    pub proxy_protocol: bool,
}

impl Default for ClientIp {
    fn default() -> Self {
        Self {
            trusted_proxies: IpSet::default(),
            header: HeaderName::from_static("x-forwarded-for"),
            ipv6_prefix: 64,
            proxy_protocol: false,
        }
    }
}

/// The addresses that a request is known to have come through.
#[derive(Debug)]
pub struct ForwardedChain {
    pub client: IpAddr,
    /// Trusted proxies after the client, nearest to us first.
    pub proxies: Vec<IpAddr>,
    pub peer_is_trusted: bool,
}

impl ForwardedChain {
    /// `None` unless a trusted proxy names the scheme.
    pub fn claims_https(&self, request_headers: &HeaderMap) -> Option<bool> {
        let claimed = self.peer_is_trusted.then(|| headers::joined(request_headers, &FORWARDED_PROTO))?;
        headers::tokens(&claimed).next_back().map(|scheme| scheme.eq_ignore_ascii_case("https"))
    }
}

impl ClientIp {
    /// Walks the header from the right for as long as the hop that wrote it is trusted.
    pub fn trace(&self, peer: IpAddr, request_headers: &HeaderMap) -> ForwardedChain {
        let peer_is_trusted = self.trusted_proxies.contains(peer);
        let mut route = ForwardedChain { client: peer.to_canonical(), proxies: Vec::new(), peer_is_trusted };
        if !peer_is_trusted {
            return route;
        }
        let value = headers::joined(request_headers, &self.header);
        for hop in headers::tokens(&value).rev().take(MAX_HOPS) {
            let hop = if self.header == FORWARDED { forwarded_for(hop) } else { hop };
            // Anything left of an unreadable hop is hearsay.
            let Some(address) = parse_hop(hop) else { break };
            route.proxies.push(std::mem::replace(&mut route.client, address));
            if !self.trusted_proxies.contains(address) {
                break;
            }
        }
        route
    }
}

/// The `for` parameter of one RFC 7239 element.
fn forwarded_for(element: &str) -> &str {
    let mut parameters = element.split(';').filter_map(|parameter| parameter.split_once('='));
    parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("for")).map_or("", |(_, value)| value)
}

fn parse_hop(hop: &str) -> Option<IpAddr> {
    let hop = hop.trim().trim_matches('"');
    address::parse(hop)
        .or_else(|| hop.parse().ok().map(|socket: SocketAddr| socket.ip().to_canonical()))
        .or_else(|| address::parse(hop.strip_prefix('[')?.strip_suffix(']')?))
}
