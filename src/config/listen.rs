//! Reads the addresses to listen on, for `listen:`, `tls.listen:`, `admin.listen:` and the command line.

use std::net::{Ipv4Addr, SocketAddr};

use crate::document::{Node, Problems};

/// Reads `0.0.0.0:8080`, `[::]:8080`, `localhost:8080`, `:8080` or `8080`.
pub fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let with_port = |ip: Ipv4Addr, port: &str| port.parse().ok().map(|port| SocketAddr::from((ip, port)));
    (text.parse().ok())
        .or_else(|| with_port(Ipv4Addr::LOCALHOST, text.strip_prefix("localhost:")?))
        .or_else(|| with_port(Ipv4Addr::UNSPECIFIED, text.strip_prefix(':').unwrap_or(text)))
        .ok_or(format!("`{text}` is not an address and a port, such as 0.0.0.0:8080 or [::]:8080"))
}

/// Reads one address or a list of them.
pub fn read(node: &Node, may_be_empty: bool, problems: &mut Problems) -> Option<Vec<SocketAddr>> {
    let addresses = node.each(problems, |address, problems| address.parse(problems, parse_listen))?;
    if addresses.is_empty() && !may_be_empty {
        problems.refuse(&node.location, "`listen` needs at least one address")
    } else {
        Some(addresses)
    }
}
