//! Walks the keys and values of JSON that may be cut short or malformed. A strict parser would stop at a flaw that the
//! origin's parser forgives.

use super::names::loose_name;
use super::path::{FieldPath, MAX_DEPTH};
use super::window::OpenValue;
use super::{Field, FieldKind, Parser, Step, Value, Visitor, Window};
use crate::util::text::lossy;

/// The longest escape, which is a surrogate pair: `\uD83D\uDE00`.
const MAX_ESCAPE_LENGTH: usize = 12;
/// `\u0041` spells one byte in six.
const MAX_EXPANSION: usize = 6;
const MAX_REPEATED_KEY_LENGTH: usize = 80;

/// Skips white space and a byte order mark.
pub fn skip_blanks(text: &[u8]) -> &[u8] {
    let text = text.trim_ascii_start();
    text.strip_prefix("\u{FEFF}".as_bytes()).map_or(text, <[u8]>::trim_ascii_start)
}

/// Whether the text starts as an object or an array does.
pub fn starts_container(text: &[u8]) -> bool {
    matches!(skip_blanks(text), [b'{' | b'[', ..])
}

/// The kind of token that the text so far ends in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    None,
    Quoted(u8),
    /// A number, a literal, or anything else without quotes.
    Bare,
    LineComment,
    BlockComment,
}

/// Where in the document the parser is.
struct Position {
    kind: FieldKind,
    path: FieldPath,
    /// For each open container, whether it is an object.
    containers: Vec<bool>,
    open_objects: usize,
    expects_key: bool,
    /// The latest key of a top-level object, and whether it has been shown with a value.
    arg: Vec<u8>,
    has_shown_arg: bool,
}

impl Position {
    fn is_in_object(&self) -> bool {
        self.containers.last() == Some(&true)
    }

    /// Whether this is directly in a top-level object, or in arrays that are.
    fn is_at_args(&self) -> bool {
        self.open_objects == 1 && self.containers[0] && self.kind == FieldKind::Json
    }

    fn field(&self) -> Field<'_> {
        Field { kind: self.kind, name: self.path.name() }
    }

    fn enter(&mut self, is_object: bool) {
        self.path.enter();
        if self.path.depth() <= MAX_DEPTH {
            self.containers.push(is_object);
            self.open_objects += usize::from(is_object);
        }
        self.expects_key = is_object;
    }

    fn leave(&mut self, visitor: &mut dyn Visitor) {
        let is_object = self.path.depth() <= MAX_DEPTH && self.containers.pop() == Some(true);
        self.open_objects -= usize::from(is_object);
        self.path.leave();
        self.expects_key = false;
        // An object or an empty array has no text, but its key is still an argument.
        if self.is_at_args() && (is_object || self.path.depth() == 1 && !self.has_shown_arg) {
            self.show(Token::Quoted(b'"'), b"", None, visitor);
        }
    }

    /// Each element of an array repeats its key, which must not cost the key's length each time. The leading space
    /// keeps the short key from passing for the exact one.
    fn shorten_arg(&mut self) {
        let mut short = format!(" {}", loose_name(&lossy(&self.arg)));
        short.truncate(short.floor_char_boundary(MAX_REPEATED_KEY_LENGTH));
        self.arg = short.into_bytes();
    }

    fn show(&mut self, token: Token, text: &[u8], window: Option<Window<'_>>, visitor: &mut dyn Visitor) {
        if matches!(token, Token::LineComment | Token::BlockComment) {
            return visitor.value(Value { field: self.field(), text, arg: None, window });
        }
        let is_bare = token == Token::Bare && window.is_none();
        let text = if is_bare { text.trim_ascii_end() } else { text };
        if self.expects_key {
            self.path.step(text);
            if self.is_at_args() {
                text.clone_into(&mut self.arg);
                self.has_shown_arg = false;
            }
            return visitor.value(Value { field: self.field(), text, arg: None, window });
        }
        let is_arg = self.is_at_args();
        if is_arg && self.has_shown_arg && self.arg.len() > MAX_REPEATED_KEY_LENGTH {
            self.shorten_arg();
        }
        self.has_shown_arg |= is_arg && window.as_ref().is_none_or(|window| window.is_last);
        let text = if is_bare && text == b"null" { b"" } else { text };
        visitor.value(Value { field: self.field(), text, arg: is_arg.then_some(&self.arg), window });
    }
}

/// Shows each key and value with the keys that lead to it. An array adds nothing to the name.
pub struct Json {
    position: Position,
    token: Token,
    value: OpenValue,
}

impl Json {
    /// Only a body of the kind `Json` has arguments.
    pub fn new(kind: FieldKind, max_length: usize) -> Self {
        let position = Position {
            kind,
            path: FieldPath::default(),
            containers: Vec::new(),
            open_objects: 0,
            expects_key: false,
            arg: Vec::new(),
            has_shown_arg: true,
        };
        Self { position, token: Token::None, value: OpenValue::new(max_length) }
    }

    fn end_token(&mut self, tail: &[u8], visitor: &mut dyn Visitor) {
        let token = std::mem::replace(&mut self.token, Token::None);
        self.value.end(tail, |text, window| self.position.show(token, text, window, visitor));
    }

