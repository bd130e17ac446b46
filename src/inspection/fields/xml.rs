//! Walks the texts and attribute values of XML that may be cut short or malformed.

use super::path::{FieldPath, MAX_NAME_LENGTH};
use super::window::OpenValue;
use super::{Field, FieldKind, Parser, Step, Value, Visitor, Window};

const CDATA: &[u8] = b"<![CDATA[";
const COMMENT: &[u8] = b"<!--";
/// `&#x41;` spells one byte in six.
const MAX_EXPANSION: usize = 6;

/// What the text so far ends in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Text,
    Cdata,
    Comment,
    Tag,
    /// An attribute's value, with its quote.
    Attribute(u8),
}

/// Shows each text and attribute value with the names of the elements around it.
pub struct Xml {
    state: State,
    path: FieldPath,
    /// Comments and CDATA sections do not split a text: the application gets it joined.
    value: OpenValue,
    /// Whether the open tag ends a level of `path`, as an end tag, a declaration and `<empty/>` do.
    tag_leaves: bool,
}

impl Xml {
    pub fn new(max_length: usize) -> Self {
        Self { state: State::Text, path: FieldPath::default(), value: OpenValue::new(max_length), tag_leaves: false }
    }

    fn end_value(&mut self, visitor: &mut dyn Visitor) {
        let is_text = !matches!(self.state, State::Attribute(_));
        self.value.end(b"", |text, window| {
            let text = if is_text && window.is_none() { text.trim_ascii() } else { text };
            show(&self.path, text, window, visitor);
        });
    }

    /// Adds the text up to `delimiter` to the value, and gives the rest from the delimiter on.
    fn unescape_until<'a>(&mut self, delimiter: u8, text: &'a [u8], is_last: bool) -> Step<'a> {
        let end = memchr::memchr(delimiter, text);
        let open_reference =
            || memchr::memrchr(b'&', text).filter(|&at| !is_last && may_start_reference(&text[at + 1..]));
        let (written, rest) = text.split_at(end.or_else(open_reference).unwrap_or(text.len()));
        let mut pieces = written.split(|byte| *byte == b'&');
        self.value.extend(pieces.next().unwrap_or_default());
        for piece in pieces {
            let end = piece.iter().position(|byte| *byte == b';');
            let (character, rest) =
                end.and_then(|end| Some((reference(&piece[..end])?, &piece[end + 1..]))).unwrap_or(('&', piece));
            self.value.extend(character.encode_utf8(&mut [0; 4]).as_bytes());
            self.value.extend(rest);
        }
        if end.is_some() { Ok(rest) } else { Err(rest) }
    }

    fn text<'a>(&mut self, text: &'a [u8], is_last: bool, visitor: &mut dyn Visitor) -> Step<'a> {
        let markup = self.unescape_until(b'<', text, is_last)?;
        for (opener, state) in [(CDATA, State::Cdata), (COMMENT, State::Comment)] {
            if let Some(inside) = markup.strip_prefix(opener) {
                self.state = state;
                return Ok(inside);
            }
        }
        let tag = &markup[1..];
        let ends_name = |byte: &u8| matches!(byte, 0..=b' ' | b'/' | b'>' | b'<' | b'"' | b'\'');
        let name_length = tag.iter().take(MAX_NAME_LENGTH).position(ends_name);
        if name_length.is_none() && tag.len() < MAX_NAME_LENGTH && !is_last {
            return Err(markup);
        }
        self.end_value(visitor);
        if !tag.starts_with(b"/") {
            self.path.enter();
            self.path.step(&tag[..name_length.unwrap_or(tag.len())]);
        }
        self.tag_leaves = matches!(tag, [b'/' | b'?' | b'!', ..]);
        self.state = State::Tag;
        Ok(tag)
    }

    fn tag<'a>(&mut self, text: &'a [u8]) -> Step<'a> {
        let Some(at) = text.iter().position(|byte| matches!(byte, b'"' | b'\'' | b'>')) else {
            return Err(&text[text.len() - usize::from(text.ends_with(b"/"))..]);
        };
        if text[at] == b'>' && (self.tag_leaves || text[..at].ends_with(b"/")) {
            self.path.leave();
        }
        self.state = if text[at] == b'>' { State::Text } else { State::Attribute(text[at]) };
        Ok(&text[at + 1..])
    }

    fn attribute<'a>(&mut self, text: &'a [u8], quote: u8, is_last: bool, visitor: &mut dyn Visitor) -> Step<'a> {
        let rest = self.unescape_until(quote, text, is_last)?;
        self.end_value(visitor);
        self.state = State::Tag;
        Ok(&rest[1..])
    }

    /// Reads a CDATA section or a comment up to `closer`.
    fn section<'a>(&mut self, text: &'a [u8], closer: &[u8; 3], is_last: bool) -> Step<'a> {
        let end = memchr::memchr_iter(b'>', text).find(|&at| text[..=at].ends_with(closer)).map(|at| at - 2);
        let length = end.unwrap_or(if is_last { text.len() } else { text.len().saturating_sub(2) });
        if self.state == State::Cdata {
            self.value.extend(&text[..length]);
        }
        if end.is_none() {
            return Err(&text[length..]);
        }
        self.state = State::Text;
        Ok(&text[length + closer.len()..])
    }
}

impl Parser for Xml {
    fn read(&mut self, text: &[u8], is_last: bool, visitor: &mut dyn Visitor) -> usize {
        let mut rest = text;
        let left_over = loop {
            let step = match self.state {
                State::Text => self.text(rest, is_last, visitor),
                State::Cdata => self.section(rest, b"]]>", is_last),
                State::Comment => self.section(rest, b"-->", is_last),
                State::Tag => self.tag(rest),
                State::Attribute(quote) => self.attribute(rest, quote, is_last, visitor),
            };
            match step {
                Ok(after) => rest = after,
                Err(left_over) => break left_over,
            }
        };
        if is_last {
            self.end_value(visitor);
        } else {
            self.value.show_if_full(|text, window| show(&self.path, text, window, visitor));
        }
        text.len() - left_over.len()
    }

    fn pending_bytes(&self) -> usize {
        self.value.pending_bytes() * MAX_EXPANSION
    }
}

fn show(path: &FieldPath, text: &[u8], window: Option<Window<'_>>, visitor: &mut dyn Visitor) {
    visitor.value(Value { field: Field { kind: FieldKind::Xml, name: path.name() }, text, arg: None, window });
}

/// Whether what follows an `&` may be the start of a reference.
fn may_start_reference(name: &[u8]) -> bool {
    match name {
        [b'#', digits @ ..] => digits.iter().all(|byte| byte.is_ascii_hexdigit() || b"xX+".contains(byte)),
        _ => name.len() <= "quot".len() && name.iter().all(u8::is_ascii_lowercase),
    }
}

fn reference(name: &[u8]) -> Option<char> {
    let (digits, radix) = match name {
        b"lt" => return Some('<'),
        b"gt" => return Some('>'),
        b"amp" => return Some('&'),
        b"quot" => return Some('"'),
        b"apos" => return Some('\''),
        [b'#', b'x' | b'X', digits @ ..] => (digits, 16),
        [b'#', digits @ ..] => (digits, 10),
        _ => return None,
    };
    char::from_u32(u32::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()?)
}
