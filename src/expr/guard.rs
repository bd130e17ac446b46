//! Derives a guard from an expression: a cheap prefilter that a request must pass for the expression to be anything but
//! false. The engine's index looks for the guards' triggers, and skips the rules whose guards do not fire.
//!
//! A guard may fire for a request that the rule does not match. It must always fire when the rule could match.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::eval::{Evaluation, RuleState};
use super::field::{NumberField, TextField};
use super::fold::Fold;
use super::limiter::Limiter;
use super::matcher::{MAX_SMALL_SET, Matcher};
use super::pattern::{Literals, Pattern};
use super::tree::{Comparison, Term, Test};
use crate::facts::Facts;
use crate::util::address::IpSet;

/// A rule's prefilter: triggers, combined with `and` and `or`.
#[derive(Clone, Debug)]
pub enum Guard {
    Trigger(Trigger),
    /// Fires if all of its parts do, so an empty one always fires.
    AllOf(Vec<Guard>),
    /// Fires if any of its parts does, so an empty one never fires.
    AnyOf(Vec<Guard>),
}

/// One property of a request that the index can look for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Trigger {
    /// The field has this text at the anchor's position. ASCII case is ignored, except with `Anchor::Whole`.
    Text(Subject, Anchor, Box<[u8]>),
    /// The client's address, as `address::bits` gives it, is in this inclusive range.
    Client(u128, u128),
    Tag(String),
    Probe(Probe),
}

/// The field in which a text trigger is looked for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Text(TextField, Fold),
    /// A number field, written in decimal.
    Number(NumberField),
}

/// Where in the field a trigger's text must occur.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Anchor {
    Whole,
    Start,
    End,
    Anywhere,
}

/// A simple test that no lookup table can answer, such as a negation. The index runs it once for all the rules that
/// share it.
#[derive(Clone, Debug)]
pub struct Probe {
    dedup_key: String,
    test: Arc<Test>,
}

impl PartialEq for Probe {
    fn eq(&self, other: &Self) -> bool {
        self.dedup_key == other.dedup_key
    }
}

impl Eq for Probe {}

impl Hash for Probe {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.dedup_key.hash(state);
    }
}

impl Probe {
    pub fn fires(&self, facts: &Facts<'_>, rule_state: &dyn RuleState) -> bool {
        Evaluation::new(facts, rule_state).test(&self.test) != Ok(false)
    }
}

impl Guard {
    pub const ALWAYS: Self = Self::AllOf(Vec::new());

    pub(super) fn of(test: &Test, limiters: &[Limiter]) -> Self {
        GuardBuilder { limiters, may_probe: true }.guard(test, true)
    }

    /// Whether it could fire for any request, if only the tags that `is_possible` accepts are ever set.
    pub fn can_fire(&self, is_possible: &mut dyn FnMut(&str) -> bool) -> bool {
        match self {
            Self::Trigger(Trigger::Tag(name)) => is_possible(name),
            Self::Trigger(_) => true,
            Self::AllOf(parts) => parts.iter().all(|part| part.can_fire(is_possible)),
            Self::AnyOf(parts) => parts.iter().any(|part| part.can_fire(is_possible)),
        }
    }

    fn text(subject: &Subject, anchor: Anchor, text: impl AsRef<[u8]>) -> Self {
        Self::Trigger(Trigger::Text(subject.clone(), anchor, text.as_ref().into()))
    }

    fn literals(subject: &Subject, anchor: Anchor, literals: &Literals) -> Self {
        let each = |parts: &[Literals]| parts.iter().map(|part| Self::literals(subject, anchor, part)).collect();
        match literals {
            Literals::Text(text) => Self::text(subject, anchor, text),
            Literals::AllOf(parts) => Self::AllOf(each(parts)),
            Literals::AnyOf(parts) => Self::AnyOf(each(parts)),
        }
    }

    fn addresses(set: &IpSet) -> Option<Self> {
        let ranges = set.ranges().map(|(first, last)| Self::Trigger(Trigger::Client(first, last)));
        set.ranges().nth(MAX_SMALL_SET).is_none().then(|| Self::AnyOf(ranges.collect()))
    }
}

impl Limiter {
    /// A guard that fires for every request that the limiter could count or stop.
    pub fn guard(&self) -> Guard {
        let subject = |field| Subject::Text(field, Fold::Exact);
        let pattern = |field, pattern: &Option<Pattern>| {
            Some(Guard::literals(&subject(field), Anchor::Anywhere, pattern.as_ref()?.literals()?))
        };
        let methods = self.methods.iter().map(|method| Guard::text(&subject(TextField::Method), Anchor::Whole, method));
        let filters = [
            self.addresses.as_deref().and_then(Guard::addresses),
            (!self.methods.is_empty()).then(|| Guard::AnyOf(methods.collect())),
            pattern(TextField::Path, &self.path),
            pattern(TextField::Uri, &self.url),
            self.tag.clone().map(|tag| Guard::Trigger(Trigger::Tag(tag))),
        ];
        Guard::AllOf(filters.into_iter().flatten().collect())
    }
}

