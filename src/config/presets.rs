//! Presets are rule files that are built into the binary. A configuration includes one as `preset:NAME`.
//!
//! A preset's rule is a policy if it has a slug, and otherwise a tag rule.

use std::collections::HashSet;
use std::sync::{LazyLock, OnceLock};

use crate::document::{Node, Problems, Source, Value, files};
use crate::util::suggest;

/// A built-in rule file. It is parsed when it is first needed.
pub struct Preset {
    pub name: &'static str,
    pub text: &'static str,
    root: OnceLock<Node>,
}

macro_rules! presets {
    ($($name:literal),*) => {
        [$(Preset {
            name: $name,
            text: include_str!(concat!("../../config/presets/", $name, ".yaml")),
            root: OnceLock::new(),
        }),*]
    };
}

/// Where two presets have a policy with the same slug, the first one's is the one that the slug turns on.
pub static PRESETS: [Preset; 11] = presets![
    "owasp",
    "behaviour",
    "bots",
    "reputation",
    "api",
    "injection",
    "scanners",
    "ai-crawlers",
    "security-headers",
    "wordpress",
    "reserved-tags"
];

/// The text under `key` in a preset's map, or empty text.
fn text_of(map: &'static Node, key: &str) -> &'static str {
    map.peek(key).and_then(Node::as_text).unwrap_or_default()
}

/// A policy as its preset writes it.
#[derive(Clone, Copy)]
pub struct PresetPolicy {
    pub slug: &'static str,
    pub preset: &'static Preset,
    pub(super) node: &'static Node,
}

impl Preset {
    pub fn named(name: &str) -> Result<&'static Self, String> {
        let found = PRESETS.iter().find(|preset| preset.name == name);
        found.ok_or_else(|| suggest::advice(name, PRESETS.iter().map(|preset| preset.name)))
    }

    pub(super) fn root(&'static self) -> &'static Node {
        self.root.get_or_init(|| {
            let source = Source::new(format!("preset:{}", self.name), self.text);
            files::parse(&source, &mut Problems::default()).expect("the presets are constant")
        })
    }

    /// One of the keys under `x-rule-set`, which describes the preset as the vendor's API describes a rule set.
    pub fn about(&'static self, key: &str) -> &'static str {
        self.root().peek("x-rule-set").map_or("", |about| text_of(about, key))
    }

    pub(super) fn rules(&'static self) -> &'static [Node] {
        self.root().peek("rules").map_or(&[], Node::one_or_many)
    }

    pub fn policies(&'static self) -> impl Iterator<Item = PresetPolicy> + Clone {
        let policy = move |node| PresetPolicy { slug: text_of(node, "policy"), preset: self, node };
        self.rules().iter().map(policy).filter(|policy| !policy.slug.is_empty())
    }
}

impl PresetPolicy {
    /// Every policy, each slug once.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        static ALL: LazyLock<Vec<PresetPolicy>> = LazyLock::new(|| {
            let mut slugs = HashSet::new();
            PRESETS.iter().flat_map(Preset::policies).filter(|policy| slugs.insert(policy.slug)).collect()
        });
        ALL.iter().copied()
    }

    pub fn named(slug: &str) -> Option<Self> {
        PRESETS.iter().flat_map(Preset::policies).find(|policy| policy.slug == slug)
    }

    pub fn name(self) -> &'static str {
        text_of(self.node, "name")
    }

    pub fn description(self) -> &'static str {
        text_of(self.node, "description")
    }

    /// The name of its action.
    pub fn action(self) -> &'static str {
        match self.node.peek("action").map(|action| &action.value) {
            Some(Value::Map(entries)) => entries.first().map_or("", |entry| &entry.key),
            _ => text_of(self.node, "action"),
        }
    }

    /// Whether including its preset turns it on.
    pub fn is_on_by_default(self) -> bool {
        text_of(self.node, "enabled") != "false"
    }
}
