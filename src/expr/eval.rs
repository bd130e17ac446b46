//! The evaluator. It runs a checked expression against the facts of one request, under a step limit.

mod ambiguity;

use std::borrow::Cow;
use std::collections::HashMap;

use cel::Value;
use cel::common::ast::operators;
use cel::objects::Key;

use super::error::{EvalError, Outcome};
use super::field::{self, Counter, NumberField, TextField};
use super::fold::Fold;
use super::matcher::Matcher;
use super::number::NumberStyle;
use super::operation::Operation;
use super::reading::Reading;
use super::tree::{Loop, LoopKind, Term, Test};
use super::value::items;
use crate::facts::Facts;
use crate::facts::missing::Missing;
use crate::facts::tag_catalogue::normalise_tag;
use crate::util::address::{self, IpRange, IpSet};
use ambiguity::Choice;

/// The step limit of one evaluation. A step is one operation, one list item or 64 bytes of text. Native tests are free
/// unless a loop or a repeating field runs them more than once.
const MAX_STEPS: usize = 100_000;
const BYTES_PER_STEP: usize = 64;
/// The steps charged each time that a loop repeats a look-around regex.
const LOOK_AROUND_STEPS: usize = 500;

/// The inputs of an expression that depend on other rules or on earlier requests: tags, rate limits and counters.
pub trait RuleState {
    fn has_tag(&self, tag: &str, user_defined: bool) -> Outcome;
    /// Whether the request is over a limit. `limiter` is an index into the expression's `Needs::limiters`.
    fn is_limited(&self, limiter: usize) -> Outcome;
    fn counter(&self, counter: Counter, facts: &Facts<'_>) -> Result<u64, EvalError>;
}

/// One run of an expression. It tracks the steps used and the variables in scope.
#[derive(Default)]
pub struct Evaluation<'a> {
    /// This is `None` at compile time, when only constants are folded.
    inputs: Option<(&'a Facts<'a>, &'a dyn RuleState)>,
    steps: usize,
    /// The variables of the enclosing macros, outermost first.
    locals: Vec<Value>,
    /// The reading that each of some fields has for now, and the way in which numbers are read.
    selected: Vec<(Cow<'a, TextField>, Reading<'a>)>,
    number_style: Option<NumberStyle>,
    /// The first thing that an ambiguous result so far depends on.
    choice: Option<Choice<'a>>,
    /// Whether a field stands for all of its values at once.
    reads_lists: bool,
    /// Whether uploads are treated as readings. Otherwise a comparison holds if it does for any upload.
    needs_every_upload: bool,
    /// Set for a limiter's key, so that a cookie's spellings share a counter.
    decodes_cookies: bool,
    /// Whether a client's text has been converted to a number. Arithmetic then saturates, since an overflow would be
    /// an error that a client could choose to cause.
    has_read_number: bool,
}

impl<'a> Evaluation<'a> {
    pub fn new(facts: &'a Facts<'a>, rule_state: &'a dyn RuleState) -> Self {
        Self { inputs: Some((facts, rule_state)), ..Self::default() }
    }

    pub fn for_every_upload(self) -> Self {
        Self { needs_every_upload: true, ..self }
    }

    fn facts(&self) -> Result<&'a Facts<'a>, EvalError> {
        self.inputs.map(|(facts, _)| facts).ok_or(EvalError::NotYetKnown)
    }

    fn rule_state(&self) -> Result<&'a dyn RuleState, EvalError> {
        self.inputs.map(|(_, rule_state)| rule_state).ok_or(EvalError::NotYetKnown)
    }

    fn charge(&mut self, steps: usize) -> Result<(), EvalError> {
        self.steps = self.steps.saturating_add(steps);
        if self.steps <= MAX_STEPS {
            return Ok(());
        }
        // The operator chose how much of a body to inspect, so a few passes over it are free.
        let bodies = self
            .inputs
            .into_iter()
            .flat_map(|(facts, _)| [facts.request.body.as_ref(), facts.response.and_then(|response| response.body)]);
        let allowance = bodies.flatten().map(|body| body.text().len() * 8 / BYTES_PER_STEP).sum::<usize>();
        if self.steps <= MAX_STEPS + allowance { Ok(()) } else { Err(EvalError::OverBudget) }
    }

