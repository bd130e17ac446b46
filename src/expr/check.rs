//! The type checker. It turns a syntax tree into a checked tree, and picks the fastest form for each test. It continues
//! after an error, so that one pass reports them all.

mod arguments;
mod compare;
mod function;
mod limiter;
mod lint;
mod macros;
mod member;
mod membership;
mod tags;
mod wildcard;

use cel::Value;
use cel::common::ast::operators;

use super::diagnostic::{Diagnostic, Span};
use super::error::EvalError;
use super::eval::Evaluation;
use super::field::{MapField, TextField};
use super::fold::Fold;
use super::matcher::Matcher;
use super::needs::Needs;
use super::operation::Operation;
use super::parser;
use super::pattern::Literals;
use super::phase::Phase;
use super::scope::Scope;
use super::syntax::{NOT_IN, Name, Syntax, SyntaxKind};
use super::tree::{Repeating, Term, Test};
use super::types::Type;
use crate::document::Severity;
use crate::facts::args::ArgNeeds;

/// The largest size of the tree after macros over constant lists are unrolled.
const MAX_NODES: usize = 200_000;
const MAX_DIAGNOSTICS: usize = 50;
/// How many repeating fields one comparison tests value by value. Each nests another loop, which deepens the tree.
/// The evaluator finds the readings of any further ones as it reads them.
const MAX_REPEATING: usize = 8;

/// A checked term, with its type.
#[derive(Clone, Debug)]
pub struct Typed {
    pub term: Term,
    ty: Type,
    /// How it is normalised when it is compared with other text.
    fold: Fold,
}

impl Typed {
    fn new(term: Term, ty: Type) -> Self {
        Self { term, ty, fold: Fold::Exact }
    }

    fn constant(value: Value) -> Self {
        let ty = Type::of(&value);
        Self::new(Term::Constant(value), ty)
    }

    /// The term, normalised for comparison.
    fn folded(self, fold: Fold) -> Self {
        Self::new(self.term.folded(fold), self.ty)
    }

    fn is_constant(&self) -> bool {
        matches!(self.term, Term::Constant(_))
    }
}

impl From<Test> for Typed {
    fn from(test: Test) -> Self {
        match test {
            Test::Constant(value) => Self::constant(value.into()),
            test => Self::new(Term::Test(test.into()), Type::Bool),
        }
    }
}

/// What a macro's variable stands for.
#[derive(Clone)]
enum Binding<'a> {
    /// An item of a list that is written in the expression.
    Written(&'a Syntax),
    Value(Typed),
    /// An item of a list that is derived from the URL, an argument or a cookie.
    Decoded(Typed),
}

/// The type checker's state for one expression. A method that gives `None` has reported a diagnostic.
pub struct Checker<'a> {
    source: &'a str,
    phase: Phase,
    scope: Scope<'a>,
    diagnostics: Vec<Diagnostic>,
    needs: Needs,
    bindings: Vec<(&'a str, Binding<'a>)>,
    /// How many of the enclosing macros loop at run time.
    loop_depth: usize,
    /// Repeating fields that were read and are not yet inside a test.
    repeating: Vec<Repeating>,
    /// How often the URL, an argument or a cookie has been read so far.
    decoded_reads: usize,
    /// Whether string literals are being read as regexes.
    in_pattern: bool,
    node_count: usize,
    /// Evaluates constant sub-expressions, all under one step limit.
    constant_folder: Evaluation<'static>,
}

/// Checks a syntax tree as a condition or as a value.
pub type Check<T> = for<'a> fn(&mut Checker<'a>, &'a Syntax) -> Option<T>;

/// Parses `source` and checks it with `check`.
pub fn run<T>(
    source: &str,
    phase: Phase,
    scope: Scope<'_>,
    diagnostics: &mut Vec<Diagnostic>,
    check: Check<T>,
) -> Option<(T, Needs)> {
    let syntax = parser::parse(source).map_err(|error| diagnostics.push(error)).ok()?;
    run_on_subtree(source, &syntax, phase, scope, diagnostics, check)
}

/// Checks one part of `source` as if it stood alone.
pub fn run_on_subtree<T>(
    source: &str,
    syntax: &Syntax,
    phase: Phase,
    scope: Scope<'_>,
    diagnostics: &mut Vec<Diagnostic>,
    check: Check<T>,
) -> Option<(T, Needs)> {
    let mut checker = Checker {
        source,
        phase,
        scope,
        diagnostics: Vec::new(),
        needs: Needs::default(),
        bindings: Vec::new(),
        loop_depth: 0,
        repeating: Vec::new(),
        decoded_reads: 0,
        in_pattern: false,
        node_count: 0,
        constant_folder: Evaluation::default(),
    };
    let checked = check(&mut checker, syntax);
    let failed = checker.diagnostics.iter().any(|diagnostic| diagnostic.severity == Severity::Error);
    diagnostics.append(&mut checker.diagnostics);
    checked.filter(|_| !failed).map(|checked| (checked, checker.needs))
}

