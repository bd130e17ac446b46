//! Follows SQL through a value that is shown in windows, so that a long comment, string or expression hides nothing.
//!
//! A context in which the text is still valid SQL at the end of a window is carried to the next as a short text that
//! leaves the parser in the same state.

use super::lexer::{Lexer, Token, find_closing_quote};
use super::{Parser, Reason};
use crate::inspection::budget::Budget;
use crate::inspection::fields::Window;

/// The quote that the application puts round the value, and whether a backslash escapes it.
const CONTEXTS: [(Option<u8>, bool); 5] =
    [(None, false), (Some(b'\''), false), (Some(b'\''), true), (Some(b'"'), false), (Some(b'"'), true)];
/// How many of the latest tokens are carried, and how much of each end of a long one.
const MAX_TOKENS: usize = 16;
const TOKEN_END_LENGTH: usize = 32;

/// Continues each context that the last window left open, and opens those that start in this one.
pub fn follow(text: &[u8], window: Window<'_>, budget: &mut Budget) -> Option<Reason> {
    window.carried.resize(CONTEXTS.len(), None);
    let mut found = None;
    for ((quote, backslash_escapes), carried) in CONTEXTS.into_iter().zip(window.carried) {
        let continued = carried.take().map(|start| [&start, &text[window.repeated..]].concat());
        let sql = match (&continued, quote) {
            (Some(continued), _) => continued,
            (None, None) if window.repeated == 0 => text,
            (None, None) => continue,
            (None, Some(quote)) => match find_closing_quote(text, quote, backslash_escapes) {
                Some(end) => &text[end + 1..],
                None => continue,
            },
        };
        // The shortest attacks count only after a plain value, and a value this long is none.
        let mut parser = Parser::new(sql, quote.map(|quote| (&b"?"[..], quote)), false);
        found = found.or(parser.run(budget).filter(|_| continued.is_some()));
        if parser.lexer.rest().is_empty() && !window.is_last {
            *carried = Some(summary(&parser, sql, budget));
        }
    }
    found
}

/// A short text after which the parser would be in the state in which `sql` has left it.
fn summary(parser: &Parser<'_>, sql: &[u8], budget: &mut Budget) -> Vec<u8> {
    let mut summary = Vec::new();
    if parser.last_operand.is_some() {
        summary.extend(parser.quoted.is_none().then_some(b'1'));
        summary.extend_from_slice(if parser.has_logic { b" or " } else { b"," });
        summary.extend((parser.depth > 0).then_some(b'('));
    }
    let mut lexer = Lexer::new(parser.last_operand.unwrap_or(sql), false);
    let mut tokens: Vec<&[u8]> = Vec::new();
    let mut ends_in_blank = true;
    while !lexer.rest().is_empty() {
        budget.spend(1);
        let token = match lexer.skip_blanks() {
            Some(open_comment) => open_comment,
            None => {
                let before = lexer.rest();
                if lexer.next() == Token::End {
                    break;
                }
                &before[..before.len() - lexer.rest().len()]
            }
        };
        ends_in_blank = !lexer.rest().is_empty();
        if tokens.last() != Some(&token) || !ends_in_blank {
            tokens.push(token);
        }
    }
    for token in &tokens[tokens.len().saturating_sub(MAX_TOKENS)..] {
        let (start, rest) = token.split_at(token.len().min(TOKEN_END_LENGTH));
        summary.push(b' ');
        summary.extend_from_slice(start);
        summary.extend_from_slice(&rest[rest.len().saturating_sub(TOKEN_END_LENGTH)..]);
    }
    summary.extend(ends_in_blank.then_some(b' '));
    summary
}
