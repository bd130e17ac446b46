//! The tags that have a documented meaning: all of the vendor's, and a few of our own.

use std::str::FromStr;
use std::sync::LazyLock;

use foldhash::HashMap;
use strum::EnumString;

/// Who sets a tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString)]
#[strum(serialize_all = "snake_case")]
pub enum Setter {
    /// celwall computes it, before any rule runs.
    Computed,
    /// A tag rule in a preset sets it.
    Preset,
    /// The operator's rules set it, and celwall acts on it.
    Reserved,
    /// Only the vendor does.
    Missing,
}

/// One row of `tag_catalogue.tsv`.
pub struct DocumentedTag {
    pub slug: &'static str,
    pub setter: Setter,
    pub readable_name: &'static str,
    /// For a tag that is missing, this is the reason.
    pub description: &'static str,
}

pub static CATALOGUE: LazyLock<Vec<DocumentedTag>> = LazyLock::new(|| {
    let row = |line: &'static str| {
        let [slug, setter, readable_name, description] = line.split('\t').collect::<Vec<_>>().try_into().ok()?;
        Some(DocumentedTag { slug, setter: Setter::from_str(setter).ok()?, readable_name, description })
    };
    let lines = include_str!("tag_catalogue.tsv").lines().skip(1);
    lines.map(|line| row(line).expect("the catalogue is constant")).collect()
});

impl DocumentedTag {
    pub fn named(slug: &str) -> Option<&'static Self> {
        CATALOGUE.iter().find(|tag| tag.slug == slug)
    }
}

/// Puts a tag in lower case, and removes its whitespace.
pub fn fold_tag(tag: &str) -> String {
    tag.chars().filter(|c| !c.is_whitespace()).flat_map(char::to_lowercase).collect()
}

/// Gives a tag's canonical form. Tags ignore case and whitespace, and a readable name stands for its slug.
pub fn normalise_tag(tag: &str) -> String {
    static SLUGS: LazyLock<HashMap<String, &str>> =
        LazyLock::new(|| CATALOGUE.iter().map(|tag| (fold_tag(tag.readable_name), tag.slug)).collect());
    let folded = fold_tag(tag);
    SLUGS.get(&folded).map_or(folded, |slug| (*slug).to_owned())
}
