//! Recognises the start of a whole SQL statement. Most of their keywords are English words, so each needs its grammar.

use super::lexer::{Lexer, Token};
use super::words::{self, Function, Word, is_one_of};
use crate::inspection::budget::Budget;

/// How many tokens of a `SELECT` are read.
const MAX_SELECT_TOKENS: usize = 200;

/// How surely the text after the word `select` is SQL. "(select one)" on a form is not.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Certainty {
    None,
    /// A list of values, as in `select one`.
    List,
    /// A list that has a constant or a table, as in `select one from list`.
    Table,
    /// It has `*` or a function that SQL knows.
    Syntax,
    /// It compares with `<` or `>`, as the queries that people write in notebooks and reports do.
    Range,
    /// It tests for equality, or has a system table, a variable or a dangerous function.
    Certain,
}

/// Reads on from just after `SELECT`.
pub fn select(mut lexer: Lexer<'_>, budget: &mut Budget) -> Certainty {
    let (mut certainty, mut wants_value, mut has_table, mut has_filter) = (Certainty::None, true, false, false);
    for _ in 0..MAX_SELECT_TOKENS {
        budget.spend(2);
        let token = lexer.next();
        let found = match token {
            Token::SystemVariable => return Certainty::Certain,
            Token::Word(Word::Case) if matches!(lexer.peek(), Token::Word(Word::Inner) | Token::Open) => {
                return Certainty::Certain;
            }
            Token::Open | Token::Word(Word::Prefix | Word::Not | Word::Select) if wants_value => continue,
            Token::Operator(b'-' | b'+' | b'~' | b'!') if wants_value => continue,
            Token::Name(name)
                if wants_value && name.eq_ignore_ascii_case(b"top") && matches!(lexer.peek(), Token::Number(_)) =>
            {
                lexer.next();
                continue;
            }
            Token::Name(name) if wants_value && has_table && words::is_system_table(name) => return Certainty::Certain,
            Token::Name(name) if wants_value && lexer.peek() == Token::Open => {
                certainty = certainty.max(match words::function(name) {
                    Function::Dangerous => return Certainty::Certain,
                    Function::Ordinary => Certainty::Syntax,
                    Function::Unknown => Certainty::List,
                });
                continue;
            }
            Token::Operator(b'*') if wants_value => Certainty::Syntax,
            Token::Name(_) | Token::Variable if wants_value => {
                if has_table {
                    Certainty::Table
                } else {
                    Certainty::List
                }
            }
            Token::Number(_) | Token::Text { .. } | Token::Word(Word::Null | Word::Boolean) if wants_value => {
                Certainty::Table
            }
            Token::Close => {
                wants_value = false;
                continue;
            }
            _ if wants_value => break,
            Token::Equals | Token::Word(Word::Like) if has_filter => return Certainty::Certain,
            Token::Comparison if has_filter => {
                (certainty, wants_value) = (Certainty::Range, true);
                continue;
            }
            Token::Word(Word::Union) if has_table => return Certainty::Certain,
            Token::Word(Word::Into) if is_output_file(lexer) => return Certainty::Certain,
            Token::Word(Word::From | Word::Filter | Word::Inner | Word::Infix | Word::Limit | Word::Logic)
            | Token::Comma
            | Token::Operator(_)
            | Token::Equals
            | Token::Comparison => {
                has_table |= token == Token::Word(Word::From);
                has_filter |= token == Token::Word(Word::Filter);
                wants_value = true;
                continue;
            }
            // Two plain words in a row are prose, as in "select a size".
            Token::Name(_) if certainty == Certainty::List => return Certainty::None,
            _ => break,
        };
        (certainty, wants_value) = (certainty.max(found), false);
    }
    certainty
}

/// Reads on from just after `INTO`.
pub fn is_output_file(mut lexer: Lexer<'_>) -> bool {
    matches!(lexer.next(), Token::Name(name) if is_one_of(name, "outfile dumpfile"))
}

