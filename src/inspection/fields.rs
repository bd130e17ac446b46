//! Streaming parsers that take a query, a form, JSON or XML apart into the values that an application might use.
//!
//! Each parser is given its text a slice at a time, forgives what is malformed, and shows each decoded value to a
//! [`Visitor`]. None holds more than one window of one value, however long the text is.

mod form;
mod json;
pub mod names;
mod path;
mod window;
mod xml;

use std::fmt;

use crate::util::text::lossy;
pub use form::{Form, FormValue, Searched, visit_pair};
pub use json::{Json, skip_blanks, starts_container};
use path::MAX_NAME_LENGTH;
pub use window::{Whole, Window};
pub use xml::Xml;

/// What a field's name can start with.
pub const FIELD_KINDS: [&str; 8] = ["path", "query", "cookie", "header", "form", "json", "xml", "body"];

/// Where in a request a value is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldKind {
    Path,
    Query,
    Cookie,
    Header,
    /// Any other header. Its syntax is too close to SQL's and a shell's for most detectors, as in `Accept: */*; q=0.8`.
    RareHeader,
    Form,
    /// A form's field that most servers take for a file, and that may therefore hold binary data.
    FormOrFile,
    /// The name of a file that is uploaded in a form's field.
    FileName,
    Json,
    Xml,
    /// A whole XML document, which is searched for entities. Its values are looked at one by one.
    XmlDocument,
    Body,
}

/// A named place in a request. It is displayed as events and exemptions write it, such as `form.comment`.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub kind: FieldKind,
    pub name: &'a [u8],
}

impl fmt::Display for Field<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            FieldKind::Path => return f.write_str("path"),
            FieldKind::Body | FieldKind::XmlDocument => return f.write_str("body"),
            FieldKind::Query => "query",
            FieldKind::Cookie => "cookie",
            FieldKind::Header | FieldKind::RareHeader => "header",
            FieldKind::Form | FieldKind::FormOrFile | FieldKind::FileName => "form",
            FieldKind::Json => "json",
            FieldKind::Xml => "xml",
        };
        let name = lossy(&self.name[..self.name.len().min(MAX_NAME_LENGTH)]);
        write!(f, "{kind}.{}", &name[..name.floor_char_boundary(MAX_NAME_LENGTH)])
    }
}

/// A decoded name or value, or one window of a long one.
pub struct Value<'a> {
    pub field: Field<'a>,
    pub text: &'a [u8],
    /// Its name in `request.args`, if it is an argument.
    pub arg: Option<&'a [u8]>,
    pub window: Option<Window<'a>>,
}

impl<'a> Value<'a> {
    pub fn new(field: Field<'a>, text: &'a [u8]) -> Self {
        Self { field, text, arg: None, window: None }
    }
}

/// Receives what a parser finds. A closure is a visitor of values alone.
pub trait Visitor {
    fn value(&mut self, value: Value<'_>);

    /// Receives a value that is not searched for attacks, but is an argument to a server that reads the text as a form.
    /// It `is_hidden` if the server must also split at semicolons.
    fn stray_arg(&mut self, _value: Value<'_>, _is_hidden: bool) {}

    /// Receives the readings of an uploaded file's extension and of its media type.
    fn upload(&mut self, _extensions: Vec<String>, _types: &[String]) {}

    /// Learns that the origin may find fields that the parser does not show.
    fn unreadable(&mut self, _reason: &'static str) {}
}

impl<F: FnMut(Value<'_>)> Visitor for F {
    fn value(&mut self, value: Value<'_>) {
        self(value);
    }
}

/// A parser for one format.
pub trait Parser: Send {
    /// Gives how much of `text` it has consumed. The rest, such as half of an escape, must start the next slice.
    fn read(&mut self, text: &[u8], is_last: bool, visitor: &mut dyn Visitor) -> usize;

    /// An upper bound on how many of the latest bytes belong to values that have not been shown yet.
    fn pending_bytes(&self) -> usize;

    /// Shows the arguments that have begun and not ended, as far as they have come.
    fn preview(&self, _visitor: &mut dyn Visitor) {}

    /// Whether the text so far ends inside an uploaded file, after which more fields may come.
    fn is_inside_upload(&self) -> bool {
        false
    }
}

/// The text that follows one step of a parser, or `Err` with what is left unconsumed because more is needed.
type Step<'a> = Result<&'a [u8], &'a [u8]>;

/// The most that a parser may leave unconsumed. Only a character reference with this many leading zeros comes near it.
const MAX_LEFT_OVER: usize = 4 << 10;

/// A parser, with what it left unconsumed of the last slice.
pub struct Stream {
    pub parser: Box<dyn Parser>,
    left_over: Vec<u8>,
}

impl Stream {
    pub fn new(parser: impl Parser + 'static) -> Self {
        Self { parser: Box::new(parser), left_over: Vec::new() }
    }

    pub fn push(&mut self, slice: &[u8], is_last: bool, visitor: &mut dyn Visitor) {
        if self.left_over.is_empty() {
            let consumed = self.parser.read(slice, is_last, visitor);
            self.left_over.extend_from_slice(&slice[consumed..]);
        } else {
            self.left_over.extend_from_slice(slice);
            let consumed = self.parser.read(&self.left_over, is_last, visitor);
            self.left_over.drain(..consumed);
        }
        if self.left_over.len() > MAX_LEFT_OVER {
            visitor.unreadable("an escape sequence is too long");
            self.left_over.clear();
        }
    }

    pub fn pending_bytes(&self) -> usize {
        self.parser.pending_bytes() + self.left_over.len()
    }
}
