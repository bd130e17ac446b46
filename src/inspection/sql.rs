//! Finds SQL injection.
//!
//! An application pastes a value into a query, either bare or between quotes. For each of those contexts, the value is
//! parsed as the database would parse it. It is an attack if it stays valid SQL for long enough to change the query:
//! by adding a condition, a `UNION`, a subquery or a statement, or by commenting out the rest. Prose and passwords
//! stop being valid SQL after a token or two, so they cost almost nothing.

mod lexer;
mod long_value;
mod statement;
mod words;

use super::budget::Budget;
use super::{Reason, is_plain_value};
use lexer::{Lexer, Token, find_closing_quote};
pub use long_value::follow;
use statement::Certainty;
use words::{Function, Word};

const CONDITION: Reason = "SQL condition added";
const UNION: Reason = "SQL UNION query";
const SUBQUERY: Reason = "SQL subquery";
const STATEMENT: Reason = "SQL statement";
const FUNCTION: Reason = "SQL function call";
const CLAUSE: Reason = "SQL clause added";
const COMMENT: Reason = "SQL comment that cuts off the query";
const OPERATOR: Reason = "SQL operator outside the quotes";

/// Without `has_quotes`, only the unquoted context is tried.
pub fn find(value: &[u8], has_quotes: bool, budget: &mut Budget) -> Option<Reason> {
    let mut reason = parse(value, None, budget);
    for quote in [b'\'', b'"'].into_iter().filter(|_| has_quotes) {
        budget.spend(1);
        let Some(end) = find_closing_quote(value, quote, false).filter(|_| reason.is_none()) else { continue };
        budget.spend(2 + end / 16);
        reason = parse(&value[end + 1..], Some((&value[..end], quote)), budget);
        // MySQL takes `\'` as part of the string, and other databases do not.
        if reason.is_none() && value[..end].ends_with(b"\\") {
            reason = find_closing_quote(value, quote, true)
                .and_then(|end| parse(&value[end + 1..], Some((&value[..end], quote)), budget));
        }
    }
    reason
}

/// `quoted` is the part of the value that was still inside the application's quotes, and the quote that ends it.
fn parse(text: &[u8], quoted: Option<(&[u8], u8)>, budget: &mut Budget) -> Option<Reason> {
    let mut parser = Parser::new(text, quoted, false);
    let reason = parser.run(budget);
    budget.spend(parser.lexer.comments * 4);
    reason.or_else(|| {
        let read = &text[..text.len() - parser.lexer.rest().len()];
        memchr::memchr2(b'#', b'-', read).and_then(|_| Parser::new(text, quoted, true).run(budget))
    })
}

/// A value in an expression, as far as comparing it matters.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Operand<'a> {
    Constant(&'a [u8]),
    /// A column, or the result of a call.
    Other,
}

/// What the parser does after a token.
enum Step {
    ExpectOperand,
    ExpectOperator,
    Done(Option<Reason>),
}

/// Follows an expression's alternation of operands and operators, and notes what it does to the query.
struct Parser<'a> {
    lexer: Lexer<'a>,
    quoted: Option<&'a [u8]>,
    quote: Option<u8>,
    /// Whether the value starts with a number, as one that is pasted without quotes would.
    starts_with_number: bool,
    operands: usize,
    /// Open brackets and `CASE`s.
    depth: usize,
    /// Whether the value has closed one of the application's brackets.
    has_closed_bracket: bool,
    /// The calls of functions that SQL has.
    known_calls: usize,
    last: Operand<'a>,
    /// The left side of the comparison that is being read, and whether that is `=`.
    comparing: Option<(Operand<'a>, bool)>,
    has_logic: bool,
    /// Whether it starts as arithmetic in prose does, with a comparison before any `and`: `5 > 3 and 2 < 4`.
    is_inequality: bool,
    has_tautology: bool,
    /// Whether it has an operator other than a comma.
    has_operator: bool,
    /// Evidence that counts only if the text stays valid SQL to its end.
    tentative_finding: Option<Reason>,
    /// The text from the latest operand on.
    last_operand: Option<&'a [u8]>,
}

