//! The many meanings of `in`.

use std::sync::Arc;

use cel::Value;
use cel::common::ast::operators;

use super::compare::{is_address, number_for, shared_fold};
use super::lint::Usage;
use super::{Checker, Typed, item_span};
use crate::address::{IpRange, IpSet};
use crate::expr::Diagnostic;
use crate::expr::field::{MapField, NumberField, TextField};
use crate::expr::list::Search;
use crate::expr::syntax::{Form, Syntax};
use crate::expr::tree::{Comparison, Term, Test};
use crate::expr::types::Type;

/// A constant's items; a single value stands for a list of one.
pub fn items(constant: &Value) -> &[Value] {
    if let Value::List(items) = constant { items } else { std::slice::from_ref(constant) }
}

impl<'a> Checker<'a> {
    pub(super) fn membership(&mut self, left: &'a Syntax, right: &'a Syntax) -> Option<Test> {
        if let Form::Operator(name, choices) = &left.form
            && choices.iter().all(|choice| matches!(choice.form, Form::Text(_)))
        {
            if name.text == operators::LOGICAL_OR {
                return Some(Test::Any(self.each(choices, |this, choice| this.membership(choice, right))?));
            }
            if name.text == operators::LOGICAL_AND {
                let error = Diagnostic::error(&left.span, "`and` cannot join the texts to look for");
                return self.fail(error.help("write `'a' in text and 'b' in text`"));
            }
        }
        if let Some(object @ ("tags" | "user_defined_tags")) = self.object(right) {
            return self.tags(left, object, false);
        }
        let (needle, mut haystack) = self.pair(left, right)?;
        if let Term::Number(NumberField::ClientVersion) = haystack.term {
            haystack = Typed::new(Term::Text(TextField::ClientVersion), Type::Text);
        }
        match (&haystack.term, &haystack.ty) {
            (Term::Map(map), _) => self.presence(*map, needle, left),
            (Term::Constant(_) | Term::NamedList(_), _) if is_address(&needle) => {
                Some(Test::Address(needle.term, self.addresses(haystack, right)?))
            }
            (_, Type::List(_)) if is_address(&needle) => Some(Test::InRanges(needle.term, haystack.term)),
            (_, Type::Text) => self.substring((left, needle), haystack),
            (_, Type::List(_) | Type::Map(..) | Type::Dyn) => self.item_of((left, needle), (right, haystack)),
            (_, other) => self.mistyped(right, other, "text, a list or a map after `in`"),
        }
    }

    pub(super) fn presence(&mut self, map: MapField, key: Typed, written: &Syntax) -> Option<Test> {
        if !key.ty.fits(&Type::Text) {
            return self.mistyped(written, &key.ty, "a name in quotes");
        }
        if let Some(name) = key.term.as_text() {
            self.entry(map, name, &written.span)?;
        }
        Some(Test::Has(map, key.term.folded(map.key_fold())))
    }

    /// A constant list of addresses and blocks, or one of them.
    pub(super) fn addresses(&mut self, list: Typed, written: &Syntax) -> Option<Arc<IpSet>> {
        match &list.term {
            Term::NamedList(list) => {
                let name = self.quote(written);
                let refusal = |entry| format!("`{name}` holds `{entry}`, which is not an IP address or a CIDR block");
                self.parsed(&written.span, list.addresses().map_err(refusal))
            }
            Term::Constant(constant) => {
                let texts = self.constant_texts(constant, written)?;
                let ranges = self.each(texts.iter().enumerate(), |this, (index, text)| {
                    this.address_entry(text, item_span(written, index))
                })?;
                Some(Arc::new(ranges.into_iter().collect()))
            }
            _ => self.fail(Diagnostic::error(&written.span, "the addresses must be written in the rule or in a list")),
        }
    }

