//! Splits text into SQL tokens, as the most permissive of MySQL, PostgreSQL, SQL Server, Oracle and SQLite would.

use super::words::{self, Word};

/// One SQL token. Comments that end before the text does are skipped like white space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Number(&'a [u8]),
    /// A string that is not closed runs to the end of the text, where the application's own quote would close it.
    Text {
        content: &'a [u8],
        is_closed: bool,
    },
    Name(&'a [u8]),
    Word(Word),
    Variable,
    /// One of the server's own variables that attacks read, such as `@@version`.
    SystemVariable,
    /// `=`, which is told apart from the other comparisons.
    Equals,
    Comparison,
    /// An operator that computes a value, by its first character.
    Operator(u8),
    Open,
    Close,
    Comma,
    Semicolon,
    /// A comment that runs to the end of the text, with its opening characters.
    FinalComment(&'a [u8]),
    End,
    /// A character that SQL has no use for.
    Invalid,
}

/// A position in the text. Copying it is how the parser looks ahead.
#[derive(Clone, Copy)]
pub struct Lexer<'a> {
    rest: &'a [u8],
    /// Whether `#` and a `--` with no space after it are operators. Each is a comment in only some databases.
    strict_comments: bool,
    /// How many comments have been skipped. They are not tokens, so the parser pays for them separately.
    pub comments: usize,
}

fn is_name_byte(byte: u8) -> bool {
    static BY_BYTE: [bool; 256] = {
        let (mut table, mut index) = ([false; 256], 0);
        while index < 256 {
            let byte = index as u8;
            table[index] =
                byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | b'.') || !byte.is_ascii() && byte != 0xA0;
            index += 1;
        }
        table
    };
    BY_BYTE[usize::from(byte)]
}

