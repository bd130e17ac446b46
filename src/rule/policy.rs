//! Policies, which are rules with a slug by which `policies:` and the API can switch them.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Action, Expression, Rule, RuleDefinition};
use crate::expr::{Condition, Scope};
use crate::facts::pass::Challenge;
use crate::facts::predefined::has_published_list;

/// What makes a rule a policy.
#[derive(Clone, Debug)]
pub struct Policy {
    pub slug: String,
    /// How many requests a minute an address may make before the policy's challenge becomes a 429 on API paths.
    api_rate: u32,
    /// For the rule that answers with that 429: the challenge whose place it takes.
    replaces: Option<Challenge>,
}

/// How a policy is switched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    Active,
    /// It logs an event in place of its action.
    Monitor,
    Off,
}

impl Mode {
    pub const NAMED: [(&str, Self); 3] = [("active", Self::Active), ("monitor", Self::Monitor), ("off", Self::Off)];
}

impl Policy {
    pub(super) fn new(slug: String, api_rate: u32) -> Self {
        Self { slug, api_rate, replaces: None }
    }
}

impl RuleDefinition {
    pub fn policy_slug(&self) -> Option<&str> {
        self.policy.as_ref().map(|policy| policy.slug.as_str())
    }

    pub fn challenges_as_policy(&self) -> bool {
        self.policy.is_some() && self.action.challenge().is_some()
    }

    /// The challenge whose pass keeps the rule from matching: its own, or the one that it replaces on API paths.
    pub fn waived_by(&self) -> Option<Challenge> {
        self.action.challenge().or_else(|| self.policy.as_ref()?.replaces)
    }

    /// The tags whose published lists are to be downloaded for it. Only turning a policy on asks for a download.
    pub fn published_lists(&self) -> impl Iterator<Item = &'static str> {
        let read = self.condition.needs.predefined.iter().map(|tag| tag.name).filter(|_| self.policy.is_some());
        read.filter(|tag| has_published_list(tag))
    }

    /// A program cannot solve a challenge, so on API paths this rule answers with 429 where the policy would ask for
    /// one. It is `None` unless this is a policy that challenges.
    pub fn for_api_paths(&self, scope: Scope<'_>) -> Option<Self> {
        let (policy, challenge) = (self.policy.as_ref()?, self.action.challenge()?);
        let rate =
            if policy.api_rate > 0 { format!(" and session.rate('1m') > {}", policy.api_rate) } else { String::new() };
        // The line break ends a comment that the source may end in.
        let text = format!("({}\n) and request.is_api_path(){rate}", self.source.text);
        Some(Self {
            written_id: None,
            name: format!("{}, on API paths", self.name),
            condition: Condition::compile(&text, self.phase, scope, &mut Vec::new())?,
            action: Action::Block { status: 429, penalty: Duration::ZERO },
            source: Expression::generated(text, &self.written.location),
            policy: Some(Policy { replaces: Some(challenge), ..policy.clone() }),
            ..self.clone()
        })
    }
}

impl Rule {
    /// The same policy in another mode.
    pub fn in_mode(&self, mode: Mode) -> Self {
        let unswitched = self.unswitched.as_ref().unwrap_or(&self.definition);
        let action = if mode == Mode::Monitor { Action::Monitor } else { unswitched.action.clone() };
        let definition = RuleDefinition { enabled: mode != Mode::Off, action, ..RuleDefinition::clone(unswitched) };
        Self { definition: Arc::new(definition), unswitched: Some(unswitched.clone()), ..self.clone() }
    }

    /// A policy whose own action is `monitor` is active.
    pub fn mode(&self) -> Mode {
        match &self.unswitched {
            _ if !self.enabled => Mode::Off,
            Some(unswitched) if unswitched.action.kind() != self.action.kind() => Mode::Monitor,
            _ => Mode::Active,
        }
    }
}
