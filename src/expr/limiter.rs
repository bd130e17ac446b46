//! The compiled form of a `request.rate_limit(...)` call. The engine does the counting.

use std::borrow::Cow;
use std::sync::Arc;

use http::HeaderMap;
use http::header::CONTENT_TYPE;

use super::error::EvalError;
use super::eval::{Evaluation, RuleState};
use super::field::{self, TextField};
use super::pattern::Pattern;
use super::tree::Term;
use crate::facts::missing::Missing;
use crate::facts::{Facts, headers};
use crate::state::Rate;
use crate::util::address::IpSet;

/// Who shares a counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LimiterScope {
    Address,
    /// A request without a session cookie is counted by its address.
    Session,
    Cluster,
}

/// One rate limit in an expression: its rate, the filters that select the requests to count, and its key.
#[derive(Debug)]
pub struct Limiter {
    /// The call's source text, which identifies its counters.
    pub source: String,
    pub rate: Rate,
    pub scope: LimiterScope,
    pub tag: Option<String>,
    pub statuses: Vec<u16>,
    pub(super) addresses: Option<Arc<IpSet>>,
    pub(super) methods: Vec<String>,
    pub(super) url: Option<Pattern>,
    pub(super) path: Option<Pattern>,
    pub(super) content_type: Option<Pattern>,
    pub key: TextArgument,
    pub distinct: TextArgument,
}

/// A limiter's `key` or `distinct`, which may be left out.
#[derive(Debug)]
pub struct TextArgument(pub(super) Option<Term>);

/// A filter whose regex exceeds its step limit counts as matched, so a client cannot use that to avoid being counted.
fn passes(filter: Option<&Pattern>, text: &str) -> bool {
    filter.is_none_or(|pattern| pattern.is_match(text).unwrap_or(true))
}

impl Limiter {
    /// Whether the request passes the filters on the address, the method and the URL.
    pub fn applies_to(&self, facts: &Facts<'_>) -> bool {
        let request = facts.request;
        self.addresses.as_ref().is_none_or(|addresses| addresses.contains(request.client))
            && (self.methods.is_empty()
                || TextField::Method.read(facts).is_ok_and(|method| self.methods.iter().any(|known| *known == method)))
            && passes(self.path.as_ref(), request.target.path())
            && (self.url.is_none() || passes(self.url.as_ref(), request.target.uri()))
    }

    pub fn accepts_type(&self, message_headers: &HeaderMap) -> bool {
        self.content_type.is_none()
            || passes(self.content_type.as_ref(), &headers::joined(message_headers, &CONTENT_TYPE))
    }

    /// Fails if the request is replayed from a log that lacks what the filters read.
    pub fn require_logged(&self, facts: &Facts<'_>) -> Result<(), EvalError> {
        field::require_logged(facts, || {
            if self.content_type.is_some() { &[Missing::OtherHeaders, Missing::ResponseHeaders] } else { &[] }
        })
    }

    pub fn reads_response(&self) -> bool {
        !self.statuses.is_empty() || self.content_type.is_some()
    }

    /// Whether its filters pick out particular pages or its counters particular clients.
    pub fn is_selective(&self) -> bool {
        self.scope != LimiterScope::Cluster || self.key.0.is_some() || self.url.is_some() || self.path.is_some()
    }

    /// Whether it has a `key` or a `distinct`, which may read anything of the request.
    pub fn has_text_argument(&self) -> bool {
        self.key.0.is_some() || self.distinct.0.is_some()
    }
}

impl TextArgument {
    /// The request's values, or none if the argument is left out. The origin may use any reading of a field, so each
    /// one gives a value.
    pub fn values<'a>(
        &'a self,
        facts: &'a Facts<'a>,
        state: &'a dyn RuleState,
    ) -> Result<Vec<Cow<'a, str>>, EvalError> {
        let mut values = Vec::new();
        if let Some(term) = &self.0 {
            Evaluation::new(facts, state).collect_keys(term, &mut values)?;
        }
        Ok(values)
    }
}
