//! Adds to a domain's rules the presets' tag rules whose tags they read. No other tag rule of a preset runs.

use std::sync::{Arc, LazyLock};

use foldhash::{HashMap, HashSet};

use super::library::Library;
use super::presets::PRESETS;
use crate::document::{Node, Problems};
use crate::expr::{Condition, Phase};
use crate::facts::predefined::PredefinedTag;
use crate::rule::tags::PENALTY;
use crate::rule::{Exemption, IdAllocator, Rule, RuleDefinition};

/// The `index_group` of these rules, if there are several domains. The other groups' numbers are hashes.
const SHARED_GROUP: u64 = 1;

/// The presets' tag rules, by the tag that each one sets.
static SETTERS: LazyLock<HashMap<&str, Vec<&Node>>> = LazyLock::new(|| {
    let mut setters = HashMap::<_, Vec<_>>::default();
    for rule in PRESETS.iter().flat_map(|preset| preset.rules()) {
        let tags = rule.peek("action").and_then(|action| action.peek("tag")?.peek("tags"));
        for tag in tags.into_iter().flat_map(Node::one_or_many).filter_map(Node::as_text) {
            setters.entry(tag).or_default().push(rule);
        }
    }
    setters
});

impl Library<'_> {
    /// Gives `rules` with the tag rules that they and the exemptions need.
    ///
    /// Those run after the domain's own tag rules, so that they see the reserved tags. One that a tag rule of the domain
    /// reads runs before it, unless its tag lasts.
    pub fn with_tag_rules(self, domain: u32, rules: &[Arc<Rule>], exemptions: &[Arc<Exemption>]) -> Vec<Arc<Rule>> {
        let enabled = || rules.iter().filter(|rule| !rule.is_plain && rule.enabled);
        let mut resolver = Resolver {
            library: self,
            own_tags: enabled().flat_map(|rule| rule.action.tags()).map(|tag| &**tag).collect(),
            ids: IdAllocator::beside(domain, rules.iter().map(|rule| rule.id)),
            can_match: HashMap::default(),
            placed: HashSet::default(),
            rules: Vec::with_capacity(rules.len()),
        };
        for rule in rules {
            if !rule.is_plain && rule.enabled && !rule.action.tags().is_empty() {
                resolver.place_setters(&rule.condition, rule.phase, Placing::RequestTags);
            }
            resolver.rules.push(rule.clone());
        }
        let whens = exemptions.iter().filter_map(|exemption| Some((exemption.when.as_ref()?, Phase::Access)));
        for (condition, phase) in enabled().map(|rule| (&rule.condition, rule.phase)).chain(whens) {
            resolver.place_setters(condition, phase, Placing::All);
        }
        resolver.rules
    }
}

/// Which of the rules that a condition needs are added now.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Placing {
    /// Only those whose tags end with the request.
    RequestTags,
    All,
}

type RuleKey = *const RuleDefinition;

struct Resolver<'a> {
    library: Library<'a>,
    /// The tags that the domain's rules set. Such a rule takes the place of the presets' rules for its tag.
    own_tags: HashSet<&'a str>,
    ids: IdAllocator,
    can_match: HashMap<RuleKey, bool>,
    /// The rules whose own needs have been placed, and how.
    placed: HashSet<(RuleKey, Placing)>,
    rules: Vec<Arc<Rule>>,
}

impl Resolver<'_> {
    fn is_supplied(&self, tag: &str) -> bool {
        self.own_tags.contains(tag) || tag == PENALTY || PredefinedTag::named(tag).is_some()
    }

    /// The presets' rules for a tag, without those that wait for a tag that nothing sets.
    fn setters(&mut self, tag: &str) -> Vec<Arc<RuleDefinition>> {
        if self.is_supplied(tag) {
            return Vec::new();
        }
        let library = self.library;
        let nodes = SETTERS.get(tag).into_iter().flatten();
        nodes
            .filter_map(|node| library.compile(node, &mut Problems::default()))
            .filter(|rule| self.can_match(rule))
            .collect()
    }

    fn can_match(&mut self, rule: &Arc<RuleDefinition>) -> bool {
        if let Some(known) = self.can_match.get(&Arc::as_ptr(rule)) {
            return *known;
        }
        // This ends the search if a rule depends on its own tag.
        self.can_match.insert(Arc::as_ptr(rule), true);
        let can_match =
            rule.condition.guard().can_fire(&mut |tag| self.is_supplied(tag) || !self.setters(tag).is_empty());
        self.can_match.insert(Arc::as_ptr(rule), can_match);
        can_match
    }

    /// Adds the rules that set the tags which `condition` reads in `phase`, each after those that it needs itself.
    fn place_setters(&mut self, condition: &Condition, phase: Phase, placing: Placing) {
        let lasts = |rule: &RuleDefinition| rule.action.lasting_tags().is_some();
        for read in condition.needs.tags.iter().filter(|read| !read.user_defined) {
            let mut setters = self.setters(&read.tag);
            // If all of them run too late, they are kept so that the warning can name their phase.
            if setters.iter().any(|rule| lasts(rule) || rule.phase <= phase) {
                setters.retain(|rule| lasts(rule) || rule.phase <= phase);
            }
            for definition in setters.into_iter().filter(|rule| placing == Placing::All || !lasts(rule)) {
                let key = Arc::as_ptr(&definition);
                let is_added = self.placed.contains(&(key, Placing::RequestTags));
                if !self.placed.insert((key, placing)) {
                    continue;
                }
                self.place_setters(&definition.condition, definition.phase, placing);
                if !is_added {
                    let mut rule = Rule::new(self.ids.assign(&definition), definition);
                    (rule.is_built_in, rule.index_group) =
                        (true, if self.library.is_shared { SHARED_GROUP } else { 0 });
                    self.rules.push(Arc::new(rule));
                }
            }
        }
    }
}
