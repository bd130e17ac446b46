//! The `tag` action.

use std::sync::Arc;
use std::time::Duration;

use crate::document::{Node, Problem, Problems};
use crate::facts::tag_catalogue::{fold_tag, normalise_tag};
use crate::state::MAX_TAG_LENGTH;
use crate::util::time::format_duration;

/// The tags that a rule sets, and how long they stay.
#[derive(Clone, Debug)]
pub struct Tagging {
    /// They are in their canonical form.
    pub names: Vec<Arc<str>>,
    /// If this is zero, the tags are on the request alone.
    pub duration: Duration,
    pub scope: TagScope,
}

/// What a tag with a duration stays on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TagScope {
    Address,
    Session,
}

impl TagScope {
    pub const NAMED: [(&str, Self); 2] = [("ip", Self::Address), ("session", Self::Session)];
}

impl Tagging {
    pub(super) fn read(options: &Node, problems: &mut Problems) -> Option<Self> {
        let fields = options.fields(&["tags", "duration", "scope"], problems)?;
        let duration = fields.get("duration").map_or(Some(Duration::ZERO), |duration| duration.duration(problems));
        let scope = match fields.get("scope") {
            Some(scope) if duration == Some(Duration::ZERO) => problems
                .refuse(&scope.location, "`scope` needs a `duration`; without one, the tags last only for the request"),
            Some(scope) => scope.choice(&TagScope::NAMED, problems),
            None => Some(TagScope::Address),
        };
        let list = fields.require("tags", problems)?;
        let names = list.each(problems, read_name)?;
        if names.is_empty() || names.iter().any(|name: &Arc<str>| name.is_empty()) {
            return problems.refuse(&list.location, "`tags` needs at least one tag, and a tag cannot be empty");
        }
        if !duration?.is_zero() && names.iter().any(|name| name.len() > MAX_TAG_LENGTH) {
            let message = format!("a tag with a duration can be at most {MAX_TAG_LENGTH} bytes long");
            return problems.refuse(&list.location, message);
        }
        Some(Self { names, duration: duration?, scope: scope? })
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

fn read_name(node: &Node, problems: &mut Problems) -> Option<Arc<str>> {
    let written = node.text(problems)?;
    let name = normalise_tag(written);
    if name != fold_tag(written) {
        let problem = Problem::warning(format!("this is Gcore's name for the tag `{name}`, so the rule sets that tag"))
            .help(format!("write `{name}` if you mean that, or else choose another name"));
        problems.add(problem.at(&node.location));
    }
    Some(name.into())
}
