//! Explains a condition's result, by evaluating each of its parts separately.

use cel::common::ast::operators::{INDEX, LOGICAL_AND, LOGICAL_NOT, LOGICAL_OR};
use serde::Serialize;
use serde_json::Value as Json;

use super::check::{self, Check};
use super::error::{EvalError, Outcome};
use super::eval::{Evaluation, RuleState};
use super::field::Counter;
use super::limiter::Limiter;
use super::members::{Kind, MEMBERS};
use super::phase::Phase;
use super::scope::Scope;
use super::syntax::{Syntax, SyntaxKind};
use super::tree::{Term, Test};
use super::{Needs, parser, value};
use crate::facts::Facts;

/// The objects whose members have a value that is worth showing.
const OBJECTS: [&str; 6] = ["request", "response", "whois", "user_agent", "session", "client_data"];
const MAX_SHOWN_LENGTH: usize = 2000;
/// How many operands of one `and` or `or` are shown. The operand that decides the result is always among them.
const MAX_PARTS: usize = 40;

/// One sub-expression of a condition, with its result, the values that it read and its own parts.
#[derive(Serialize)]
pub struct Part {
    /// The source text, or `all of`, `any of` or `not` for a logical operator.
    pub text: String,
    /// The result, or `None` if the part could not be evaluated.
    pub holds: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The values that the part reads, keyed by their source text.
    #[serde(skip_serializing_if = "serde_json::Map::is_empty")]
    pub values: serde_json::Map<String, Json>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<Part>,
}

/// Splits a condition into [`Part`]s, and evaluates them for one request.
pub struct Explainer<'a> {
    pub source: &'a str,
    pub scope: Scope<'a>,
    /// The whole condition's limiters. The `RuleState` refers to them by their index here.
    pub limiters: &'a [Limiter],
    pub facts: &'a Facts<'a>,
    pub rule_state: &'a dyn RuleState,
}

/// The rule state for a part that is compiled alone. It maps the part's limiter indexes to the whole condition's.
struct RenumberedState<'a>(&'a Explainer<'a>, &'a [Limiter]);

impl RuleState for RenumberedState<'_> {
    fn has_tag(&self, tag: &str, user_defined: bool) -> Outcome {
        self.0.rule_state.has_tag(tag, user_defined)
    }

    fn is_limited(&self, limiter: usize) -> Outcome {
        let index = self.0.limiters.iter().position(|known| known.source == self.1[limiter].source);
        self.0.rule_state.is_limited(index.ok_or(EvalError::NotYetKnown)?)
    }

    fn counter(&self, counter: Counter, facts: &Facts<'_>) -> Result<u64, EvalError> {
        self.0.rule_state.counter(counter, facts)
    }
}

impl Explainer<'_> {
    pub fn parts(&self) -> Option<Part> {
        parser::parse(self.source).ok().map(|syntax| self.part(&syntax))
    }

    fn text(&self, syntax: &Syntax) -> String {
        truncated(&self.source[syntax.span.clone()].lines().map(str::trim).collect::<Vec<_>>().join(" "))
    }

    fn check_alone<T>(&self, syntax: &Syntax, check: Check<T>) -> Option<(T, Needs)> {
        check::run_on_subtree(self.source, syntax, Phase::BodyFilter, self.scope, &mut Vec::new(), check)
    }

    fn part(&self, syntax: &Syntax) -> Part {
        let checked = self.check_alone(syntax, |checker, syntax| checker.test(syntax));
        let outcome = checked.map_or(Err(EvalError::NotYetKnown), |(test, needs)| {
            Evaluation::new(self.facts, &RenumberedState(self, &needs.limiters)).decide(&test)
        });
        let holds = outcome.clone().ok();
        let error = outcome.err().map(|error| error.to_string());
        let mut part = Part { text: self.text(syntax), holds, error, values: Default::default(), parts: Vec::new() };
        match &syntax.kind {
            SyntaxKind::Operator(name, operands)
                if [LOGICAL_AND, LOGICAL_OR, LOGICAL_NOT].contains(&name.text.as_str()) =>
            {
                part.parts = operands.iter().map(|operand| self.part(operand)).collect();
                let (text, decisive) = match name.text.as_str() {
                    LOGICAL_AND => ("all of", false),
                    LOGICAL_OR => ("any of", true),
                    _ => ("not", true),
                };
                part.text = text.into();
                if part.parts.len() > MAX_PARTS {
                    part.text = format!("{text} {} parts, including", part.parts.len());
                    part.parts.sort_by_key(|part| part.holds != Some(decisive));
                    part.parts.truncate(MAX_PARTS);
                }
            }
            _ => self.collect_values(syntax, &mut part),
        }
        part
    }

    fn collect_values(&self, syntax: &Syntax, part: &mut Part) {
        if reads_a_fact(syntax) {
            let checked = self.check_alone(syntax, |checker, syntax| checker.expression(syntax));
            let value = checked.and_then(|(typed, _)| value_of(&typed.term, self.facts, self.rule_state));
            part.values.extend(value.filter(|value| !value.is_boolean()).map(|value| (self.text(syntax), value)));
            return;
        }
        let inner: Vec<&Syntax> = match &syntax.kind {
            SyntaxKind::Select(operand, _) => vec![operand],
            SyntaxKind::Call(call) => call.operands(),
            SyntaxKind::Operator(_, items) | SyntaxKind::List(items) => items.iter().collect(),
            _ => Vec::new(),
        };
        inner.into_iter().for_each(|syntax| self.collect_values(syntax, part));
    }
}

fn reads_a_fact(syntax: &Syntax) -> bool {
    let is_object =
        |syntax: &Syntax| matches!(&syntax.kind, SyntaxKind::Name(name) if OBJECTS.contains(&name.as_str()));
    match &syntax.kind {
        SyntaxKind::Select(operand, _) => is_object(operand) || reads_a_fact(operand),
        SyntaxKind::Operator(name, operands) => name.text == INDEX && reads_a_fact(&operands[0]),
        SyntaxKind::Call(call) => call.name.text == "rate" && call.target.as_deref().is_some_and(is_object),
        _ => false,
    }
}

fn truncated(text: &str) -> String {
    if text.len() > MAX_SHOWN_LENGTH {
        format!("{}...", &text[..text.floor_char_boundary(MAX_SHOWN_LENGTH)])
    } else {
        text.into()
    }
}

fn value_of(term: &Term, facts: &Facts<'_>, rule_state: &dyn RuleState) -> Option<Json> {
    let value = value::to_json(&Evaluation::new(facts, rule_state).describe(term).ok()?);
    Some(value.as_str().map(|text| truncated(text).into()).unwrap_or(value))
}

/// Gives every member of the request and the response that is not empty, false or zero, keyed by name.
pub fn member_values(facts: &Facts<'_>, rule_state: &dyn RuleState) -> serde_json::Map<String, Json> {
    let values = MEMBERS.iter().filter(|member| OBJECTS[..4].contains(&member.object)).filter_map(|member| {
        let term = match &member.kind {
            Kind::Text(field) => Term::Text(field.clone()),
            Kind::Number(field) => Term::Number(*field),
            Kind::Flag(flag) => Term::Test(Test::Flag(*flag).into()),
            Kind::Map(map) => Term::Map(*map),
            Kind::Function(_) => return None,
        };
        let value = value_of(&term, facts, rule_state)?;
        let is_blank = value == ""
            || value == "na"
            || value == false
            || value == 0.0
            || value.as_object().is_some_and(|map| map.is_empty());
        (!is_blank).then(|| (format!("{}.{}", member.object, member.name), value))
    });
    values.collect()
}
