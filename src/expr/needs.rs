//! The inputs that an expression reads. The proxy skips the work for an input that no rule needs.

use std::time::Duration;

use super::diagnostic::Span;
use super::limiter::Limiter;
use crate::facts::predefined::{PredefinedTag, TagSource};

/// What must be gathered before an expression can run.
#[derive(Debug, Default)]
pub struct Needs {
    pub request_body: bool,
    pub response_body: bool,
    pub origin_ip: bool,
    pub session_counter: bool,
    pub pass: bool,
    pub known_bot: bool,
    pub predefined: Vec<&'static PredefinedTag>,
    /// The windows of `session.rate`.
    pub rates: Vec<Duration>,
    pub tags: Vec<TagUse>,
    /// Whether it also reads tags whose names are computed.
    pub computed_tags: bool,
    pub limiters: Vec<Limiter>,
}

impl Needs {
    pub(super) fn add_predefined_tag(&mut self, tag: &'static PredefinedTag) {
        self.request_body |= tag.attack().is_some();
        self.known_bot |= tag.basis == TagSource::KnownBot;
        if !self.predefined.contains(&tag) {
            self.predefined.push(tag);
        }
    }
}

#[derive(Debug)]
pub struct TagUse {
    pub tag: String,
    pub user_defined: bool,
    pub span: Span,
}