impl<'a> Checker<'a> {
    fn report(&mut self, diagnostic: Diagnostic) {
        let same_severity = self.diagnostics.iter().filter(|known| known.severity == diagnostic.severity);
        if same_severity.count() < MAX_DIAGNOSTICS && !self.diagnostics.contains(&diagnostic) {
            self.diagnostics.push(diagnostic);
        }
    }

    fn fail<T>(&mut self, diagnostic: Diagnostic) -> Option<T> {
        self.report(diagnostic);
        None
    }

    fn warn(&mut self, span: &Span, message: impl Into<String>, help: impl Into<String>) {
        self.report(Diagnostic::warning(span, message).help(help));
    }

    /// The source text of `syntax`, shortened for a message.
    fn quote(&self, syntax: &Syntax) -> String {
        let text = &self.source[syntax.span.clone()];
        if text.len() > 60 { format!("{}...", &text[..text.floor_char_boundary(57)]) } else { text.to_owned() }
    }

    fn type_error<T>(&mut self, syntax: &Syntax, found: &Type, wanted: impl std::fmt::Display) -> Option<T> {
        let message = format!("expected {wanted}, but `{}` is {found}", self.quote(syntax));
        self.fail(Diagnostic::error(&syntax.span, message))
    }

    /// Checks every item, even after one fails.
    fn check_all<I, T>(
        &mut self,
        items: impl IntoIterator<Item = I>,
        mut check: impl FnMut(&mut Self, I) -> Option<T>,
    ) -> Option<Vec<T>> {
        let checked: Vec<_> = items.into_iter().map(|item| check(self, item)).collect();
        checked.into_iter().collect()
    }

    fn check_pair(&mut self, left: &'a Syntax, right: &'a Syntax) -> Option<(Typed, Typed)> {
        let checked = (self.expression(left), self.expression(right));
        checked.0.zip(checked.1)
    }

    fn expect(&mut self, syntax: &'a Syntax, wanted: &Type) -> Option<Typed> {
        let typed = self.expression(syntax)?;
        if typed.ty.fits(wanted) { Some(typed) } else { self.type_error(syntax, &typed.ty, wanted) }
    }

    /// Checks an expression that is used as a condition.
    pub fn test(&mut self, syntax: &'a Syntax) -> Option<Test> {
        let mark = self.repeating.len();
        let typed = self.expression(syntax)?;
        if typed.ty == Type::Text && matches!(syntax.kind, SyntaxKind::Text(_)) {
            let message = format!("`{}` is the same for every request", self.quote(syntax));
            self.warn(&syntax.span, message, "to compare with several values, write `x in ['a', 'b']`");
        }
        let test = match &typed.ty {
            Type::Text => Test::Text(typed.term, Matcher::NotEmpty),
            Type::Bool | Type::Dyn => as_test(typed.term),
            other => return self.type_error(syntax, other, "a condition"),
        };
        Some(self.for_each_value(mark, test, false))
    }

    /// Makes `test` apply to each value of the repeating fields read since `mark`.
    fn for_each_value(&mut self, mark: usize, test: Test, negative: bool) -> Test {
        // A field that is used to compute another's name comes before it.
        let mut fields = Vec::new();
        for field in self.repeating.split_off(mark.min(self.repeating.len())) {
            let is_same =
                |known: &Repeating| matches!((known, &field), (Repeating::Named(a), Repeating::Named(b)) if a == b);
            if fields.len() < MAX_REPEATING && !fields.iter().any(is_same) {
                fields.push(field);
            }
        }
        let is_arg = |field: &Repeating| {
            matches!(field, Repeating::Named(TextField::Arg(_)) | Repeating::Computed(MapField::Args, _))
        };
        if fields.iter().any(is_arg) {
            self.note_literals(&test);
        }
        fields.into_iter().rfold(test, |test, field| Test::Each { field, test: test.into(), negative })
    }

