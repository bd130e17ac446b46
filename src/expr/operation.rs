//! Applies standard CEL's operators and functions through the `cel` crate. They are applied one at a time, so that the
//! evaluator can bound the cost of each.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};

use cel::common::ast::{CallExpr, Expr, IdedExpr};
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

    pub fn apply(&self, operands: Vec<Value>) -> Result<Value, EvalError> {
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
