//! The `tag` action.

use std::sync::Arc;
use std::time::Duration;

use super::action::api_duration;
use crate::document::{Fields, Node, Problem, Problems};
use crate::facts::tag_catalogue::{fold_tag, normalise_tag};
use crate::schema::read::{duration, one_of};
use crate::schema::{Context, Reader, any_text, list, section, text};
use crate::state::MAX_TAG_LENGTH;
use crate::util::time::format_duration;

section! {
    /// The tags that a rule sets, in their canonical form, and how long they stay.
    #[derive(Clone, Debug)]
    pub struct Tagging {
        /// The tags to set.
        pub names as "tags": Vec<Arc<str>> = names().in_api(list(text(1, 100), 1, 5)).required(),
        /// How long the tags stay on the client. By default they are on the request alone.
        pub duration: Duration = duration().in_api(api_duration()).or_default(),
        /// Whether lasting tags are stored per IP address, as they are by default, or per session.
        pub scope: TagScope = one_of(TagScope::NAMED).or_else(|| TagScope::Address),
    }
}

/// What a tag with a duration stays on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TagScope {
    Address,
    Session,
}

impl TagScope {
    const NAMED: [(&str, Self); 2] = [("ip", Self::Address), ("session", Self::Session)];
}

impl Tagging {
    pub(super) fn check(self, fields: &Fields<'_>, cx: &mut Context<'_>) -> Option<Self> {
        // A duration that is wrong has been left at zero, and has had its error.
        let is_zero = |node: &Node| node.duration(&mut Problems::default()) == Some(Duration::ZERO);
        if let Some(scope) = fields.get("scope").filter(|_| fields.get("duration").is_none_or(is_zero)) {
            let message = "`scope` needs a `duration`; without one, the tags last only for the request";
            return cx.problems.refuse(&scope.location, message);
        }
        if !self.duration.is_zero() && self.names.iter().any(|name| name.len() > MAX_TAG_LENGTH) {
            let message = format!("a tag with a duration can be at most {MAX_TAG_LENGTH} bytes long");
            return cx.problems.refuse(&fields.get("tags")?.location, message);
        }
        Some(self)
    }

    pub(super) fn describe(&self) -> String {
        let names = self.names.join(", ");
        let owner = if self.scope == TagScope::Session { "session" } else { "IP address" };
        match self.duration {
            Duration::ZERO => format!("Adds the tags: {names}."),
            duration => format!("Adds the tags: {names}. They stay on the {owner} for {}.", format_duration(duration)),
        }
    }
}

fn names() -> Reader<Vec<Arc<str>>> {
    let is_valid = |names: &Vec<Arc<str>>| !names.is_empty() && names.iter().all(|name| !name.is_empty());
    Reader::new(any_text(), read_name).list().ensure(is_valid, "needs at least one tag, and a tag cannot be empty")
}

fn read_name(node: &Node, cx: &mut Context<'_>) -> Option<Arc<str>> {
    let written = node.text(cx.problems)?;
    let name = normalise_tag(written);
    if name != fold_tag(written) {
        let problem = Problem::warning(format!("this is Gcore's name for the tag `{name}`, so the rule sets that tag"))
            .help(format!("write `{name}` if you mean that, or else choose another name"));
        cx.problems.add(problem.at(&node.location));
    }
    Some(name.into())
}
