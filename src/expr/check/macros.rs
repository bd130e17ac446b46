//! Checks CEL's macros `exists`, `all`, `exists_one`, `map` and `filter`.

use super::{Binding, Checker, Typed};
use crate::expr::Diagnostic;
use crate::expr::field::MapField;
use crate::expr::syntax::{Name, Syntax, SyntaxKind};
use crate::expr::tree::{Loop, LoopKind, Repeating, Term, Test};
use crate::expr::types::Type;

impl<'a> Checker<'a> {
    pub(super) fn macro_call(&mut self, name: &Name, over: &'a Syntax, arguments: &[&'a Syntax]) -> Option<Typed> {
        let (variable, test, transform) = match (name.text.as_str(), arguments) {
            ("map", [variable, transform]) => (variable, None, Some(*transform)),
            ("map", [variable, test, transform]) => (variable, Some(*test), Some(*transform)),
            (_, [variable, test]) => (variable, Some(*test), None),
            _ => {
                let error =
                    Diagnostic::error(&name.span, format!("`{}` takes a variable and an expression", name.text));
                return self.fail(error.help(format!("write `list.{}(x, ...)`", name.text)));
            }
        };
        let SyntaxKind::Name(variable) = &variable.kind else {
            return self.fail(Diagnostic::error(&variable.span, "expected a name for the macro's variable"));
        };
        let kind = match name.text.as_str() {
            "exists" => LoopKind::Exists,
            "all" => LoopKind::All,
            "map" | "filter" => LoopKind::Collect,
            _ => LoopKind::ExistsOne,
        };
        let earlier_reads = self.decoded_reads;
        let checked = self.container(over)?;
        if matches!(checked.term, Term::Map(MapField::Args)) {
            self.arg_needs().all_names = true;
        }
        let item = match &checked.ty {
            Type::List(item) | Type::Map(item, _) => (**item).clone(),
            Type::Dyn => Type::Dyn,
            other => return self.type_error(over, other, "a list or a map"),
        };

        // A loop over a constant list is unrolled, so that its body sees constants. Its regexes and
        // addresses are checked now, and its tests are native.
        if let (LoopKind::Exists | LoopKind::All, Some(test), Some(items)) =
            (kind, test, constant_texts(over, &checked))
        {
            if let Term::NamedList(list) = &checked.term {
                self.lint_extracted(list, &over.span);
            }
            let mut tests = Vec::new();
            for item in items {
                self.bindings.push((variable, item));
                let checked = self.test(test);
                self.bindings.pop();
                tests.push(checked?);
            }
            return Some(if kind == LoopKind::All { Test::All(tests) } else { Test::Any(tests) }.into());
        }

        let fold = if let Term::Map(map) = checked.term { map.key_fold() } else { checked.fold };
        let local = Typed { term: Term::Local(self.loop_depth), ty: item.clone(), fold };
        let local = if self.decoded_reads > earlier_reads { Binding::Decoded(local) } else { Binding::Value(local) };
        self.loop_depth += 1;
        let mark = self.repeating.len();
        self.bindings.push((variable, local));
        let test = test.map_or(Some(Test::Constant(true)), |test| self.test(test));
        let transform = self.check_optional(transform, Self::expression);
        self.bindings.pop();
        self.loop_depth -= 1;
        // A field with a computed name may use the macro's variable, which goes out of scope here.
        let inner = self.repeating.split_off(mark.min(self.repeating.len()));
        self.repeating.extend(inner.into_iter().filter(|field| matches!(field, Repeating::Named(_))));
        let transform = transform?;
        let ty = match &transform {
            _ if kind != LoopKind::Collect => Type::Bool,
            Some(transform) => Type::list(transform.ty.clone()),
            None => Type::list(item),
        };
        let comprehension =
            Loop { kind, over: checked.term, test: test?, transform: transform.map(|transform| transform.term) };
        Some(Typed::new(Term::Loop(comprehension.into()), ty))
    }
}

/// Gives one binding for each item, if the list holds texts that are known at compile time.
fn constant_texts<'a>(written: &'a Syntax, list: &Typed) -> Option<Vec<Binding<'a>>> {
    match (&written.kind, &list.term) {
        (SyntaxKind::List(items), Term::Constant(_)) if list.ty == Type::list(Type::Text) => {
            Some(items.iter().map(Binding::Written).collect())
        }
        (_, Term::NamedList(named)) => {
            let entries = named.entries().take(super::MAX_NODES + 1);
            Some(entries.map(|entry| Binding::Value(Typed::constant(entry.into()))).collect())
        }
        _ => None,
    }
}
