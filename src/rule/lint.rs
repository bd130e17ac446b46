//! Warns about problems that show only when a domain's rules are read together, such as a tag that no rule sets.

mod catch_all;
mod placeholder;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::tags::PENALTY;
use super::{Action, Effect, Rule};
use crate::document::{Location, Problem};
use crate::expr::{Coverage, Phase, Scope, TagUse};
use crate::facts::predefined::{PredefinedTag, has_published_list};
use crate::facts::tag_catalogue::{CATALOGUE, DocumentedTag, Setter};
use crate::util::suggest;

/// What a domain's enabled rules set and read, against which each of them is checked.
pub struct Lint<'a> {
    scope: Scope<'a>,
    /// For each tag, the phase and the position of the first rule that sets it. It is `None` for a tag that lasts,
    /// since that is there before any rule runs on a later request.
    first_set_at: HashMap<&'a str, Option<(Phase, usize)>>,
    positions: HashMap<u64, usize>,
    /// The tags that the presets' tag rules set.
    built_in: HashSet<&'a str>,
    /// For each tag that a preset reads, the last phase in which any rule reads it.
    last_read_in: HashMap<&'a str, Phase>,
    /// The tags whose published lists are downloaded.
    downloaded: HashSet<&'static str>,
    allow_rules: Vec<&'a Rule>,
    sets_penalty: bool,
    reads_penalty: bool,
}

/// A policy of the operator's own counts too.
fn is_from_preset(rule: &Rule) -> bool {
    rule.policy.is_some() || rule.is_built_in
}

fn action_location(rule: &Rule) -> &Location {
    &rule.written.peek("action").unwrap_or(&rule.written).location
}

impl<'a> Lint<'a> {
    /// `rules` are all that would run, with the presets' tag rules.
    pub fn new(rules: &'a [Arc<Rule>], scope: Scope<'a>) -> Self {
        let enabled = || rules.iter().filter(|rule| rule.enabled);
        let mut first_set_at = HashMap::new();
        for (position, rule) in enabled().enumerate() {
            let set_at = rule.action.lasting_tags().is_none().then_some((rule.phase, position));
            for tag in rule.action.tags() {
                let first = first_set_at.entry(&**tag).or_insert(set_at);
                *first = set_at.min(*first);
            }
        }
        let reads = || enabled().flat_map(|rule| rule.condition.needs.tags.iter().map(move |read| (&*read.tag, rule)));
        let mut last_read_in: HashMap<_, _> =
            reads().filter(|(_, rule)| is_from_preset(rule)).map(|(tag, rule)| (tag, rule.phase)).collect();
        for (tag, rule) in reads() {
            last_read_in.entry(tag).and_modify(|phase| *phase = rule.phase.max(*phase));
        }
        Self {
            scope,
            first_set_at,
            last_read_in,
            positions: enabled().enumerate().map(|(position, rule)| (rule.id, position)).collect(),
            built_in: enabled()
                .filter(|rule| rule.is_built_in)
                .flat_map(|rule| rule.action.tags())
                .map(|tag| &**tag)
                .collect(),
            downloaded: enabled().flat_map(|rule| rule.published_lists()).collect(),
            allow_rules: enabled().filter(|rule| rule.action.effect() == Effect::Allow).map(|rule| &**rule).collect(),
            sets_penalty: enabled().any(|rule| !rule.action.penalty().is_zero()),
            reads_penalty: enabled().any(|rule| rule.reads_penalty()),
        }
    }

    /// Whether the other rules can make a difference to this rule's warnings.
    pub fn depends_on_others(rule: &Rule) -> bool {
        !rule.is_plain || !rule.action.penalty().is_zero() || !matches!(rule.condition.coverage(), Coverage::Partial)
    }

    /// The warnings about one of the rules, apart from those that compiling its condition gave.
    pub fn warnings(&self, rule: &Rule) -> Vec<Problem> {
        let warnings = placeholder::warnings(rule).chain(self.check_fit(rule));
        warnings.map(|problem| problem.in_rule(&rule.name)).collect()
    }

