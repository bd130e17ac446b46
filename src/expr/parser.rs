//! Parses an expression. It runs the `cel` crate's parser on the translated text, and converts the result to a syntax
//! tree whose spans point into the original source.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cel::common::ast::{CallExpr, EntryExpr, Expr, IdedExpr, LiteralValue, SourceInfo, operators};
use cel::{Env, ParseErrors, Value};

use super::diagnostic::{Diagnostic, Span};
use super::dialect::{self, Segment, SegmentKind, Translation};
use super::lexer::{self, Token, TokenKind};
use super::syntax::{Argument, Call, NOT_IN, Name, Syntax, SyntaxKind};

pub const MAX_EXPRESSION_LENGTH: usize = 256 << 10;

pub fn parse(source: &str) -> Result<Syntax, Diagnostic> {
    if source.len() > MAX_EXPRESSION_LENGTH {
        let message = format!("the expression is longer than {} KiB", MAX_EXPRESSION_LENGTH >> 10);
        return Err(Diagnostic::error(&(0..0), message).help("move long lists to `lists:`"));
    }
    let tokens = lexer::tokenize(source)?;
    if tokens.is_empty() {
        return Err(Diagnostic::error(&(0..0), "the expression is empty").help("write `true` to match every request"));
    }
    let translation = dialect::translate(&tokens)?;
    // Without macros in the environment, `exists` and the like stay plain calls, which the checker handles.
    let parser = Env::default().with_optional_support(false).parser().error_recovery_limit(1);
    match catch_unwind(AssertUnwindSafe(|| parser.parse_with_source_info(&translation.cel))) {
        Ok(Ok((tree, info))) => AstConverter { tokens: &tokens, translation: &translation, info }.convert(tree),
        Ok(Err(errors)) => Err(to_diagnostic(&errors, &tokens, &translation)),
        Err(_) => Err(Diagnostic::error(&(0..source.len()), "syntax error")),
    }
}

/// Rewords the parser's error, whose own message refers to the translated text and to the parser's grammar.
fn to_diagnostic(errors: &ParseErrors, tokens: &[Token<'_>], translation: &Translation) -> Diagnostic {
    let is_syntax = |error: &&cel::ParseError| error.msg.starts_with("Syntax error");
    let error = errors.errors.iter().find(is_syntax).or(errors.errors.first());
    let offset = error.map_or(0, |error| error.pos.1.max(1) as usize - 1);
    let Some(segment) = translation.segment_at(offset).filter(|_| offset < translation.written_end) else {
        let last = &tokens[tokens.len() - 1];
        return Diagnostic::error(&last.span, format!("the expression ends too early, after `{}`", last.text));
    };
    let index = tokens.partition_point(|token| token.span.start < segment.span.start).min(tokens.len() - 1);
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
        _ if index > 0 && token.kind != TokenKind::Symbol => {
            unexpected.help("an operator or a comma may be missing before it")
        }
        _ => unexpected,
    }
}

fn is_operator(function: &str) -> bool {
    function.bytes().any(|byte| !byte.is_ascii_alphanumeric() && byte != b'_' && byte != b'.')
}

/// Converts the `cel` crate's tree to [`Syntax`].
struct AstConverter<'a> {
    tokens: &'a [Token<'a>],
    translation: &'a Translation,
    info: SourceInfo,
}

