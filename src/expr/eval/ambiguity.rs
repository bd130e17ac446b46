//! Decides an expression on a request that origins would read in different ways.
//!
//! Take `request.args['a'] == 'x' or request.args['a'] == 'y'`, and `?a=x&a=y`. Each comparison holds for one reading
//! and not for the other, so it is `Ambiguous`, and leaves a [`Choice`]. If that makes the whole condition ambiguous,
//! it is evaluated again for each option of the choice. Here both give true, so the condition is true. If they differ
//! it stays `Ambiguous`, and the engine takes the result that is worse for the client.

use std::borrow::Cow;

use cel::Value;

use super::{BYTES_PER_STEP, Evaluation};
use crate::expr::error::{EvalError, Outcome};
use crate::expr::field::{MapField, TextField};
use crate::expr::matcher::Matcher;
use crate::expr::number::{Conversion, NumberStyle};
use crate::expr::reading::Reading;
use crate::expr::tree::{Repeating, Term, Test};

/// How many distinct keys one request can have for one limiter.
const MAX_KEYS: usize = 8;
/// How many fields can have a reading chosen at once. Each one deepens the recursion.
const MAX_CHOICES: usize = 16;

/// What a result depends on, when origins differ about it.
pub(super) enum Choice<'a> {
    Value(Cow<'a, TextField>, Vec<Reading<'a>>),
    NumberStyle,
}

/// The outcomes of several readings, merged.
#[derive(Default)]
struct Outcomes {
    has_true: bool,
    has_false: bool,
    worst_error: Option<EvalError>,
}

impl Outcomes {
    fn add(&mut self, outcome: Outcome) {
        match outcome {
            Ok(true) => self.has_true = true,
            Ok(false) => self.has_false = true,
            Err(error) => self.worst_error = self.worst_error.take().max(Some(error)),
        }
    }

    fn differ(&self) -> bool {
        self.has_true && (self.has_false || self.worst_error.is_some())
    }

    fn merged(self) -> Outcome {
        let ambiguous = self.differ().then_some(EvalError::Ambiguous);
        self.worst_error.max(ambiguous).map_or(Ok(self.has_true), Err)
    }
}

impl<'a> Evaluation<'a> {
    /// Evaluates a whole condition. It is true or false only if it is so in every reading.
    pub fn decide(&mut self, test: &'a Test) -> Outcome {
        let outcome = self.test(test);
        let Some(choice) = self.choice.take().filter(|_| outcome == Err(EvalError::Ambiguous)) else { return outcome };
        let mut outcomes = Outcomes::default();
        if self.selected.is_empty() && self.number_style.is_none() {
            outcomes.add(self.as_lists(|this| this.test(test)));
        }
        self.for_each_option(choice, |this| {
            outcomes.add(this.decide(test));
            !outcomes.differ() && outcomes.worst_error < Some(EvalError::Ambiguous)
        })?;
        outcomes.merged()
    }

    /// Evaluates a term for a person to read. A condition counts as true if it is so in any reading.
    pub fn describe(&mut self, term: &'a Term) -> Result<Value, EvalError> {
        match term {
            Term::Test(test) => match self.decide(test) {
                Err(EvalError::Ambiguous) => Ok(true.into()),
                outcome => outcome.map(Value::from),
            },
            _ => self.as_lists(|this| this.value(term)),
        }
    }

    /// Adds to `found` each distinct value that a limiter's key has in some reading. One that fails counts as empty.
    pub fn collect_keys(&mut self, term: &'a Term, found: &mut Vec<Cow<'a, str>>) -> Result<(), EvalError> {
        self.decodes_cookies = true;
        let text = match (self.text(term), self.choice.take()) {
            (Err(EvalError::Ambiguous), Some(choice)) => {
                let mut result = Ok(());
                self.for_each_option(choice, |this| {
                    result = this.collect_keys(term, found);
                    result.is_ok()
                })?;
                return result;
            }
            (Err(EvalError::Error(_)), _) => "".into(),
            (text, _) => text?,
        };
        self.charge(1 + text.len() / BYTES_PER_STEP)?;
        found.extend((!found.contains(&text)).then_some(text));
        if found.len() > MAX_KEYS { Err(EvalError::OverBudget) } else { Ok(()) }
    }

    /// Runs in the reading of an origin that keeps all of a field's values. A comparison then holds if it does for any
    /// of them, and elsewhere they are joined with commas.
    fn as_lists<T>(&mut self, run: impl FnOnce(&mut Self) -> T) -> T {
        self.reads_lists = true;
        let result = run(self);
        self.reads_lists = false;
        self.choice = None;
        result
    }

    /// Calls `run` with each option chosen, for as long as it gives true.
    fn for_each_option(&mut self, choice: Choice<'a>, mut run: impl FnMut(&mut Self) -> bool) -> Result<(), EvalError> {
        match choice {
            Choice::Value(..) if self.selected.len() >= MAX_CHOICES => return Err(EvalError::Ambiguous),
            Choice::Value(field, readings) => {
                _ = readings.into_iter().all(|reading| self.with_selected(field.clone(), reading, &mut run));
            }
            Choice::NumberStyle => {
                _ = NumberStyle::ALL.into_iter().all(|style| {
                    self.number_style = Some(style);
                    run(self)
                });
                self.number_style = None;
            }
        }
        Ok(())
    }

    fn with_selected<T>(
        &mut self,
        field: Cow<'a, TextField>,
        reading: Reading<'a>,
        run: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.selected.push((field, reading));
        let result = run(self);
        self.selected.pop();
        result
    }

