//! A rule's expression text, and the mapping from a position in it back to the configuration file.

use crate::document::Location;
use crate::expr::Span;

/// The text of a rule's condition, and where it was written. For a custom rule, the text is generated.
#[derive(Clone, Debug)]
pub struct Expression {
    pub text: String,
    pub(super) source_map: SourceMap,
}

/// Where an expression's text came from.
#[derive(Clone, Debug)]
pub(super) enum SourceMap {
    /// The location of an advanced rule's `source`.
    Source(Location),
    /// For each of a custom rule's conditions, its offset in the generated text and its location in the file.
    Conditions(Vec<(usize, Location)>),
}

impl Expression {
    /// An expression that is written nowhere, and stands for what is at `location`.
    pub(super) fn generated(text: String, location: &Location) -> Self {
        Self { text, source_map: SourceMap::Conditions(vec![(0, location.clone())]) }
    }

    pub(super) fn location_of(&self, span: &Span) -> Location {
        match &self.source_map {
            SourceMap::Source(location) => location.within(&self.text, span.clone()),
            SourceMap::Conditions(parts) => {
                parts[parts.partition_point(|part| part.0 <= span.start).saturating_sub(1)].1.clone()
            }
        }
    }
}
