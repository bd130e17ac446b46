//! Errors and warnings from compiling an expression.

use std::ops::Range;

use crate::document::{Location, Problem, Severity};

/// A range of byte offsets in an expression's source text.
pub type Span = Range<usize>;

/// An error or a warning about one span of an expression.
#[derive(Clone, Debug, PartialEq)]
pub struct Diagnostic {
    pub severity: Severity,
    pub span: Span,
    pub message: String,
    pub help: Option<String>,
}

impl Diagnostic {
    pub(super) fn error(span: &Span, message: impl Into<String>) -> Self {
        Self { severity: Severity::Error, span: span.clone(), message: message.into(), help: None }
    }

    pub(super) fn warning(span: &Span, message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::error(span, message) }
    }

    pub(super) fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// Converts it to a problem at a location in the configuration file.
    pub fn into_problem(self, location: &Location) -> Problem {
        Problem { help: self.help, ..Problem::new(self.severity, self.message).at(location) }
    }
}
