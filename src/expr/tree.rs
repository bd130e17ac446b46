//! The type-checked form of an expression, which the evaluator runs. Common tests have native nodes, and the other
//! operators and functions call into the `cel` crate.

use std::cmp::Ordering;
use std::sync::Arc;

use cel::Value;

use super::field::{Flag, MapField, NumberField, TextField};
use super::fold::Fold;
use super::limiter::Limiter;
use super::list::List;
use super::matcher::Matcher;
use super::number::Conversion;
use super::operation::Operation;
use crate::facts::missing::Missing;
use crate::util::address::IpSet;

/// A node of a checked expression that is true or false.
#[derive(Clone, Debug)]
pub enum Test {
    Constant(bool),
    Not(Box<Test>),
    All(Vec<Test>),
    Any(Vec<Test>),
    Text(Term, Matcher),
    /// The term is an IP address in the set.
    Address(Term, Arc<IpSet>),
    Number(NumberField, Comparison, f64),
    Flag(Flag),
    /// The map has the key.
    Has(MapField, Term),
    Tag {
        name: Term,
        user_defined: bool,
    },
    /// The request is over a rate limit. The number is an index into the expression's `Needs::limiters`.
    Limiter(usize),
    /// The inner test is applied to each value of a repeating field.
    Each {
        field: Repeating,
        test: Box<Test>,
        /// Whether the test is a `!=` or a `not in`.
        negative: bool,
    },
    /// The first term is an address within the second, which is a computed CIDR block or a list of them.
    InRanges(Term, Term),
    /// The dialect's `in`, where the types are known only at run time.
    In(Term, Term),
    /// The term is `true`, or text that is not empty.
    Truthy(Term),
}

/// A field that a request can carry several times: a cookie, an argument or an upload.
#[derive(Clone, Debug)]
pub enum Repeating {
    Named(TextField),
    /// An entry whose name is computed, as in `request.args[k]`.
    Computed(MapField, Term),
}

/// A node of a checked expression that has a value of any type.
#[derive(Clone, Debug)]
pub enum Term {
    Constant(Value),
    Test(Box<Test>),
    Text(TextField),
    Number(NumberField),
    Map(MapField),
    /// A map's entry whose name is computed.
    Lookup(MapField, Box<Term>),
    NamedList(Arc<List>),
    /// Text, or each text in a list, normalised for comparison.
    Folded(Fold, Box<Term>),
    List(Vec<Term>),
    /// A map literal.
    Entries(Vec<(Term, Term)>),
    Conditional(Box<(Test, Term, Term)>),
    /// A number in text that comes from the request.
    ClientNumber(Conversion, Box<Term>),
    /// A macro's variable, counted from the outermost macro.
    Local(usize),
    Loop(Box<Loop>),
    Operation(Operation, Vec<Term>),
}

/// A CEL macro, such as `exists` or `map`, that iterates at run time.
#[derive(Clone, Debug)]
pub struct Loop {
    pub kind: LoopKind,
    pub over: Term,
    pub test: Test,
    /// For `map`, the expression that is applied to each item that passes the test.
    pub transform: Option<Term>,
}

/// The macro that a [`Loop`] runs. `Collect` is both `map` and `filter`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoopKind {
    Exists,
    All,
    ExistsOne,
    Collect,
}

/// A comparison operator, as the orderings that make it true. `<=` is `less` and `equal`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Comparison {
    pub less: bool,
    pub equal: bool,
    pub greater: bool,
}

impl Comparison {
    pub const EQUAL: Self = Self { less: false, equal: true, greater: false };

    pub fn mirrored(self) -> Self {
        Self { less: self.greater, greater: self.less, ..self }
    }

    pub fn holds(self, left: f64, right: f64) -> bool {
        left.partial_cmp(&right).is_some_and(|ordering| match ordering {
            Ordering::Less => self.less,
            Ordering::Equal => self.equal,
            Ordering::Greater => self.greater,
        })
    }
}

impl Test {
    /// The smallest constant with which the test compares `field`.
    pub fn lowest_bound(&self, field: NumberField) -> Option<f64> {
        match self {
            Self::Not(inner) => inner.lowest_bound(field),
            Self::All(tests) | Self::Any(tests) => {
                tests.iter().filter_map(|test| test.lowest_bound(field)).reduce(f64::min)
            }
            Self::Number(compared, _, bound) if *compared == field => Some(*bound),
            _ => None,
        }
    }

    /// For each operand, what a replayed log must have to evaluate it. It gives `None` if some operand may need
    /// nothing.
    pub fn log_needs_by_operand(&self) -> Option<Vec<&'static [Missing]>> {
        let needed = match self {
            Self::Not(test) | Self::Each { test, .. } => return test.log_needs_by_operand(),
            Self::All(tests) | Self::Any(tests) if !tests.is_empty() => {
                let mut all = tests.iter().map(Self::log_needs_by_operand).collect::<Option<Vec<_>>>()?.concat();
                all.sort_unstable();
                all.dedup();
                return Some(all);
            }
            Self::Text(Term::Text(field), _) => field.log_needs(),
            Self::Has(map, key) => map.key_log_needs(key.as_text()?),
            _ => return None,
        };
        (!needed.is_empty()).then(|| vec![needed])
    }

    /// How many of its tests of `tag` can only make it true, or with `wanted` false, can only make it false.
    pub fn count_tag_reads(&self, tag: &str, wanted: bool, limiters: &[Limiter]) -> usize {
        match self {
            Self::Not(inner) => inner.count_tag_reads(tag, !wanted, limiters),
            Self::All(tests) | Self::Any(tests) => {
                tests.iter().map(|test| test.count_tag_reads(tag, wanted, limiters)).sum()
            }
            Self::Tag { name, .. } => usize::from(wanted && name.as_text() == Some(tag)),
            Self::Limiter(index) => usize::from(wanted && limiters[*index].tag.as_deref() == Some(tag)),
            _ => 0,
        }
    }

    pub fn negated(self) -> Self {
        match self {
            Self::Constant(value) => Self::Constant(!value),
            Self::Not(inner) => *inner,
            test => Self::Not(test.into()),
        }
    }
}

impl Term {
    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Constant(Value::String(text)) => Some(text),
            _ => None,
        }
    }

    /// The term inside any folds, and those folds from the outermost in.
    pub fn unfolded(&self) -> (&Self, Vec<Fold>) {
        let mut term = self;
        let mut folds = Vec::new();
        while let Self::Folded(fold, inner) = term {
            folds.push(*fold);
            term = inner;
        }
        (term, folds)
    }

    pub fn folded(self, fold: Fold) -> Self {
        match (fold, self.as_text()) {
            (Fold::Exact, _) => self,
            (_, Some(text)) => Self::Constant(fold.apply(text.into()).into_owned().into()),
            (_, None) => Self::Folded(fold, self.into()),
        }
    }
}