/// The position of the quote that ends a string. A doubled quote never ends it.
pub fn find_closing_quote(text: &[u8], quote: u8, backslash_escapes: bool) -> Option<usize> {
    let mut from = 0;
    loop {
        let at = from + memchr::memchr(quote, text.get(from..)?)?;
        let backslashes = || text[from..at].iter().rev().take_while(|byte| **byte == b'\\').count();
        if backslash_escapes && backslashes() % 2 == 1 {
            from = at + 1;
        } else if text.get(at + 1) == Some(&quote) {
            from = at + 2;
        } else {
            return Some(at);
        }
    }
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a [u8], strict_comments: bool) -> Self {
        Self { rest: text, strict_comments, comments: 0 }
    }

    /// The text that has not been read yet.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub fn peek(mut self) -> Token<'a> {
        self.next()
    }

    pub fn next(&mut self) -> Token<'a> {
        if let Some(comment) = self.skip_blanks() {
            return Token::FinalComment(comment);
        }
        let (length, token) = match *self.rest {
            [] => (0, Token::End),
            [quote @ (b'\'' | b'"'), ..] => return self.text(quote),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => return self.number(),
            [b'`', ..] => return self.quoted_name(b'`'),
            [b'[', ..] => return self.quoted_name(b']'),
            [b'$', b'$', ..] => return self.dollar_text(),
            [b'@', ..] => return self.variable(),
            [b'\\', b'N', ..] => (2, Token::Word(Word::Null)),
            [b'|', b'|', ..] | [b'&', b'&', ..] => (2, Token::Word(Word::Logic)),
            [b'<', b'=', b'>', ..] => (3, Token::Equals),
            [b'=', b'=', ..] => (2, Token::Equals),
            [b'=', ..] => (1, Token::Equals),
            [b'<', b'<', ..] | [b'>', b'>', ..] | [b':', b':' | b'=', ..] => (2, Token::Operator(b':')),
            [b'<' | b'>' | b'!' | b'^', b'=', ..] | [b'<' | b'!', b'>', ..] | [b'!', b'<', ..] => {
                (2, Token::Comparison)
            }
            [b'<' | b'>', ..] => (1, Token::Comparison),
            [byte @ (b'+' | b'-' | b'*' | b'/' | b'%' | b'^' | b'&' | b'|' | b'~' | b'!' | b'#'), ..] => {
                (1, Token::Operator(byte))
            }
            [b'(', ..] => (1, Token::Open),
            [b')', ..] => (1, Token::Close),
            [b',', ..] => (1, Token::Comma),
            [b';', ..] => (1, Token::Semicolon),
            [byte, ..] if is_name_byte(byte) => return self.word(),
            _ => (1, Token::Invalid),
        };
        self.take(length);
        token
    }

    fn take(&mut self, length: usize) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(length.min(self.rest.len()));
        self.rest = rest;
        taken
    }

    /// The length of the text from `from` on whose bytes all pass `test`, plus `from`.
    fn span(&self, from: usize, test: impl Fn(u8) -> bool) -> usize {
        from + self.rest.iter().skip(from).take_while(|byte| test(**byte)).count()
    }

    /// Skips white space and comments. Gives the last comment if nothing follows it.
    pub fn skip_blanks(&mut self) -> Option<&'a [u8]> {
        loop {
            let length = match *self.rest {
                [..=b' ' | 0xA0, ..] => 1,
                // MySQL runs what is inside `/*!50000 ... */`, so only the markers are skipped.
                [b'/', b'*', b'!', ..] => self.span(3, |byte| byte.is_ascii_digit()),
                [0xC2, 0xA0, ..] => 2,
                [b'*', b'/', next, ..] if next != b'*' => 2,
                [b'/', b'*', ref inside @ ..] => {
                    match memchr::memchr_iter(b'/', inside).find(|&at| inside[..at].ends_with(b"*")) {
                        Some(end) => end + 3,
                        None => return Some(self.take(usize::MAX)),
                    }
                }
                [b'#', ..] | [b'-', b'-', b'!'..=u8::MAX, ..] if self.strict_comments => return None,
                [b'#', ..] | [b'-', b'-', ..] => match memchr::memchr(b'\n', self.rest) {
                    Some(end) if end + 1 < self.rest.len() => end,
                    _ => return Some(self.take(usize::MAX)),
                },
                _ => return None,
            };
            self.comments += usize::from(length > 1);
            self.take(length);
        }
    }

    fn text(&mut self, quote: u8) -> Token<'a> {
        self.take(1);
        let end = find_closing_quote(self.rest, quote, true);
        let content = self.take(end.unwrap_or(usize::MAX));
        self.take(1);
        Token::Text { content, is_closed: end.is_some() }
    }

    /// PostgreSQL's `$$text$$`.
    fn dollar_text(&mut self) -> Token<'a> {
        self.take(2);
        let end = memchr::memchr_iter(b'$', self.rest).find(|&at| self.rest.get(at + 1) == Some(&b'$'));
        let content = self.take(end.unwrap_or(usize::MAX));
        self.take(2);
        Token::Text { content, is_closed: end.is_some() }
    }

    fn quoted_name(&mut self, closer: u8) -> Token<'a> {
        self.take(1);
        let Some(end) = memchr::memchr(closer, self.rest) else { return Token::Invalid };
        let name = self.take(end);
        // A dot after it leads on to the next part of the same name.
        self.take(self.span(1, |byte| self.rest.get(1) == Some(&b'.') && is_name_byte(byte)));
        Token::Name(name)
    }

    fn variable(&mut self) -> Token<'a> {
        let marker = if self.rest.starts_with(b"@@") { 2 } else { 1 };
        let name = &self.take(self.span(marker, is_name_byte))[marker..];
        let is_system = marker == 2
            && words::is_one_of(name, "version global.version datadir basedir hostname servername version_comment");
        if is_system { Token::SystemVariable } else { Token::Variable }
    }

    /// A number ends at the first letter, because MySQL reads `1union` as two tokens.
    fn number(&mut self) -> Token<'a> {
        let length = match *self.rest {
            [b'0', b'x' | b'X' | b'b' | b'B', digit, ..] if digit.is_ascii_hexdigit() => {
                self.span(2, |byte| byte.is_ascii_hexdigit())
            }
            _ => {
                let digits = self.span(0, |byte| byte.is_ascii_digit() || byte == b'.');
                match self.rest[digits..] {
                    [b'e' | b'E', b'0'..=b'9', ..] => self.span(digits + 1, |byte| byte.is_ascii_digit()),
                    _ => digits,
                }
            }
        };
        Token::Number(self.take(length))
    }

    fn word(&mut self) -> Token<'a> {
        let mut length = self.span(0, |byte| is_name_byte(byte) && byte != b'.');
        if self.rest.get(length) == Some(&b'.') {
            // In `or.1=.1` the dot starts a number.
            if let Some(word @ (Word::Logic | Word::Select)) = words::keyword(&self.rest[..length]) {
                self.take(length);
                return Token::Word(word);
            }
            length = self.span(length, is_name_byte);
        }
        let name = self.take(length);
        // A prefix such as the N of `N'text'` belongs to the string.
        if self.rest.starts_with(b"'")
            && matches!(name, b"N" | b"n" | b"E" | b"e" | b"X" | b"x" | b"B" | b"b" | b"_utf8")
        {
            return self.text(b'\'');
        }
        words::keyword(name).map_or(Token::Name(name), Token::Word)
    }
}
