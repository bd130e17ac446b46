//! Undoes a route's changes in the response headers that name a URL, a path or a host.

use http::header::{CONTENT_LOCATION, LOCATION, REFRESH, SET_COOKIE};
use http::{HeaderMap, HeaderName};

use super::{Url, UrlMap, after_prefix, split_authority};
use crate::challenge::is_within;
use crate::config::OriginAddress;
use crate::facts::headers;
use crate::proxy::upstream::endpoint::Endpoint;
use crate::util::address;

impl UrlMap<'_> {
    /// Gives each header that has to change, with all of its values as the visitor is to get them. `target` is the client's.
    pub fn public_headers(
        &self,
        target: &[u8],
        endpoint: &Endpoint,
        sent: &HeaderMap,
    ) -> Vec<(HeaderName, Vec<Vec<u8>>)> {
        let route = self.route;
        let is_mapped = |name: &HeaderName| {
            if name == SET_COOKIE { route.forwarding.rewrite_cookies } else { route.forwarding.rewrite_urls }
        };
        let outbound = Outbound { map: self, endpoint, target };
        let changed =
            [LOCATION, CONTENT_LOCATION, REFRESH, SET_COOKIE].into_iter().filter(is_mapped).filter_map(|name| {
                let mut is_changed = false;
                let values = sent.get_all(&name).iter().map(|value| {
                    let public = match name {
                        REFRESH => outbound.refresh(value.as_bytes()),
                        SET_COOKIE => outbound.cookie(value.as_bytes()),
                        _ => outbound.url(value.as_bytes()),
                    };
                    is_changed |= public.as_ref().is_some_and(|public| public != value.as_bytes());
                    public.unwrap_or_else(|| value.as_bytes().into())
                });
                let values = values.collect();
                is_changed.then_some((name, values))
            });
        changed.collect()
    }
}

/// Each method gives the public form of a value, or `None` to leave it as it is.
struct Outbound<'a> {
    map: &'a UrlMap<'a>,
    /// The address that answered.
    endpoint: &'a Endpoint,
    /// The client's target.
    target: &'a [u8],
}

