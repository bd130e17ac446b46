//! Applies a route's changes to the URLs in WebDAV's `Destination` and `If` headers.

use pingora::http::RequestHeader;

use super::{Url, UrlMap, after_prefix, changes_path, has_origin_path};
use crate::config::Origin;
use crate::facts::target::Target;
use crate::proxy::abort::Abort;
use crate::util::percent;

impl UrlMap<'_> {
    /// Whether the request has URLs to translate. It refuses one that the origin would resolve to a path which the
    /// route does not serve.
    pub fn check_request(&self, head: &RequestHeader) -> Result<bool, Abort> {
        if !self.route.forwarding.rewrite_urls {
            return Ok(false);
        }
        // Other APIs use `Destination` for a name, as CouchDB and Swift do. A WebDAV server may resolve such a name
        // against its own root, which is outside the route if the origin's URL has a path.
        let may_escape = matches!(head.method.as_str(), "COPY" | "MOVE") && has_origin_path(self.route);
        let is_url = |value: &&[u8]| may_escape || !is_plain_name(value);
        let values = |name| head.headers.get_all(name).into_iter().map(|value| value.as_bytes());
        let tagged = values("if").flat_map(|value| resource_tags(value).into_iter().map(|tag| &value[tag]));
        let urls: Vec<_> = values("destination").filter(is_url).chain(tagged).collect();
        if changes_path(self.route) && urls.iter().any(|url| self.target_in_route(url).is_none()) {
            return Err(Abort::bad_request(
                400,
                "the Destination or If header names a URL outside the request's route",
            ));
        }
        Ok(!urls.is_empty())
    }

    /// The URL and its target without dot segments, if a request for it would take this route.
    fn target_in_route<'u>(&self, text: &'u [u8]) -> Option<(Url<'u>, Vec<u8>)> {
        let url = Url::parse(text).filter(|url| url.site.is_empty() || self.is_public(url))?;
        let path = after_prefix(url.path, &self.outer_prefix).filter(|rest| !rest.is_empty()).unwrap_or(url.path);
        let sent = [path, url.suffix].concat();
        // An origin that reads the header as a list would find a second URL, which has not been mapped.
        let has_second_url =
            sent.split(|byte| *byte == b',').skip(1).any(|item| item.starts_with(b" ") && item.contains(&b'/'));
        let target = Target::parse(&sent).ok().filter(|_| !sent.contains(&b'#') && !has_second_url)?;
        let route = &self.routes[self.routes.find(&target).ok()?];
        let resolved = target.rewritten().unwrap_or(&sent).to_vec();
        (std::ptr::eq(route, self.route) || !changes_path(self.route)).then_some((url, resolved))
    }

    /// The URL as `origin` knows it, or `None` to leave it as it is.
    pub fn destination(&self, text: &[u8], origin: &Origin) -> Option<Vec<u8>> {
        let (url, target) = self.target_in_route(text)?;
        let site = match &self.route.upstream.host {
            Some(host) if !url.site.is_empty() => format!("{}://{host}", origin.scheme()).into_bytes(),
            _ => url.site.to_vec(),
        };
        Some([&site[..], &self.route.target_for(origin, &target)].concat())
    }

    /// An `If` header with its URLs as `origin` knows them.
    pub fn condition(&self, value: &[u8], origin: &Origin) -> Vec<u8> {
        let mut mapped = Vec::new();
        let mut copied = 0;
        for tag in resource_tags(value) {
            if let Some(url) = self.destination(&value[tag.clone()], origin) {
                mapped.extend_from_slice(&value[copied..tag.start]);
                mapped.extend(url);
                copied = tag.end;
            }
        }
        [&mapped, &value[copied..]].concat()
    }
}

/// Whether it is a relative reference that no server would resolve to a parent directory or to another host.
fn is_plain_name(value: &[u8]) -> bool {
    let decoded = percent::decode_leniently(&percent::decode_leniently(value));
    !decoded.starts_with(b"/")
        && !decoded.contains(&b'\\')
        && memchr::memmem::find(&decoded, b":/").is_none()
        && !decoded.split(|byte| b"/, ".contains(byte)).any(|segment| segment.starts_with(b".."))
}

/// Where the URLs are in `<URL> (<lock token> ["etag"])`. A lock token is opaque, even if it looks like a URL.
fn resource_tags(value: &[u8]) -> Vec<std::ops::Range<usize>> {
    let mut tags = Vec::new();
    let mut is_in_list = false;
    let mut at = 0;
    while let Some(&byte) = value.get(at) {
        at += 1;
        match byte {
            b'(' | b')' => is_in_list = byte == b'(',
            b'<' | b'"' => {
                let closing = if byte == b'<' { b'>' } else { byte };
                let end = memchr::memchr(closing, &value[at..]).map_or(value.len(), |length| at + length);
                tags.extend((byte == b'<' && !is_in_list).then_some(at..end));
                at = end + 1;
            }
            _ => {}
        }
    }
    tags
}