    fn selection(&self, field: &TextField) -> Option<&Reading<'a>> {
        self.selected.iter().rfind(|(selected, _)| **selected == *field).map(|(_, reading)| reading)
    }

    fn undecided(&mut self, choice: Choice<'a>) -> EvalError {
        self.choice.get_or_insert(choice);
        EvalError::Ambiguous
    }

    /// The field's text in the current reading.
    #[inline]
    pub(super) fn read(&mut self, field: Cow<'a, TextField>) -> Result<Cow<'a, str>, EvalError> {
        if field.has_readings() { self.read_one_of(field) } else { field.read(self.facts()?) }
    }

    fn read_one_of(&mut self, field: Cow<'a, TextField>) -> Result<Cow<'a, str>, EvalError> {
        let reading = match self.selection(&field) {
            Some(selected) => selected.clone(),
            None => {
                let mut readings = field.readings(self.facts()?)?;
                self.charge(readings.len())?;
                match readings.len() {
                    1 => readings.swap_remove(0),
                    2.. if !self.reads_lists => return Err(self.undecided(Choice::Value(field, readings))),
                    _ => return field.read(self.facts()?),
                }
            }
        };
        match reading.truncated {
            Some(_) => Err(EvalError::Truncated),
            None if self.decodes_cookies => Ok(reading.decoded(&field).unwrap_or(reading).text),
            None => Ok(reading.text),
        }
    }

    fn resolve(&mut self, field: &'a Repeating) -> Result<Cow<'a, TextField>, EvalError> {
        match field {
            Repeating::Named(field) => Ok(Cow::Borrowed(field)),
            Repeating::Computed(map, key) => map
                .entry(&self.text(key)?)
                .map(Cow::Owned)
                .ok_or_else(|| EvalError::error("the computed name is not a valid field name")),
        }
    }

    /// Applies a comparison to each value of a repeating field. `negative` says that it is a `!=` or a `not in`.
    pub(super) fn each(&mut self, field: &'a Repeating, test: &'a Test, negative: bool) -> Outcome {
        let field = self.resolve(field)?;
        // A value equals a text if it does in either spelling, and differs only if it does in both.
        let on_value = |this: &mut Self, reading: Reading<'a>| {
            let spellings = reading.decoded(&field).into_iter().chain([reading]);
            let run = |this: &mut Self, spelling| this.with_selected(field.clone(), spelling, |this| this.test(test));
            Ok(this.any_is(!negative, spellings, run)? != negative)
        };
        if let Some(selected) = self.selection(&field).filter(|_| !field.is_upload()).cloned() {
            return on_value(self, selected);
        }
        let readings = field.readings(self.facts()?)?;
        if readings.is_empty() {
            // "A file that is not an image" needs a file.
            return if negative && field.is_upload() { Ok(false) } else { self.test(test) };
        }
        if self.reads_lists || field.is_upload() && !self.needs_every_upload {
            return self.any_is(true, readings, on_value);
        }
        let mut outcomes = Outcomes::default();
        readings.iter().for_each(|reading| outcomes.add(on_value(self, reading.clone())));
        // Under a `not`, false for one value and an error for another differ too.
        let has_failed_for_some = outcomes.has_false && matches!(outcomes.worst_error, Some(EvalError::Error(_)));
        match outcomes.merged() {
            outcome if readings.len() > 1 && (has_failed_for_some || outcome == Err(EvalError::Ambiguous)) => {
                Err(self.undecided(Choice::Value(field, readings)))
            }
            outcome => outcome,
        }
    }

    /// Fails if a loop over names, which those that were sent did not decide, is decided by a name that only some
    /// servers find. A loop that any strange name decides checks a list of permitted names, and those are as sent.
    pub(super) fn try_other_spellings(
        &mut self,
        map: MapField,
        decisive: bool,
        passes: impl Fn(&mut Self, Value) -> Outcome,
    ) -> Result<(), EvalError> {
        let others = map.other_spellings(self.facts()?)?;
        if others.is_empty() || passes(self, "\0".into()) == Ok(decisive) {
            return Ok(());
        }
        match self.any_is(decisive, others.into_iter().map(Value::from), passes) {
            Ok(true) => Err(EvalError::Ambiguous),
            Ok(false) | Err(EvalError::Error(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Tests a value that was too long to keep, by its start and by the literals that it has.
    pub(super) fn match_truncated(&mut self, subject: &'a Term, matcher: &Matcher) -> Outcome {
        let (subject, folds) = subject.unfolded();
        let field = match subject {
            Term::Text(field) => Some(field.clone()),
            Term::Lookup(map, key) => map.entry(&self.text(key)?),
            _ => None,
        };
        let Some(Reading { text, truncated: Some(mentions) }) = field.and_then(|field| self.selection(&field)).cloned()
        else {
            return Err(EvalError::Truncated);
        };
        if let Matcher::OneOf(set) = matcher {
            self.charge(set.len() / BYTES_PER_STEP)?;
        }
        let start = folds.into_iter().rfold(text, |text, fold| fold.apply(text));
        matcher.matches_truncated(&start, mentions).ok_or(EvalError::Truncated)
    }

    /// Converts a client's text to a number, in the current style.
    pub(super) fn read_number(&mut self, conversion: Conversion, text: &'a Term) -> Result<Value, EvalError> {
        let text = self.text(text)?;
        self.charge(1 + text.len() / BYTES_PER_STEP + text.bytes().filter(|byte| !byte.is_ascii()).count())?;
        self.has_read_number = true;
        let number = match self.number_style {
            Some(style) => conversion.read(&text, style),
            None => match NumberStyle::ALL.map(|style| conversion.read(&text, style)) {
                [first, second, third] if self.reads_lists || first == second && second == third => {
                    first.or(second).or(third)
                }
                _ => return Err(self.undecided(Choice::NumberStyle)),
            },
        };
        number.ok_or_else(|| EvalError::error(format!("{text:?} is not a number")))
    }
}