    /// Charges the steps that it takes to traverse `value`.
    fn charge_for(&mut self, value: &Value) -> Result<(), EvalError> {
        self.charge(1 + length(value) / BYTES_PER_STEP)?;
        match value {
            Value::List(items) => items.iter().try_for_each(|item| self.charge_for(item)),
            Value::Map(map) => map
                .map
                .iter()
                .try_for_each(|(key, item)| self.charge_for(&key.into()).and_then(|()| self.charge_for(item))),
            _ => Ok(()),
        }
    }

    /// Whether `test` gives `decisive` for any item. As in CEL, such an item overrides the errors of the others.
    fn any_is<T>(
        &mut self,
        decisive: bool,
        items: impl IntoIterator<Item = T>,
        mut test: impl FnMut(&mut Self, T) -> Outcome,
    ) -> Outcome {
        let mut error = None;
        let had_choice = self.choice.is_some();
        for item in items {
            match test(self, item) {
                Ok(value) if value == decisive => {
                    self.choice.take_if(|_| !had_choice);
                    return Ok(true);
                }
                Ok(_) => {}
                Err(found) => error = error.max(Some(found)),
            }
        }
        error.map_or(Ok(false), Err)
    }

    pub fn test(&mut self, test: &'a Test) -> Outcome {
        let is_repeated = !self.locals.is_empty() || !self.selected.is_empty() || self.number_style.is_some();
        if is_repeated {
            self.charge(1)?;
        }
        match test {
            Test::Constant(value) => Ok(*value),
            Test::Not(inner) => Ok(!self.test(inner)?),
            Test::All(tests) => Ok(!self.any_is(false, tests, Self::test)?),
            Test::Any(tests) => self.any_is(true, tests, Self::test),
            Test::Text(subject, matcher) => {
                let text = match self.text(subject) {
                    Err(EvalError::Truncated) => return self.match_truncated(subject, matcher),
                    text => text?,
                };
                if is_repeated {
                    let looks_around = matches!(matcher, Matcher::Pattern(pattern) if pattern.uses_look_around());
                    self.charge(text.len() / BYTES_PER_STEP + if looks_around { LOOK_AROUND_STEPS } else { 0 })?;
                }
                matcher.matches(&text)
            }
            Test::Address(Term::Text(TextField::Ip), set) => Ok(set.contains(self.facts()?.request.client)),
            Test::Address(subject, set) => Ok(address::parse(&self.text(subject)?).is_some_and(|ip| set.contains(ip))),
            Test::Number(field, comparison, constant) => Ok(comparison.holds(self.number(*field)?, *constant)),
            Test::Flag(flag) => flag.read(self.facts()?),
            Test::Has(map, key) => map.has(&self.text(key)?, self.facts()?),
            Test::Tag { name, user_defined } => match name.as_text() {
                Some(tag) => self.rule_state()?.has_tag(tag, *user_defined),
                None => self.rule_state()?.has_tag(&normalise_tag(&self.text(name)?), *user_defined),
            },
            Test::Limiter(index) => self.rule_state()?.is_limited(*index),
            Test::Each { field, test, negative } => self.each(field, test, *negative),
            Test::InRanges(subject, entries) => {
                let (ip, entries) = (address::parse(&self.text(subject)?), self.charged_value(entries)?);
                let set: IpSet = texts(&entries).filter_map(IpRange::parse).collect();
                Ok(ip.is_some_and(|ip| set.contains(ip)))
            }
            Test::In(needle, haystack) => match (self.charged_value(needle)?, self.charged_value(haystack)?) {
                (needles, Value::String(text)) => self.any_is(true, texts(&needles), |this, needle| {
                    this.charge(text.len() / BYTES_PER_STEP).map(|()| text.contains(needle))
                }),
                (item, container) => truthy(&Operation::new(operators::IN, false, 2).apply(vec![item, container])?),
            },
            Test::Truthy(term) => truthy(&self.value(term)?),
        }
    }

