//! Looks for injection in the fields of a request. It is given text, and knows nothing of requests or rules.
//!
//! `fields` takes a query, a form, JSON or XML apart into decoded values. `value` runs the detectors on each value, and
//! there is one module for each detector. `scanner` does the same for the values of a body, as they stream.

mod budget;
mod classes;
mod code;
mod entities;
pub mod fields;
mod files;
mod html;
mod patterns;
mod scanner;
mod script;
mod shell;
mod sql;
pub mod value;

use serde::{Deserialize, Serialize};

pub use budget::Budget;
pub use scanner::{HIT_STEPS, Hit, Scanner};
pub use value::AttackSet;
#[cfg(any(test, feature = "fuzzing"))]
pub use value::assert_prefilter_changes_nothing;

/// No attack is shorter than this many bytes.
const MIN_ATTACK_LENGTH: usize = 3;

/// A kind of injection. Each has a content tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attack {
    Sql,
    Xss,
    LocalFile,
    RemoteFile,
    Shell,
    Template,
    XmlEntity,
    Shellshock,
    Code,
    Struts,
    HeaderInjection,
    WebShell,
}

impl Attack {
    pub const ALL: [Self; 12] = [
        Self::Sql,
        Self::Xss,
        Self::LocalFile,
        Self::RemoteFile,
        Self::Shell,
        Self::Template,
        Self::XmlEntity,
        Self::Shellshock,
        Self::Code,
        Self::Struts,
        Self::HeaderInjection,
        Self::WebShell,
    ];

    pub const fn tag(self) -> &'static str {
        ["sql", "xss", "lfi", "rfi", "shi", "ssti", "xxe", "shs", "cij", "aps", "rhi", "wbs"][self as usize]
    }

    pub fn with_tag(tag: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|attack| attack.tag() == tag)
    }
}

/// What a detector found, in a few words for the operator. It never quotes the value.
pub type Reason = &'static str;

/// A field in which an attack was found, as an event lists it.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Detection {
    pub tag: std::borrow::Cow<'static, str>,
    pub field: String,
    pub reason: std::borrow::Cow<'static, str>,
    /// For a `Referer` that repeats a page's query: that page, and the parameter at fault.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repeats: Option<PageField>,
}

/// A field on a page other than the one requested.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct PageField {
    pub path: String,
    pub field: String,
}

/// Whether text looks like a name, a number or an address, and not like a random password. The shortest attacks, such
/// as `'--` and `;id`, turn up in passwords by chance, so they count only after such text.
fn is_plain_value(text: &[u8]) -> bool {
    let letters = || text.iter().filter(|byte| byte.is_ascii_alphabetic());
    let capitals_inside =
        letters().zip(letters().skip(1)).filter(|(a, b)| a.is_ascii_lowercase() && b.is_ascii_uppercase());
    text.len() <= 256
        && text.iter().all(|byte| byte.is_ascii_alphanumeric() || !byte.is_ascii() || b" _.-@%/:".contains(byte))
        && (text.contains(&b' ') || capitals_inside.count() < 2)
}

/// Asserts that the query parameter `page` counts as this attack with each of `hostile`, and with none of `harmless`.
#[cfg(test)]
#[track_caller]
fn assert_detects(attack: Attack, hostile: &[&str], harmless: &[&str]) {
    let field = fields::Field { kind: fields::FieldKind::Query, name: b"page" };
    for text in hostile.iter().chain(harmless) {
        let mut is_found = false;
        value::scan(&field, text.as_bytes(), AttackSet::ALL, &mut Budget::default(), |found, _| {
            is_found |= found == attack
        });
        assert_eq!(is_found, hostile.contains(text), "{attack:?} in {text:?}");
    }
}
