//! Splits a URL-encoded form into its names and values, and looks inside a value that is itself JSON.

use super::json::{Json, starts_container};
use super::window::OpenValue;
use super::{Field, FieldKind, Parser, Stream, Value, Visitor, Window};
use crate::facts::body::is_form_name;
use crate::facts::percent;

/// `%41` spells one byte in three.
const MAX_EXPANSION: usize = 3;

/// Shows a whole value, and then the keys and values inside it if it is JSON.
fn visit_whole(field: Field<'_>, text: &[u8], is_arg: bool, visitor: &mut dyn Visitor) {
    if is_arg || !text.is_empty() {
        visitor.value(Value { arg: is_arg.then_some(field.name), ..Value::new(field, text) });
    }
    if starts_container(text) {
        Json::new(field.kind, usize::MAX).read(text, true, &mut inside(field, visitor));
    }
}

/// A visitor that puts the values inside a field's JSON down to that field.
fn inside(field: Field<'_>, visitor: &mut dyn Visitor) -> impl FnMut(Value<'_>) {
    move |value| visitor.value(Value { field, text: value.text, arg: None, window: value.window })
}

/// Shows a name, which is the client's text too, and its value.
pub fn visit_pair(field: Field<'_>, value: &[u8], is_arg: bool, visitor: &mut dyn Visitor) {
    visitor.value(Value::new(field, field.name));
    visit_whole(field, value, is_arg, visitor);
}

/// The value of one field of a URL-encoded or multipart form, as it arrives.
pub struct FormValue {
    value: OpenValue,
    /// The parser for a long value that is JSON.
    json: Option<Stream>,
    max_length: usize,
    is_arg: bool,
}

impl FormValue {
    pub fn new(max_length: usize, is_arg: bool) -> Self {
        Self { value: OpenValue::new(max_length), json: None, max_length, is_arg }
    }

    pub fn push(&mut self, field: Field<'_>, bytes: &[u8], is_last: bool, visitor: &mut dyn Visitor) {
        let show = |text: &[u8], window: Option<Window<'_>>| {
            let Some(window) = window else { return visit_whole(field, text, self.is_arg, visitor) };
            let mut new_text = &text[window.repeated..];
            if self.json.is_none() && window.has_start && starts_container(text) {
                self.json = Some(Stream::new(Json::new(field.kind, self.max_length)));
                new_text = text;
            }
            if let Some(json) = &mut self.json {
                json.push(new_text, window.is_last, &mut inside(field, visitor));
            }
            self.json.take_if(|_| window.is_last);
            visitor.value(Value { field, text, arg: self.is_arg.then_some(field.name), window: Some(window) });
        };
        if is_last {
            self.value.end(bytes, show);
        } else {
            self.value.extend(bytes);
            self.value.show_if_full(show);
        }
    }

    pub fn pending_bytes(&self) -> usize {
        self.value.pending_bytes() + self.json.as_ref().map_or(0, Stream::pending_bytes)
    }

    pub fn preview(&self, field: Field<'_>, visitor: &mut dyn Visitor) {
        if let Some(text) = self.value.unshown().filter(|_| self.is_arg) {
            visitor.value(Value { arg: Some(field.name), ..Value::new(field, text) });
        }
    }
}

/// The part of a pair that the text so far ends in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Name,
    Value,
    /// A pair that is not shown, because its name is none that a form would have.
    Skipped,
}

/// The parser of a URL-encoded form.
pub struct Form {
    kind: FieldKind,
    /// Whether the text may be something else, such as the JSON that `curl -d` labels as a form. Read as a form, that
    /// has no real names, unless a field is hidden in it.
    needs_plain_names: bool,
    part: Part,
    open_name: OpenValue,
    name: Vec<u8>,
    value: FormValue,
}

impl Form {
    pub fn new(kind: FieldKind, needs_plain_names: bool, has_args: bool, max_length: usize) -> Self {
        Self {
            kind,
            needs_plain_names,
            part: Part::Name,
            open_name: OpenValue::new(max_length),
            name: Vec::new(),
            value: FormValue::new(max_length, has_args),
        }
    }

    /// Reads a stretch of one pair, which `ends_pair` or goes on in the next slice.
    fn read_pair(&mut self, mut encoded: &[u8], ends_pair: bool, visitor: &mut dyn Visitor) {
        if self.part == Part::Name {
            let equals = memchr::memchr(b'=', encoded);
            let name = &encoded[..equals.unwrap_or(encoded.len())];
            encoded = equals.map_or(&[], |at| &encoded[at + 1..]);
            self.read_name(name, equals.is_some() || ends_pair, visitor);
        }
        if self.part == Part::Value {
            let field = Field { kind: self.kind, name: &self.name };
            self.value.push(field, &percent::decode_form(encoded), ends_pair, visitor);
        }
        if ends_pair {
            self.part = Part::Name;
        }
    }

    fn read_name(&mut self, encoded: &[u8], is_last: bool, visitor: &mut dyn Visitor) {
        if self.needs_plain_names && !is_form_name(encoded.trim_ascii_start()) {
            self.open_name.end(b"", |_, _| {});
            self.part = Part::Skipped;
            return;
        }
        let show = |text: &[u8], window: Option<Window<'_>>| {
            text.clone_into(&mut self.name);
            visitor.value(Value { field: Field { kind: self.kind, name: text }, text, arg: None, window });
        };
        if is_last {
            self.open_name.end(&percent::decode_form(encoded), show);
            self.part = Part::Value;
        } else {
            self.open_name.extend(&percent::decode_form(encoded));
            self.open_name.show_if_full(show);
        }
    }

    fn is_between_pairs(&self) -> bool {
        self.part == Part::Name && self.open_name.unshown().is_some_and(<[u8]>::is_empty)
    }
}

impl Parser for Form {
    fn read(&mut self, text: &[u8], is_last: bool, visitor: &mut dyn Visitor) -> usize {
        let mut start = 0;
        for end in memchr::memchr_iter(b'&', text).chain(is_last.then_some(text.len())) {
            if start < end || !self.is_between_pairs() {
                self.read_pair(&text[start..end], true, visitor);
            }
            start = end + 1;
        }
        if is_last {
            return text.len();
        }
        let last_two = start.max(text.len().saturating_sub(2));
        let end = memchr::memrchr(b'%', &text[last_two..]).map_or(text.len(), |at| last_two + at);
        self.read_pair(&text[start..end], false, visitor);
        end
    }

    fn pending_bytes(&self) -> usize {
        // Until its value has been shown, not even the presence of a name has been.
        let name = if self.part == Part::Value { self.name.len() + 1 } else { self.open_name.pending_bytes() };
        (name + self.value.pending_bytes()) * MAX_EXPANSION
    }

    fn preview(&self, visitor: &mut dyn Visitor) {
        if self.part == Part::Value {
            self.value.preview(Field { kind: self.kind, name: &self.name }, visitor);
        }
    }
}