    /// Notes what a test of an argument looks for, so that a long value can be searched for it as it streams.
    fn note_literals(&mut self, test: &Test) {
        match test {
            Test::Not(inner) => self.note_literals(inner),
            Test::All(tests) | Test::Any(tests) => tests.iter().for_each(|test| self.note_literals(test)),
            Test::Text(_, matcher) => {
                let texts =
                    matcher.literals().into_iter().flat_map(Literals::into_texts).filter(|text| !text.is_empty());
                self.arg_needs().literals.extend(texts.map(|text| text.to_ascii_lowercase()));
            }
            _ => {}
        }
    }

    fn arg_needs(&mut self) -> &mut ArgNeeds {
        self.needs.args.get_or_insert_default()
    }

    /// Checks an expression whose entries are not all read, if it is `request.args`. The caller notes which are.
    fn container(&mut self, syntax: &'a Syntax) -> Option<Typed> {
        let earlier = self.needs.args.as_ref().map_or((false, false), |needs| (needs.all_names, needs.all_values));
        let typed = self.expression(syntax)?;
        if matches!(typed.term, Term::Map(MapField::Args)) {
            let needs = self.arg_needs();
            (needs.all_names, needs.all_values) = earlier;
        }
        Some(typed)
    }

    pub fn expression(&mut self, syntax: &'a Syntax) -> Option<Typed> {
        self.node_count += 1;
        if self.node_count > MAX_NODES {
            let message = format!("the expression has more than {MAX_NODES} parts once its macros are expanded");
            return self
                .fail(Diagnostic::error(&(0..0), message).help("to search a long list, write `x in lists.name`"));
        }
        let mark = self.repeating.len();
        let typed = match &syntax.kind {
            SyntaxKind::Literal(value) => Typed::constant(value.clone()),
            SyntaxKind::Text(text) => {
                Typed::constant(if self.in_pattern { &text.pattern } else { &text.value }.as_str().into())
            }
            SyntaxKind::Name(name) => self.name(name, &syntax.span)?,
            SyntaxKind::Select(operand, field) => self.select(operand, field, syntax)?,
            SyntaxKind::Call(call) => self.call(call, syntax)?,
            SyntaxKind::Operator(name, operands) => self.operator(name, operands)?,
            SyntaxKind::List(items) => self.list(items)?,
            SyntaxKind::Map(entries) => self.map(entries)?,
        };
        if typed.ty != Type::Bool || self.repeating.len() <= mark {
            return Some(typed);
        }
        let negative = matches!(&syntax.kind, SyntaxKind::Operator(name, _) if name.text == NOT_IN || name.text == operators::NOT_EQUALS);
        Some(self.for_each_value(mark, as_test(typed.term), negative).into())
    }

    fn list(&mut self, items: &'a [Syntax]) -> Option<Typed> {
        let items = self.check_all(items, Self::expression)?;
        let ty = Type::list(Type::common(items.iter().map(|item| &item.ty)));
        let folds = items.iter().filter(|item| !item.is_constant()).map(|item| item.fold);
        let fold = folds.reduce(|a, b| if a == b { a } else { Fold::Exact }).unwrap_or_default();
        let terms: Vec<_> = items.into_iter().map(|item| item.term).collect();
        let term = constants(&terms).map_or(Term::List(terms), |values| Term::Constant(values.into()));
        Some(Typed { term, ty, fold })
    }

    fn map(&mut self, entries: &'a [(Syntax, Syntax)]) -> Option<Typed> {
        let entries = self.check_all(entries, |this, (key, value)| this.check_pair(key, value))?;
        let keys = Type::common(entries.iter().map(|(key, _)| &key.ty));
        let values = Type::common(entries.iter().map(|(_, value)| &value.ty));
        let term = Term::Entries(entries.into_iter().map(|(key, value)| (key.term, value.term)).collect());
        Some(Typed::new(term, Type::Map(keys.into(), values.into())))
    }

    fn operator(&mut self, name: &Name, operands: &'a [Syntax]) -> Option<Typed> {
        use operators::*;
        let test = match (name.text.as_str(), operands) {
            (LOGICAL_AND, _) => Test::All(self.check_all(operands, Self::test)?),
            (LOGICAL_OR, _) => Test::Any(self.check_all(operands, Self::test)?),
            (LOGICAL_NOT, [operand]) => self.test(operand)?.negated(),
            (EQUALS, [left, right]) => self.equality(left, name, right)?,
            (NOT_EQUALS, [left, right]) => self.equality(left, name, right)?.negated(),
            (LESS | LESS_EQUALS | GREATER | GREATER_EQUALS, [left, right]) => self.ordering(left, name, right)?,
            (IN, [left, right]) => self.membership(left, right)?,
            (NOT_IN, [left, right]) => self.membership(left, right)?.negated(),
            (INDEX, [container, key]) => return self.index(container, key),
            (CONDITIONAL, [condition, then, otherwise]) => {
                let condition = self.test(condition);
                let (then, otherwise) = self.check_pair(then, otherwise)?;
                let ty = Type::common([&then.ty, &otherwise.ty]);
                let fold = compare::shared_fold(&then, &otherwise);
                let term = Term::Conditional((condition?, then.term, otherwise.term).into());
                return Some(Typed { term, ty, fold });
            }
            _ => return self.arithmetic(name, operands),
        };
        Some(test.into())
    }

