//! A parsed YAML or JSON document in which every value knows its place, and
//! the means to read it while collecting every problem.

mod builder;
mod location;
mod problem;
mod read;

pub use builder::{build, parse_json};
pub use location::{Location, Source};
pub use problem::{Problem, Problems, Severity, printable};
pub use read::{Fields, parse_boolean};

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