    /// Reads punctuation up to the start of a token.
    fn start_token<'a>(&mut self, mut rest: &'a [u8], is_last: bool, visitor: &mut dyn Visitor) -> Step<'a> {
        while let [first, tail @ ..] = rest {
            let (token, opener) = match (first, tail.first()) {
                (b'"' | b'\'', _) => (Token::Quoted(*first), 1),
                (b'{' | b'[' | b'}' | b']' | b',' | b':' | b' ' | b'\t' | b'\r' | b'\n', _) => {
                    match first {
                        b'{' | b'[' => self.position.enter(*first == b'{'),
                        b'}' | b']' => self.position.leave(visitor),
                        b',' => self.position.expects_key = self.position.is_in_object(),
                        b':' => self.position.expects_key = false,
                        _ => {}
                    }
                    rest = tail;
                    continue;
                }
                (b'/', None) if !is_last => break,
                (b'/', Some(b'/')) => (Token::LineComment, 2),
                (b'/', Some(b'*')) => (Token::BlockComment, 2),
                _ => (Token::Bare, 0),
            };
            self.token = token;
            return Ok(&rest[opener..]);
        }
        Err(rest)
    }

    fn quoted<'a>(&mut self, mut rest: &'a [u8], quote: u8, is_last: bool, visitor: &mut dyn Visitor) -> Step<'a> {
        loop {
            let (plain, tail) = rest.split_at(memchr::memchr2(quote, b'\\', rest).unwrap_or(rest.len()));
            if tail.first() == Some(&quote) {
                self.end_token(plain, visitor);
                return Ok(&tail[1..]);
            }
            self.value.extend(plain);
            rest = match tail {
                [_, b'u' | b'x', ..] if !is_last && is_cut_short(tail, quote) => return Err(tail),
                [_, escape, after @ ..] => {
                    let (character, after) = unescape(*escape, after);
                    match character {
                        Some(character) => self.value.extend(character.encode_utf8(&mut [0; 4]).as_bytes()),
                        None => self.value.extend(&[*escape]),
                    }
                    after
                }
                _ => return Err(tail),
            };
        }
    }

    /// Reads a token without escapes. `end` is its length and that of what closes it, if it ends in this slice.
    fn plain<'a>(&mut self, rest: &'a [u8], end: Option<(usize, usize)>, visitor: &mut dyn Visitor) -> Step<'a> {
        let Some((length, closer)) = end else {
            // The last byte may be half of what opens or closes a comment.
            let length = rest.len() - usize::from(matches!(rest.last(), Some(b'/' | b'*')));
            self.value.extend(&rest[..length]);
            return Err(&rest[length..]);
        };
        self.end_token(&rest[..length], visitor);
        Ok(&rest[length + closer..])
    }
}

impl Parser for Json {
    fn read(&mut self, text: &[u8], is_last: bool, visitor: &mut dyn Visitor) -> usize {
        let mut rest = text;
        let left_over = loop {
            let step = match self.token {
                Token::None => self.start_token(rest, is_last, visitor),
                Token::Quoted(quote) => self.quoted(rest, quote, is_last, visitor),
                Token::Bare => self.plain(rest, bare_length(rest).map(|at| (at, 0)), visitor),
                Token::LineComment => self.plain(rest, memchr::memchr2(b'\n', b'\r', rest).map(|at| (at, 1)), visitor),
                Token::BlockComment => self.plain(rest, memchr::memmem::find(rest, b"*/").map(|at| (at, 2)), visitor),
            };
            match step {
                Ok(after) => rest = after,
                Err(left_over) => break left_over,
            }
        };
        if is_last && self.token != Token::None {
            self.end_token(left_over, visitor);
            return text.len();
        }
        self.value.show_if_full(|text, window| self.position.show(self.token, text, window, visitor));
        text.len() - left_over.len()
    }

    fn pending_bytes(&self) -> usize {
        self.value.pending_bytes() * MAX_EXPANSION
    }

    fn preview(&self, visitor: &mut dyn Visitor) {
        let position = &self.position;
        let is_arg = matches!(self.token, Token::Quoted(_)) && !position.expects_key && position.is_at_args();
        if let Some(text) = self.value.unshown().filter(|_| is_arg) {
            visitor.value(Value { arg: Some(&position.arg), ..Value::new(position.field(), text) });
        }
    }
}

fn bare_length(text: &[u8]) -> Option<usize> {
    (0..text.len()).find(|&at| match text[at] {
        b'"' | b'{' | b'[' | b'}' | b']' | b',' | b':' => true,
        b'/' => matches!(text.get(at + 1), Some(b'/' | b'*')),
        _ => false,
    })
}

/// Whether the escape at the start of `text` may go on in the next slice.
fn is_cut_short(text: &[u8], quote: u8) -> bool {
    text.len() < MAX_ESCAPE_LENGTH && !text.contains(&quote)
}

/// Gives the character that a backslash and `escape` start, if that is not `escape` itself, and what follows it.
fn unescape(escape: u8, rest: &[u8]) -> (Option<char>, &[u8]) {
    let hex = |from: usize, digits: usize| {
        rest.get(from..from + digits)?
            .iter()
            .try_fold(0, |code, digit| Some(code * 16 + char::from(*digit).to_digit(16)?))
    };
    let digits = match escape {
        b'u' => 4,
        b'x' => 2,
        b'n' => return (Some('\n'), rest),
        b'r' => return (Some('\r'), rest),
        b't' => return (Some('\t'), rest),
        b'f' => return (Some('\x0C'), rest),
        b'b' => return (Some('\x08'), rest),
        _ => return (None, rest),
    };
    let Some(code) = hex(0, digits) else { return (None, rest) };
    if (0xD800..0xDC00).contains(&code)
        && rest[4..].starts_with(b"\\u")
        && let Some(low @ 0xDC00..0xE000) = hex(6, 4)
    {
        return (char::from_u32(0x10000 + ((code - 0xD800) << 10) + (low - 0xDC00)), &rest[10..]);
    }
    (Some(char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER)), &rest[digits..])
}