    /// The warnings about how a rule fits the others. A disabled rule has none.
    fn check_fit(&self, rule: &Rule) -> Vec<Problem> {
        let Some(&position) = self.positions.get(&rule.id) else { return Vec::new() };
        // Deciding rules run after every tag rule of their phase.
        let runs_at = (rule.phase, if matches!(rule.action, Action::Tag(_)) { position } else { usize::MAX });
        // A preset reads reserved tags in case the operator sets them, so there it is no mistake if nothing does.
        let is_checked = |read: &&TagUse| {
            let is_set_in_phase =
                matches!(self.first_set_at.get(&*read.tag), Some(Some((phase, _))) if *phase == rule.phase);
            !is_from_preset(rule) || is_set_in_phase || PredefinedTag::named(&read.tag).is_some()
        };
        let reads = rule.condition.needs.tags.iter().filter(is_checked);
        let mut warnings: Vec<_> = reads
            .filter_map(|read| Some(self.check_read(read, rule, runs_at)?.at(&rule.source.location_of(&read.span))))
            .collect();
        if !rule.action.penalty().is_zero() && !self.reads_penalty {
            let problem = Problem::warning("`action_duration` has no effect, because no rule reads the tag `penalty`")
                .help("add a rule that blocks on `tags.exists('penalty')`");
            warnings.push(problem.at(action_location(rule)));
        }
        warnings.extend(self.check_set_too_late(rule));
        warnings.extend(catch_all::warning(rule, &self.allow_rules));
        warnings
    }

    /// Finds a tag that the rule sets for a preset, in a later phase than the preset reads it in.
    fn check_set_too_late(&self, rule: &Rule) -> Option<Problem> {
        if rule.is_built_in || rule.action.lasting_tags().is_some() {
            return None;
        }
        let (tag, phase) = rule.action.tags().iter().find_map(|tag| {
            self.last_read_in.get(&**tag).filter(|phase| **phase < rule.phase).map(|phase| (tag, phase.name()))
        })?;
        let problem = Problem::warning(format!("the presets read the tag `{tag}` before this rule sets it"))
            .help(format!("set it in the phase `{phase}`, or give it a `duration`"));
        Some(problem.at(action_location(rule)))
    }

    /// The warnings that compiling the rule gave, and then those of [`warnings`](Self::warnings).
    pub fn all_warnings(&self, rule: &Rule) -> Vec<Problem> {
        let of_compiler = rule.condition.warnings().iter().cloned().map(|diagnostic| {
            let location = rule.source.location_of(&diagnostic.span);
            diagnostic.into_problem(&location).in_rule(&rule.name)
        });
        of_compiler.chain(self.warnings(rule)).collect()
    }

    fn check_read(&self, read: &TagUse, rule: &Rule, runs_at: (Phase, usize)) -> Option<Problem> {
        let tag = read.tag.as_str();
        let is_computed = tag == PENALTY && self.sets_penalty
            || self.downloaded.contains(tag)
            || PredefinedTag::named(tag).is_some_and(|tag| self.scope.supplies(tag));
        match self.first_set_at.get(tag).filter(|_| !(read.user_defined && self.built_in.contains(tag))) {
            _ if is_computed && !read.user_defined => None,
            Some(first) if *first < Some(runs_at) => None,
            Some(first) => {
                let help = match first.filter(|_| self.built_in.contains(tag)) {
                    Some((phase, _)) => {
                        format!("the tag depends on the response; give this rule `phase: {}`", phase.name())
                    }
                    None if rule.is_built_in => "move the rule that sets it before your other tag rules".into(),
                    None => {
                        "tag rules run in order, phase by phase; move this rule after the one that sets the tag".into()
                    }
                };
                Some(Problem::warning(format!("the tag `{tag}` is set only after this rule has run")).help(help))
            }
            None => Some(Problem::warning(format!("nothing sets the tag `{tag}`")).help(self.how_to_set(read))),
        }
    }

    fn how_to_set(&self, read: &TagUse) -> String {
        let (tag, set_it) = (read.tag.as_str(), "set it with a `tag` action in an enabled rule");
        let Some(known) = DocumentedTag::named(tag) else {
            let documented = CATALOGUE.iter().filter(|known| known.setter != Setter::Missing).map(|known| known.slug);
            let meant = suggest::nearest(tag, self.first_set_at.keys().copied().take(500).chain(documented));
            return meant.map_or(set_it.into(), |meant| format!("did you mean `{meant}`?"));
        };
        match known.setter {
            Setter::Computed | Setter::Preset if read.user_defined => {
                format!("`{tag}` is not user-defined; read it with `tags.exists`")
            }
            Setter::Computed if tag == PENALTY => "give a block action an `action_duration`".into(),
            Setter::Computed if has_published_list(tag) => {
                let policy = if tag == "tor" { "tor" } else { "external-block-lists" };
                format!(
                    "add a list named `{tag}`, or write `policies: {{{policy}: monitor}}` to download the \
                     published list"
                )
            }
            Setter::Computed => {
                format!(
                    "add a list named `{tag}`, or a GeoIP database that provides this tag, such as GeoIP2 Anonymous IP"
                )
            }
            Setter::Preset => format!(
                "this tag is derived from a reserved tag that no rule sets. Its meaning is: {}",
                known.description
            ),
            Setter::Reserved => set_it.into(),
            Setter::Missing => format!("this is a Gcore WAAP tag that celwall does not support. {}", known.description),
        }
    }
}
