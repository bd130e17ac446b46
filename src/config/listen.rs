//! Reads the addresses to listen on, for `listen:`, `tls.listen:`, `admin.listen:` and the command line.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::schema::{Reader, any_text};

/// The address that whoever connects to a Unix socket is taken to have.
pub const UNIX_PEER: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// An IP address with a port, or the path of a Unix socket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SocketAddress {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl SocketAddress {
    /// A relative socket is looked for in `folder`.
    fn parse(text: &str, folder: &Path) -> Result<Self, String> {
        match unix_socket_in(text.trim()) {
            Some(socket) => check_socket_path(socket, folder).map(Self::Unix),
            None => parse_listen(text).map(Self::Tcp),
        }
    }

    pub fn tcp(&self) -> Option<SocketAddr> {
        if let Self::Tcp(address) = self { Some(*address) } else { None }
    }
}

impl FromStr for SocketAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text, Path::new(""))
    }
}

impl fmt::Display for SocketAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// What follows `unix:` or `unix://`. `unix:3000` is not a socket, but a host with that name and its port.
pub(super) fn unix_socket_in(text: &str) -> Option<&str> {
    let rest = text.strip_prefix("unix:")?;
    let is_port = rest.split('/').next().is_some_and(|port| port.parse::<u16>().is_ok());
    (!is_port).then(|| rest.strip_prefix("//").unwrap_or(rest))
}

pub(super) fn check_socket_path(path: &str, folder: &Path) -> Result<PathBuf, String> {
    if path.is_empty() {
        return Err("`unix:` needs the path of a socket, such as unix:/run/app.sock".into());
    }
    let path = folder.join(path);
    match std::os::unix::net::SocketAddr::from_pathname(&path) {
        Ok(_) => Ok(path),
        Err(_) => Err(format!("{} is not a valid Unix socket path; the limit is about 100 bytes", path.display())),
    }
}

/// Reads `0.0.0.0:8080`, `[::]:8080`, `localhost:8080`, `:8080` or `8080`.
pub fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let with_port = |ip: Ipv4Addr, port: &str| port.parse().ok().map(|port| SocketAddr::from((ip, port)));
    (text.parse().ok())
        .or_else(|| with_port(Ipv4Addr::LOCALHOST, text.strip_prefix("localhost:")?))
        .or_else(|| with_port(Ipv4Addr::UNSPECIFIED, text.strip_prefix(':').unwrap_or(text)))
        .ok_or(format!("`{text}` is not an IP address and a port, such as 0.0.0.0:8080 or [::]:8080"))
}

/// Reads one address or a list of them.
pub fn addresses() -> Reader<Vec<SocketAddress>> {
    Reader::new(any_text(), |node, cx| node.parse(cx.problems, |text| SocketAddress::parse(text, cx.folder))).list()
}