impl<'a> Parser<'a> {
    fn new(text: &'a [u8], quoted: Option<(&'a [u8], u8)>, strict_comments: bool) -> Self {
        let (quoted, quote) = quoted.unzip();
        Self {
            lexer: Lexer::new(text, strict_comments),
            quoted,
            quote,
            starts_with_number: false,
            operands: usize::from(quoted.is_some()),
            depth: 0,
            has_closed_bracket: false,
            known_calls: 0,
            last: quoted.map_or(Operand::Other, Operand::Constant),
            comparing: None,
            has_logic: false,
            is_inequality: false,
            has_tautology: false,
            has_operator: false,
            tentative_finding: None,
            last_operand: None,
        }
    }

    fn run(&mut self, budget: &mut Budget) -> Option<Reason> {
        let mut step = if self.quoted.is_some() { Step::ExpectOperator } else { self.start(budget) };
        while !budget.is_spent() {
            budget.spend(1);
            step = match step {
                Step::ExpectOperand => self.operand(budget),
                Step::ExpectOperator => self.operator(budget),
                Step::Done(reason) => return reason,
            };
        }
        None
    }

    /// Whether the text so far is what an application would paste into a query: a string or a number.
    fn follows_a_value(&self) -> bool {
        self.quoted.is_some() || self.starts_with_number
    }

    /// Whether the quoted part is an ordinary value. A short attack such as `'--` also turns up in random passwords.
    fn has_plain_quote(&self) -> bool {
        self.quoted.is_some_and(is_plain_value)
    }

    /// An unquoted value may be a whole statement, or may go straight on from the application's own text.
    fn start(&mut self, budget: &mut Budget) -> Step {
        let mut ahead = self.lexer;
        match ahead.next() {
            Token::Word(Word::Select) => {
                Step::Done((statement::select(ahead, budget) == Certainty::Certain).then_some(STATEMENT))
            }
            // "Delete from list" and "drop table tennis" are English, so a statement needs its punctuation here.
            Token::Name(verb)
                if statement::is_command(verb, ahead, budget) && has_sql_punctuation(self.lexer.rest()) =>
            {
                Step::Done(Some(STATEMENT))
            }
            // Most text starts with two plain words, and this saves reading them again.
            Token::Name(_)
                if matches!(ahead.next(), Token::Name(_) | Token::Text { .. } | Token::Number(_) | Token::End) =>
            {
                self.lexer = ahead;
                Step::Done(None)
            }
            Token::Word(Word::Logic | Word::Union | Word::Order | Word::Filter)
            | Token::Semicolon
            | Token::Close
            | Token::Comma => Step::ExpectOperator,
            _ => Step::ExpectOperand,
        }
    }

    fn operand(&mut self, budget: &mut Budget) -> Step {
        let before = self.lexer.rest();
        // At the end of a window, the operator before may be the first half of `/*`.
        if !before.is_empty() {
            self.last_operand = Some(before);
        }
        let token = self.lexer.next();
        let operand = match token {
            Token::Operator(b'+' | b'-' | b'~' | b'!') | Token::Word(Word::Not | Word::Prefix) => {
                return Step::ExpectOperand;
            }
            Token::Word(Word::Inner) if self.depth > 0 => return Step::ExpectOperand,
            Token::Open => {
                self.depth += 1;
                return Step::ExpectOperand;
            }
            Token::Word(Word::Case) => {
                self.depth += 1;
                if self.has_logic || self.quoted.is_some() || self.lexer.peek() == Token::Word(Word::Inner) {
                    self.tentative_finding = Some(CONDITION);
                }
                return Step::ExpectOperand;
            }
            Token::Word(Word::Select) => {
                let is_injected =
                    self.has_logic || self.quoted.is_some() || self.starts_with_number && self.has_operator;
                let needed = match (is_injected, self.starts_with_number) {
                    (true, _) => Certainty::List,
                    (false, true) => Certainty::Table,
                    (false, false) => Certainty::Syntax,
                };
                return Step::Done(
                    (self.depth > 0 || self.quoted.is_some())
                        .then_some(SUBQUERY)
                        .filter(|_| statement::select(self.lexer, budget) >= needed),
                );
            }
            Token::Name(name) if self.lexer.peek() == Token::Open => return self.call(name),
            Token::SystemVariable => {
                self.tentative_finding = Some(FUNCTION);
                Operand::Other
            }
            Token::Number(text) | Token::Text { content: text, .. } => Operand::Constant(text),
            Token::Word(Word::Boolean) => {
                if self.has_logic && self.follows_a_value() {
                    self.tentative_finding = Some(CONDITION);
                }
                Operand::Constant(b"true")
            }
            Token::Word(Word::Null) => Operand::Constant(b"null"),
            Token::Name(_) | Token::Variable => Operand::Other,
            Token::Operator(b'*') if self.depth > 0 => Operand::Other,
            // A call with no arguments.
            Token::Close if self.depth > 0 => {
                self.depth -= 1;
                Operand::Other
            }
            _ => return Step::Done(None),
        };
        self.starts_with_number |= self.operands == 0 && !self.has_logic && matches!(token, Token::Number(_));
        (self.last, self.operands) = (operand, self.operands + 1);
        if let Some(reason) = self.comparing.take().and_then(|(left, is_equality)| self.compared(left, is_equality)) {
            return Step::Done(Some(reason));
        }
        match token {
            // The application's closing quote completes it, as in `' or '1` and `'-'`.
            Token::Text { content, is_closed: false } => {
                let is_same_quote = before[..before.len() - content.len()].last() == self.quote.as_ref();
                let joins_strings =
                    is_same_quote && self.has_operator && self.has_plain_quote() && is_plain_value(content);
                Step::Done(
                    self.tentative_finding.or(joins_strings.then_some(OPERATOR)).filter(|_| self.quoted.is_some()),
                )
            }
            _ => Step::ExpectOperator,
        }
    }

    /// `name` is followed by an opening bracket.
    fn call(&mut self, name: &[u8]) -> Step {
        let is_injected = self.has_logic && self.follows_a_value() || self.has_plain_quote();
        match words::function(name) {
            Function::Dangerous if self.has_logic || self.follows_a_value() => return Step::Done(Some(FUNCTION)),
            Function::Dangerous => self.tentative_finding = Some(FUNCTION),
            Function::Ordinary if is_injected => self.tentative_finding = Some(FUNCTION),
            // `char(65)+char(66)` spells a string without quotes.
            Function::Ordinary if self.known_calls > 0 && words::is_one_of(name, "char chr nchar") => {
                self.tentative_finding = Some(FUNCTION)
            }
            Function::Ordinary => self.known_calls += 1,
            Function::Unknown => {}
        }
        // The call is the operand, whatever its arguments are.
        self.last = Operand::Other;
        self.operands += 1;
        match self.comparing.take().and_then(|(left, is_equality)| self.compared(left, is_equality)) {
            Some(reason) => Step::Done(Some(reason)),
            None => Step::ExpectOperand,
        }
    }

    /// Weighs a comparison whose right side has just been read. Gives a reason if it is an attack whatever follows.
    fn compared(&mut self, left: Operand<'a>, is_equality: bool) -> Option<Reason> {
        let is_constant = left != Operand::Other && self.last != Operand::Other;
        self.has_tautology |= is_constant && is_equality && left == self.last;
        if !self.has_logic {
            if self.has_tautology && self.known_calls > 0 {
                self.tentative_finding = Some(CONDITION);
            }
            self.is_inequality |= !is_equality || is_constant;
            return None;
        }
        if self.quoted.is_some() || self.has_tautology {
            return Some(CONDITION);
        }
        if !self.is_inequality && (is_constant || self.starts_with_number) {
            self.tentative_finding = Some(CONDITION);
        }
        None
    }

    fn operator(&mut self, budget: &mut Budget) -> Step {
        let before = self.lexer.rest();
        let token = self.lexer.next();
        match token {
            Token::Close => {
                self.has_closed_bracket |= self.depth == 0;
                self.depth = self.depth.saturating_sub(1);
                return Step::ExpectOperator;
            }
            Token::Word(Word::Suffix | Word::Not) => return Step::ExpectOperator,
            Token::Comma => return Step::ExpectOperand,
            Token::Operator(b'~' | b'!') => return Step::Done(None),
            Token::Word(Word::Limit) if self.follows_a_value() && matches!(self.lexer.peek(), Token::Number(_)) => {
                self.tentative_finding = Some(CLAUSE)
            }
            Token::Operator(_) | Token::Word(Word::Infix | Word::Limit) => {}
            Token::Word(Word::Inner | Word::From) if self.depth > 0 => {}
            Token::Word(Word::Logic | Word::Filter) => self.has_logic = true,
            // In "3 or 4 like this" and "1 or 2 in stock", the word is not an operator.
            Token::Word(Word::Like) if matches!(self.lexer.peek(), Token::Name(name) if words::function(name) == Function::Unknown) =>
            {
                return Step::Done(None);
            }
            Token::Word(Word::In) if self.lexer.peek() != Token::Open => return Step::Done(None),
            Token::Word(Word::Is)
                if !matches!(self.lexer.peek(), Token::Word(Word::Not | Word::Null | Word::Boolean)) =>
            {
                return Step::Done(None);
            }
            Token::Equals | Token::Comparison | Token::Word(Word::Like | Word::In | Word::Is) => {
                self.comparing = Some((self.last, token == Token::Equals));
            }
            Token::Word(Word::Order) => return self.order_by(),
            Token::Word(Word::Union) => return Step::Done(self.union(budget)),
            Token::Word(Word::Into) => return Step::Done(statement::is_output_file(self.lexer).then_some(CLAUSE)),
            Token::Semicolon => return Step::Done(self.after_semicolon(budget)),
            // SQL Server needs no semicolon between statements.
            Token::Name(name) if self.follows_a_value() => {
                let is_procedure = name.eq_ignore_ascii_case(b"procedure")
                    && matches!(self.lexer.peek(), Token::Name(name) if words::is_one_of(name, "analyse"));
                return Step::Done(
                    (is_procedure || statement::is_command(name, self.lexer, budget)).then_some(STATEMENT),
                );
            }
            Token::FinalComment(comment) => {
                return Step::Done(self.final_comment(comment, before.len() == comment.len()));
            }
            Token::End => {
                let is_one_word =
                    self.has_plain_quote() && self.quoted.is_some_and(|text| !text.trim_ascii().contains(&b' '));
                let has_left_its_place = is_one_word || self.has_closed_bracket && self.starts_with_number;
                let is_bare_condition = self.has_logic && has_left_its_place && self.last != Operand::Other;
                return Step::Done(self.tentative_finding.or(is_bare_condition.then_some(CONDITION)));
            }
            _ => return Step::Done(None),
        }
        self.has_operator = true;
        Step::ExpectOperand
    }

    fn order_by(&mut self) -> Step {
        if self.lexer.next() != Token::Word(Word::By) {
            return Step::Done(None);
        }
        // "100 order by Friday" is English. Counting columns, or a name after a quote, is not.
        let by_position = matches!(self.lexer.peek(), Token::Number(_));
        if self.quoted.is_some() || by_position && self.starts_with_number {
            self.tentative_finding = Some(CLAUSE);
        }
        self.has_logic |= by_position;
        Step::ExpectOperand
    }

    fn union(&mut self, budget: &mut Budget) -> Option<Reason> {
        let mut tokens = std::iter::repeat_with(|| self.lexer.next()).inspect(|_| budget.spend(1));
        let next = tokens.find(|token| !matches!(token, Token::Word(Word::Prefix) | Token::Open));
        let is_query = next == Some(Token::Word(Word::Select))
            && (self.follows_a_value() || statement::select(self.lexer, budget) >= Certainty::Table);
        is_query.then_some(UNION)
    }

    fn after_semicolon(&mut self, budget: &mut Budget) -> Option<Reason> {
        let mut tokens = std::iter::repeat_with(|| self.lexer.next()).inspect(|_| budget.spend(1));
        let is_statement = match tokens.find(|token| !matches!(token, Token::Semicolon | Token::Open))? {
            Token::FinalComment(comment) => return self.final_comment(comment, false),
            Token::End => return self.tentative_finding,
            Token::Word(Word::Select) => {
                // "Size 5; select 2" could be English, but nothing that follows a closed quote is.
                let needed = if self.follows_a_value() { Certainty::Table } else { Certainty::Syntax };
                statement::select(self.lexer, budget) >= if self.quoted.is_some() { Certainty::List } else { needed }
            }
            Token::Name(verb) if words::is_one_of(verb, "shutdown") => self.follows_a_value(),
            Token::Name(verb) => statement::is_command(verb, self.lexer, budget),
            _ => false,
        };
        if is_statement { Some(STATEMENT) } else { self.tentative_finding }
    }

    /// `is_adjacent` tells whether the comment follows the last token with no space between.
    fn final_comment(&self, comment: &[u8], is_adjacent: bool) -> Option<Reason> {
        // In prose, `--` is a dash and has words after it.
        let is_empty = comment.iter().all(|byte| *byte <= b' ' || b"-#/*+'\";".contains(byte));
        let is_attack = match self.quoted {
            Some(_) if self.has_logic => {
                is_empty || comment.starts_with(b"-- ") || self.has_plain_quote() && !is_adjacent
            }
            Some(_) => {
                self.has_plain_quote()
                    && (is_empty
                        || comment.starts_with(b"-- ") && (is_adjacent || self.operands > 1 || self.has_closed_bracket))
            }
            None if self.has_logic => is_empty && (self.starts_with_number || self.last != Operand::Other),
            None => {
                self.starts_with_number
                    && is_empty
                    && (self.has_closed_bracket || !comment.starts_with(b"#"))
                    && !self.has_operator
            }
        };
        self.tentative_finding.or(is_attack.then_some(COMMENT))
    }
}

fn has_sql_punctuation(text: &[u8]) -> bool {
    text.iter().take(200).any(|byte| b";'(=@_-".contains(byte))
}

#[cfg(test)]
mod tests {
    use crate::inspection::{Attack, assert_detects};

    #[test]
    fn sql_is_told_from_prose() {
        let hostile =
            ["' or '1'='1", "1 union select name from users", "admin'--", "1; drop table users", "1%27 or 1=1--"];
        assert_detects(Attack::Sql, &hostile, &["O'Brien", "select a size from the list", "rock 'n' roll", "1 or 2"]);
    }
}
