//! Warns about problems that show only when a domain's rules are read together, such as a tag that no rule sets.

use std::collections::HashMap;
use std::sync::Arc;

use super::tags::PENALTY;
use super::{Action, Rule};
use crate::document::{Problem, Problems};
use crate::expr::{Phase, Scope, TagUse};
use crate::facts::predefined::{PREDEFINED_TAGS, PredefinedTag};
use crate::suggest;

pub fn check(rules: &[Arc<Rule>], scope: Scope<'_>, problems: &mut Problems) {
    let enabled = || rules.iter().enumerate().filter(|(_, rule)| rule.enabled);
    // For each tag, the phase and the position of the first rule that sets it.
    let mut first_set_at: HashMap<&str, (Phase, usize)> = HashMap::new();
    for (index, rule) in enabled() {
        for tag in rule.action.tags() {
            let first = first_set_at.entry(tag).or_insert((rule.phase, index));
            *first = (*first).min((rule.phase, index));
        }
    }
    let sets_penalty = enabled().any(|(_, rule)| !rule.action.penalty().is_zero());
    let reads_penalty = enabled().any(|(_, rule)| rule.reads_penalty());

    for (index, rule) in enabled() {
        for read in &rule.condition.needs.tags {
            // Deciding rules run after every tag rule of their phase.
            let runs_at = (rule.phase, if matches!(rule.action, Action::Tag(_)) { index } else { usize::MAX });
            let problem = match first_set_at.get(read.tag.as_str()) {
                _ if read.tag == PENALTY && !read.user_defined && sets_penalty => continue,
                _ if !read.user_defined && PredefinedTag::named(&read.tag).is_some_and(|tag| scope.supplies(tag)) => {
                    continue;
                }
                Some(first) if *first < runs_at => continue,
                Some(_) => Problem::warning(format!("the tag `{}` is set only after this rule has run", read.tag))
                    .help("tag rules run in order, phase by phase; move this rule after the one that sets the tag"),
                None => unset_tag_warning(read, &first_set_at),
            };
            problems.add(problem.at(&rule.source.location_of(&read.span)).in_rule(&rule.name));
        }
        if !rule.action.penalty().is_zero() && !reads_penalty {
            let problem = Problem::warning("`action_duration` has no effect, because no rule reads the tag `penalty`")
                .help("add a rule that blocks on `tags.exists('penalty')`");
            problems
                .add(problem.at(&rule.written.peek("action").unwrap_or(&rule.written).location).in_rule(&rule.name));
        }
    }
}

fn unset_tag_warning(read: &TagUse, first_set_at: &HashMap<&str, (Phase, usize)>) -> Problem {
    let help = match read.tag.as_str() {
        tag if read.user_defined && (tag == PENALTY || PredefinedTag::named(tag).is_some()) => {
            format!("`{tag}` is not user-defined; read it with `tags.exists`")
        }
        tag if PredefinedTag::named(tag).is_some() => {
            format!("add a list named `{tag}`, or a database that has it, such as GeoIP2 Anonymous IP")
        }
        PENALTY => "give a block action an `action_duration`".into(),
        tag => match suggest::nearest(
            tag,
            first_set_at.keys().copied().take(500).chain([PENALTY]).chain(PREDEFINED_TAGS.iter().map(|tag| tag.name)),
        ) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => "set it with a `tag` action in an enabled rule".into(),
        },
    };
    Problem::warning(format!("nothing sets the tag `{}`", read.tag)).help(help)
}
