//! Applies standard CEL's operators and functions through the `cel` crate. They are applied one at a time, so that the
//! evaluator can bound the cost of each.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};

use cel::common::ast::{CallExpr, Expr, IdedExpr, operators};
use cel::{Context, Env, Value};

use super::error::EvalError;

static STDLIB: LazyLock<Context<'static, 'static>> = LazyLock::new(|| {
    let mut env = Env::stdlib();
    env.add_extension(cel::extensions::strings).expect("the extension's names are its own");
    Context::with_env(Arc::new(env))
});

const OPERANDS: [&str; 4] = ["a", "b", "c", "d"];

/// One operator or function of standard CEL, ready to be applied to values.
#[derive(Clone, Debug)]
pub struct Operation {
    call: Arc<IdedExpr>,
    /// Whether its cost can reach the size of the first operand times the size of the others.
    pub is_quadratic: bool,
}

impl Operation {
    /// The first operand of a method is its target.
    pub fn new(name: &str, is_method: bool, operands: usize) -> Self {
        let mut names =
            OPERANDS.iter().take(operands).map(|name| IdedExpr { id: 0, expr: Expr::Ident((*name).into()) });
        let target = if is_method { names.next().map(Box::new) } else { None };
        let expr = Expr::Call(CallExpr { func_name: name.to_owned(), target, args: names.collect() });
        Self {
            call: Arc::new(IdedExpr { id: 0, expr }),
            is_quadratic: matches!(name, "replace" | "join" | "indexOf" | "lastIndexOf"),
        }
    }

    /// Answers the calls that a limit on a length makes, since a call into `cel` costs about half a microsecond.
    fn shortcut(&self, operands: &[Value]) -> Option<Value> {
        let Expr::Call(call) = &self.call.expr else { return None };
        Some(match (call.func_name.as_str(), operands) {
            ("size", [Value::String(text)]) => Value::Int(text.chars().count() as i64),
            (operators::EQUALS, [Value::Int(a), Value::Int(b)]) => (a == b).into(),
            (operators::NOT_EQUALS, [Value::Int(a), Value::Int(b)]) => (a != b).into(),
            (operators::LESS, [Value::Int(a), Value::Int(b)]) => (a < b).into(),
            (operators::LESS_EQUALS, [Value::Int(a), Value::Int(b)]) => (a <= b).into(),
            (operators::GREATER, [Value::Int(a), Value::Int(b)]) => (a > b).into(),
            (operators::GREATER_EQUALS, [Value::Int(a), Value::Int(b)]) => (a >= b).into(),
            _ => return None,
        })
    }

    /// The result of integer arithmetic, or the nearest integer if that is out of range.
    pub fn saturating(&self, operands: &[Value]) -> Option<Value> {
        let Expr::Call(call) = &self.call.expr else { return None };
        Some(match (call.func_name.as_str(), operands) {
            (operators::ADD, [Value::Int(a), Value::Int(b)]) => a.saturating_add(*b).into(),
            (operators::SUBSTRACT, [Value::Int(a), Value::Int(b)]) => a.saturating_sub(*b).into(),
            (operators::MULTIPLY, [Value::Int(a), Value::Int(b)]) => a.saturating_mul(*b).into(),
            (operators::NEGATE, [Value::Int(a)]) => a.saturating_neg().into(),
            (operators::ADD, [Value::UInt(a), Value::UInt(b)]) => a.saturating_add(*b).into(),
            (operators::MULTIPLY, [Value::UInt(a), Value::UInt(b)]) => a.saturating_mul(*b).into(),
            ("int", [Value::Float(a)]) if !a.is_nan() => (*a as i64).into(),
            _ => return None,
        })
    }

    pub fn apply(&self, operands: Vec<Value>) -> Result<Value, EvalError> {
        self.shortcut(&operands).map_or_else(|| self.call_cel(operands), Ok)
    }

    fn call_cel(&self, operands: Vec<Value>) -> Result<Value, EvalError> {
        let run = || {
            let mut scope = STDLIB.new_inner_scope();
            for (name, operand) in OPERANDS.into_iter().zip(operands) {
                scope.add_variable_from_value(name, operand);
            }
            scope.resolve(&self.call)
        };
        match catch_unwind(AssertUnwindSafe(run)) {
            Ok(result) => result.map_err(EvalError::error),
            Err(_) => Err(EvalError::error("a value is out of range")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::operators::{EQUALS, GREATER, GREATER_EQUALS, LESS, LESS_EQUALS, NOT_EQUALS};
    use super::*;

    #[test]
    fn the_shortcuts_agree_with_cel() {
        let agree = |operation: Operation, operands: Vec<Value>| {
            assert_eq!(operation.shortcut(&operands), operation.call_cel(operands).ok(), "{operation:?}");
        };
        for (text, is_method) in [("", false), ("naïve 🦀", false), ("naïve 🦀", true)] {
            agree(Operation::new("size", is_method, 1), vec![text.into()]);
        }
        for name in [EQUALS, NOT_EQUALS, LESS, LESS_EQUALS, GREATER, GREATER_EQUALS] {
            for (a, b) in [(1, 2), (2, 2), (2, -1), (i64::MAX, i64::MAX - 1)] {
                agree(Operation::new(name, false, 2), vec![Value::Int(a), Value::Int(b)]);
            }
        }
    }
}