impl Outbound<'_> {
    fn url(&self, text: &[u8]) -> Option<Vec<u8>> {
        let url = Url::parse(text).filter(|url| !self.is_deliberately_public(url))?;
        let site = if url.site.is_empty() || self.map.is_public(&url) && !self.has_origins_port(&url) {
            url.site.to_vec()
        } else if self.is_internal(&url) {
            self.public_site(&url).into_bytes()
        } else {
            return None;
        };
        let is_public = self.has_prefix(url.path) && !self.is_forwarded_path(url.path);
        let path = self.path(url.path).filter(|_| !is_public).unwrap_or_else(|| url.path.into());
        // Without a site in front, `//name` would lead to another host.
        let excess = path.iter().skip(1).take_while(|byte| site.is_empty() && b"/\\\t".contains(byte)).count();
        Some([&site[..], b"/", path.get(1 + excess..)?, url.suffix].concat())
    }

    /// An origin that was sent another `Host` knows the public one from a setting of its own, and means that very URL.
    /// The exception is a directory's redirect to its name with a slash, built from `X-Forwarded-Host`.
    fn is_deliberately_public(&self, url: &Url<'_>) -> bool {
        let is_directory = || self.is_forwarded_path(url.path) && url.path.ends_with(b"/") && url.path != b"/";
        self.map.route.upstream.host.is_some() && self.map.is_public(url) && !self.is_internal(url) && !is_directory()
    }

    fn public_site(&self, url: &Url<'_>) -> String {
        // A plain origin that names HTTPS wants the visitor to switch to it.
        let is_secure = self.map.is_secure || url.is_secure == Some(true) && !self.endpoint.origin.is_secure;
        match self.map.host.as_str() {
            "" => String::new(),
            host => format!("{}://{host}", if is_secure { "https" } else { "http" }),
        }
    }

    /// Whether the URL spells out the port that the origin listens on, and not the one that the visitor used.
    fn has_origins_port(&self, url: &Url<'_>) -> bool {
        url.port.is_some()
            && url.port == self.origin_port()
            && split_authority(&self.map.host).is_some_and(|(_, port)| port != url.port)
    }

    fn origin_port(&self) -> Option<u16> {
        self.endpoint.address.tcp().map(|address| address.port())
    }

    /// Whether the URL names one of the route's origins. Another port of the same machine is another site.
    fn is_internal(&self, url: &Url<'_>) -> bool {
        let upstream = &self.map.route.upstream;
        let sent_host = upstream.host.as_deref().unwrap_or(&self.map.host);
        let name = url.name.trim_matches(['[', ']']);
        let is_answering_host = headers::host_name(sent_host).is_some_and(|sent| sent == url.name)
            || self.endpoint.ip().is_some_and(|ip| address::parse(name) == Some(ip));
        url.is_on(sent_host)
            || is_answering_host && self.origin_port() == Some(url.effective_port())
            || upstream.origins.iter().any(|origin| match &origin.address {
                OriginAddress::Host(host, port) => {
                    host.eq_ignore_ascii_case(name)
                        && (*port == url.effective_port() || url.port.is_none() && matches!(port, 80 | 443))
                }
                OriginAddress::Unix(_) => false,
            })
    }

    fn path(&self, path: &[u8]) -> Option<Vec<u8>> {
        let rest = after_prefix(path, &self.endpoint.origin.path)?;
        let public = [self.map.prefix().as_bytes(), rest].concat();
        Some(if public.is_empty() { b"/".into() } else { public })
    }

    /// Whether the origin has put the prefix in front itself, from `X-Forwarded-Prefix` or from a setting of its own.
    fn has_prefix(&self, path: &[u8]) -> bool {
        let prefix = self.map.prefix();
        let starts_with = |prefix: &str| after_prefix(path, prefix).is_some();
        // If the origin's own path starts with the prefix, then so does every path that needs mapping.
        after_prefix(self.endpoint.origin.path.as_bytes(), &prefix).is_none()
            && (starts_with(&prefix) || starts_with(&format!("{}{prefix}", self.map.outer_prefix)))
    }

    /// Whether it is the path that the origin was asked for. The directory `/files/files` reaches the origin as
    /// `/files`, so its redirect to `/files/` only seems to have the prefix.
    fn is_forwarded_path(&self, path: &[u8]) -> bool {
        let target = self.map.route.target_for(&self.endpoint.origin, self.target);
        let forwarded = target.split(|byte| *byte == b'?').next().unwrap_or_default();
        path.strip_prefix(forwarded).is_some_and(|rest| matches!(rest, b"" | b"/"))
    }

    /// Maps `5; url=/next`, in which `url=` and quotes are optional.
    fn refresh(&self, value: &[u8]) -> Option<Vec<u8>> {
        let mut url = &value[value.iter().position(|byte| !b"0123456789.;, \t".contains(byte))?..];
        if url.get(..3).is_some_and(|label| label.eq_ignore_ascii_case(b"url")) {
            url = url[3..].trim_ascii_start().strip_prefix(b"=")?.trim_ascii_start();
        }
        let quote = url.first().filter(|byte| b"'\"".contains(byte));
        url = &url[usize::from(quote.is_some())..];
        let before = &value[..value.len() - url.len()];
        let (url, after) = url.split_at(url.iter().position(|byte| Some(byte) == quote).unwrap_or(url.len()));
        Some([before, &self.url(url)?, after].concat())
    }

    fn cookie(&self, value: &[u8]) -> Option<Vec<u8>> {
        // A browser refuses a `__Host-` cookie with any path but `/`, and an origin may delete one of ours.
        if value.starts_with(b"celwall_") || value.get(..7).is_some_and(|start| start.eq_ignore_ascii_case(b"__Host-"))
        {
            return None;
        }
        let parts = value.split(|byte| *byte == b';').enumerate();
        let parts = parts
            .map(|(index, part)| (index > 0).then(|| self.attribute(part)).flatten().unwrap_or_else(|| part.into()));
        Some(parts.collect::<Vec<_>>().join(&b';'))
    }

    fn attribute(&self, attribute: &[u8]) -> Option<Vec<u8>> {
        let equals = memchr::memchr(b'=', attribute)?;
        let value = attribute[equals + 1..].trim_ascii();
        let public = match &attribute[..equals].trim_ascii().to_ascii_lowercase()[..] {
            b"path" if value.starts_with(b"/") => self.cookie_path(value)?,
            b"domain" => self.cookie_domain(str::from_utf8(value).ok()?)?.into_bytes(),
            _ => return None,
        };
        Some([&attribute[..=equals], &public].concat())
    }

    fn cookie_path(&self, path: &[u8]) -> Option<Vec<u8>> {
        let base = &self.endpoint.origin.path;
        let prefix = self.map.prefix();
        let covers_origin = after_prefix(base.as_bytes(), str::from_utf8(path).ok()?).is_some();
        if !covers_origin {
            return self.path(path).filter(|_| !self.has_prefix(path));
        }
        // A cookie for more than the origin's path may already cover the route. Otherwise it gets the prefix without a
        // final slash, because the route serves that path too.
        let is_wider = after_prefix(path, base).is_none();
        if is_wider && after_prefix(prefix.as_bytes(), str::from_utf8(path).ok()?).is_some() {
            return None;
        }
        Some(if prefix.is_empty() { b"/".into() } else { prefix.as_bytes().into() })
    }

    fn cookie_domain(&self, domain: &str) -> Option<String> {
        let domain = domain.trim_start_matches('.').to_ascii_lowercase();
        let covers = |host: &str| is_within(&headers::host_name(host).unwrap_or_default(), &domain);
        let is_internal =
            self.map.route.upstream.host.as_deref().is_some_and(covers) || covers(&self.endpoint.origin.authority);
        if domain.is_empty() || !is_internal || covers(&self.map.host) || covers(&self.map.outer_host) {
            return None;
        }
        headers::host_name(&self.map.host).filter(|name| !name.is_empty())
    }
}
