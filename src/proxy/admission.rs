//! Gives a request's head one reading, or refuses it.

use http::Version;
use http::header::{CONTENT_LENGTH, COOKIE, HOST};
use pingora::http::RequestHeader;

use crate::facts::target::{self, Ambiguity, Target};
use crate::facts::{admission, headers};

/// Gives an HTTP/2 head the form that the rules and the origin expect.
fn translate_http2(head: &mut RequestHeader) -> pingora::Result<()> {
    // Pingora has refused a Host that differs.
    if let Some(authority) = head.uri.authority().cloned() {
        head.insert_header(HOST, authority.as_str())?;
    }
    let crumbs: Vec<_> = head.headers.get_all(COOKIE).iter().map(|crumb| crumb.as_bytes()).collect();
    if crumbs.len() > 1 {
        let joined = crumbs.join(&b"; "[..]);
        head.insert_header(COOKIE, joined)?;
    }
    // The origin would strip white space that the rules had judged a value with.
    if head.headers.values().any(|value| value.as_bytes().trim_ascii().len() != value.len()) {
        let padded = head.headers.clone();
        padded.keys().for_each(|name| drop(head.remove_header(name)));
        padded
            .iter()
            .try_for_each(|(name, value)| head.append_header(name, value.as_bytes().trim_ascii()).map(drop))?;
    }
    Ok(())
}

/// Gives the request's host and target.
pub fn admit(head: &mut RequestHeader) -> Result<(String, Target), Ambiguity> {
    if head.version == Version::HTTP_2 {
        translate_http2(head).map_err(|_| "a header is malformed")?;
    }
    for name in admission::vet(&head.method, head.raw_path(), &head.headers)? {
        head.remove_header(&name);
    }
    if let Some(length) = headers::repeated_length(&head.headers) {
        head.insert_header(CONTENT_LENGTH, length).map_err(|_| "a header is malformed")?;
    }
    let target = Target::parse(head.raw_path())?;
    if let Some(authority) = target::split_absolute(head.raw_path()).map(|(authority, _)| authority.to_vec()) {
        // Pingora has refused a Host that differs; this covers one that is absent.
        head.insert_header(HOST, authority).map_err(|_| "the host is malformed")?;
    }
    let host = match head.headers.get(HOST) {
        Some(value) => value.to_str().ok().and_then(headers::host_name).ok_or("the Host header is malformed")?,
        None if head.version == Version::HTTP_11 => return Err("the Host header is missing"),
        None => String::new(),
    };
    Ok((host, target))
}
