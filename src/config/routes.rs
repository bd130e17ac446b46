//! Reads a domain's `routes:`, and chooses the route for a request.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::ops::Deref;
use std::path::Path;

use super::environment::setting;
use super::files::Files;
use super::upstream::{self, UpstreamConfig};
use super::{Origin, Overrides};
use crate::document::{Fields, Node, Problem, Problems};
use crate::facts::target::{AMBIGUOUS_DOT_SEGMENT, BadRequest, Target, prefix};

const KEYS: [&str; 10] = [
    "path",
    "origin",
    "strip",
    "origin_host",
    "origin_protocol",
    "origin_tls",
    "health_check",
    "request_buffering",
    "rewrite_urls",
    "rewrite_cookies",
];
/// The keys that are on by default, and that a route inherits from its domain.
const SWITCHES: [&str; 3] = ["request_buffering", "rewrite_urls", "rewrite_cookies"];

/// The origins for the paths under one prefix, like a `location` block in nginx.
#[derive(Debug)]
pub struct Route {
    /// The prefix as it was written. It is `None` for the domain's own `origin`.
    pub path: Option<String>,
    pub strip: bool,
    /// Whether a body that declares no length is collected before it goes to an HTTP/1 origin.
    pub request_buffering: bool,
    /// Whether the URLs in headers, and the paths and domains of cookies, follow the route's changes.
    pub rewrite_urls: bool,
    pub rewrite_cookies: bool,
    pub upstream: UpstreamConfig,
}

impl Route {
    /// The prefix without a final slash. It is empty if the route takes every path.
    fn prefix(&self) -> &str {
        self.path.as_deref().unwrap_or_default().trim_end_matches('/')
    }

    fn matches(&self, path: &str) -> bool {
        path.strip_prefix(self.prefix()).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// The prefix that the origin does not get, if there is one.
    pub fn stripped_prefix(&self) -> Option<&str> {
        Some(self.prefix()).filter(|prefix| self.strip && !prefix.is_empty())
    }

    /// The target that `origin` gets. `target` is the client's, with its dot segments resolved.
    pub fn target_for<'a>(&self, origin: &Origin, target: &'a [u8]) -> Cow<'a, [u8]> {
        prefix::replace(target, self.stripped_prefix().unwrap_or_default(), &origin.path)
    }
}

/// A domain's routes, longest prefix first. The last one takes every path.
#[derive(Debug)]
pub struct Routes(Vec<Route>);

impl Deref for Routes {
    type Target = [Route];

    fn deref(&self) -> &[Route] {
        &self.0
    }
}

impl Routes {
    /// The index of the route for the path that the rules see.
    pub fn find(&self, target: &Target) -> Result<usize, BadRequest> {
        let last = self.0.len() - 1;
        let index = self.0[..last].iter().position(|route| route.matches(target.path())).unwrap_or(last);
        if self.0[index].upstream.origins.iter().any(|origin| !origin.path.is_empty())
            && prefix::may_hide_traversal(target.path())
        {
            return Err(AMBIGUOUS_DOT_SEGMENT);
        }
        Ok(index)
    }

