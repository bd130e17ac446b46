//! Checks that the rules and the origin will read a request's head in the same way, and refuses it otherwise.

use http::Version;
use http::header::{CONTENT_LENGTH, COOKIE, HOST};
use pingora::http::RequestHeader;
use pingora::protocols::http::authority::validate_request_authority;

use super::session::DownstreamSession;
use crate::config::Limits;
use crate::facts::target::{self, BadRequest, Target};
use crate::facts::{headers, validation};
use crate::proxy::abort::Abort;

/// Normalises the request's head in place, and gives its host and target.
pub fn validate(session: &mut DownstreamSession, limits: &Limits) -> Result<(String, Target), Abort> {
    // An HTTP/1 target was measured while it was read.
    if session.is_http2() && session.req_header().raw_path().len() > limits.url_length {
        return Err(Abort::bad_request(414, "the URL is too long"));
    }
    normalise(session.req_header_mut()).map_err(|reason| {
        session.disable_keepalive();
        Abort::bad_request(400, reason)
    })
}

/// Gives an HTTP/2 head the form that the rules and the origin expect.
fn translate_http2(head: &mut RequestHeader) -> pingora::Result<()> {
    validate_request_authority(head)?;
    // The `h2` crate has checked every other length, and reads this one as zero.
    if head.headers.get_all(CONTENT_LENGTH).iter().any(|length| length.is_empty()) {
        return Err(pingora::Error::new(pingora::ErrorType::InvalidHTTPHeader));
    }
    if let Some(authority) = head.uri.authority().cloned() {
        head.insert_header(HOST, authority.as_str())?;
    }
    let cookies: Vec<_> = head.headers.get_all(COOKIE).iter().map(|cookie| cookie.as_bytes()).collect();
    if cookies.len() > 1 {
        let joined = cookies.join(&b"; "[..]);
        head.insert_header(COOKIE, joined)?;
    }
    // The origin would strip white space that the rules had seen as part of a value.
    if head.headers.values().any(|value| value.as_bytes().trim_ascii().len() != value.len()) {
        let padded = head.headers.clone();
        padded.keys().for_each(|name| drop(head.remove_header(name)));
        padded
            .iter()
            .try_for_each(|(name, value)| head.append_header(name, value.as_bytes().trim_ascii()).map(drop))?;
    }
    Ok(())
}

fn normalise(head: &mut RequestHeader) -> Result<(String, Target), BadRequest> {
    if head.version == Version::HTTP_2 {
        translate_http2(head).map_err(|_| "a header is malformed")?;
    }
    for name in validation::validate_head(&head.method, head.raw_path(), &head.headers)? {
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
        None if head.version != Version::HTTP_10 => return Err("the Host header is missing"),
        None => String::new(),
    };
    Ok((host, target))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_is_normalised_or_refused() {
        for (version, sent, expected) in [
            (Version::HTTP_11, "host=A.test:80", Ok(("a.test", "host=A.test:80"))),
            (Version::HTTP_10, "accept=a", Ok(("", "accept=a"))),
            (Version::HTTP_2, "host=a|cookie=b|cookie=c", Ok(("a", "cookie=b; c|host=a"))),
            (Version::HTTP_2, "host=a|accept= b ", Ok(("a", "accept=b|host=a"))),
            (Version::HTTP_11, "accept=a", Err("the Host header is missing")),
            (Version::HTTP_11, "host=a/b", Err("the Host header is malformed")),
            (Version::HTTP_2, "host=a|content-length=", Err("a header is malformed")),
        ] {
            let mut head = RequestHeader::build("GET", b"/", None).unwrap();
            head.set_version(version);
            for (name, value) in sent.split('|').filter_map(|header| header.split_once('=')) {
                head.append_header(name, value).unwrap();
            }
            let host = normalise(&mut head).map(|(host, _)| host);
            let mut lines: Vec<_> =
                head.headers.iter().map(|(name, value)| format!("{name}={}", value.to_str().unwrap())).collect();
            lines.sort();
            assert_eq!(
                host.map(|host| (host, lines.join("|"))),
                expected.map(|(host, lines)| (host.into(), lines.into()))
            );
        }
    }
}
