//! What expressions are told when they ask about tags and counters.

use std::time::Duration;

use super::Case;
use crate::expr::{Fault, Limiter, Memory, Outcome, Phase};
use crate::facts::predefined::Predefined;

#[derive(Clone, Debug)]
pub struct Tag<'a> {
    pub name: &'a str,
    /// Why it may or may not apply, as when the rule that sets it ran out of budget.
    pub doubt: Option<Fault>,
    /// The turn of the rule that set it.
    pub set_at: Option<Turn>,
    /// Whether the request has it only because its client has a penalty.
    pub owed_to_penalty: bool,
}

impl<'a> Tag<'a> {
    /// One that no rule set.
    pub fn own(name: &'a str) -> Self {
        Self { name, doubt: None, set_at: None, owed_to_penalty: false }
    }
}

/// A phase, and a place among its rules.
pub type Turn = (Phase, u32);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stance {
    AsItIs,
    /// As if the client had no penalty.
    Unpenalised,
    /// Ahead of the rule's turn, when tags may still be added and counts made.
    Foreseeing,
    /// As it was at an earlier turn.
    At(Turn),
}

/// A case, as one rule sees it.
pub struct Recall<'a> {
    pub case: &'a Case<'a>,
    /// Where the rule's limiters are among the policy's.
    pub first_meter: usize,
    pub stance: Stance,
}

impl Recall<'_> {
    fn known<T>(&self, value: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
        if self.stance == Stance::Foreseeing { Err(Fault::NotYetKnown) } else { value() }
    }
}

impl Memory for Recall<'_> {
    fn has_tag(&self, name: &str, user_defined: bool) -> Outcome {
        let is_visible = |tag: &&Tag<'_>| {
            tag.name == name
                && (tag.set_at.is_some() || !user_defined)
                && !matches!(self.stance, Stance::At(turn) if tag.set_at >= Some(turn))
                && !(tag.owed_to_penalty && self.stance == Stance::Unpenalised)
        };
        match self.case.tags.iter().filter(is_visible).map(|tag| &tag.doubt).min() {
            Some(None) => Ok(true),
            Some(Some(doubt)) => self.known(|| Err(doubt.clone())),
            None => self.known(|| Ok(false)),
        }
    }

    fn is_limited(&self, limiter: usize) -> Outcome {
        let index = self.first_meter + limiter;
        let lacks_tag = |tag: &String| self.has_tag(tag, false) == Ok(false);
        if self.case.policy.meters[index].limiter().tag.as_ref().is_some_and(lacks_tag) {
            return Ok(false);
        }
        self.known(|| self.case.reading(index))
    }

    fn rate(&self, window: Duration) -> Result<u64, Fault> {
        let index = self.case.policy.rates.iter().position(|(known, _)| known.interval == window);
        index.map(|index| self.case.rates[index]).ok_or(Fault::NotYetKnown)
    }

    fn session_requests(&self) -> Result<u64, Fault> {
        Ok(self.case.session_requests)
    }
}

/// The memory of a client's first request, with no other rule to tag it.
pub struct FirstRequest<'a> {
    pub limiters: &'a [Limiter],
    pub facts: &'a crate::facts::Facts<'a>,
}

impl Memory for FirstRequest<'_> {
    fn has_tag(&self, name: &str, user_defined: bool) -> Outcome {
        let tag = Predefined::named(name).filter(|_| !user_defined);
        Ok(!self.facts.predefined_tags(tag.as_slice(), &[]).is_empty())
    }

    fn is_limited(&self, limiter: usize) -> Outcome {
        let limiter = &self.limiters[limiter];
        Ok(limiter.rate.requests == 0
            && limiter.tag.as_ref().is_none_or(|tag| self.has_tag(tag, false) == Ok(true))
            && limiter.applies_to(self.facts)
            && limiter.accepts_type(self.facts.head.headers))
    }

    fn rate(&self, _: Duration) -> Result<u64, Fault> {
        Ok(1)
    }

    fn session_requests(&self) -> Result<u64, Fault> {
        Ok((!self.facts.is_static()).into())
    }
}
