//! What a domain's settings say about a request's path: whether it belongs to an API, and whether challenges skip it.

use http::Method;

use super::Request;
use crate::util::wildcard;

/// A certificate authority and a crawler cannot solve a challenge, and both must be able to read these.
const DEFAULT_SKIP_PATHS: [&str; 2] = ["/.well-known/acme-challenge/*", "/robots.txt"];

/// A domain's `api` and `challenge.skip_paths` settings.
#[derive(Clone, Debug)]
pub struct PathSettings {
    /// Whether the whole domain is an API.
    pub is_api: bool,
    /// Path prefixes, as they were written.
    pub api_urls: Vec<String>,
    /// Paths in which `*` stands for anything.
    pub skip_paths: Vec<String>,
}

impl Default for PathSettings {
    fn default() -> Self {
        Self { is_api: false, api_urls: Vec::new(), skip_paths: DEFAULT_SKIP_PATHS.map(String::from).into() }
    }
}

/// The prefix that an entry of `api_urls` stands for, without a leading slash. Gcore's own examples end in `.*`, and
/// some start with a scheme and a host.
pub fn api_prefix(url: &str) -> &str {
    let after_scheme = ["https://", "http://"].into_iter().find_map(|scheme| url.trim().strip_prefix(scheme));
    let url = after_scheme.map_or(url.trim(), |rest| rest.split_once('/').map_or("", |(_, path)| path));
    let url = url.trim_start_matches('/');
    url.strip_suffix(".*").or(url.strip_suffix('*')).unwrap_or(url)
}

impl PathSettings {
    /// Sets `is_api_path` and `skips_challenges`.
    pub fn classify(&self, method: &Method, request: &mut Request) {
        let path = request.target.path();
        let starts_with =
            |prefix: &str| path.get(1..=prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
        request.is_api_path = self.is_api || self.api_urls.iter().any(|url| starts_with(api_prefix(url)));
        request.skips_challenges = matches!(*method, Method::GET | Method::HEAD)
            && self.skip_paths.iter().any(|pattern| wildcard::matches(pattern, path));
    }
}
