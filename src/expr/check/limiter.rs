//! Checks the arguments of `request.rate_limit`, and compiles them into a `Limiter`.

use cel::Value;

use super::lint::MatchKind;
use super::{Checker, item_span};
use crate::expr::field::TextField;
use crate::expr::fold::Fold;
use crate::expr::limiter::TextArgument;
use crate::expr::members::LIMITER_PARAMETERS;
use crate::expr::pattern::Pattern;
use crate::expr::syntax::{Call, Syntax, SyntaxKind};
use crate::expr::tree::{Term, Test};
use crate::expr::types::Type;
use crate::expr::value::items;
use crate::expr::{Diagnostic, Limiter, LimiterScope, Phase};
use crate::state::{MAX_DISTINCT, Rate};

/// The vendor's way to leave out a filter is `[]` or `''`.
fn unless_empty(argument: Option<&Syntax>) -> Option<&Syntax> {
    argument.filter(|argument| match &argument.kind {
        SyntaxKind::List(items) => !items.is_empty(),
        SyntaxKind::Text(text) => !text.value.is_empty(),
        _ => true,
    })
}

impl<'a> Checker<'a> {
    pub(super) fn limiter(&mut self, call: &'a Call, whole: &Syntax, usage: &str) -> Option<Test> {
        let [addresses, url, interval, requests, methods, statuses, content_type, scope, tag, key, path, distinct] =
            self.bind_optional(call, LIMITER_PARAMETERS, usage)?.map(unless_empty);

        if scope.or(key).or(tag).is_none() {
            let message = "this limiter has no `scope`, `key` or `tag`, so it counts all clients together";
            let help = "add `scope='ip'` to count each client separately, or `scope='cluster'` if one counter is meant";
            self.warn(&call.name.span, message, help);
        }
        let interval =
            self.require_argument(interval, "interval", call, usage).and_then(|interval| self.interval(interval));
        let max_requests = if distinct.is_some() { MAX_DISTINCT } else { u32::MAX };
        let requests = self
            .require_argument(requests, "requests", call, usage)
            .and_then(|requests| self.request_limit(requests, max_requests));
        let addresses = self.check_optional(addresses, |this, list| {
            this.expression(list).and_then(|checked| this.addresses(checked, list))
        });
        let url = self.filter(url, TextField::Uri);
        let path = self.filter(path, TextField::Path);
        let content_type = self.check_optional(content_type, |this, pattern| this.pattern(pattern, Fold::Lower, false));
        let methods = self.check_optional(methods, Self::methods);
        let statuses = self.check_optional(statuses, Self::statuses);
        let scope = self.check_optional(scope, Self::limiter_scope);
        let tag = self.check_optional(tag, |this, tag| {
            this.constant_text(tag, "the tag").map(|text| this.tag(&text, false, &tag.span))
        });
        let key = self.check_optional(key, Self::text_argument);
        let distinct = self.check_optional(distinct, Self::text_argument);

        let tag = tag?;
        let scope = match scope?.unwrap_or(LimiterScope::Cluster) {
            // The vendor counts tagged requests by address, whatever the scope says.
            LimiterScope::Cluster if tag.is_some() => LimiterScope::Address,
            scope => scope,
        };
        self.needs.session_id |= scope == LimiterScope::Session;
        self.needs.limiters.push(Limiter {
            source: self.source[whole.span.clone()].to_owned(),
            rate: Rate { interval: interval?, requests: requests? },
            scope,
            tag,
            statuses: statuses?.unwrap_or_default(),
            addresses: addresses?,
            methods: methods?.unwrap_or_default(),
            url: url?,
            path: path?,
            content_type: content_type?,
            key: TextArgument(key?),
            distinct: TextArgument(distinct?),
        });
        Some(Test::Limiter(self.needs.limiters.len() - 1))
    }

    /// Checks an optional argument. It gives `None` if the argument is wrong, and `Some(None)` if it is left out.
    pub(super) fn check_optional<T>(
        &mut self,
        argument: Option<&'a Syntax>,
        check: impl FnOnce(&mut Self, &'a Syntax) -> Option<T>,
    ) -> Option<Option<T>> {
        argument.map_or(Some(None), |argument| check(self, argument).map(Some))
    }

    fn filter(&mut self, argument: Option<&'a Syntax>, field: TextField) -> Option<Option<Pattern>> {
        self.check_optional(argument, |this, pattern| {
            let compiled = this.pattern(pattern, Fold::Exact, true)?;
            this.lint_pattern(&Term::Text(field), &compiled, &pattern.span);
            Some(compiled)
        })
    }

    fn request_limit(&mut self, syntax: &'a Syntax, max: u32) -> Option<u32> {
        match self.constant(syntax, "the number of requests")? {
            Value::Int(count) if (0..=max.into()).contains(&count) => Some(count as u32),
            Value::Int(_) => self.fail(Diagnostic::error(&syntax.span, format!("`requests` must be from 0 to {max}"))),
            other => self.type_error(syntax, &Type::of(&other), "a whole number"),
        }
    }

    fn methods(&mut self, syntax: &'a Syntax) -> Option<Vec<String>> {
        let constant = self.constant(syntax, "the methods")?;
        let methods: Vec<_> =
            self.constant_texts(&constant, syntax)?.iter().map(|method| method.to_ascii_uppercase()).collect();
        for (index, method) in methods.iter().enumerate() {
            self.lint_constant(&Term::Text(TextField::Method), MatchKind::Whole, method, item_span(syntax, index));
        }
        Some(methods)
    }

    fn statuses(&mut self, syntax: &'a Syntax) -> Option<Vec<u16>> {
        let constant = self.constant(syntax, "the statuses")?;
        self.check_all(items(&constant).iter().enumerate(), |this, (index, item)| match item {
            Value::Int(status @ 100..=999) => Some(*status as u16),
            _ => this.fail(Diagnostic::error(
                item_span(syntax, index),
                "a status must be a number from 100 to 999, without quotes",
            )),
        })
    }

    fn limiter_scope(&mut self, syntax: &'a Syntax) -> Option<LimiterScope> {
        match self.constant_text(syntax, "the scope")?.to_ascii_lowercase().as_str() {
            "ip" => Some(LimiterScope::Address),
            "session" => Some(LimiterScope::Session),
            "cluster" => Some(LimiterScope::Cluster),
            other => {
                let error = Diagnostic::error(&syntax.span, format!("unknown scope `{other}`"));
                self.fail(error.help(
                    "write 'ip' to count per IP address, 'session' to count per session, \
                    or 'cluster' for one shared counter; use `key=` to count by anything else",
                ))
            }
        }
    }

    /// Requests are counted before any rule runs, so `key` and `distinct` can depend only on the request.
    fn text_argument(&mut self, syntax: &'a Syntax) -> Option<Term> {
        let (phase, mark, limiters) =
            (std::mem::replace(&mut self.phase, Phase::Access), self.repeating.len(), self.needs.limiters.len());
        let key = self.expect(syntax, &Type::Text);
        self.phase = phase;
        self.repeating.truncate(mark);
        if self.loop_depth > 0 || self.needs.limiters.len() > limiters {
            return self.fail(Diagnostic::error(
                &syntax.span,
                "`key=` and `distinct=` cannot depend on a macro's variable or on another rate limiter",
            ));
        }
        key.map(|key| key.term.folded(key.fold))
    }
}
