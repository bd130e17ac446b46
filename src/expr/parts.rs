//! Takes a condition apart, to show why it has its value.

use std::time::Duration;

use cel::common::ast::operators::{INDEX, LOGICAL_AND, LOGICAL_NOT, LOGICAL_OR};
use serde::Serialize;
use serde_json::Value as Json;

use super::error::{EvalError, Outcome};
use super::eval::{Evaluation, RuleState};
use super::limiter::Limiter;
use super::members::{Kind, MEMBERS};
use super::phase::Phase;
use super::scope::Scope;
use super::syntax::{Form, Syntax};
use super::tree::{Term, Test};
use super::{check, parser, value};
use crate::facts::Facts;

/// The objects whose members have a value that is worth showing.
const OBJECTS: [&str; 6] = ["request", "response", "whois", "user_agent", "session", "client_data"];
const MAX_SHOWN_LENGTH: usize = 2000;
/// Of one `and` or `or`. The part that settles it is always among them.
const MAX_PARTS: usize = 40;

#[derive(Serialize)]
pub struct Part {
    /// As it is written, or `all of`, `any of` or `not`.
    pub text: String,
    /// `None` if it could not be evaluated.
    pub holds: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// What it reads, by how that is written.
    #[serde(skip_serializing_if = "serde_json::Map::is_empty")]
    pub values: serde_json::Map<String, Json>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<Part>,
}

pub struct Dissection<'a> {
    pub source: &'a str,
    pub scope: Scope<'a>,
    /// Those of the whole condition, which `memory` knows by their places.
    pub limiters: &'a [Limiter],
    pub facts: &'a Facts<'a>,
    pub memory: &'a dyn RuleState,
}

/// The memory of the whole condition, for a part that is compiled alone.
struct Renumbered<'a>(&'a Dissection<'a>, &'a [Limiter]);

impl RuleState for Renumbered<'_> {
    fn has_tag(&self, tag: &str, user_defined: bool) -> Outcome {
        self.0.memory.has_tag(tag, user_defined)
    }

    fn is_limited(&self, limiter: usize) -> Outcome {
        let place = self.0.limiters.iter().position(|known| known.source == self.1[limiter].source);
        self.0.memory.is_limited(place.ok_or(EvalError::NotYetKnown)?)
    }

    fn rate(&self, window: Duration) -> Result<u64, EvalError> {
        self.0.memory.rate(window)
    }

    fn session_requests(&self) -> Result<u64, EvalError> {
        self.0.memory.session_requests()
    }
}

impl Dissection<'_> {
    pub fn parts(&self) -> Option<Part> {
        parser::parse(self.source).ok().map(|syntax| self.part(&syntax))
    }

    fn text(&self, syntax: &Syntax) -> String {
        shortened(&self.source[syntax.span.clone()].lines().map(str::trim).collect::<Vec<_>>().join(" "))
    }

    fn part(&self, syntax: &Syntax) -> Part {
        let checked =
            check::within(self.source, syntax, Phase::BodyFilter, self.scope, &mut Vec::new(), |checker, syntax| {
                checker.test(syntax)
            });
        let outcome = checked.map_or(Err(EvalError::NotYetKnown), |(test, needs)| {
            Evaluation::new(Some((self.facts, &Renumbered(self, &needs.limiters)))).test(&test)
        });
        let (holds, error) = (outcome.clone().ok(), outcome.err().map(|error| error.to_string()));
        let mut part = Part { text: self.text(syntax), holds, error, values: Default::default(), parts: Vec::new() };
        match &syntax.form {
            Form::Operator(name, operands) if [LOGICAL_AND, LOGICAL_OR, LOGICAL_NOT].contains(&name.text.as_str()) => {
                part.parts = operands.iter().map(|operand| self.part(operand)).collect();
                let (text, decisive) = match name.text.as_str() {
                    LOGICAL_AND => ("all of", false),
                    LOGICAL_OR => ("any of", true),
                    _ => ("not", true),
                };
                part.text = text.into();
                if part.parts.len() > MAX_PARTS {
                    part.text = format!("{text} {} parts, among them", part.parts.len());
                    part.parts.sort_by_key(|part| part.holds != Some(decisive));
                    part.parts.truncate(MAX_PARTS);
                }
            }
            _ => self.gather_values(syntax, &mut part),
        }
        part
    }

    fn gather_values(&self, syntax: &Syntax, part: &mut Part) {
        if reads_a_fact(syntax) {
            let checked = check::within(
                self.source,
                syntax,
                Phase::BodyFilter,
                self.scope,
                &mut Vec::new(),
                |checker, syntax| checker.expression(syntax),
            );
            let value = checked.and_then(|(typed, _)| value_of(&typed.term, self.facts, self.memory));
            part.values.extend(value.filter(|value| !value.is_boolean()).map(|value| (self.text(syntax), value)));
            return;
        }
        let inner: Vec<&Syntax> = match &syntax.form {
            Form::Select(operand, _) => vec![operand],
            Form::Call(call) => call
                .target
                .as_deref()
                .into_iter()
                .chain(call.arguments.iter().map(|argument| &argument.value))
                .collect(),
            Form::Operator(_, items) | Form::List(items) => items.iter().collect(),
            _ => Vec::new(),
        };
        inner.into_iter().for_each(|syntax| self.gather_values(syntax, part));
    }
}

fn reads_a_fact(syntax: &Syntax) -> bool {
    let is_object = |syntax: &Syntax| matches!(&syntax.form, Form::Name(name) if OBJECTS.contains(&name.as_str()));
    match &syntax.form {
        Form::Select(operand, _) => is_object(operand) || reads_a_fact(operand),
        Form::Operator(name, operands) => name.text == INDEX && reads_a_fact(&operands[0]),
        Form::Call(call) => call.name.text == "rate" && call.target.as_deref().is_some_and(is_object),
        _ => false,
    }
}

fn shortened(text: &str) -> String {
    if text.len() > MAX_SHOWN_LENGTH {
        format!("{}...", &text[..text.floor_char_boundary(MAX_SHOWN_LENGTH)])
    } else {
        text.into()
    }
}

fn value_of(term: &Term, facts: &Facts<'_>, memory: &dyn RuleState) -> Option<Json> {
    let value = value::to_json(&Evaluation::new(Some((facts, memory))).value(term).ok()?);
    Some(value.as_str().map(|text| shortened(text).into()).unwrap_or(value))
}

/// Every member of the request and the response that is not empty, false or zero, by its name.
pub fn facts_of(facts: &Facts<'_>, memory: &dyn RuleState) -> serde_json::Map<String, Json> {
    let values = MEMBERS.iter().filter(|member| OBJECTS[..4].contains(&member.object)).filter_map(|member| {
        let term = match &member.kind {
            Kind::Text(field) => Term::Text(field.clone()),
            Kind::Number(field) => Term::Number(*field),
            Kind::Flag(flag) => Term::Test(Test::Flag(*flag).into()),
            Kind::Map(map) => Term::Map(*map),
            Kind::Function(_) => return None,
        };
        let value = value_of(&term, facts, memory)?;
        let is_blank = value == ""
            || value == "na"
            || value == false
            || value == 0.0
            || value.as_object().is_some_and(|map| map.is_empty());
        (!is_blank).then(|| (format!("{}.{}", member.object, member.name), value))
    });
    values.collect()
}
