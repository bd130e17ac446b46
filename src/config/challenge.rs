//! Reads `signing_keys:`, and the keys of `challenge:` that can differ between domains.

use percent_encoding::percent_decode_str;

use crate::document::Location;
use crate::facts::headers;
use crate::schema::read::parsed;
use crate::schema::{Reader, section};
use crate::util::address;
use crate::util::signing::{MIN_KEY_LENGTH, Signer};

section! {
    /// The keys of `challenge:` that a domain may set for itself.
    #[derive(Clone)]
    pub struct PerDomain {
        /// The Domain attribute of the pass cookie, to share it with subdomains.
        pub cookie_domain: Option<(String, Location)> = parsed(cookie_domain).located(),
        /// Paths on which GET and HEAD requests are never challenged.
        pub skip_paths: Option<Vec<String>> = parsed(skip_path).list(),
    }
}

fn cookie_domain(text: &str) -> Result<String, String> {
    let name = text.trim().trim_matches('.').to_ascii_lowercase();
    let is_name = headers::host_name(&name).is_some_and(|host| host == name) && address::parse(&name).is_none();
    if is_name && name.contains('.') {
        Ok(name)
    } else {
        Err(format!("`{text}` is not a valid cookie domain; write a name such as example.com"))
    }
}

fn skip_path(text: &str) -> Result<String, String> {
    if !text.starts_with(['/', '*']) || text.contains('?') {
        return Err(format!("`{text}` must start with a slash and have no query string"));
    }
    Ok(percent_decode_str(text).decode_utf8_lossy().into_owned())
}

pub fn signer() -> Reader<Option<Signer>> {
    parsed(signing_key).list().map(|keys| Signer::new(&Vec::from_iter(keys.iter().map(String::as_str))))
}

fn signing_key(text: &str) -> Result<String, String> {
    Some(text.trim().to_owned()).filter(|key| key.len() >= MIN_KEY_LENGTH).ok_or(format!(
        "a signing key needs at least {MIN_KEY_LENGTH} characters; generate one with `openssl rand -base64 32`"
    ))
}
