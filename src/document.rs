//! A parsed YAML or JSON document in which every value knows its place, and
//! the means to read it while collecting every problem.

mod problem;
mod read;
mod tree;

use std::ops::Range;
use std::sync::Arc;

pub use problem::{Problem, Problems, Severity, printable};
pub use read::{Fields, parse_boolean};
pub use tree::{build, parse_json};

/// A text and the name under which messages refer to it.
#[derive(Debug)]
pub struct Source {
    pub name: String,
    pub text: String,
}

impl Source {
    pub fn new(name: impl Into<String>, text: impl Into<String>) -> Arc<Self> {
        Arc::new(Self { name: name.into(), text: text.into() })
    }
}

#[derive(Clone, Debug)]
pub struct Location {
    pub source: Arc<Source>,
    pub span: Range<usize>,
}

impl Location {
    pub fn new(source: &Arc<Source>, span: Range<usize>) -> Self {
        Self { source: source.clone(), span }
    }

    pub fn line(&self) -> usize {
        let text = self.source.text.as_bytes();
        1 + memchr::memchr_iter(b'\n', &text[..self.span.start.min(text.len())]).count()
    }

    /// The place of `part` of `value`, the scalar that is written here. Quoting
    /// and folding only add characters, so the two texts are walked in step.
    pub fn within(&self, value: &str, part: Range<usize>) -> Self {
        let written = self.source.text.get(self.span.start..).unwrap_or_default();
        let (mut start, mut end) = (None, 0);
        for (in_value, in_source) in tree::align(value, written) {
            if in_value >= part.start {
                start.get_or_insert(in_source.start);
            }
            if in_value >= part.end {
                break;
            }
            end = in_source.end;
        }
        let start = start.unwrap_or(end);
        Self::new(&self.source, self.span.start + start..self.span.start + end.max(start))
    }
}

#[derive(Clone, Debug)]
pub struct Node {
    pub value: Value,
    pub location: Location,
}

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    /// Any scalar, as it was spelt. The reader decides what type it has, so
    /// `NO` stays Norway and `1.10` keeps its zero.
    Text(String),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub key: String,
    pub location: Location,
    pub node: Node,
}
