//! Parses an origin server's URL.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use http::Uri;

use super::listen::{check_socket_path, unix_socket_in};
use crate::facts::target::Target;

/// A server that requests are forwarded to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    pub is_secure: bool,
    pub address: OriginAddress,
    /// The host and port as they were written, or `localhost` for a Unix socket.
    pub authority: String,
    /// What is put in front of each request's path. It is empty if the URL has no path.
    pub path: String,
}

/// Where an origin listens.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum OriginAddress {
    /// A name or an IP address without brackets, and a port.
    Host(String, u16),
    Unix(PathBuf),
}

impl Origin {
    pub fn scheme(&self) -> &'static str {
        if self.is_secure { "https" } else { "http" }
    }

    pub fn host(&self) -> &str {
        match &self.address {
            OriginAddress::Host(host, _) => host,
            OriginAddress::Unix(_) => &self.authority,
        }
    }

    /// Its IP address, if the URL has one and not a name.
    pub fn ip(&self) -> Option<IpAddr> {
        crate::util::address::parse(self.host())
    }

    /// Reads a URL, or `unix:SOCKET[:PATH]` as in nginx. A relative socket is looked for in `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self, String> {
        let text = text.trim();
        let Some(rest) = unix_socket_in(text.strip_prefix("http://").unwrap_or(text)) else {
            return Self::parse_url(text);
        };
        let (socket, path) = rest.split_once(':').unwrap_or((rest, ""));
        Ok(Self {
            is_secure: false,
            address: OriginAddress::Unix(check_socket_path(socket, folder)?),
            authority: "localhost".into(),
            path: path_prefix(path)?,
        })
    }

    fn parse_url(text: &str) -> Result<Self, String> {
        let malformed =
            || format!("`{text}` is not a valid origin URL; write it as http://host:port or unix:/path/to/socket");
        let url: Uri = if text.contains("://") { text.parse() } else { format!("http://{text}").parse() }
            .map_err(|_| malformed())?;
        let authority = url.authority().filter(|authority| !authority.host().is_empty()).ok_or_else(malformed)?;
        let is_secure = match url.scheme_str() {
            Some("http") => false,
            Some("https") => true,
            _ => return Err(malformed()),
        };
        if url.query().is_some() || authority.as_str().contains('@') {
            return Err(format!("`{text}` has a query string or a user name, which an origin URL cannot have"));
        }
        let port = match &authority.as_str()[authority.host().len()..] {
            "" if is_secure => 443,
            "" => 80,
            _ => authority.port_u16().filter(|port| *port != 0).ok_or_else(malformed)?,
        };
        Ok(Self {
            is_secure,
            address: OriginAddress::Host(authority.host().trim_matches(['[', ']']).to_owned(), port),
            authority: authority.to_string(),
            path: path_prefix(url.path())?,
        })
    }
}

/// Checks the path in an origin's URL, which is sent as it is written.
fn path_prefix(path: &str) -> Result<String, String> {
    if matches!(path, "" | "/") {
        return Ok(String::new());
    }
    let is_plain = path.starts_with('/')
        && path.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#<>`".contains(&byte))
        && Target::parse(path.as_bytes()).is_ok_and(|target| target.rewritten().is_none());
    is_plain.then(|| path.to_owned()).ok_or(format!(
        "`{path}` is not a valid path for an origin URL; write it like /v2/, percent-encoded and without `..`"
    ))
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text, Path::new(""))
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.address {
            OriginAddress::Host(..) => write!(f, "{}://{}{}", self.scheme(), self.authority, self.path),
            OriginAddress::Unix(socket) if self.path.is_empty() => write!(f, "unix:{}", socket.display()),
            OriginAddress::Unix(socket) => write!(f, "unix:{}:{}", socket.display(), self.path),
        }
    }
}
