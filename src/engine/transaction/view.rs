//! Answers an expression's questions about tags and counters.

use super::Transaction;
use crate::expr::{Counter, EvalError, Outcome, Phase, RuleState};
use crate::facts::Facts;
use crate::rule::Rule;

/// A tag on the request.
#[derive(Clone, Debug)]
pub struct Tag<'a> {
    pub name: &'a str,
    /// Set if it is unknown whether the tag applies, as when the rule that sets it matches in only some readings.
    pub error: Option<EvalError>,
    /// The rule that set it. `None` for a tag that was there before any rule ran.
    pub set_at: Option<RulePosition>,
    /// Whether one of the operator's rules set it, on this request or an earlier one.
    pub is_user_defined: bool,
    /// Whether the request has it only because its client has a penalty.
    pub from_penalty: bool,
}

impl<'a> Tag<'a> {
    /// A tag that celwall sets itself.
    pub fn built_in(name: &'a str) -> Self {
        Self { name, error: None, set_at: None, is_user_defined: false, from_penalty: false }
    }

    /// The tags that the rule at this position in its phase sets.
    pub fn set_by(
        rule: &'a Rule,
        position: u32,
        error: Option<EvalError>,
        from_penalty: bool,
    ) -> impl Iterator<Item = Self> {
        let set_at = Some((rule.phase, position));
        let is_user_defined = !rule.is_built_in;
        rule.action.tags().iter().map(move |name| Self {
            name,
            error: error.clone(),
            set_at,
            is_user_defined,
            from_penalty,
        })
    }
}

/// A phase, and a position among its rules. These sort in the order in which the rules run.
pub type RulePosition = (Phase, u32);

/// Which state of the transaction a rule is shown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ViewMode {
    Current,
    /// As if the client had no penalty.
    WithoutPenalty,
    /// Before the rule's turn. Tags may still be added and counters raised, so those are "not yet known".
    Lookahead,
    /// As if the request were over the limit of the limiter at this position.
    OverLimit(usize),
    /// As it was when this rule ran.
    At(RulePosition),
}

/// The transaction's tags and counters, as one rule sees them.
pub struct RuleView<'a> {
    pub transaction: &'a Transaction<'a>,
    /// The position of the rule's first limiter among all those of the rule set.
    pub first_limiter: usize,
    pub mode: ViewMode,
}

impl RuleView<'_> {
    fn unless_lookahead<T>(&self, value: impl FnOnce() -> Result<T, EvalError>) -> Result<T, EvalError> {
        if self.mode == ViewMode::Lookahead { Err(EvalError::NotYetKnown) } else { value() }
    }
}

impl RuleState for RuleView<'_> {
    fn has_tag(&self, name: &str, user_defined: bool) -> Outcome {
        let is_visible = |tag: &&Tag<'_>| {
            tag.name == name
                && (tag.is_user_defined || !user_defined)
                && !matches!(self.mode, ViewMode::At(position) if tag.set_at >= Some(position))
                && !(tag.from_penalty && self.mode == ViewMode::WithoutPenalty)
        };
        match self.transaction.tags.iter().filter(is_visible).map(|tag| &tag.error).min() {
            Some(None) => Ok(true),
            Some(Some(error)) => self.unless_lookahead(|| Err(error.clone())),
            None => self.unless_lookahead(|| Ok(false)),
        }
    }

    fn is_limited(&self, limiter: usize) -> Outcome {
        let position = self.first_limiter + limiter;
        let lacks_tag = |tag: &String| self.has_tag(tag, false) == Ok(false);
        if self.transaction.rule_set.limiters[position].settings().tag.as_ref().is_some_and(lacks_tag) {
            return Ok(false);
        }
        if self.mode == ViewMode::OverLimit(position) {
            return Ok(true);
        }
        self.unless_lookahead(|| self.transaction.is_limited(position))
    }

    fn counter(&self, counter: Counter, facts: &Facts<'_>) -> Result<u64, EvalError> {
        let transaction = self.transaction;
        Ok(match counter {
            Counter::SessionRequests => transaction.session.requests,
            Counter::SessionIdle => transaction.session.idle.as_millis() as u64,
            Counter::Challenges(event) => transaction.state.challenges(transaction.client, event, facts.request.time),
            Counter::Rate(window) => {
                let index = transaction.rule_set.rates.iter().position(|(known, _)| known.interval == window);
                transaction.rates[index.ok_or(EvalError::NotYetKnown)?]
            }
        })
    }
}
