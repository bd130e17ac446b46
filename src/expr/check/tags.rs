//! Checks tests of `tags` and `user_defined_tags`, and records which tags the expression reads.

use super::{Checker, item_span};
use crate::expr::syntax::Syntax;
use crate::expr::tree::{Loop, LoopKind, Term, Test};
use crate::expr::types::Type;
use crate::expr::{Diagnostic, Span, TagUse, normalise_tag};
use crate::facts::geo::GeoField;
use crate::facts::predefined::{PREDEFINED_TAGS, PredefinedTag, TagSource};

impl<'a> Checker<'a> {
    /// Checks a test of one tag, or of any or all of a list of tags.
    pub(super) fn tags(&mut self, names: &'a Syntax, object: &str, all: bool) -> Option<Test> {
        let user_defined = object == "user_defined_tags";
        let checked = self.expression(names)?;
        if let Term::Constant(constant) = &checked.term {
            let written = self.constant_texts(constant, names)?;
            let tests = written.iter().enumerate().map(|(index, tag)| Test::Tag {
                name: Term::Constant(self.tag(tag, user_defined, item_span(names, index)).into()),
                user_defined,
            });
            return Some(if all { Test::All(tests.collect()) } else { Test::Any(tests.collect()) });
        }
        self.needs.computed_tags = true;
        PREDEFINED_TAGS.iter().filter(|_| !user_defined).for_each(|tag| self.read_predefined_tag(tag));
        match checked.ty {
            Type::Text | Type::Dyn => Some(Test::Tag { name: checked.term, user_defined }),
            Type::List(_) => {
                let test = Test::Tag { name: Term::Local(self.loop_depth), user_defined };
                let kind = if all { LoopKind::All } else { LoopKind::Exists };
                Some(Test::Truthy(Term::Loop(Loop { kind, over: checked.term, test, transform: None }.into())))
            }
            other => self.type_error(names, &other, "a tag or a list of tags"),
        }
    }

    /// Notes that the expression reads a tag, and gives its normal form.
    pub(super) fn tag(&mut self, written: &str, user_defined: bool, span: &Span) -> String {
        let tag = normalise_tag(written);
        if let Some(predefined) = PredefinedTag::named(&tag).filter(|_| !user_defined) {
            self.read_predefined_tag(predefined);
            if let Some(list) = self.scope.lists.get(&tag).filter(|_| predefined.reads_list())
                && let Err(entry) = list.addresses()
            {
                let message = format!("the list `{tag}` supplies this tag, so it must contain IP addresses; {entry}");
                self.report(Diagnostic::error(span, message));
            }
        }
        self.needs.tags.push(TagUse { tag: tag.clone(), user_defined, span: span.clone() });
        tag
    }

    fn read_predefined_tag(&mut self, tag: &'static PredefinedTag) {
        if !self.needs.predefined.contains(&tag) {
            self.needs.predefined.push(tag);
        }
        self.needs.known_bot |= tag.source == TagSource::KnownBot;
        self.needs.pass |= matches!(tag.source, TagSource::Browser(_));
        self.needs.scope |= tag.reads_list();
        if let TagSource::Network(network) = tag.source {
            self.prepare_geo(GeoField::Network(network));
        }
    }
}
