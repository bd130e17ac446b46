//! The inputs that an expression reads. The proxy skips the work for an input that no rule needs.

use std::time::Duration;

use super::diagnostic::Span;
use super::limiter::Limiter;
use crate::facts::args::ArgNeeds;
use crate::facts::predefined::PredefinedTag;

/// The inputs that must be gathered before an expression can run, as the type checker found them.
#[derive(Debug, Default)]
pub struct Needs {
    /// Whether it reads the body's text, `request.args` or the uploads. A content tag does not set this.
    pub request_body: bool,
    /// Whether it reads `request.args` or the uploads, and which of the arguments.
    pub args: Option<ArgNeeds>,
    pub response_body: bool,
    pub origin_ip: bool,
    /// Whether it reads the session's `request_counter` or `idle_ms`.
    pub session_counter: bool,
    /// Whether it tells sessions apart by their id.
    pub session_id: bool,
    pub challenge_counts: bool,
    /// Whether it reads the pass, which a client gets for solving a challenge.
    pub pass: bool,
    pub known_bot: bool,
    pub predefined: Vec<&'static PredefinedTag>,
    /// The windows of its `session.rate` calls.
    pub rates: Vec<Duration>,
    pub tags: Vec<TagUse>,
    /// Whether it also reads tags whose names are computed.
    pub computed_tags: bool,
    pub limiters: Vec<Limiter>,
    /// Whether compiling it consulted the lists or the GeoIP databases.
    pub(super) scope: bool,
}

impl Needs {
    /// Whether it reads only what every request has at hand.
    pub fn is_empty(&self) -> bool {
        matches!(self, Self {
            request_body: false,
            args: None,
            response_body: false,
            origin_ip: false,
            session_counter: false,
            session_id: false,
            challenge_counts: false,
            pass: false,
            known_bot: false,
            predefined,
            rates,
            tags,
            computed_tags: false,
            limiters,
            scope: _,
        } if predefined.is_empty() && rates.is_empty() && tags.is_empty() && limiters.is_empty())
    }

    pub fn reads_content_tags(&self) -> bool {
        self.predefined.iter().any(|tag| tag.is_about_content())
    }
}

/// One place where an expression reads a tag by name.
#[derive(Debug)]
pub struct TagUse {
    pub tag: String,
    /// Whether it is read through `user_defined_tags`, which holds only the tags that rules set.
    pub user_defined: bool,
    pub span: Span,
}
