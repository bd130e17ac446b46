//! Reads a domain's `routes:`, and chooses the route for a request.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::ops::Deref;
use std::sync::LazyLock;

use super::upstream::UpstreamConfig;
use super::{Origin, Overrides};
use crate::document::{Fields, Node, Problem, Problems};
use crate::facts::target::{AMBIGUOUS_DOT_SEGMENT, BadRequest, Target, prefix};
use crate::schema::read::{boolean, node};
use crate::schema::{Context, Field, Schema, Section, any_texts, expand, list_of, open, optional, required, section};

section! {
    struct RouteKeys {
        /// A path prefix, such as /api/.
        path: Option<Node> = node().map(Some).required(),
        /// Removes the prefix before forwarding.
        strip: bool = boolean().default(false),
    }

    /// How requests are forwarded. A route inherits these from its domain.
    #[derive(Clone, Copy, Debug)]
    pub struct Forwarding {
        /// Collects a body that has no length before it goes to an HTTP/1 origin.
        pub request_buffering: bool = boolean().default(true),
        /// Translates the URLs in redirects and in WebDAV's headers.
        pub rewrite_urls: bool = boolean().default(true),
        /// Translates the paths and domains of cookies.
        pub rewrite_cookies: bool = boolean().default(true),
    }
}

static KEYS: LazyLock<Vec<Field>> = LazyLock::new(|| {
    let origin = required("origin", any_texts()).about("The upstream servers for the paths under the prefix.");
    [RouteKeys::keys(), &[origin], UpstreamConfig::keys(), Forwarding::keys()].concat()
});

/// The keys of a domain that [`Routes::read`] reads.
pub fn domain_keys() -> Vec<Field> {
    let origin = optional("origin", any_texts()).about("The upstream servers to which requests are forwarded.");
    let routes = optional("routes", list_of(Schema::Object(KEYS.clone())))
        .about("Sends path prefixes to other origins. The longest matching prefix is used.");
    [&[origin], UpstreamConfig::keys(), Forwarding::keys(), &[routes]].concat()
}

/// The origins for the paths under one prefix, like a `location` block in nginx.
#[derive(Debug)]
pub struct Route {
    /// The prefix as it was written. It is `None` for the domain's own `origin`.
    pub path: Option<String>,
    pub strip: bool,
    pub forwarding: Forwarding,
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
    pub(super) fn read(fields: &Fields<'_>, overrides: &Overrides, cx: &mut Context<'_>) -> Self {
        let mut own = UpstreamConfig::from_fields(fields, cx);
        own.origins =
            if overrides.origins.is_empty() { origins(fields, overrides, cx) } else { overrides.origins.clone() };
        own.check(fields, cx.problems);
        let own_forwarding = Forwarding::from_fields(fields, cx);
        let mut routes = Vec::new();
        let mut needs_own_tls = own.origins.is_empty() || own.uses_tls();
        for item in fields.get("routes").map(|list| list.list(cx.problems)).unwrap_or_default() {
            let Some(fields) = open(item, &KEYS, cx.problems) else { continue };
            if let Some(list) = fields.require("origin", cx.problems).filter(|list| list.one_or_many().is_empty()) {
                cx.problems.refuse::<()>(&list.location, "a route needs at least one origin");
            }
            let mut upstream = own.clone().overridden_by(&fields, cx);
            upstream.origins = origins(&fields, overrides, cx);
            upstream.check(&fields, cx.problems);
            needs_own_tls |= upstream.uses_tls() && fields.get("origin_tls").is_none();
            if !upstream.origins.is_empty() && !upstream.uses_tls() && upstream.tls != Default::default() {
                warn_of_unused_tls(&fields, cx.problems);
            }
            let forwarding = own_forwarding.overridden_by(&fields, cx);
            let RouteKeys { path, strip } = RouteKeys::from_fields(&fields, cx);
            let Some(path) = path.and_then(|path| read_path(&path, &routes, cx.problems)) else { continue };
            routes.push(Route { path: Some(path), strip, forwarding, upstream });
        }
        if !needs_own_tls {
            warn_of_unused_tls(fields, cx.problems);
        }
        if routes.iter().all(|route| !route.prefix().is_empty()) {
            routes.push(Route { path: None, strip: false, forwarding: own_forwarding, upstream: own });
        } else if !own.origins.is_empty() {
            let problem =
                Problem::warning("the domain's `origin` is never used, because the route `/` matches every path");
            cx.problems.add(problem.at(fields.entry("origin").map_or(fields.location, |entry| &entry.location)));
        }
        routes.sort_by_key(|route| Reverse(route.prefix().len()));
        Self(routes)
    }
}

/// Reads `origin:`. A command that serves no traffic ignores one that cannot be read.
fn origins(fields: &Fields<'_>, overrides: &Overrides, cx: &mut Context<'_>) -> Vec<Origin> {
    let mut ignored = Problems::default();
    let problems = if overrides.is_offline { &mut ignored } else { &mut *cx.problems };
    let parse = |origin: &Node, problems: &mut Problems| origin.parse(problems, |text| Origin::parse(text, cx.folder));
    fields.get("origin").and_then(|list| expand(list, problems)?.each(problems, parse)).unwrap_or_default()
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
