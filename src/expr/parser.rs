//! Runs the `cel` parser, and restates its tree in terms of what was written.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cel::common::ast::{CallExpr, EntryExpr, Expr, IdedExpr, LiteralValue, SourceInfo, operators};
use cel::{Env, ParseErrors, Value};

use super::diagnostic::{Diagnostic, Span};
use super::dialect::{self, Piece, Role, Translation};
use super::lexer::{self, Token};
use super::syntax::{Argument, Call, Form, NOT_IN, Name, Syntax};

pub const MAX_EXPRESSION_LENGTH: usize = 256 << 10;

pub fn parse(source: &str) -> Result<Syntax, Diagnostic> {
    if source.len() > MAX_EXPRESSION_LENGTH {
        let message = format!("the expression is longer than {} KiB", MAX_EXPRESSION_LENGTH >> 10);
        return Err(Diagnostic::error(&(0..0), message).help("move long lists to `lists:`"));
    }
    let tokens = lexer::tokens(source)?;
    if tokens.is_empty() {
        return Err(Diagnostic::error(&(0..0), "the expression is empty").help("write `true` to match every request"));
    }
    let translation = dialect::translate(&tokens)?;
    // An environment without macros leaves `exists` and its kin as calls, for the checker.
    let parser = Env::default().with_optional_support(false).parser().error_recovery_limit(1);
    match catch_unwind(AssertUnwindSafe(|| parser.parse_with_source_info(&translation.cel))) {
        Ok(Ok((tree, info))) => Reader { tokens: &tokens, translation: &translation, info }.read(tree),
        Ok(Err(errors)) => Err(explain(&errors, &tokens, &translation)),
        Err(_) => Err(Diagnostic::error(&(0..source.len()), "syntax error")),
    }
}

/// The parser's messages speak of the translated text and of its own grammar.
fn explain(errors: &ParseErrors, tokens: &[Token<'_>], translation: &Translation) -> Diagnostic {
    let is_syntax = |error: &&cel::ParseError| error.msg.starts_with("Syntax error");
    let error = errors.errors.iter().find(is_syntax).or(errors.errors.first());
    let offset = error.map_or(0, |error| error.pos.1.max(1) as usize - 1);
    let Some(piece) = translation.piece_at(offset).filter(|_| offset < translation.written_end) else {
        let last = &tokens[tokens.len() - 1];
        return Diagnostic::error(&last.span, format!("the expression ends too early, after `{}`", last.text));
    };
    let index = tokens.partition_point(|token| token.span.start < piece.span.start).min(tokens.len() - 1);
    let token = &tokens[index];
    if let Some(error) = error.filter(|error| !is_syntax(error)) {
        return Diagnostic::error(&token.span, error.msg.as_str());
    }
    let unexpected = Diagnostic::error(&token.span, format!("syntax error: unexpected `{}`", token.text));
    match token.text.to_ascii_lowercase().as_str() {
        "contains" => unexpected.help("write `'part' in text`"),
        "matches" | "like" => unexpected.help("write `text.matches('regex')`"),
        "is" | "eq" => unexpected.help("write `==`"),
        word @ ("and" | "or" | "not" | "in") if word != token.text => unexpected.help(format!("write `{word}`")),
        _ if index > 0 && token.kind != lexer::Kind::Symbol => {
            unexpected.help("an operator or a comma may be missing before it")
        }
        _ => unexpected,
    }
}

fn is_operator(function: &str) -> bool {
    function.bytes().any(|byte| !byte.is_ascii_alphanumeric() && byte != b'_' && byte != b'.')
}

struct Reader<'a> {
    tokens: &'a [Token<'a>],
    translation: &'a Translation,
    info: SourceInfo,
}

