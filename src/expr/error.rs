//! The result of evaluating a condition, and the ways in which that can fail.

use std::fmt;

use crate::facts::missing::Missing;

/// The result of evaluating a condition: true, false, or the reason why it is neither.
pub type Outcome = Result<bool, EvalError>;

/// The reason why an expression has no value. If several operands fail, the variant that is declared last wins.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EvalError {
    /// An ordinary CEL error, such as a division by zero.
    Error(Box<str>),
    /// Origins would read the request in different ways, and it is true in only some of those readings.
    Ambiguous,
    /// It reads arguments or uploads that are too long or too many to keep, or in a body that cannot be decoded.
    Truncated,
    /// The evaluation exceeded its step limit, so the result could have been either true or false.
    OverBudget,
    /// It reads something that a replayed log lacks.
    NotLogged(Missing),
    /// It reads something that has not arrived, such as a body.
    NotYetKnown,
}

impl EvalError {
    /// Whether the result could be true or false, because of something that the client has done.
    pub fn is_uncertain(&self) -> bool {
        matches!(self, Self::Ambiguous | Self::Truncated | Self::OverBudget)
    }

    /// Truncates the message, because errors quote values and a value may be a whole body.
    pub(super) fn error(message: impl ToString) -> Self {
        let message = message.to_string();
        Self::Error(message[..message.floor_char_boundary(200)].into())
    }
}

impl fmt::Display for EvalError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Error(message) => message,
            Self::Ambiguous => "the request can be read in several ways, and only some of them match",
            Self::Truncated => "the fields that it reads are longer than `limits.inspect_body`, or cannot be decoded",
            Self::OverBudget => "the evaluation exceeded its step limit",
            Self::NotLogged(missing) => return write!(f, "the log does not record {}", missing.name()),
            Self::NotYetKnown => "it reads a value that is not available yet",
        })
    }
}