    pub(super) fn constant_texts<'v>(&mut self, constant: &'v Value, written: &Syntax) -> Option<Vec<&'v str>> {
        self.each(items(constant).iter().enumerate(), |this, (index, item)| match item {
            Value::String(text) => Some(text.as_str()),
            other => {
                let error =
                    Diagnostic::error(item_span(written, index), format!("expected text, found {}", Type::of(other)));
                this.fail(error.help("put it in quotes"))
            }
        })
    }

    /// `needles in text`, for one needle or a list of them.
    pub(super) fn substring(&mut self, (written, needles): (&Syntax, Typed), text: Typed) -> Option<Test> {
        let fold = shared_fold(&text, &needles);
        let matcher = match &needles.term {
            Term::NamedList(list) => list.matcher(Search::Substring, fold),
            Term::Constant(constant) => {
                let needles = self.constant_texts(constant, written)?;
                for (index, needle) in needles.iter().enumerate() {
                    self.lint(&text.term, Usage::Part, needle, item_span(written, index));
                }
                Search::Substring.matcher(fold, needles.into_iter())
            }
            _ if needles.ty.fits(&Type::Text) || matches!(&needles.ty, Type::List(item) if item.fits(&Type::Text)) => {
                return Some(Test::In(needles.term.folded(fold), text.term.folded(fold)));
            }
            _ => return self.mistyped(written, &needles.ty, "text to look for"),
        };
        Some(Test::Text(text.term.folded(fold), self.parsed(&written.span, matcher)?))
    }

    fn item_of(&mut self, (left, item): (&Syntax, Typed), (right, list): (&Syntax, Typed)) -> Option<Test> {
        let matcher = match (&item.term, &item.ty, &list.term) {
            (Term::Number(field), _, Term::Constant(_) | Term::NamedList(_)) => {
                return self.number_in(*field, &list.term, right);
            }
            (_, Type::Text, Term::NamedList(named)) => match named.addresses() {
                Ok(addresses) => return Some(Test::Address(item.term, addresses)),
                Err(_) => named.matcher(Search::Whole, item.fold),
            },
            (_, Type::Text, Term::Constant(constant @ Value::List(_))) if !item.is_constant() => {
                let texts = self.constant_texts(constant, right)?;
                for (index, text) in texts.iter().enumerate() {
                    self.lint(&item.term, Usage::Whole, text, item_span(right, index));
                }
                // As in a named list.
                let blocks: Option<IpSet> = texts.iter().map(|text| IpRange::parse(text)).collect();
                if let Some(blocks) = blocks.filter(|_| texts.iter().any(|text| text.contains('/'))) {
                    return Some(Test::Address(item.term, blocks.into()));
                }
                Search::Whole.matcher(item.fold, texts.into_iter())
            }
            _ => {
                if let Type::List(held) | Type::Map(held, _) = &list.ty
                    && !item.ty.compares_with(held)
                {
                    return self.mistyped(left, &item.ty, format!("{held}, as `{}` holds", self.quote(right)));
                }
                let fold = shared_fold(&item, &list);
                return Some(Test::In(item.term.folded(fold), list.term.folded(fold)));
            }
        };
        Some(Test::Text(item.term.folded(item.fold), self.parsed(&right.span, matcher)?))
    }

    fn number_in(&mut self, field: NumberField, list: &Term, written: &Syntax) -> Option<Test> {
        let numbers: Vec<_> = match list {
            Term::NamedList(list) => {
                list.entries().map(|entry| entry.parse().ok().or_else(|| number_for(field, &entry.into()))).collect()
            }
            Term::Constant(constant) => items(constant).iter().map(|item| number_for(field, item)).collect(),
            _ => Vec::new(),
        };
        let tests = self.each(numbers.into_iter().enumerate(), |this, (index, number)| match number {
            Some(number) => Some(Test::Number(field, Comparison::EQUAL, number)),
            None => this.fail(
                Diagnostic::error(item_span(written, index), "expected only numbers here").help("leave out the quotes"),
            ),
        });
        tests.map(Test::Any)
    }
}