    /// Evaluates a term that must be text, borrowing it where possible.
    pub fn text(&mut self, term: &'a Term) -> Result<Cow<'a, str>, EvalError> {
        match term {
            Term::Constant(Value::String(text)) => Ok(text.as_str().into()),
            Term::Text(field) => self.read(Cow::Borrowed(field)),
            Term::Folded(fold, inner) => Ok(fold.apply(self.text(inner)?)),
            Term::Lookup(map, key) => {
                map.entry(&self.text(key)?).map_or(Ok("".into()), |field| self.read(Cow::Owned(field)))
            }
            _ => match self.charged_value(term)? {
                Value::String(text) => Ok(std::sync::Arc::unwrap_or_clone(text).into()),
                other => Err(EvalError::error(format!("expected a string, found {}", other.type_of()))),
            },
        }
    }

    fn number(&self, field: NumberField) -> Result<f64, EvalError> {
        let facts = self.facts()?;
        field::require_logged(facts, || match field {
            NumberField::Status | NumberField::Asn | NumberField::Counter(Counter::Rate(_)) => &[],
            NumberField::ClientVersion => &[Missing::Agent],
            NumberField::Counter(_) => &[Missing::Session],
        })?;
        Ok(match field {
            NumberField::Status => field::response(facts)?.status.into(),
            NumberField::Asn => facts.asn().into(),
            NumberField::ClientVersion => facts.user_agent().version_float,
            NumberField::Counter(counter) => self.rule_state()?.counter(counter, facts)? as f64,
        })
    }

    fn charged_value(&mut self, term: &'a Term) -> Result<Value, EvalError> {
        let value = self.value(term)?;
        self.charge_for(&value)?;
        Ok(value)
    }

    pub fn value(&mut self, term: &'a Term) -> Result<Value, EvalError> {
        self.charge(1)?;
        Ok(match term {
            Term::Constant(value) => value.clone(),
            Term::Test(test) => self.test(test)?.into(),
            Term::Text(_) | Term::Lookup(..) => {
                let text = self.text(term)?;
                self.charge(text.len() / BYTES_PER_STEP)?;
                text.into_owned().into()
            }
            Term::Number(NumberField::ClientVersion) => self.number(NumberField::ClientVersion)?.into(),
            Term::Number(field) => Value::Int(self.number(*field)? as i64),
            Term::Map(map) => {
                let facts = self.facts()?;
                let entry =
                    |name| Ok((name, map.entry(name).map_or(Ok("".into()), |field| field.read(facts))?.into_owned()));
                let value = map.names(facts)?.into_iter().map(entry).collect::<Result<HashMap<_, _>, _>>()?.into();
                self.charge_for(&value)?;
                value
            }
            Term::NamedList(list) => {
                let entries = list
                    .entries()
                    .map(|entry| self.charge(1 + entry.len() / BYTES_PER_STEP).map(|()| Value::from(entry)));
                entries.collect::<Result<Vec<_>, _>>()?.into()
            }
            Term::Folded(fold, inner) => folded(*fold, self.charged_value(inner)?),
            Term::List(items) => {
                items.iter().map(|item| self.charged_value(item)).collect::<Result<Vec<_>, _>>()?.into()
            }
            Term::Entries(entries) => {
                let mut map = HashMap::new();
                for (key, value) in entries {
                    let key: Key = self
                        .charged_value(key)?
                        .try_into()
                        .map_err(|key: Value| EvalError::error(format!("{} cannot be a map key", key.type_of())))?;
                    if map.insert(key, self.charged_value(value)?).is_some() {
                        return Err(EvalError::error("a map has the same key twice"));
                    }
                }
                map.into()
            }
            Term::Conditional(parts) => {
                let branch = if self.test(&parts.0)? { &parts.1 } else { &parts.2 };
                self.value(branch)?
            }
            Term::ClientNumber(conversion, text) => self.read_number(*conversion, text)?,
            Term::Local(depth) => self.locals.get(*depth).cloned().ok_or(EvalError::NotYetKnown)?,
            Term::Loop(comprehension) => self.run_loop(comprehension)?,
            Term::Operation(operation, operands) => {
                let operands = operands.iter().map(|operand| self.value(operand)).collect::<Result<_, _>>()?;
                self.apply(operation, operands)?
            }
        })
    }

    pub fn apply(&mut self, operation: &Operation, operands: Vec<Value>) -> Result<Value, EvalError> {
        operands.iter().try_for_each(|operand| self.charge_for(operand))?;
        if let (true, [first, rest @ ..]) = (operation.is_quadratic, operands.as_slice()) {
            self.charge((1 + length(first)).saturating_mul(rest.iter().map(length).sum()) / BYTES_PER_STEP)?;
        }
        let saturated = self.has_read_number.then(|| operation.saturating(&operands)).flatten();
        let result = saturated.map_or_else(|| operation.apply(operands), Ok)?;
        self.charge_for(&result)?;
        Ok(result)
    }

    fn run_loop(&mut self, comprehension: &'a Loop) -> Result<Value, EvalError> {
        let over = match &comprehension.over {
            Term::Map(map) => map.names(self.facts()?)?.into_iter().map(Value::from).collect::<Vec<_>>().into(),
            other => self.value(other)?,
        };
        let items: Vec<Value> = match over {
            Value::List(items) => items.to_vec(),
            Value::Map(map) => {
                // Sorted, so that the same request always gives the same result.
                let mut keys: Vec<_> = map.map.keys().collect();
                keys.sort();
                keys.into_iter().map(Value::from).collect()
            }
            other => return Err(EvalError::error(format!("cannot loop over {}", other.type_of()))),
        };
        self.charge(items.len())?;
        let passes = |this: &mut Self, item: Value| this.with_local(item, |this| this.test(&comprehension.test));
        if let LoopKind::Exists | LoopKind::All = comprehension.kind {
            let decisive = comprehension.kind == LoopKind::Exists;
            let is_decided = self.any_is(decisive, items, passes)?;
            if let (false, Term::Map(map)) = (is_decided, &comprehension.over) {
                self.try_other_spellings(*map, decisive, passes)?;
            }
            return Ok((is_decided == decisive).into());
        }
        let mut kept = Vec::new();
        for item in items {
            if passes(self, item.clone())? {
                kept.push(match &comprehension.transform {
                    Some(transform) => self.with_local(item, |this| this.charged_value(transform))?,
                    None => item,
                });
            }
        }
        Ok(if comprehension.kind == LoopKind::ExistsOne { (kept.len() == 1).into() } else { kept.into() })
    }

    fn with_local<T>(&mut self, item: Value, run: impl FnOnce(&mut Self) -> T) -> T {
        self.locals.push(item);
        let result = run(self);
        self.locals.pop();
        result
    }
}

fn length(value: &Value) -> usize {
    match value {
        Value::String(text) => text.len(),
        Value::Bytes(bytes) => bytes.len(),
        Value::List(items) => items.len(),
        _ => 0,
    }
}

fn truthy(value: &Value) -> Outcome {
    match value {
        Value::Bool(value) => Ok(*value),
        Value::String(text) => Ok(!text.is_empty()),
        other => Err(EvalError::error(format!("expected a boolean, found {}", other.type_of()))),
    }
}

/// Gives the value itself if it is text, or the texts in it if it is a list.
fn texts(value: &Value) -> impl Iterator<Item = &str> {
    items(value).iter().filter_map(|item| if let Value::String(text) = item { Some(text.as_str()) } else { None })
}

fn folded(fold: Fold, value: Value) -> Value {
    let text = |text: &str| fold.apply(text.into()).into_owned();
    match value {
        Value::String(inner) => text(&inner).into(),
        Value::List(items) => items.iter().map(|item| folded(fold, item.clone())).collect::<Vec<_>>().into(),
        Value::Map(map) => {
            let key = |key: &Key| if let Key::String(name) = key { Key::from(text(name)) } else { key.clone() };
            map.map.iter().map(|(name, item)| (key(name), item.clone())).collect::<HashMap<_, _>>().into()
        }
        other => other,
    }
}
