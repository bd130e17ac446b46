//! Checks calls to CEL's standard functions and methods.

use std::sync::Arc;

use super::lint::MatchKind;
use super::{Checker, Typed};
use crate::expr::Diagnostic;
use crate::expr::fold::Fold;
use crate::expr::matcher::Matcher;
use crate::expr::number::Conversion;
use crate::expr::pattern::Pattern;
use crate::expr::syntax::{Call, Syntax, SyntaxKind};
use crate::expr::tree::{Term, Test};
use crate::expr::types::Type;
use crate::util::suggest;

const GLOBALS: [&str; 13] = [
    "size",
    "has",
    "matches",
    "int",
    "uint",
    "double",
    "string",
    "bytes",
    "bool",
    "dyn",
    "type",
    "duration",
    "timestamp",
];

const METHODS: [&str; 32] = [
    "contains",
    "startsWith",
    "endsWith",
    "matches",
    "size",
    "has",
    "exists",
    "all",
    "exists_one",
    "map",
    "filter",
    "lowerAscii",
    "upperAscii",
    "trim",
    "split",
    "join",
    "replace",
    "substring",
    "charAt",
    "indexOf",
    "lastIndexOf",
    "reverse",
    "getFullYear",
    "getMonth",
    "getDate",
    "getDayOfMonth",
    "getDayOfWeek",
    "getDayOfYear",
    "getHours",
    "getMinutes",
    "getSeconds",
    "getMilliseconds",
];

/// The result type of a standard function, or `None` if it does not take these operands. A method's target is its first
/// operand.
fn result_type(name: &str, operands: &[Type]) -> Option<Type> {
    use Type::*;
    let takes = |wanted: &[Type], required: usize| {
        (required..=wanted.len()).contains(&operands.len())
            && operands.iter().zip(wanted).all(|(operand, wanted)| operand.fits(wanted))
    };
    let takes_one_of = |choices: &[Type]| matches!(operands, [only] if choices.iter().any(|choice| only.fits(choice)));
    let (is_valid, result) = match name {
        "size" => (takes_one_of(&[Text, Bytes, Type::list(Dyn), Map(Dyn.into(), Dyn.into())]), Int),
        "int" => (takes_one_of(&[Int, UInt, Double, Text, Timestamp]), Int),
        "uint" => (takes_one_of(&[Int, UInt, Double, Text]), UInt),
        "double" => (takes_one_of(&[Int, UInt, Double, Text]), Double),
        "string" => (takes_one_of(&[Bool, Int, UInt, Double, Text, Bytes, Duration, Timestamp]), Text),
        "bytes" => (takes_one_of(&[Text, Bytes]), Bytes),
        "bool" => (takes_one_of(&[Bool, Text]), Bool),
        "dyn" => (operands.len() == 1, Dyn),
        "type" => (operands.len() == 1, Meta),
        "duration" => (takes_one_of(&[Text, Duration]), Duration),
        "timestamp" => (takes_one_of(&[Text, Int, Timestamp]), Timestamp),
        "contains" | "startsWith" | "endsWith" => (takes(&[Text, Text], 2), Bool),
        "lowerAscii" | "upperAscii" | "trim" | "reverse" => (takes(&[Text], 1), Text),
        "split" => (takes(&[Text, Text, Int], 2), Type::list(Text)),
        "join" => (takes(&[Type::list(Text), Text], 1), Text),
        "replace" => (takes(&[Text, Text, Text, Int], 3), Text),
        "substring" => (takes(&[Text, Int, Int], 2), Text),
        "charAt" => (takes(&[Text, Int], 2), Text),
        "indexOf" | "lastIndexOf" => (takes(&[Text, Text, Int], 2), Int),
        _ if name.starts_with("get") => (takes(&[Timestamp, Text], 1) || takes(&[Duration], 1), Int),
        _ => return None,
    };
    is_valid.then_some(result)
}

impl<'a> Checker<'a> {
    pub(super) fn call(&mut self, call: &'a Call, whole: &Syntax) -> Option<Typed> {
        let target = call.target.as_deref();
        if let Some(object) = target.and_then(|target| self.object(target)) {
            return self.member_call(object, call, whole);
        }
        if let Some(keyword) = call.arguments.iter().find_map(|argument| argument.keyword.as_ref()) {
            return self
                .fail(Diagnostic::error(&keyword.span, format!("`{}` takes no named arguments", call.name.text)));
        }
        let name = if call.name.text == "existsOne" { "exists_one" } else { call.name.text.as_str() };
        if !if target.is_some() { METHODS.contains(&name) } else { GLOBALS.contains(&name) } {
            return self.unknown_function(call);
        }
        let operands = call.operands();
        match (name, operands.as_slice()) {
            ("exists" | "all" | "exists_one" | "map" | "filter", [over, rest @ ..]) => {
                self.macro_call(&call.name, over, rest)
            }
            ("has", [Syntax { kind: SyntaxKind::Select(map, key), .. }]) if target.is_none() => {
                self.has(map, Typed::constant(key.text.as_str().into()), whole)
            }
            ("has", [map, key]) if target.is_some() => {
                let checked_key = self.expression(key)?;
                self.has(map, checked_key, key)
            }
            ("matches", [text, pattern]) => {
                let earlier_reads = self.decoded_reads;
                let text = self.expect(text, &Type::Text);
                let fold = text.as_ref().map_or(Fold::Exact, |text| text.fold);
                let compiled = self.pattern(pattern, fold, self.decoded_reads > earlier_reads);
                let (text, compiled) = text.zip(compiled)?;
                self.lint_pattern(&text.term, &compiled, &pattern.span);
                Some(Test::Text(text.term, Matcher::Pattern(Arc::new(compiled))).into())
            }
            _ => self.standard_function(call, &operands),
        }
    }