/// Whether a statement that changes something, runs something or waits starts at `verb`. `lexer` is just after it.
pub fn is_command(verb: &[u8], mut lexer: Lexer<'_>, budget: &mut Budget) -> bool {
    let mut lower = [0; 8];
    let Some(lower) = lower.get_mut(..verb.len()) else { return false };
    lower.copy_from_slice(verb);
    lower.make_ascii_lowercase();
    budget.spend(4);
    let mut next = || lexer.next();
    let is = |token: Token<'_>, choices| matches!(token, Token::Name(name) if is_one_of(name, choices));
    let is_name = |token: Token<'_>| matches!(token, Token::Name(_));
    let ends = |token: Token<'_>| matches!(token, Token::End | Token::FinalComment(_) | Token::Semicolon);
    let objects = "table database schema user login view index function procedure trigger role extension";
    match &*lower {
        b"drop" | b"truncate" => {
            let (object, name) = (next(), next());
            let is_object = is(object, objects) && is_name(name);
            is_object
                && (is(name, "if")
                    || matches!(next(), token if ends(token) || token == Token::Comma || is(token, "cascade")))
                || lower[0] == b't' && is_name(object) && matches!(name, Token::FinalComment(_) | Token::Semicolon)
        }
        b"create" | b"alter" => match [next(), next(), next()] {
            [Token::Word(Word::Logic), replace, _] => is(replace, "replace"),
            [object, Token::Name(_) | Token::Text { .. }, after] if is(object, objects) => {
                matches!(after, Token::Open | Token::FinalComment(_) | Token::Semicolon | Token::Variable)
                    || after == Token::Word(Word::Inner) && is(object, "table view")
                    || is(after, "add drop identified with rename set")
            }
            _ => false,
        },
        b"insert" | b"replace" => {
            next() == Token::Word(Word::Into)
                && is_name(next())
                && matches!(next(), token if matches!(token, Token::Open | Token::Word(Word::Select)) || is(token, "values value set exec"))
        }
        b"update" => is_name(next()) && is(next(), "set") && is_name(next()) && next() == Token::Equals,
        b"delete" => {
            next() == Token::Word(Word::From)
                && is_name(next())
                && matches!(next(), token if ends(token) || token == Token::Word(Word::Filter))
        }
        b"exec" | b"execute" | b"call" => match next() {
            Token::Name(name) => {
                let is_procedure =
                    name.get(..3).is_some_and(|start| is_one_of(start, "sp_ xp_")) || is_one_of(name, "immediate");
                is_procedure || words::function(name) == Function::Dangerous
            }
            token => lower[0] == b'e' && matches!(token, Token::Open | Token::Variable),
        },
        b"declare" | b"set" => {
            matches!([next(), next()], [Token::Variable, token] if token == Token::Equals || lower[0] == b'd' && is_name(token))
        }
        b"waitfor" => is(next(), "delay time"),
        b"shutdown" => {
            matches!(next(), token if matches!(token, Token::FinalComment(_) | Token::Semicolon) || is(token, "with") && is(next(), "nowait"))
        }
        b"grant" => {
            matches!(next(), token if matches!(token, Token::Word(Word::Prefix | Word::Select)) || is(token, "dba"))
                && is(next(), "on privileges to")
        }
        b"attach" => is(next(), "database") && matches!(next(), Token::Text { .. }),
        b"load" => is(next(), "data") && is(next(), "infile local"),
        b"backup" => is(next(), "database") && is_name(next()) && is(next(), "to") && is(next(), "disk"),
        b"copy" => match [next(), next(), next()] {
            [Token::Open, Token::Word(Word::Select), _] => true,
            [Token::Name(_), way, target] => {
                (way == Token::Word(Word::From) || is(way, "to"))
                    && (is(target, "program") || matches!(target, Token::Text { .. }))
            }
            _ => false,
        },
        b"begin" => matches!(next(), Token::Name(name) if words::function(name) == Function::Dangerous),
        // SQL Server's `IF condition WAITFOR DELAY ...`.
        b"if" => std::iter::repeat_with(next).take(24).inspect(|_| budget.spend(1)).any(|token| is(token, "waitfor")),
        _ => false,
    }
}
