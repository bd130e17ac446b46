//! Presets are rule files that are built into the binary. A configuration includes one as `preset:NAME`.

use super::files;
use crate::document::{Node, Problem, Problems, Source};
use crate::suggest;

pub const PRESETS: [(&str, &str); 5] = [
    ("ai-crawlers", include_str!("../../config/presets/ai-crawlers.yaml")),
    ("injection", include_str!("../../config/presets/injection.yaml")),
    ("scanners", include_str!("../../config/presets/scanners.yaml")),
    ("security-headers", include_str!("../../config/presets/security-headers.yaml")),
    ("wordpress", include_str!("../../config/presets/wordpress.yaml")),
];

pub fn document(name: &str, named_at: &Node, problems: &mut Problems) -> Option<Node> {
    let Some((_, text)) = PRESETS.iter().find(|(known, _)| *known == name) else {
        let advice = suggest::advice(name, PRESETS.map(|(known, _)| known));
        problems.add(Problem::error(format!("there is no preset `{name}`")).at(&named_at.location).help(advice));
        return None;
    };
    files::parse(&Source::new(format!("preset:{name}"), *text), problems)
}
