//! A rule's expression text, and the way back from a position in it to the configuration file.

use crate::document::Location;
use crate::expr::Span;

/// A rule's condition as an expression, and where its parts were written.
#[derive(Debug)]
pub struct Expression {
    pub text: String,
    pub(super) written: Written,
}

#[derive(Debug)]
pub(super) enum Written {
    Source(Location),
    /// Where in the text each of a custom rule's conditions starts, and its place.
    Conditions(Vec<(usize, Location)>),
}

impl Expression {
    pub(super) fn location_of(&self, span: &Span) -> Location {
        match &self.written {
            Written::Source(location) => location.within(&self.text, span.clone()),
            Written::Conditions(parts) => {
                parts[parts.partition_point(|part| part.0 <= span.start).saturating_sub(1)].1.clone()
            }
        }
    }
}