impl Reader<'_> {
    fn piece(&self, id: u64) -> Result<&Piece, Diagnostic> {
        let piece = self.info.offset_for(id).and_then(|(start, _)| self.translation.piece_at(start as usize));
        piece.ok_or_else(|| Diagnostic::error(&(0..0), "syntax error"))
    }

    /// The name in the token `step` places from the one that `piece` stands for.
    fn name_beside(&self, piece: &Piece, step: isize) -> Name {
        let token = match piece.role {
            Role::Token(index) | Role::Keyword(index) => self.tokens.get(index.wrapping_add_signed(step)),
            Role::NotIn => None,
        };
        Name {
            text: token.map_or("", |token| token.text).to_owned(),
            span: token.map_or(&piece.span, |token| &token.span).clone(),
        }
    }

    fn read_all(&self, nodes: Vec<IdedExpr>) -> Result<Vec<Syntax>, Diagnostic> {
        nodes.into_iter().map(|node| self.read(node)).collect()
    }

    fn read(&self, node: IdedExpr) -> Result<Syntax, Diagnostic> {
        let piece = self.piece(node.id)?;
        let mut span = piece.span.clone();
        let form = match node.expr {
            Expr::Literal(literal) => self.literal(literal, piece, &mut span),
            Expr::Ident(name) => Form::Name(name),
            Expr::Select(select) => {
                let (operand, field) = (self.read(*select.operand)?, self.name_beside(piece, 1));
                span = operand.span.start..field.span.end;
                Form::Select(operand.into(), field)
            }
            Expr::Call(call) if is_operator(&call.func_name) => self.operator(call, piece, &mut span)?,
            Expr::Call(call) => {
                let call = self.call(call, piece)?;
                span.start = call.target.as_ref().map_or(call.name.span.start, |target| target.span.start);
                Form::Call(call)
            }
            Expr::List(list) => Form::List(self.read_all(list.elements)?),
            Expr::Map(map) => {
                let entries = map.entries.into_iter().filter_map(|entry| match entry.expr {
                    EntryExpr::MapEntry(entry) => {
                        Some(self.read(entry.key).and_then(|key| Ok((key, self.read(entry.value)?))))
                    }
                    EntryExpr::StructField(_) => None,
                });
                Form::Map(entries.collect::<Result<_, _>>()?)
            }
            _ => return Err(Diagnostic::error(&span, "message literals are not part of the rule language")),
        };
        while let Some(group) = self.translation.groups.get(&span) {
            span = group.clone();
        }
        Ok(Syntax { span, form })
    }

    fn literal(&self, literal: LiteralValue, piece: &Piece, span: &mut Span) -> Form {
        let token = match piece.role {
            Role::Token(index) => self.tokens.get(index),
            _ => None,
        };
        if token.is_some_and(|token| token.text == "-") {
            span.end = self.name_beside(piece, 1).span.end;
        }
        match token.map(|token| &token.kind) {
            Some(lexer::Kind::Text(text)) => Form::Text(text.clone()),
            Some(lexer::Kind::Bytes(bytes)) => Form::Literal(bytes.clone().into()),
            _ => Form::Literal(Value::try_from(literal.to_val().as_ref()).unwrap_or(Value::Null)),
        }
    }

    fn call(&self, call: CallExpr, piece: &Piece) -> Result<Call, Diagnostic> {
        let (mut arguments, mut keyword) = (Vec::new(), None);
        for node in call.args {
            match self.piece(node.id)? {
                named @ Piece { role: Role::Keyword(_), .. } => keyword = Some(self.name_beside(named, 0)),
                _ => arguments.push(Argument { keyword: keyword.take(), value: self.read(node)? }),
            }
        }
        if let Some(keyword) = keyword {
            return Err(Diagnostic::error(&keyword.span, format!("`{}=` has no value", keyword.text)));
        }
        let target = call.target.map(|target| self.read(*target)).transpose()?.map(Box::new);
        Ok(Call { target, name: Name { text: call.func_name, ..self.name_beside(piece, -1) }, arguments })
    }

    fn operator(&self, call: CallExpr, piece: &Piece, span: &mut Span) -> Result<Form, Diagnostic> {
        let text = if matches!(piece.role, Role::NotIn) { NOT_IN.to_owned() } else { call.func_name };
        let name = Name { text, span: piece.span.clone() };
        let mut operands = self.read_all(call.args)?;
        for operand in &operands {
            *span = span.start.min(operand.span.start)..span.end.max(operand.span.end);
        }
        if name.text == operators::LOGICAL_AND || name.text == operators::LOGICAL_OR {
            let flatten = |operand: Syntax| match operand.form {
                Form::Operator(inner, operands) if inner.text == name.text => operands,
                _ => vec![operand],
            };
            operands = operands.into_iter().flat_map(flatten).collect();
        }
        // `!a in b` means `!(a in b)`, unless brackets say otherwise.
        if let [Syntax { span: left, form: Form::Operator(not, negated) }, _] = operands.as_mut_slice()
            && (name.text == operators::IN || name.text == NOT_IN)
            && not.text == operators::LOGICAL_NOT
            && not.span.start == left.start
        {
            let (not, operand) = (not.clone(), negated.remove(0));
            let inner = operand.span.start..span.end;
            operands[0] = operand;
            return Ok(Form::Operator(not, vec![Syntax { span: inner, form: Form::Operator(name, operands) }]));
        }
        Ok(Form::Operator(name, operands))
    }
}