#[derive(Clone, Copy)]
struct GuardBuilder<'a> {
    limiters: &'a [Limiter],
    /// This is false inside a test of each value of a repeating field, because a probe reads those values joined.
    may_probe: bool,
}

impl GuardBuilder<'_> {
    /// Builds a guard that fires unless `test` is certain to be the opposite of `wanted`.
    fn guard(self, test: &Test, wanted: bool) -> Guard {
        let each = |tests: &[Test]| tests.iter().map(|test| self.guard(test, wanted)).collect();
        match (test, wanted) {
            (Test::Constant(value), _) if *value != wanted => Guard::AnyOf(Vec::new()),
            (Test::Not(inner), _) => self.guard(inner, !wanted),
            (Test::All(tests), true) | (Test::Any(tests), false) => Guard::AllOf(each(tests)),
            (Test::All(tests), false) | (Test::Any(tests), true) => Guard::AnyOf(each(tests)),
            (Test::Each { test, .. }, true) => Self { may_probe: false, ..self }.guard(test, true),
            (Test::Limiter(index), true) => self.limiters[*index].guard(),
            _ => wanted
                .then(|| lookup_guard(test))
                .flatten()
                .or_else(|| self.probe(test, wanted))
                .unwrap_or(Guard::ALWAYS),
        }
    }

    fn probe(self, test: &Test, wanted: bool) -> Option<Guard> {
        let dedup_key = match test {
            _ if !self.may_probe => return None,
            Test::Flag(_) | Test::Number(..) | Test::Has(_, Term::Constant(_)) => format!("{wanted} {test:?}"),
            Test::Text(term, matcher) => format!("{wanted} {:?} {}", subject_of(term)?, matcher.dedup_key()),
            Test::Address(Term::Text(TextField::Ip), set) if set.ranges().nth(MAX_SMALL_SET).is_some() => {
                format!("{wanted} {:p}", *set)
            }
            Test::Address(Term::Text(TextField::Ip), set) => format!("{wanted} {set:?}"),
            _ => return None,
        };
        let test = if wanted { test.clone() } else { test.clone().negated() };
        Some(Guard::Trigger(Trigger::Probe(Probe { dedup_key, test: test.into() })))
    }
}

fn subject_of(term: &Term) -> Option<Subject> {
    match term.unfolded() {
        (Term::Text(field), folds) if folds.len() <= 1 => {
            Some(Subject::Text(field.clone(), folds.first().copied().unwrap_or(Fold::Exact)))
        }
        _ => None,
    }
}

/// Builds a guard that the index can answer from its tables, if `test` has one. An absent header, cookie or argument is
/// never searched, so a test that matches the empty text has none.
fn lookup_guard(test: &Test) -> Option<Guard> {
    let is_present = |subject: &Subject| Guard::text(subject, Anchor::Anywhere, "");
    match test {
        Test::Address(Term::Text(TextField::Ip), set) => Guard::addresses(set),
        Test::Tag { name, .. } => Some(Guard::Trigger(Trigger::Tag(name.as_text()?.to_owned()))),
        Test::Has(map, key) => Some(is_present(&Subject::Text(map.entry(key.as_text()?)?, Fold::Exact))),
        // Adding zero turns a negative zero into the plain one.
        Test::Number(field @ (NumberField::Asn | NumberField::Status), Comparison::EQUAL, number) => {
            Some(Guard::text(&Subject::Number(*field), Anchor::Whole, (number + 0.0).to_string()))
        }
        Test::Text(term, matcher) if matcher.matches("") == Ok(false) => {
            let subject = subject_of(term)?;
            let anchor = match matcher {
                Matcher::NotEmpty => {
                    return matches!(&subject, Subject::Text(field, _) if field.entry().is_some())
                        .then(|| is_present(&subject));
                }
                Matcher::Equals(_) | Matcher::OneOf(_) => Anchor::Whole,
                Matcher::Prefix(_) => Anchor::Start,
                Matcher::Suffix(_) => Anchor::End,
                Matcher::Contains(_) | Matcher::ContainsAny(_) | Matcher::Pattern(_) => Anchor::Anywhere,
            };
            Some(Guard::literals(&subject, anchor, &matcher.literals()?))
        }
        _ => None,
    }
}
