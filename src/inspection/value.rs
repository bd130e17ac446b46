//! Runs the detectors on one value, behind a first pass that rules most of them out.

use std::borrow::Cow;

use super::budget::Budget;
use super::classes::Classes;
use super::{Attack, MIN_ATTACK_LENGTH, Reason, code, files, html, patterns, script, shell, sql};
use crate::inspection::fields::{Field, FieldKind};
use crate::util::percent;

/// An application may decode a value again, so it is also looked at decoded up to this many more times.
const MAX_DECODINGS: usize = 2;
const MAX_WORD_LENGTH: usize = 24;

/// A set of attacks, one bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AttackSet(u16);

impl AttackSet {
    pub const ALL: Self = Self(u16::MAX);

    pub fn contains(self, attack: Attack) -> bool {
        self.0 & 1 << attack as u8 != 0
    }

    pub fn insert(&mut self, attack: Attack) {
        self.0 |= 1 << attack as u8;
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl FromIterator<Attack> for AttackSet {
    fn from_iter<T: IntoIterator<Item = Attack>>(attacks: T) -> Self {
        let mut set = Self::default();
        attacks.into_iter().for_each(|attack| set.insert(attack));
        set
    }
}

// Inlined into the loop in `scan`, each detector that is ruled out costs one test instead of a call.
#[inline(always)]
fn detect(attack: Attack, value: &[u8], classes: Classes, field: &Field<'_>, budget: &mut Budget) -> Option<Reason> {
    let needs = |wanted| classes.any(wanted).then_some(());
    match (attack, field.kind) {
        (Attack::Shellshock, _) => needs(Classes::EXPANSION).and_then(|()| patterns::find_shellshock(value)),
        (Attack::XmlEntity, _) => needs(Classes::MARKUP).and_then(|()| patterns::find_xml_entity(value, budget)),
        (_, FieldKind::RareHeader | FieldKind::XmlDocument) => None,
        (Attack::WebShell, FieldKind::Path) => code::find_web_shell(value, budget),
        (Attack::WebShell, FieldKind::FileName) => code::find_script_upload(value, budget),
        (Attack::HeaderInjection, FieldKind::Path | FieldKind::Query | FieldKind::Cookie | FieldKind::Header) => {
            needs(Classes::SEPARATOR).and_then(|()| patterns::find_injected_header(value, budget))
        }
        // People paste whole HTTP messages into forms.
        (Attack::WebShell | Attack::HeaderInjection, _) => None,
        (Attack::Code, _) => code::find_injection(value, budget),
        (Attack::Struts, _) => code::find_ognl(value, budget),
        (Attack::Sql, _) => sql::find(value, classes.any(Classes::QUOTE), budget),
        (Attack::Xss, _) => (needs(Classes::MARKUP).and_then(|()| html::find(value, budget)))
            .or_else(|| needs(Classes::COLON).and_then(|()| script::find_url(value, budget)))
            .or_else(|| needs(Classes::QUOTE).and_then(|()| script::find_string_escape(value, budget))),
        (Attack::LocalFile, _) => {
            needs(Classes::SLASH)?;
            files::find_traversal(value, budget).or_else(|| files::find_system_file(value, budget))
        }
        // These hold URLs by design.
        (Attack::RemoteFile, FieldKind::Header | FieldKind::Path) => None,
        (Attack::RemoteFile, _) => {
            needs(Classes::SLASH | Classes::COLON).and_then(|()| files::find_remote_script(value, field.name, budget))
        }
        (Attack::Shell, _) => needs(Classes::SEPARATOR | Classes::EXPANSION | Classes::MARKUP | Classes::SLASH)
            .and_then(|()| shell::find(value, field.name, budget)),
        (Attack::Template, _) => {
            needs(Classes::EXPANSION | Classes::MARKUP).and_then(|()| patterns::find_template(value, budget))
        }
    }
}

/// False for a short value that no detector would look at. A long one is left to `scan`, which classifies it anyway.
#[inline]
pub fn may_hold_attack(field: &Field<'_>, value: &[u8]) -> bool {
    value.len() > MAX_WORD_LENGTH || is_searched(field, value, Classes::of(value))
}

fn is_searched(field: &Field<'_>, value: &[u8], classes: Classes) -> bool {
    value.len() >= MIN_ATTACK_LENGTH && (classes.any(Classes::PUNCTUATION) || field.kind == FieldKind::FileName)
}

/// Calls `report` once for each of the `wanted` attacks that the value holds, as it is or decoded again.
pub fn scan(
    field: &Field<'_>,
    value: &[u8],
    mut wanted: AttackSet,
    budget: &mut Budget,
    mut report: impl FnMut(Attack, Reason),
) {
    let mut value = Cow::Borrowed(value);
    for decodings in 0..=MAX_DECODINGS {
        budget.spend(1 + value.len() / 64);
        let classes = Classes::of(&value);
        if !is_searched(field, &value, classes) || wanted.is_empty() || budget.is_spent() {
            return;
        }
        budget.spend(3);
        for attack in Attack::ALL {
            if wanted.contains(attack)
                && let Some(reason) = detect(attack, &value, classes, field, budget)
            {
                wanted = wanted.without(AttackSet::from_iter([attack]));
                report(attack, reason);
            }
        }
        if decodings == MAX_DECODINGS || !classes.any(Classes::PERCENT) {
            return;
        }
        budget.spend(4 + memchr::memchr_iter(b'%', &value).count() / 2);
        match percent::decode_leniently(&value) {
            decoded if decoded.len() < value.len() => value = decoded.into(),
            _ => return,
        }
    }
}

/// Panics if the first pass hides anything from a detector. The fuzzer and a property test call this.
#[cfg(any(test, feature = "fuzzing"))]
pub fn assert_prefilter_changes_nothing(value: &[u8]) {
    let field = Field { kind: FieldKind::Query, name: b"page" };
    let run = |classes| Attack::ALL.map(|attack| detect(attack, value, classes, &field, &mut Budget::unlimited()));
    assert_eq!(run(Classes::of(value)), run(Classes::ALL), "{}", value.escape_ascii());
}