    fn has(&mut self, map: &'a Syntax, key: Typed, written_key: &Syntax) -> Option<Typed> {
        let checked = self.container(map)?;
        let wanted = Type::Map(Type::Dyn.into(), Type::Dyn.into());
        if !checked.ty.fits(&wanted) {
            return self.type_error(map, &checked.ty, wanted);
        }
        match checked.term {
            Term::Map(map) => self.presence(map, key, written_key).map(Typed::from),
            map => Some(Test::In(key.term, map).into()),
        }
    }

    fn standard_function(&mut self, call: &Call, written: &[&'a Syntax]) -> Option<Typed> {
        let mut operands = self.check_all(written.iter().copied(), Self::expression)?;
        let types: Vec<_> = operands.iter().map(|operand| operand.ty.clone()).collect();
        let name = call.name.text.as_str();
        let Some(ty) = result_type(name, &types) else {
            let types: Vec<_> = types.iter().map(ToString::to_string).collect();
            let given = if types.is_empty() { "nothing".into() } else { types.join(" and ") };
            let error = Diagnostic::error(&call.name.span, format!("`{name}` cannot be applied to {given}"));
            return self.fail(if name == "contains" {
                error.help("for lists, write `x in list` or `list in text`")
            } else {
                error
            });
        };
        let fold = operands[0].fold;
        match name {
            "contains" => {
                let (needle, text) = operands.pop().zip(operands.pop())?;
                return self.substring((written[1], needle), text).map(Typed::from);
            }
            "startsWith" | "endsWith" => {
                if let Some(part) = operands[1].term.as_text() {
                    let is_prefix = name == "startsWith";
                    let match_kind = if is_prefix { MatchKind::Start } else { MatchKind::Part };
                    self.lint_constant(&operands[0].term, match_kind, part, &written[1].span);
                    let part = fold.apply(part.into()).into();
                    let matcher = if is_prefix { Matcher::Prefix(part) } else { Matcher::Suffix(part) };
                    return Some(Test::Text(operands.swap_remove(0).term.folded(fold), matcher).into());
                }
                operands = operands.into_iter().map(|operand| operand.folded(fold)).collect();
            }
            "indexOf" | "lastIndexOf" => {
                operands[..2].iter_mut().for_each(|operand| operand.term = operand.term.clone().folded(fold))
            }
            "lowerAscii" => {
                return Some(Typed { term: operands.swap_remove(0).term.folded(Fold::LowerAscii), ty, fold });
            }
            _ => {}
        }
        if let (Ok(conversion), [Type::Text]) = (name.parse::<Conversion>(), &types[..])
            && !operands[0].is_constant()
        {
            return Some(Typed::new(Term::ClientNumber(conversion, operands.swap_remove(0).term.into()), ty));
        }
        // If a text compares without regard to case, so does any text that is derived from it.
        let fold = if ty == Type::Text || name == "split" { fold } else { Fold::Exact };
        Some(Typed { term: self.operation(&call.name, call.target.is_some(), operands), ty, fold })
    }

    fn unknown_function<T>(&mut self, call: &Call) -> Option<T> {
        let name = call.name.text.as_str();
        let help = match name {
            "len" | "length" => "write `size(x)`".to_owned(),
            "get" => "write `map['key']`; a missing header, cookie or argument is ''".to_owned(),
            "any" => "write `list.exists(x, condition)`".to_owned(),
            "rate_limit" | "limit_rate" | "ip_in_range" => format!("write `request.{name}(...)`"),
            _ if call.target.is_none() && METHODS.contains(&name) => format!("write it as a method: `x.{name}(...)`"),
            _ if call.target.is_none() => suggest::advice(name, GLOBALS),
            _ if GLOBALS.contains(&name) => format!("write it as a function: `{name}(x)`"),
            _ => suggest::advice(name, METHODS),
        };
        self.fail(Diagnostic::error(&call.name.span, format!("unknown function `{name}`")).help(help))
    }

    /// Compiles a regex that is written in the rule. In a text that `is_decoded` from a URL or a form, `%0a` must not stop
    /// a dot.
    pub(super) fn pattern(&mut self, syntax: &'a Syntax, fold: Fold, is_decoded: bool) -> Option<Pattern> {
        let outer = std::mem::replace(&mut self.in_pattern, true);
        let text = self.constant_text(syntax, "the regex");
        self.in_pattern = outer;
        // A regex takes far longer to build than any other part.
        self.node_count += 20;
        let text = if fold == Fold::Words { text?.replace('_', " ") } else { text? };
        let flags = [if fold == Fold::Exact { "" } else { "(?i)" }, if is_decoded { "(?s)" } else { "" }].concat();
        self.or_report(&syntax.span, Pattern::new(&text, &flags))
    }
}
