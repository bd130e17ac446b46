//! Binds a call's positional and named arguments to the function's parameters.

use super::Checker;
use crate::expr::Diagnostic;
use crate::expr::members::Parameter;
use crate::expr::syntax::{Call, Syntax};
use crate::util::suggest;

impl<'a> Checker<'a> {
    /// Gives the argument for each of the `parameters`, or `None` for one that is left out.
    pub(super) fn bind_optional<const N: usize>(
        &mut self,
        call: &'a Call,
        parameters: [Parameter; N],
        usage: &str,
    ) -> Option<[Option<&'a Syntax>; N]> {
        let parameters = parameters.map(|(names, _)| names);
        let mut bound = [None; N];
        let mut named_seen = false;
        let checked = self.check_all(call.arguments.iter().enumerate(), |this, (position, argument)| {
            let span = argument.keyword.as_ref().map_or(&argument.value.span, |keyword| &keyword.span);
            let error = |message: String| Diagnostic::error(span, message);
            named_seen |= argument.keyword.is_some();
            let slot = match &argument.keyword {
                None if named_seen => {
                    return this.fail(error("a positional argument cannot follow a named one".into()));
                }
                None if position >= N => {
                    return this.fail(error("too many arguments".into()).help(format!("write `{usage}`")));
                }
                None => position,
                Some(keyword) => {
                    parameters.iter().position(|names| names.contains(&keyword.text.as_str())).or_else(|| {
                        let advice =
                            suggest::advice(&keyword.text, parameters.iter().flat_map(|names| names.iter().copied()));
                        this.fail(
                            error(format!("`{}` has no parameter `{}`", call.name.text, keyword.text)).help(advice),
                        )
                    })?
                }
            };
            match bound[slot].replace(&argument.value) {
                Some(_) => this.fail(error(format!("`{}` is given twice", parameters[slot][0]))),
                None => Some(()),
            }
        });
        checked.map(|_| bound)
    }

    /// Like `bind_optional`, but reports each argument that is left out.
    pub(super) fn bind_required<const N: usize>(
        &mut self,
        call: &'a Call,
        parameters: [Parameter; N],
        usage: &str,
    ) -> Option<[&'a Syntax; N]> {
        let bound = self.bind_optional(call, parameters, usage)?;
        let arguments = self.check_all(bound.into_iter().zip(parameters), |this, (argument, (names, _))| {
            this.require_argument(argument, names[0], call, usage)
        })?;
        arguments.try_into().ok()
    }

    pub(super) fn require_argument(
        &mut self,
        argument: Option<&'a Syntax>,
        name: &str,
        call: &Call,
        usage: &str,
    ) -> Option<&'a Syntax> {
        argument.or_else(|| {
            let error = Diagnostic::error(&call.name.span, format!("`{}` needs the argument `{name}`", call.name.text));
            self.fail(error.help(format!("write `{usage}`")))
        })
    }
}
