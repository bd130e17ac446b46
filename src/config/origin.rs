//! An origin server's URL.

use std::fmt;
use std::str::FromStr;

use http::Uri;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    /// A name or an address, without brackets.
    pub host: String,
    pub port: u16,
    /// The host and port as they were written.
    pub authority: String,
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let malformed = || format!("`{text}` is not an origin; write it as http://host:port");
        let url: Uri = if text.contains("://") { text.parse() } else { format!("http://{text}").parse() }
            .map_err(|_| malformed())?;
        let authority = url.authority().filter(|authority| !authority.host().is_empty()).ok_or_else(malformed)?;
        match url.scheme_str() {
            Some("http") => {}
            Some("https") => return Err("this version reaches origins over http:// only".into()),
            _ => return Err(malformed()),
        }
        if url.path() != "/" || url.query().is_some() || authority.as_str().contains('@') {
            return Err(format!("an origin has no path, query or user name, and `{text}` does"));
        }
        let port = match &authority.as_str()[authority.host().len()..] {
            "" => 80,
            _ => authority.port_u16().filter(|port| *port != 0).ok_or_else(malformed)?,
        };
        Ok(Self { host: authority.host().trim_matches(['[', ']']).to_owned(), port, authority: authority.to_string() })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://{}", self.authority)
    }
}
