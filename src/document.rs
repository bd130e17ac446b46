//! Parses YAML or JSON into a tree in which every value knows its location in the file. The tree's readers collect
//! every problem that they find, and do not stop at the first.

mod bounded_read;
mod builder;
pub mod files;
mod location;
mod problem;
mod read;
mod stamp;

pub use bounded_read::read_within;
pub use builder::{build, parse_json};
pub use location::{Location, Source};
pub use problem::{Problem, Problems, Severity, printable};
pub use read::{Fields, parse_boolean};

/// A value in a document, with the location where it is written.
#[derive(Clone, Debug)]
pub struct Node {
    pub value: Value,
    pub location: Location,
}

/// The content of a [`Node`].
#[derive(Clone, Debug)]
pub enum Value {
    Null,
    /// Any scalar, as it was spelt. The reader decides what type it has, so the country code `NO` does not become
    /// `false`, and `1.10` keeps its zero.
    Text(String),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

/// A key of a map, with the key's location and its value.
#[derive(Clone, Debug)]
pub struct Entry {
    pub key: String,
    pub location: Location,
    pub node: Node,
}
