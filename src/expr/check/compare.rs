//! Checks the comparison operators: `==`, `!=`, `<`, `<=`, `>` and `>=`.

use std::sync::Arc;

use cel::Value;
use cel::common::ast::operators;

use super::lint::MatchKind;
use super::{Checker, Typed, as_test};
use crate::expr::field::{NumberField, TextField};
use crate::expr::fold::Fold;
use crate::expr::matcher::Matcher;
use crate::expr::syntax::{Name, Syntax, SyntaxKind};
use crate::expr::tree::{Comparison, Term, Test};
use crate::expr::types::Type;
use crate::expr::{Diagnostic, Span};
use crate::util::address::IpRange;

pub fn shared_fold(left: &Typed, right: &Typed) -> Fold {
    if left.fold == Fold::Exact { right.fold } else { left.fold }
}

pub fn is_address(typed: &Typed) -> bool {
    matches!(typed.term, Term::Text(TextField::Ip | TextField::OriginIp))
}

/// Converts a constant to a number for comparison with `field`. Text is accepted for two fields, because the vendor
/// documents versions as text, and AS numbers are often written `AS13335`.
pub fn number_for(field: NumberField, constant: &Value) -> Option<f64> {
    match (constant, field) {
        (Value::Int(number), _) => Some(*number as f64),
        (Value::UInt(number), _) => Some(*number as f64),
        (Value::Float(number), _) => Some(*number),
        (Value::String(text), NumberField::Asn | NumberField::ClientVersion) if text.is_empty() => Some(0.0),
        (Value::String(text), NumberField::Asn | NumberField::ClientVersion) => {
            text.to_ascii_uppercase().trim_start_matches("AS").parse().ok()
        }
        _ => None,
    }
}

fn native_number(left: &Typed, comparison: Comparison, right: &Typed) -> Option<Test> {
    match (&left.term, &right.term) {
        (Term::Number(field), Term::Constant(value)) => {
            Some(Test::Number(*field, comparison, number_for(*field, value)?))
        }
        (Term::Constant(_), Term::Number(_)) => native_number(right, comparison.mirrored(), left),
        _ => None,
    }
}

impl<'a> Checker<'a> {
    pub(super) fn address_entry(&mut self, text: &str, span: &Span) -> Option<IpRange> {
        IpRange::parse(text).or_else(|| {
            let error = Diagnostic::error(span, IpRange::refusal(text));
            self.fail(error.help("write it as 192.0.2.7, 192.0.2.0/24, 192.0.2.7-192.0.2.9 or 2001:db8::/32"))
        })
    }

    pub(super) fn equality(&mut self, left: &'a Syntax, name: &Name, right: &'a Syntax) -> Option<Test> {
        let (a, b) = self.check_pair(left, right)?;
        if let Some(test) = native_number(&a, Comparison::EQUAL, &b) {
            return Some(test);
        }
        if !a.ty.compares_with(&b.ty) {
            return self.incomparable((left, &a), name, (right, &b));
        }
        let swap = a.is_constant() || is_address(&b);
        let (subject, other, written) = if swap { (b, a, left) } else { (a, b, right) };
        let fold = shared_fold(&subject, &other);
        Some(match &other.term {
            Term::Constant(Value::String(text)) if is_address(&subject) && !text.is_empty() => {
                Test::Address(subject.term, Arc::new([self.address_entry(text, &written.span)?].into_iter().collect()))
            }
            Term::Constant(Value::String(text)) if subject.ty == Type::Text => {
                self.lint_constant(&subject.term, MatchKind::Whole, text, &written.span);
                Test::Text(subject.term.folded(fold), Matcher::Equals(fold.apply(text.as_str().into()).into()))
            }
            Term::Constant(Value::Bool(true)) if subject.ty == Type::Bool => as_test(subject.term),
            Term::Constant(Value::Bool(false)) if subject.ty == Type::Bool => as_test(subject.term).negated(),
            _ if is_address(&subject) => Test::InRanges(subject.term, other.term),
            _ => self.computed_comparison(&Name { text: operators::EQUALS.into(), ..name.clone() }, subject, other),
        })
    }

    pub(super) fn ordering(&mut self, left: &'a Syntax, name: &Name, right: &'a Syntax) -> Option<Test> {
        let (a, b) = self.check_pair(left, right)?;
        let has = |symbol| name.text.contains(symbol);
        if let Some(test) = native_number(&a, Comparison { less: has('<'), equal: has('='), greater: has('>') }, &b) {
            return Some(test);
        }
        if !a.ty.compares_with(&b.ty) {
            return self.incomparable((left, &a), name, (right, &b));
        }
        if matches!(a.ty, Type::List(_) | Type::Map(..) | Type::Null | Type::Meta) {
            return self.type_error(left, &a.ty, "a value that can be ordered");
        }
        for operand in [&a, &b] {
            let help = match operand.term {
                _ if is_address(operand) => "use `request.ip_in_range(from, to)`",
                Term::Text(TextField::ClientVersion) => "use `user_agent.client_version_float`",
                _ => continue,
            };
            self.warn(&name.span, "this compares strings, so '9' comes after '10'", help);
        }
        Some(self.computed_comparison(name, a, b))
    }

    fn computed_comparison(&mut self, name: &Name, left: Typed, right: Typed) -> Test {
        let fold = shared_fold(&left, &right);
        let operands = [left, right].map(|operand| operand.folded(fold));
        as_test(self.operation(name, false, operands.into()))
    }

    fn incomparable<T>(&mut self, left: (&Syntax, &Typed), name: &Name, right: (&Syntax, &Typed)) -> Option<T> {
        let message = format!(
            "`{}` is {} and `{}` is {}, so they cannot be compared",
            self.quote(left.0),
            left.1.ty,
            self.quote(right.0),
            right.1.ty
        );
        let starts_with =
            |operator: &str| matches!(&left.0.kind, SyntaxKind::Operator(name, _) if name.text.contains(operator));
        let help = match (&left.1.ty, &right.1.ty) {
            (Type::Bool, _) if starts_with(operators::LOGICAL_NOT) => {
                "`!` applies only to the left side; write `not a == b` or `a != b`"
            }
            (Type::Bool, _) if starts_with("<") || starts_with(">") => {
                "comparisons cannot be chained; write `a < b and b < c`"
            }
            (_, Type::List(_)) => "to test whether a value is in a list, write `in`",
            (Type::Text, Type::Bool) if matches!(right.0.kind, SyntaxKind::Operator(..)) => "write `x in ['a', 'b']`",
            (_, Type::Null) => "a missing value is '', never null",
            (Type::Text, _) if right.1.is_constant() && name.text.contains("==") => "put the value in quotes",
            (Type::Text, _) => "put the value in quotes, or convert the string with `int()`",
            (_, Type::Text) if right.1.is_constant() => "leave out the quotes",
            _ => "convert one side with `int()`, `double()` or `string()`",
        };
        self.fail(Diagnostic::error(&name.span, message).help(help))
    }
}
