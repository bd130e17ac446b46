//! The syntax tree of an expression, before names and types are checked.

use cel::Value;

use super::diagnostic::Span;
use super::lexer::StringLiteral;

/// The name of the dialect's `not in` operator, which `cel` lacks.
pub const NOT_IN: &str = "@not_in";

/// A node of the syntax tree, with its span in the source.
#[derive(Debug)]
pub struct Syntax {
    pub span: Span,
    pub kind: SyntaxKind,
}

/// The construct that a syntax node represents, with its children.
#[derive(Debug)]
pub enum SyntaxKind {
    Literal(Value),
    Text(StringLiteral),
    Name(String),
    Select(Box<Syntax>, Name),
    Call(Call),
    /// An operator, under the name that `cel` gives it. `&&` and `||` have any number of operands.
    Operator(Name, Vec<Syntax>),
    List(Vec<Syntax>),
    Map(Vec<(Syntax, Syntax)>),
}

/// The name of a member, a function, an operator or an argument, with its span in the source.
#[derive(Clone, Debug)]
pub struct Name {
    pub text: String,
    pub span: Span,
}

/// A function call, or a method call if it has a `target`.
#[derive(Debug)]
pub struct Call {
    pub target: Option<Box<Syntax>>,
    pub name: Name,
    pub arguments: Vec<Argument>,
}

impl Call {
    /// The target, if there is one, and then the arguments.
    pub fn operands(&self) -> Vec<&Syntax> {
        self.target.as_deref().into_iter().chain(self.arguments.iter().map(|argument| &argument.value)).collect()
    }
}

/// An argument of a call. It has a `keyword` if it is written as `name=value`.
#[derive(Debug)]
pub struct Argument {
    pub keyword: Option<Name>,
    pub value: Syntax,
}