    /// Reads the domain's `origin`, its settings and its `routes`. `--origin` replaces only the first of these.
    pub(super) fn read(
        fields: &Fields<'_>,
        folder: &Path,
        files: &mut Files,
        overrides: &Overrides,
        problems: &mut Problems,
    ) -> Self {
        let origins = match overrides.origins.as_slice() {
            [] => upstream::origins(fields, folder, overrides, problems),
            overridden => overridden.to_vec(),
        };
        let own = UpstreamConfig::default().read_over(origins, fields, folder, files, problems);
        let own_switches = SWITCHES.map(|key| switch(fields, key, problems).unwrap_or(true));
        let (mut routes, mut needs_own_tls) = (Vec::new(), own.origins.is_empty() || own.uses_tls());
        for item in fields.get("routes").map(|list| list.list(problems)).unwrap_or_default() {
            let Some(fields) = item.fields(&KEYS, problems) else { continue };
            if let Some(list) = fields.require("origin", problems).filter(|list| list.one_or_many().is_empty()) {
                problems.refuse::<()>(&list.location, "a route needs at least one origin");
            }
            let origins = upstream::origins(&fields, folder, overrides, problems);
            let upstream = own.read_over(origins, &fields, folder, files, problems);
            needs_own_tls |= upstream.uses_tls() && fields.get("origin_tls").is_none();
            if !upstream.origins.is_empty() && !upstream.uses_tls() && upstream.tls != Default::default() {
                warn_of_unused_tls(&fields, problems);
            }
            let strip = setting(&fields, "strip", problems).and_then(|flag| flag.boolean(problems)).unwrap_or(false);
            let [request_buffering, rewrite_urls, rewrite_cookies] =
                std::array::from_fn(|at| switch(&fields, SWITCHES[at], problems).unwrap_or(own_switches[at]));
            let path = fields.require("path", problems).and_then(|_| setting(&fields, "path", problems));
            let Some(path) = path.and_then(|path| read_path(&path, &routes, problems)) else { continue };
            routes.push(Route { path: Some(path), strip, request_buffering, rewrite_urls, rewrite_cookies, upstream });
        }
        if !needs_own_tls {
            warn_of_unused_tls(fields, problems);
        }
        if routes.iter().all(|route| !route.prefix().is_empty()) {
            let [request_buffering, rewrite_urls, rewrite_cookies] = own_switches;
            routes.push(Route {
                path: None,
                strip: false,
                request_buffering,
                rewrite_urls,
                rewrite_cookies,
                upstream: own,
            });
        } else if !own.origins.is_empty() {
            let problem =
                Problem::warning("the domain's `origin` is never used, because the route `/` matches every path");
            problems.add(problem.at(fields.entry("origin").map_or(fields.location, |entry| &entry.location)));
        }
        routes.sort_by_key(|route| Reverse(route.prefix().len()));
        Self(routes)
    }
}

fn switch(fields: &Fields<'_>, key: &'static str, problems: &mut Problems) -> Option<bool> {
    setting(fields, key, problems)?.boolean(problems)
}

fn warn_of_unused_tls(fields: &Fields<'_>, problems: &mut Problems) {
    if let Some(entry) = fields.entry("origin_tls") {
        problems.add(
            Problem::warning("`origin_tls` has no effect, because no origin uses TLS")
                .at(&entry.location)
                .help("write the origin as https://host"),
        );
    }
}

/// Reads a route's prefix, and warns if it cannot match. It gives `None` for a prefix that an earlier route has.
fn read_path(node: &Node, earlier: &[Route], problems: &mut Problems) -> Option<String> {
    let path = node.parse(problems, |text| match text.trim() {
        path if path.starts_with('/') => Ok(path.to_owned()),
        _ => Err(format!("`{text}` does not start with a slash; a route's path is a prefix, such as /api/")),
    })?;
    let is_repeated = earlier.iter().any(|route| route.prefix() == path.trim_end_matches('/'));
    let reason = if is_repeated { Some("an earlier route has the same path".into()) } else { why_unmatchable(&path) };
    if let Some(reason) = reason {
        problems.add(Problem::warning("this route can never match").at(&node.location).help(reason));
    }
    (!is_repeated).then_some(path)
}

/// Why no request for this path would have it as its prefix, once it has been normalised.
fn why_unmatchable(path: &str) -> Option<String> {
    if path.contains(['?', '#']) {
        return Some("a route matches only the path, without a query string or a fragment".into());
    }
    if path.split('/').any(|segment| segment.ends_with('*') || segment.starts_with('*')) {
        return Some("a route's path is a prefix and has no wildcards; /api/ matches every path under /api".into());
    }
    // A per cent sign that starts no escape stands for itself.
    let has_escapes = percent_encoding::percent_decode_str(path).count() < path.len();
    let requested = if has_escapes { path.into() } else { path.replace('%', "%25") };
    match Target::parse(requested.as_bytes()) {
        Err(reason) => Some(format!("a request for it gets 400, because {reason}")),
        Ok(target) if target.is_internal() => Some("celwall serves these paths itself and never forwards them".into()),
        Ok(target) if target.path().trim_end_matches('/') != path.trim_end_matches('/') => {
            Some(format!("a route matches the decoded and normalised path; write {}", target.path()))
        }
        Ok(_) => None,
    }
}