impl AstConverter<'_> {
    fn segment(&self, id: u64) -> Result<&Segment, Diagnostic> {
        let segment = self.info.offset_for(id).and_then(|(start, _)| self.translation.segment_at(start as usize));
        segment.ok_or_else(|| Diagnostic::error(&(0..0), "syntax error"))
    }

    /// The name in the token that is `distance` tokens from the one that `segment` stands for.
    fn name_beside(&self, segment: &Segment, distance: isize) -> Name {
        let token = match segment.kind {
            SegmentKind::Token(index) | SegmentKind::Keyword(index) => {
                self.tokens.get(index.wrapping_add_signed(distance))
            }
            SegmentKind::NotIn => None,
        };
        Name {
            text: token.map_or("", |token| token.text).to_owned(),
            span: token.map_or(&segment.span, |token| &token.span).clone(),
        }
    }

    fn convert_all(&self, nodes: Vec<IdedExpr>) -> Result<Vec<Syntax>, Diagnostic> {
        nodes.into_iter().map(|node| self.convert(node)).collect()
    }

    fn convert(&self, node: IdedExpr) -> Result<Syntax, Diagnostic> {
        let segment = self.segment(node.id)?;
        let mut span = segment.span.clone();
        let kind = match node.expr {
            Expr::Literal(literal) => self.literal(literal, segment, &mut span),
            Expr::Ident(name) => SyntaxKind::Name(name),
            Expr::Select(select) => {
                let (operand, field) = (self.convert(*select.operand)?, self.name_beside(segment, 1));
                span = operand.span.start..field.span.end;
                SyntaxKind::Select(operand.into(), field)
            }
            Expr::Call(call) if is_operator(&call.func_name) => self.operator(call, segment, &mut span)?,
            Expr::Call(call) => {
                let call = self.call(call, segment)?;
                span.start = call.target.as_ref().map_or(call.name.span.start, |target| target.span.start);
                SyntaxKind::Call(call)
            }
            Expr::List(list) => SyntaxKind::List(self.convert_all(list.elements)?),
            Expr::Map(map) => {
                let entries = map.entries.into_iter().filter_map(|entry| match entry.expr {
                    EntryExpr::MapEntry(entry) => {
                        Some(self.convert(entry.key).and_then(|key| Ok((key, self.convert(entry.value)?))))
                    }
                    EntryExpr::StructField(_) => None,
                });
                SyntaxKind::Map(entries.collect::<Result<_, _>>()?)
            }
            _ => return Err(Diagnostic::error(&span, "message literals are not part of the rule language")),
        };
        while let Some(group) = self.translation.groups.get(&span) {
            span = group.clone();
        }
        Ok(Syntax { span, kind })
    }

    fn literal(&self, literal: LiteralValue, segment: &Segment, span: &mut Span) -> SyntaxKind {
        let token = match segment.kind {
            SegmentKind::Token(index) => self.tokens.get(index),
            _ => None,
        };
        if token.is_some_and(|token| token.text == "-") {
            span.end = self.name_beside(segment, 1).span.end;
        }
        match token.map(|token| &token.kind) {
            Some(TokenKind::Text(text)) => SyntaxKind::Text(text.clone()),
            Some(TokenKind::Bytes(bytes)) => SyntaxKind::Literal(bytes.clone().into()),
            _ => SyntaxKind::Literal(Value::try_from(literal.to_val().as_ref()).unwrap_or(Value::Null)),
        }
    }

    fn call(&self, call: CallExpr, segment: &Segment) -> Result<Call, Diagnostic> {
        let (mut arguments, mut keyword) = (Vec::new(), None);
        for node in call.args {
            match self.segment(node.id)? {
                named @ Segment { kind: SegmentKind::Keyword(_), .. } => keyword = Some(self.name_beside(named, 0)),
                _ => arguments.push(Argument { keyword: keyword.take(), value: self.convert(node)? }),
            }
        }
        if let Some(keyword) = keyword {
            return Err(Diagnostic::error(&keyword.span, format!("`{}=` has no value", keyword.text)));
        }
        let target = call.target.map(|target| self.convert(*target)).transpose()?.map(Box::new);
        Ok(Call { target, name: Name { text: call.func_name, ..self.name_beside(segment, -1) }, arguments })
    }

    fn operator(&self, call: CallExpr, segment: &Segment, span: &mut Span) -> Result<SyntaxKind, Diagnostic> {
        let text = if matches!(segment.kind, SegmentKind::NotIn) { NOT_IN.to_owned() } else { call.func_name };
        let name = Name { text, span: segment.span.clone() };
        let mut operands = self.convert_all(call.args)?;
        for operand in &operands {
            *span = span.start.min(operand.span.start)..span.end.max(operand.span.end);
        }
        if name.text == operators::LOGICAL_AND || name.text == operators::LOGICAL_OR {
            let flatten = |operand: Syntax| match operand.kind {
                SyntaxKind::Operator(inner, operands) if inner.text == name.text => operands,
                _ => vec![operand],
            };
            operands = operands.into_iter().flat_map(flatten).collect();
        }
        // `!a in b` means `!(a in b)`, unless brackets say otherwise.
        if let [Syntax { span: left, kind: SyntaxKind::Operator(not, negated) }, _] = operands.as_mut_slice()
            && (name.text == operators::IN || name.text == NOT_IN)
            && not.text == operators::LOGICAL_NOT
            && not.span.start == left.start
        {
            let (not, operand) = (not.clone(), negated.remove(0));
            let inner = operand.span.start..span.end;
            operands[0] = operand;
            return Ok(SyntaxKind::Operator(
                not,
                vec![Syntax { span: inner, kind: SyntaxKind::Operator(name, operands) }],
            ));
        }
        Ok(SyntaxKind::Operator(name, operands))
    }
}
