//! Checks the `in` operator. Depending on its operands, it tests for a substring, a list item, a map key, an address in
//! a CIDR block, or a tag.

use std::sync::Arc;

use cel::Value;
use cel::common::ast::operators;

use super::compare::{is_address, number_for, shared_fold};
use super::lint::MatchKind;
use super::member::is_fingerprint;
use super::{Checker, Typed, item_span};
use crate::expr::Diagnostic;
use crate::expr::field::{MapField, NumberField, TextField};
use crate::expr::matcher::{Matcher, SearchMode};
use crate::expr::syntax::{Syntax, SyntaxKind};
use crate::expr::tree::{Comparison, Term, Test};
use crate::expr::types::Type;
use crate::expr::value::items;
use crate::facts::pass::Fingerprint;
use crate::util::address::{self, IpRange, IpSet};

impl<'a> Checker<'a> {
    pub(super) fn membership(&mut self, left: &'a Syntax, right: &'a Syntax) -> Option<Test> {
        if let SyntaxKind::Operator(name, choices) = &left.kind
            && choices.iter().all(|choice| matches!(choice.kind, SyntaxKind::Text(_)))
        {
            if name.text == operators::LOGICAL_OR {
                return Some(Test::Any(self.check_all(choices, |this, choice| this.membership(choice, right))?));
            }
            if name.text == operators::LOGICAL_AND {
                let error = Diagnostic::error(&left.span, "`and` cannot join the strings to search for");
                return self.fail(error.help("write `'a' in text and 'b' in text`"));
            }
        }
        if let Some(object @ ("tags" | "user_defined_tags")) = self.object(right) {
            return self.tags(left, object, false);
        }
        let (needle, mut haystack) = self.expression(left).zip(self.container(right))?;
        // The vendor's fingerprint is a map, so the name of one of its parts is in it.
        if is_fingerprint(&haystack) && needle.term.as_text().is_some_and(|name| name.parse::<Fingerprint>().is_ok()) {
            return Some(Test::Constant(true));
        }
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
            (_, other) => self.type_error(right, other, "a string, a list or a map after `in`"),
        }
    }

    pub(super) fn presence(&mut self, map: MapField, key: Typed, written: &Syntax) -> Option<Test> {
        if !key.ty.fits(&Type::Text) {
            return self.type_error(written, &key.ty, "a name in quotes");
        }
        if let Some(name) = key.term.as_text() {
            self.entry(map, name, &written.span)?;
        } else if map == MapField::Args {
            self.arg_needs().all_names = true;
        }
        Some(Test::Has(map, key.term.folded(map.key_fold())))
    }

    /// Builds an address set from a named list, a constant list, or one constant address or CIDR block.
    pub(super) fn addresses(&mut self, list: Typed, written: &Syntax) -> Option<Arc<IpSet>> {
        match &list.term {
            Term::NamedList(list) => {
                let name = self.quote(written);
                let message = |entry| format!("`{name}` must contain IP addresses; {entry}");
                self.or_report(&written.span, list.addresses().map_err(message))
            }
            Term::Constant(constant) => {
                let texts = self.constant_texts(constant, written)?;
                let ranges = self.check_all(texts.iter().enumerate(), |this, (index, text)| {
                    this.address_entry(text, item_span(written, index))
                })?;
                Some(Arc::new(ranges.into_iter().collect()))
            }
            _ => self.fail(Diagnostic::error(
                &written.span,
                "the IP addresses must be constants, or come from a list under `lists:`",
            )),
        }
    }

    pub(super) fn constant_texts<'v>(&mut self, constant: &'v Value, written: &Syntax) -> Option<Vec<&'v str>> {
        self.check_all(items(constant).iter().enumerate(), |this, (index, item)| match item {
            Value::String(text) => Some(text.as_str()),
            other => {
                let message = format!("expected a string, found {}", Type::of(other));
                this.fail(Diagnostic::error(item_span(written, index), message).help("put it in quotes"))
            }
        })
    }

    /// Checks `needles in text`, for one needle or a list of them.
    pub(super) fn substring(&mut self, (written, needles): (&Syntax, Typed), text: Typed) -> Option<Test> {
        let fold = shared_fold(&text, &needles);
        let matcher = match &needles.term {
            Term::NamedList(list) => {
                self.lint_extracted(list, &written.span);
                self.lint_list(&text.term, MatchKind::Part, list, &written.span);
                list.matcher(SearchMode::Substring, fold)
            }
            Term::Constant(constant) => {
                let needles = self.constant_texts(constant, written)?;
                for (index, needle) in needles.iter().enumerate() {
                    self.lint_constant(&text.term, MatchKind::Part, needle, item_span(written, index));
                }
                Matcher::any_of(needles.into_iter(), SearchMode::Substring, fold)
            }
            _ if needles.ty.fits(&Type::Text) || matches!(&needles.ty, Type::List(item) if item.fits(&Type::Text)) => {
                return Some(Test::In(needles.term.folded(fold), text.term.folded(fold)));
            }
            _ => return self.type_error(written, &needles.ty, "a string to search for"),
        };
        Some(Test::Text(text.term.folded(fold), self.or_report(&written.span, matcher)?))
    }

    fn item_of(&mut self, (left, item): (&Syntax, Typed), (right, list): (&Syntax, Typed)) -> Option<Test> {
        let matcher = match (&item.term, &item.ty, &list.term) {
            (Term::Number(field), _, Term::Constant(_) | Term::NamedList(_)) => {
                return self.number_in(*field, &list.term, right);
            }
            (_, Type::Text, Term::NamedList(named)) => match named.addresses() {
                Ok(addresses) => {
                    // Proxies put addresses in headers.
                    if !matches!(item.term, Term::Text(TextField::Header(_)) | Term::Constant(_)) {
                        self.lint_extracted(named, &right.span);
                    }
                    return Some(Test::Address(item.term, addresses));
                }
                Err(non_address) => {
                    self.lint_non_address(named, &non_address, &right.span);
                    self.lint_list(&item.term, MatchKind::Whole, named, &right.span);
                    named.matcher(SearchMode::Whole, item.fold)
                }
            },
            (_, Type::Text, Term::Constant(constant @ Value::List(_))) if !item.is_constant() => {
                let texts = self.constant_texts(constant, right)?;
                for (index, text) in texts.iter().enumerate() {
                    self.lint_constant(&item.term, MatchKind::Whole, text, item_span(right, index));
                }
                // A list of ranges is matched by address, as a named list is.
                let blocks: Option<IpSet> = texts.iter().map(|text| IpRange::parse(text)).collect();
                if let Some(blocks) = blocks.filter(|_| texts.iter().any(|text| address::parse(text).is_none())) {
                    return Some(Test::Address(item.term, blocks.into()));
                }
                Matcher::any_of(texts.into_iter(), SearchMode::Whole, item.fold)
            }
            _ => {
                if let Type::List(held) | Type::Map(held, _) = &list.ty
                    && !item.ty.compares_with(held)
                {
                    let wanted = format!("{held}, like the items of `{}`", self.quote(right));
                    return self.type_error(left, &item.ty, wanted);
                }
                let fold = shared_fold(&item, &list);
                return Some(Test::In(item.term.folded(fold), list.term.folded(fold)));
            }
        };
        Some(Test::Text(item.term.folded(item.fold), self.or_report(&right.span, matcher)?))
    }

    fn number_in(&mut self, field: NumberField, list: &Term, written: &Syntax) -> Option<Test> {
        let numbers: Vec<_> = match list {
            Term::NamedList(list) => {
                list.entries().map(|entry| entry.parse().ok().or_else(|| number_for(field, &entry.into()))).collect()
            }
            Term::Constant(constant) => items(constant).iter().map(|item| number_for(field, item)).collect(),
            _ => Vec::new(),
        };
        let tests = self.check_all(numbers.into_iter().enumerate(), |this, (index, number)| match number {
            Some(number) => Some(Test::Number(field, Comparison::EQUAL, number)),
            None => this.fail(
                Diagnostic::error(item_span(written, index), "expected only numbers here").help("leave out the quotes"),
            ),
        });
        tests.map(Test::Any)
    }
}
