//! The result of evaluating a condition, and the ways in which that can fail.

use std::fmt;

use crate::facts::missing::Missing;

pub type Outcome = Result<bool, EvalError>;

/// Why an expression has no value. Of several, the latest in this order counts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EvalError {
    Error(Box<str>),
    /// It might be true or false: the budget ended before we knew.
    OverBudget,
    /// It reads something that a replayed log lacks.
    NotLogged(Missing),
    /// It reads something that has not arrived, such as a body.
    NotYetKnown,
}

impl EvalError {
    /// Errors quote values, which may be a whole body.
    pub(super) fn error(message: impl ToString) -> Self {
        let message = message.to_string();
        Self::Error(message[..message.floor_char_boundary(200)].into())
    }
}

impl fmt::Display for EvalError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Error(message) => message,
            Self::OverBudget => "the evaluation ran out of its budget",
            Self::NotLogged(gap) => return write!(f, "only live traffic tells {}", gap.name()),
            Self::NotYetKnown => "it reads something that is not known here",
        })
    }
}
