//! The rule language: CEL, plus the vendor's Python-like dialect.
//!
//! An expression such as `request.path == '/admin' and not tags.exists('staff')` is compiled once, in four stages:
//!
//! 1. `lexer` splits the text into tokens.
//! 2. `dialect` rewrites the tokens as standard CEL (`and` becomes `&&`).
//! 3. `parser` runs the `cel` crate's parser, and gives a `syntax` tree.
//! 4. `check` resolves names against `members`, checks types, and builds a `tree` of tests and terms.
//!
//! The result is a [`Condition`], which `eval` runs for each request. `guard` derives from it what the engine's rule
//! index needs in order to skip the rule, and `parts` explains its result to a person.

mod check;
mod coverage;
mod diagnostic;
mod dialect;
mod error;
mod eval;
mod field;
mod fold;
pub mod guard;
mod lexer;
mod limiter;
mod list;
mod matcher;
pub mod members;
mod needs;
mod number;
mod operation;
mod parser;
pub mod parts;
mod pattern;
mod phase;
mod reading;
mod scope;
mod syntax;
mod tree;
mod types;
mod value;

use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use crate::facts::Facts;
use crate::facts::missing::Missing;
pub use crate::facts::tag_catalogue::normalise_tag;
use crate::util::weak_cache::WeakCache;
pub use coverage::Coverage;
pub use diagnostic::{Diagnostic, Span};
pub use error::{EvalError, Outcome};
use eval::Evaluation;
pub use eval::RuleState;
pub use field::{Counter, MapField, NumberField, TextField, response};
pub use limiter::{Limiter, LimiterScope};
pub use list::{List, Lists, NonAddress};
pub use needs::{Needs, TagUse};
pub use pattern::{Pattern, linear_syntax};
pub use phase::Phase;
pub use scope::Scope;
use tree::{Term, Test};

/// A rule's compiled condition: an expression that is true or false for a request.
#[derive(Debug)]
pub struct Condition {
    test: Test,
    /// What each operand needs from a replayed log. If every operand lacks something, evaluation is skipped. The index
    /// cannot rule out a rule on data that a log lacks, so replay would otherwise evaluate it for every line.
    log_needs_by_operand: Vec<&'static [Missing]>,
    pub needs: Needs,
    warnings: Vec<Diagnostic>,
    coverage: OnceLock<Coverage>,
}

/// A condition's text and phase, and the id of its scope if it depends on that.
type ConditionKey = (String, Phase, Option<u64>);

/// Every condition that is in use. Domains share them, and so does a configuration with the one that it replaces.
static COMPILED: LazyLock<WeakCache<ConditionKey, Condition>> = LazyLock::new(WeakCache::default);

impl Condition {
    /// Compiles `source`, unless the same condition is already in use, and adds its errors and warnings to
    /// `diagnostics`. It gives `None` if there is an error.
    pub fn compile(
        source: &str,
        phase: Phase,
        scope: Scope<'_>,
        diagnostics: &mut Vec<Diagnostic>,
    ) -> Option<Arc<Self>> {
        let key = |scope| (source.to_owned(), phase, scope);
        if let Some(known) = COMPILED.get(&key(None)).or_else(|| COMPILED.get(&key(Some(scope.id)))) {
            diagnostics.extend_from_slice(&known.warnings);
            return Some(known);
        }
        let earlier = diagnostics.len();
        let (test, needs) = check::run(source, phase, scope, diagnostics, |checker, syntax| checker.test(syntax))?;
        let (log_needs_by_operand, warnings) =
            (test.log_needs_by_operand().unwrap_or_default(), diagnostics[earlier..].to_vec());
        let key = key(needs.scope.then_some(scope.id));
        Some(COMPILED.insert(key, Self { test, log_needs_by_operand, needs, warnings, coverage: OnceLock::new() }))
    }

    /// The lowest count of `session.rate(window)` at which the result may change. It is `None` if the condition does
    /// not read that window.
    pub fn rate_threshold(&self, window: Duration) -> Option<u32> {
        let rate = NumberField::Counter(Counter::Rate(window));
        let lowest = || self.test.lowest_bound(rate).map_or(0, |bound| (bound - 1.0) as u32);
        self.needs.rates.contains(&window).then(lowest)
    }

    /// The warnings that compiling it gave.
    pub fn warnings(&self) -> &[Diagnostic] {
        &self.warnings
    }

    pub fn coverage(&self) -> Coverage {
        *self.coverage.get_or_init(|| Coverage::of(&self.test))
    }

    pub fn guard(&self) -> guard::Guard {
        guard::Guard::of(&self.test, &self.needs.limiters)
    }

    /// It is true or false only if it is so however an origin reads the request.
    pub fn holds(&self, facts: &Facts<'_>, rule_state: &dyn RuleState) -> Outcome {
        let mut by_operand = self.log_needs_by_operand.iter().map(|needed| facts.request.missing.first(|| needed));
        match by_operand.try_fold(None, |max, missing| Some(max.max(Some(missing?)))).flatten() {
            Some(missing) => Err(EvalError::NotLogged(missing)),
            None => Evaluation::new(facts, rule_state).decide(&self.test),
        }
    }

    /// Whether it is true, and for every upload. `holds` needs only one.
    pub fn holds_for_every_upload(&self, facts: &Facts<'_>, rule_state: &dyn RuleState) -> bool {
        Evaluation::new(facts, rule_state).for_every_upload().decide(&self.test) == Ok(true)
    }

    /// Whether having the tag could turn the result into `result`.
    pub fn tag_can_make(&self, tag: &str, result: bool) -> bool {
        let reads = self.needs.tags.iter().filter(|read| read.tag == tag).count();
        self.needs.computed_tags || reads > self.test.count_tag_reads(tag, !result, &self.needs.limiters)
    }
}

/// A compiled expression of any type, as `celwall eval` runs it.
#[derive(Debug)]
pub struct ValueExpression {
    term: Term,
    pub needs: Needs,
}

impl ValueExpression {
    pub fn compile(source: &str, phase: Phase, scope: Scope<'_>, diagnostics: &mut Vec<Diagnostic>) -> Option<Self> {
        let (typed, needs) =
            check::run(source, phase, scope, diagnostics, |checker, syntax| checker.expression(syntax))?;
        Some(Self { term: typed.term, needs })
    }

    pub fn value(&self, facts: &Facts<'_>, rule_state: &dyn RuleState) -> Result<serde_json::Value, EvalError> {
        Evaluation::new(facts, rule_state).describe(&self.term).map(|value| value::to_json(&value))
    }
}
