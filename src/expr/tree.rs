//! A checked expression. Common tests are native; the rest calls into `cel`.

use std::cmp::Ordering;
use std::sync::Arc;

use cel::Value;

use super::field::{Flag, MapField, NumberField, TextField};
use super::fold::Fold;
use super::list::List;
use super::matcher::Matcher;
use super::operation::Operation;
use crate::address::IpSet;
use crate::facts::missing::Missing;

/// Something that is true or false.
#[derive(Clone, Debug)]
pub enum Test {
    Constant(bool),
    Not(Box<Test>),
    All(Vec<Test>),
    Any(Vec<Test>),
    Text(Term, Matcher),
    Address(Term, Arc<IpSet>),
    Number(NumberField, Comparison, f64),
    Flag(Flag),
    /// The map has the key.
    Has(MapField, Term),
    Tag {
        name: Term,
        user_defined: bool,
    },
    /// By its place among the expression's limiters.
    Limiter(usize),
    /// Holds if the test does for any one value of a field that repeats.
    Each {
        field: Repeating,
        test: Box<Test>,
        negative: bool,
    },
    /// The address is in the computed entry, or in one of the list of them.
    InRanges(Term, Term),
    /// The dialect's `in`, where the types are known only at run time.
    In(Term, Term),
    /// A computed boolean, or text that is not empty.
    Truthy(Term),
}

/// A field that a request can carry several times.
#[derive(Clone, Debug)]
pub enum Repeating {
    Named(TextField),
    /// As in `request.args[k]`.
    Computed(MapField, Term),
}

/// Something that has a value.
#[derive(Clone, Debug)]
pub enum Term {
    Constant(Value),
    Test(Box<Test>),
    Text(TextField),
    Number(NumberField),
    Map(MapField),
    Lookup(MapField, Box<Term>),
    NamedList(Arc<List>),
    /// Text, or each text in a list, in the form in which it is compared.
    Folded(Fold, Box<Term>),
    List(Vec<Term>),
    Entries(Vec<(Term, Term)>),
    Conditional(Box<(Test, Term, Term)>),
    /// A macro's variable, counted from the outermost macro.
    Local(usize),
    Loop(Box<Loop>),
    Operation(Operation, Vec<Term>),
}

#[derive(Clone, Debug)]
pub struct Loop {
    pub kind: LoopKind,
    pub over: Term,
    pub test: Test,
    /// What `map` makes of each item that passes.
    pub transform: Option<Term>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoopKind {
    Exists,
    All,
    ExistsOne,
    Collect,
}

/// The orderings that make a comparison true.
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
    /// The least constant that it compares the field with.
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

    /// For each of its parts, what a log must have for it. `None` if a part may do without.
    pub fn needs_of_parts(&self) -> Option<Vec<&'static [Missing]>> {
        let needed = match self {
            Self::Not(test) | Self::Each { test, .. } => return test.needs_of_parts(),
            Self::All(tests) | Self::Any(tests) if !tests.is_empty() => {
                let mut all = tests.iter().map(Self::needs_of_parts).collect::<Option<Vec<_>>>()?.concat();
                all.sort_unstable();
                all.dedup();
                return Some(all);
            }
            Self::Text(Term::Text(field), _) => field.needs(),
            Self::Has(map, key) => map.key_needs(key.as_text()?),
            _ => return None,
        };
        (!needed.is_empty()).then(|| vec![needed])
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

    pub fn folded(self, fold: Fold) -> Self {
        match (fold, self.as_text()) {
            (Fold::Exact, _) => self,
            (_, Some(text)) => Self::Constant(fold.apply(text.into()).into_owned().into()),
            (_, None) => Self::Folded(fold, self.into()),
        }
    }
}
