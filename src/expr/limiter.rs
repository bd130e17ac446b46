//! The arguments of one `request.rate_limit(...)`.

use std::borrow::Cow;
use std::sync::Arc;

use http::HeaderMap;
use http::header::CONTENT_TYPE;

use super::error::EvalError;
use super::eval::{Evaluation, RuleState};
use super::field::{self, TextField};
use super::pattern::Pattern;
use super::tree::{Repeating, Term};
use crate::address::IpSet;
use crate::facts::missing::Missing;
use crate::facts::{Facts, headers};
use crate::state::Rate;

#[derive(Debug)]
pub struct Limiter {
    /// The call as it was written, which names its counters.
    pub source: String,
    pub rate: Rate,
    pub per_address: bool,
    pub tag: Option<String>,
    pub statuses: Vec<u16>,
    pub(super) addresses: Option<Arc<IpSet>>,
    pub(super) methods: Vec<String>,
    pub(super) url: Option<Pattern>,
    pub(super) path: Option<Pattern>,
    pub(super) content_type: Option<Pattern>,
    /// With the repeating fields that it reads.
    pub(super) key: Option<(Term, Vec<Repeating>)>,
}

/// A filter that runs out of budget lets the request be counted, so that it never helps the client.
fn passes(filter: Option<&Pattern>, text: &str) -> bool {
    filter.is_none_or(|pattern| pattern.is_match(text).unwrap_or(true))
}

impl Limiter {
    /// The filters on the address, the method and the URL.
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

    /// Whether a log says enough to apply the filters.
    pub fn require(&self, facts: &Facts<'_>) -> Result<(), EvalError> {
        field::require(facts, || {
            if self.content_type.is_some() { &[Missing::OtherHeaders, Missing::ResponseHeaders] } else { &[] }
        })
    }

    pub fn reads_response(&self) -> bool {
        !self.statuses.is_empty() || self.content_type.is_some()
    }

    pub fn has_key(&self) -> bool {
        self.key.is_some()
    }

    /// Empty without a key. An origin may use any value of a repeated field, so each is a key.
    pub fn keys<'a>(&'a self, facts: &'a Facts<'a>, memory: &'a dyn RuleState) -> Result<Vec<Cow<'a, str>>, EvalError> {
        let mut keys = Vec::new();
        if let Some((term, repeating)) = &self.key {
            Evaluation::new(Some((facts, memory))).texts(term, repeating, &mut keys)?;
        }
        Ok(keys)
    }
}
