//! The rule language. Text goes through `lexer`, `dialect` (to standard CEL),
//! `syntax` (the `cel` parser) and `check` (types) to a `tree` that `eval` runs.

mod check;
mod dialect;
mod eval;
mod field;
pub mod guard;
mod lexer;
mod limiter;
mod list;
mod matcher;
pub mod members;
mod operation;
pub mod parts;
mod pattern;
mod syntax;
mod tree;
mod types;
mod value;

use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use crate::document::{Location, Problem, Severity};
use crate::facts::Facts;
use crate::facts::geo::{Geo, GeoField};
use crate::facts::missing::Missing;
use crate::facts::predefined::{PredefinedTag, TagSource};
use eval::Evaluation;
pub use eval::{EvalError, Outcome, RuleState};
pub use field::{MapField, NumberField, TextField, response};
pub use limiter::Limiter;
pub use list::{List, Lists};
pub use pattern::{Pattern, linear_syntax};
use tree::{Term, Test};

/// Byte offsets in an expression as it was written.
pub type Span = Range<usize>;

/// The moment at which a rule runs, which settles what it can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Access,
    HeaderFilter,
    BodyFilter,
}

impl Phase {
    pub const NAMED: [(&str, Self); 3] =
        [("access", Self::Access), ("header_filter", Self::HeaderFilter), ("body_filter", Self::BodyFilter)];

    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize].0
    }
}

/// Tags ignore case and spaces.
pub fn normalise_tag(tag: &str) -> String {
    tag.chars().filter(|c| !c.is_whitespace()).flat_map(char::to_lowercase).collect()
}

/// What an expression may refer to.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub lists: &'a Lists,
    pub geo: &'a Geo,
}

impl Scope<'_> {
    /// Whether any request could get the tag.
    pub fn supplies(&self, tag: &PredefinedTag) -> bool {
        let TagSource::Network(network) = tag.basis else { return true };
        self.lists.contains_key(tag.name) || self.geo.supplies(GeoField::Network(network))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Diagnostic {
    pub severity: Severity,
    pub span: Span,
    pub message: String,
    pub help: Option<String>,
}

impl Diagnostic {
    fn error(span: &Span, message: impl Into<String>) -> Self {
        Self { severity: Severity::Error, span: span.clone(), message: message.into(), help: None }
    }

    fn warning(span: &Span, message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::error(span, message) }
    }

    fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub fn into_problem(self, location: &Location) -> Problem {
        Problem { help: self.help, ..Problem::new(self.severity, self.message).at(location) }
    }
}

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
    fn add(&mut self, tag: &'static PredefinedTag) {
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

/// A compiled expression that is true or false.
#[derive(Debug)]
pub struct Condition {
    test: Test,
    /// No index can rule out a rule on what a log lacks, so replay would otherwise evaluate it for every line.
    needs_of_parts: Vec<&'static [Missing]>,
    pub needs: Needs,
}

impl Condition {
    /// `None` if any of the diagnostics that it adds is an error.
    pub fn compile(source: &str, phase: Phase, scope: Scope<'_>, diagnostics: &mut Vec<Diagnostic>) -> Option<Self> {
        let (test, needs) = check::run(source, phase, scope, diagnostics, |checker, syntax| checker.test(syntax))?;
        Some(Self { needs_of_parts: test.needs_of_parts().unwrap_or_default(), test, needs })
    }

    /// The count of `session.rate` over this window at which its answer may first change.
    pub fn rate_threshold(&self, window: Duration) -> Option<u32> {
        let lowest = || self.test.lowest_bound(NumberField::Rate(window)).map_or(0, |bound| (bound - 1.0) as u32);
        self.needs.rates.contains(&window).then(lowest)
    }

    pub fn guard(&self) -> guard::Guard {
        guard::Guard::of(&self.test, &self.needs.limiters)
    }

    pub fn holds(&self, facts: &Facts<'_>, memory: &dyn RuleState) -> Outcome {
        let mut missing = self.needs_of_parts.iter().map(|needed| facts.request.missing.first(|| needed));
        match missing.try_fold(None, |latest, gap| Some(latest.max(Some(gap?)))).flatten() {
            Some(gap) => Err(EvalError::NotLogged(gap)),
            None => Evaluation::new(Some((facts, memory))).test(&self.test),
        }
    }
}

/// A compiled expression of any type.
#[derive(Debug)]
pub struct Formula {
    term: Term,
    pub needs: Needs,
}

impl Formula {
    pub fn compile(source: &str, phase: Phase, scope: Scope<'_>, diagnostics: &mut Vec<Diagnostic>) -> Option<Self> {
        let (typed, needs) =
            check::run(source, phase, scope, diagnostics, |checker, syntax| checker.expression(syntax))?;
        Some(Self { term: typed.term, needs })
    }

    pub fn value(&self, facts: &Facts<'_>, memory: &dyn RuleState) -> Result<serde_json::Value, EvalError> {
        Evaluation::new(Some((facts, memory))).value(&self.term).map(|value| value::to_json(&value))
    }
}
