//! IP addresses in canonical form, and ranges and sets of them.

mod set;

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

pub use set::IpSet;

/// Reads one address. IPv4-mapped addresses become IPv4.
pub fn parse(text: &str) -> Option<IpAddr> {
    text.trim().parse().ok().map(|ip: IpAddr| ip.to_canonical())
}

/// Appends an address to `text`. For IPv4 this is several times faster than `Display`.
pub fn append(text: &mut String, ip: IpAddr) {
    let IpAddr::V4(v4) = ip else { return text.push_str(&ip.to_string()) };
    for octet in v4.octets() {
        for unit in [100, 10, 1] {
            if octet >= unit || unit == 1 {
                text.push(char::from(b'0' + octet / unit % 10));
            }
        }
        text.push('.');
    }
    text.pop();
}

/// The network by which a client is counted and penalised: its IPv4 address, or its IPv6 prefix.
pub fn network(ip: IpAddr, ipv6_prefix: u8) -> IpAddr {
    match ip {
        IpAddr::V4(_) => ip,
        IpAddr::V6(v6) => {
            let mask = u128::MAX.checked_shr(ipv6_prefix.into()).unwrap_or(0);
            IpAddr::V6(Ipv6Addr::from_bits(v6.to_bits() & !mask))
        }
    }
}

/// Whether the address is private, loopback, link-local, unique-local or in a carrier's NAT range.
pub fn is_private(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(v4) => {
            v4.is_private() || v4.is_loopback() || v4.is_link_local() || matches!(v4.octets(), [100, 64..=127, ..])
        }
        IpAddr::V6(v6) => v6.is_loopback() || v6.is_unique_local() || v6.is_unicast_link_local(),
    }
}

/// Gives an address as one number. An IPv4 address becomes its IPv4-mapped IPv6 form.
pub fn bits(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().to_bits(),
        IpAddr::V6(v6) => v6.to_bits(),
    }
}

/// An inclusive range of IP addresses within one address family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpRange {
    first: IpAddr,
    last: IpAddr,
}

impl IpRange {
    pub fn new(first: IpAddr, last: IpAddr) -> Result<Self, String> {
        let (first, last) = (first.to_canonical(), last.to_canonical());
        if first.is_ipv4() != last.is_ipv4() {
            Err(format!("the range {first} to {last} mixes IPv4 and IPv6"))
        } else if first > last {
            Err(format!("the range starts at {first}, after its end {last}"))
        } else {
            Ok(Self { first, last })
        }
    }

    pub fn contains(&self, ip: IpAddr) -> bool {
        (self.first..=self.last).contains(&ip.to_canonical())
    }

    /// Reads an address, a CIDR block, or a first and a last address with a dash between them.
    pub fn parse(text: &str) -> Option<Self> {
        if let Some((first, last)) = bounds(text) {
            return Self::new(first, last).ok();
        }
        if !text.contains('/') {
            return parse(text).map(Self::from);
        }
        let block: IpNet = text.trim().parse().ok()?;
        let (first, last) = (block.network(), block.broadcast());
        // A block such as ::/80 ends among the mapped addresses and is still IPv6.
        Some(Self::new(first, last).unwrap_or(Self { first, last }))
    }

    /// Says why [`parse`](Self::parse) refused `text`.
    pub fn refusal(text: &str) -> String {
        let reason = bounds(text).and_then(|(first, last)| Self::new(first, last).err());
        reason.unwrap_or_else(|| format!("`{text}` is not an IP address or a CIDR range"))
    }
}

impl From<IpAddr> for IpRange {
    fn from(ip: IpAddr) -> Self {
        Self { first: ip, last: ip }
    }
}

/// The shortest form that [`IpRange::parse`] reads.
impl fmt::Display for IpRange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut blocks = (0..=128).filter_map(|prefix| IpNet::new(self.first, prefix).ok());
        match blocks.find(|block| block.network() == self.first && block.broadcast() == self.last) {
            _ if self.first == self.last => write!(formatter, "{}", self.first),
            Some(block) => write!(formatter, "{block}"),
            None => write!(formatter, "{}-{}", self.first, self.last),
        }
    }
}

/// Word processors turn the hyphen of `a - b` into an en dash.
fn bounds(text: &str) -> Option<(IpAddr, IpAddr)> {
    let (first, last) = text.split_once(['-', '–'])?;
    parse(first).zip(parse(last))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_appended_address_is_spelt_as_usual() {
        for ip in (0..=255).map(|octet| IpAddr::from([octet, 0, 100, octet])).chain(parse("2001:db8::1")) {
            let mut text = String::from("for ");
            append(&mut text, ip);
            assert_eq!(text, format!("for {ip}"));
        }
    }

    #[test]
    fn ipv6_clients_group_by_prefix() {
        let ip = parse("2001:db8:1:2:3::4").unwrap();
        assert_eq!(network(ip, 64), parse("2001:db8:1:2::").unwrap());
        assert_eq!(network(ip, 128), ip);
    }
}
