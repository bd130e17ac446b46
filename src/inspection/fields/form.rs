//! Splits a URL-encoded form into its names and values, and looks inside a value that is itself JSON.

use super::json::{Json, starts_container};
use super::names::is_form_name;
use super::window::OpenValue;
use super::{Field, FieldKind, Parser, Stream, Value, Visitor, Window};
use crate::util::percent;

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
        self.value.push(bytes, is_last, show);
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

/// Which of a form's pairs are searched for attacks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Searched {
    All,
    /// The text may be something else, such as the JSON that `curl -d` labels as a form. Read as a form, that has no
    /// real names, unless a field is hidden in it.
    PlainNames,
    None,
}

/// The parser of a URL-encoded form.
pub struct Form {
    kind: FieldKind,
    searched: Searched,
    /// How many bytes have been read.
    length: usize,
    /// Whether the text so far ends in a pair's value, and whether that pair is one that is not searched.
    is_in_value: bool,
    is_stray: bool,
    open_name: OpenValue,
    name: Vec<u8>,
    value: FormValue,
    /// Reads the current pair as Perl and older versions of Rack and Python do, which also split at a semicolon.
    pieces: Option<Box<Form>>,
}

impl Form {
    pub fn new(kind: FieldKind, searched: Searched, has_args: bool, max_length: usize) -> Self {
        Self {
            kind,
            searched,
            length: 0,
            is_in_value: false,
            is_stray: false,
            open_name: OpenValue::new(max_length),
            name: Vec::new(),
            value: FormValue::new(max_length, has_args),
            pieces: None,
        }
    }

    /// Reads a stretch of one pair, which `ends_pair` or goes on in the next slice.
    fn read_pair(&mut self, mut encoded: &[u8], ends_pair: bool, visitor: &mut dyn Visitor) {
        if !self.is_in_value {
            let equals = memchr::memchr(b'=', encoded);
            let name = &encoded[..equals.unwrap_or(encoded.len())];
            encoded = equals.map_or(&[], |at| &encoded[at + 1..]);
            self.read_name(name, equals.is_some() || ends_pair, visitor);
        }
        if self.is_in_value && (!self.is_stray || self.value.is_arg) {
            let field = Field { kind: self.kind, name: &self.name };
            let decoded = percent::decode_form(encoded);
            match self.is_stray {
                true => {
                    self.value.push(field, &decoded, ends_pair, &mut |value: Value<'_>| visitor.stray_arg(value, false))
                }
                false => self.value.push(field, &decoded, ends_pair, visitor),
            }
        }
        if ends_pair {
            self.is_in_value = false;
            self.is_stray = false;
            self.name.clear();
        }
    }

    fn read_name(&mut self, encoded: &[u8], is_last: bool, visitor: &mut dyn Visitor) {
        self.is_stray |= match self.searched {
            // Megabytes of a file that is labelled as a form would hold an attack by chance.
            Searched::All => self.length > self.value.max_length && is_binary_name(encoded),
            Searched::PlainNames => !is_form_name(encoded.trim_ascii_start()),
            Searched::None => true,
        };
        let show = |text: &[u8], window: Option<Window<'_>>| {
            // Servers that shorten a name drop its leading spaces or its end.
            if self.name.iter().all(|byte| *byte == b' ') {
                text.clone_into(&mut self.name);
            }
            if !self.is_stray {
                visitor.value(Value { field: Field { kind: self.kind, name: text }, text, arg: None, window });
            }
        };
        self.open_name.push(&percent::decode_form(encoded), is_last, show);
        self.is_in_value |= is_last;
    }

    /// Reads the same stretch as `read_pair` is about to, if the pair has a semicolon.
    fn read_pieces(&mut self, encoded: &[u8], ends_pair: bool, visitor: &mut dyn Visitor) {
        if self.pieces.is_none() && encoded.contains(&b';') {
            let mut pieces = Self::new(self.kind, Searched::All, true, self.value.max_length);
            pieces.is_in_value = self.is_in_value;
            pieces.name.clone_from(&self.name);
            pieces.open_name.extend(self.open_name.unshown().unwrap_or_default());
            pieces.value.value.extend(self.value.value.unshown().unwrap_or_default());
            self.pieces = Some(pieces.into());
        }
        let Some(pieces) = &mut self.pieces else { return };
        let mut split = encoded.split(|byte| *byte == b';').peekable();
        while let Some(piece) = split.next() {
            if !piece.is_empty() || !pieces.is_between_pairs() {
                let is_whole = ends_pair || split.peek().is_some();
                pieces.read_pair(piece, is_whole, &mut |value: Value<'_>| visitor.stray_arg(value, true));
            }
        }
        self.pieces.take_if(|_| ends_pair);
    }

    fn is_between_pairs(&self) -> bool {
        !self.is_in_value && self.open_name.unshown().is_some_and(<[u8]>::is_empty)
    }
}

/// Whether the part of a name that every server heeds has more bytes that are not UTF-8 than a cut character leaves.
fn is_binary_name(name: &[u8]) -> bool {
    let heeded = &name[..memchr::memchr3(b'\0', b'[', b'%', name).unwrap_or(name.len())];
    heeded.utf8_chunks().map(|chunk| chunk.invalid().len()).sum::<usize>() > 6
}

impl Parser for Form {
    fn read(&mut self, text: &[u8], is_last: bool, visitor: &mut dyn Visitor) -> usize {
        let has_pieces = self.value.is_arg && (self.pieces.is_some() || text.contains(&b';'));
        let mut read = |form: &mut Self, encoded: &[u8], ends_pair: bool| {
            if has_pieces {
                form.read_pieces(encoded, ends_pair, visitor);
            }
            form.read_pair(encoded, ends_pair, visitor);
            form.length += encoded.len() + usize::from(ends_pair);
        };
        let mut start = 0;
        for end in memchr::memchr_iter(b'&', text).chain(is_last.then_some(text.len())) {
            if start < end || !self.is_between_pairs() {
                read(self, &text[start..end], true);
            }
            start = end + 1;
        }
        if is_last {
            return text.len();
        }
        let last_two = start.max(text.len().saturating_sub(2));
        let end = memchr::memrchr(b'%', &text[last_two..]).map_or(text.len(), |at| last_two + at);
        read(self, &text[start..end], false);
        end
    }

    fn pending_bytes(&self) -> usize {
        // Until its value has been shown, not even the presence of a name has been.
        let name = if self.is_in_value { self.name.len() + 1 } else { self.open_name.pending_bytes() };
        (name + self.value.pending_bytes()) * MAX_EXPANSION
    }

    fn preview(&self, visitor: &mut dyn Visitor) {
        if self.is_in_value {
            self.value.preview(Field { kind: self.kind, name: &self.name }, visitor);
        }
    }
}