    fn arithmetic(&mut self, name: &Name, operands: &'a [Syntax]) -> Option<Typed> {
        use Type::*;
        use operators::*;
        let checked = self.check_all(operands, Self::expression)?;
        let types: Vec<_> = checked.iter().map(|operand| &operand.ty).collect();
        let ty = match (name.text.as_str(), types.as_slice()) {
            (NEGATE, [ty @ (Int | Double | Duration)]) => (*ty).clone(),
            (_, types) if types.contains(&&Dyn) => Dyn,
            (_, [Int, Int]) | (_, [UInt, UInt]) => types[0].clone(),
            (ADD | SUBSTRACT | MULTIPLY | DIVIDE, [Double, Double]) => Double,
            (ADD, [Text, Text] | [Bytes, Bytes]) => types[0].clone(),
            (ADD, [List(left), List(right)]) => Type::list(Type::common([&**left, &**right])),
            (ADD | SUBSTRACT, [Timestamp, Duration]) | (ADD, [Duration, Timestamp]) => Timestamp,
            (ADD | SUBSTRACT, [Duration, Duration]) | (SUBSTRACT, [Timestamp, Timestamp]) => Duration,
            _ => {
                let types: Vec<_> = types.iter().map(ToString::to_string).collect();
                let message = format!("`{}` does not apply to {}", name.text.trim_matches('_'), types.join(" and "));
                return self.fail(
                    Diagnostic::error(&name.span, message).help("convert with `int()`, `double()` or `string()`"),
                );
            }
        };
        Some(Typed::new(self.operation(name, false, checked), ty))
    }

    /// Builds a call into `cel`, or evaluates it now if its operands are constant.
    fn operation(&mut self, name: &Name, is_method: bool, operands: Vec<Typed>) -> Term {
        let operation = Operation::new(&name.text, is_method, operands.len());
        let operands: Vec<_> = operands.into_iter().map(|operand| operand.term).collect();
        match constants(&operands).map(|values| self.constant_folder.apply(&operation, values)) {
            Some(Ok(value)) => return Term::Constant(value),
            // Not an error: `false && 1 / 0 > 1` is valid CEL, and false.
            Some(Err(EvalError::Error(message))) => {
                self.report(Diagnostic::warning(&name.span, format!("this always fails: {message}")))
            }
            _ => {}
        }
        Term::Operation(operation, operands)
    }

    /// The value of an argument that must be the same for every request.
    fn constant(&mut self, syntax: &'a Syntax, what: &str) -> Option<Value> {
        match self.expression(syntax)?.term {
            Term::Constant(value) => Some(value),
            _ => self.fail(Diagnostic::error(
                &syntax.span,
                format!("{what} must be a constant, not computed from the request"),
            )),
        }
    }

    fn constant_text(&mut self, syntax: &'a Syntax, what: &str) -> Option<String> {
        match self.constant(syntax, what)? {
            Value::String(text) => Some(text.to_string()),
            other => self.type_error(syntax, &Type::of(&other), format!("{what} in quotes")),
        }
    }

    /// Gives the value in `result`, or reports its error at `span`.
    fn or_report<T>(&mut self, span: &Span, result: Result<T, String>) -> Option<T> {
        result.map_or_else(|message| self.fail(Diagnostic::error(span, message)), Some)
    }
}

fn as_test(term: Term) -> Test {
    match term {
        Term::Constant(Value::Bool(value)) => Test::Constant(value),
        Term::Test(test) => *test,
        term => Test::Truthy(term),
    }
}

fn constants(terms: &[Term]) -> Option<Vec<Value>> {
    terms.iter().map(|term| if let Term::Constant(value) = term { Some(value.clone()) } else { None }).collect()
}

/// The span of a list's item, or of the whole list if it is not a list literal.
fn item_span(list: &Syntax, index: usize) -> &Span {
    match &list.kind {
        SyntaxKind::List(items) => items.get(index).map_or(&list.span, |item| &item.span),
        _ => &list.span,
    }
}
