//! Reads a domain's `ddos:`, and holds the rules that act in flood mode.

use std::sync::{Arc, LazyLock};

use super::environment::setting;
use super::files;
use super::library::Library;
use crate::document::{Fields, Node, Problems, Source};
use crate::rule::{IdAllocator, Rule};
use crate::state::FloodSettings;

const KEYS: [&str; 4] = ["global_threshold", "burst_threshold", "sub_second_threshold", "duration"];
const MAX_THRESHOLD: u32 = 100_000_000;

static RULES: LazyLock<Node> = LazyLock::new(|| {
    let source = Source::new("flood mode", include_str!("flood_rules.yaml"));
    files::parse(&source, &mut Problems::default()).expect("the rules are constant")
});

pub fn read(fields: &Fields<'_>, problems: &mut Problems) -> Option<FloodSettings> {
    // Elsewhere a key without a value counts as absent. Here that would silently leave the protection off.
    if let Some(entry) = fields.empty_entry("ddos") {
        return problems.refuse(&entry.location, "`ddos` has no value; write `ddos: {}` for the default thresholds");
    }
    let (section, defaults) = (fields.get("ddos")?.fields(&KEYS, problems)?, FloodSettings::default());
    let mut threshold = |key, default| {
        setting(&section, key, problems).and_then(|node| node.integer(1..=MAX_THRESHOLD, problems)).unwrap_or(default)
    };
    Some(FloodSettings {
        global_threshold: threshold("global_threshold", defaults.global_threshold),
        burst_threshold: threshold("burst_threshold", defaults.burst_threshold),
        sub_second_threshold: threshold("sub_second_threshold", defaults.sub_second_threshold),
        duration: duration(&section, problems).unwrap_or(defaults.duration),
    })
}

fn duration(section: &Fields<'_>, problems: &mut Problems) -> Option<u64> {
    let node = setting(section, "duration", problems)?;
    match node.duration(problems)?.as_secs() {
        0 => problems.refuse(&node.location, "flood mode must last for at least 1s"),
        seconds => Some(seconds),
    }
}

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
