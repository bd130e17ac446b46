//! Compiles the presets' rules as they are needed, and switches policies.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::presets::{Preset, PresetPolicy};
use crate::document::{Node, Problems};
use crate::expr::Scope;
use crate::rule::{IdAllocator, Mode, Rule, RuleDefinition};

/// The presets' rules that have been compiled for one configuration, by the address of their node.
#[derive(Default)]
pub struct CompiledPresets(Mutex<HashMap<usize, Arc<RuleDefinition>>>);

/// The presets' rules, as one configuration compiles them.
#[derive(Clone, Copy)]
pub struct Library<'a> {
    pub(super) compiled: &'a CompiledPresets,
    pub(super) scope: Scope<'a>,
    /// Whether there are several domains, which can then share the index of the presets' tag rules.
    pub(super) is_shared: bool,
}

impl Library<'_> {
    /// This fails only if the file has a list that is named after a network tag and holds something else.
    pub(super) fn compile(self, node: &'static Node, problems: &mut Problems) -> Option<Arc<RuleDefinition>> {
        let key = std::ptr::from_ref(node).addr();
        let compiled = || self.compiled.0.lock();
        if let Some(known) = compiled().get(&key) {
            return Some(known.clone());
        }
        let definition = Arc::new(RuleDefinition::read(node, self.scope, problems)?);
        compiled().insert(key, definition.clone());
        Some(definition)
    }

    /// Puts a domain's policies in these modes. A policy that is turned on and is not among `rules` is added.
    pub fn switch<'s>(
        self,
        domain: u32,
        rules: &mut Vec<Arc<Rule>>,
        modes: impl IntoIterator<Item = (&'s str, Mode)>,
        problems: &mut Problems,
    ) {
        for (slug, mode) in modes {
            if mode != Mode::Off
                && rules.iter().all(|rule| rule.policy_slug() != Some(slug))
                && let Some(definition) =
                    PresetPolicy::named(slug).and_then(|policy| self.compile(policy.node, problems))
            {
                let id = IdAllocator::beside(domain, rules.iter().map(|rule| rule.id)).assign(&definition);
                rules.push(Arc::new(Rule::new(id, definition)));
            }
            for rule in rules.iter_mut().filter(|rule| rule.policy_slug() == Some(slug) && rule.mode() != mode) {
                *rule = Arc::new(rule.in_mode(mode));
            }
        }
    }

    /// All of a preset's rules, with every policy on, which is how its own tests see it.
    pub fn whole_preset(self, domain: u32, preset: &'static Preset) -> Vec<Arc<Rule>> {
        let mut ids = IdAllocator::new(domain);
        let definitions = preset.rules().iter().filter_map(|node| self.compile(node, &mut Problems::default()));
        definitions
            .map(|definition| Rule::new(ids.assign(&definition), definition).in_mode(Mode::Active).into())
            .collect()
    }
}

/// The mode that a policy has among a domain's rules.
pub fn mode_of(slug: &str, rules: &[Arc<Rule>]) -> Mode {
    rules.iter().find(|rule| rule.policy_slug() == Some(slug)).map_or(Mode::Off, |rule| rule.mode())
}
