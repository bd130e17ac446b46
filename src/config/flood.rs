//! The rules that act in flood mode.

use std::sync::{Arc, LazyLock};

use super::library::Library;
use crate::document::{Node, Problems, Source, files};
use crate::rule::{IdAllocator, Rule};

static RULES: LazyLock<Node> = LazyLock::new(|| {
    let source = Source::new("flood mode", include_str!("flood_rules.yaml"));
    files::parse(&source, &mut Problems::default()).expect("the rules are constant")
});

impl Library<'_> {
    /// Adds the rules of flood mode to a domain's.
    pub(super) fn add_flood_rules(self, domain: u32, rules: &mut Vec<Arc<Rule>>) {
        let mut ids = IdAllocator::beside(domain, rules.iter().map(|rule| rule.id));
        for definition in RULES.one_or_many().iter().filter_map(|node| self.compile(node, &mut Problems::default())) {
            let mut rule = Rule::new(ids.assign(&definition), definition);
            (rule.is_built_in, rule.is_for_floods) = (true, true);
            rules.push(rule.into());
        }
    }
}
