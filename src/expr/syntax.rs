//! The syntax tree of an expression, before names and types are checked.

use cel::Value;

use super::diagnostic::Span;
use super::lexer::Text;

/// `cel` has no such operator; the dialect does.
pub const NOT_IN: &str = "@not_in";

#[derive(Debug)]
pub struct Syntax {
    pub span: Span,
    pub form: Form,
}

#[derive(Debug)]
pub enum Form {
    Literal(Value),
    Text(Text),
    Name(String),
    Select(Box<Syntax>, Name),
    Call(Call),
    /// Named as in `cel`. `&&` and `||` have any number of operands.
    Operator(Name, Vec<Syntax>),
    List(Vec<Syntax>),
    Map(Vec<(Syntax, Syntax)>),
}

#[derive(Clone, Debug)]
pub struct Name {
    pub text: String,
    pub span: Span,
}

#[derive(Debug)]
pub struct Call {
    pub target: Option<Box<Syntax>>,
    pub name: Name,
    pub arguments: Vec<Argument>,
}

#[derive(Debug)]
pub struct Argument {
    pub keyword: Option<Name>,
    pub value: Syntax,
}
