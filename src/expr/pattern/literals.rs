//! Extracts the literal texts that a regex requires, which the rule index searches for in place of the regex.

use regex_syntax::hir::{Class, Hir, HirKind};

/// The substrings that a text must contain, ignoring ASCII case, for a regex to match it.
#[derive(Clone, Debug)]
pub enum Literals {
    Text(Vec<u8>),
    AllOf(Vec<Literals>),
    AnyOf(Vec<Literals>),
}

/// The Kelvin sign and the long s, which `k` and `s` also match in a case-insensitive regex.
const LOOKALIKES: [char; 2] = ['\u{212A}', '\u{17F}'];

impl Literals {
    /// Whether a text that has the substrings which `has` accepts meets the requirement.
    pub fn are_in(&self, has: &dyn Fn(&[u8]) -> bool) -> bool {
        match self {
            Self::Text(text) => has(text),
            Self::AllOf(parts) => parts.iter().all(|part| part.are_in(has)),
            Self::AnyOf(parts) => parts.iter().any(|part| part.are_in(has)),
        }
    }

    pub fn into_texts(self) -> Vec<Vec<u8>> {
        match self {
            Self::Text(text) => vec![text],
            Self::AllOf(parts) | Self::AnyOf(parts) => parts.into_iter().flat_map(Self::into_texts).collect(),
        }
    }

    pub fn of(regex: &Hir) -> Option<Self> {
        let mut has_lookalike = false;
        let literals = required(regex, &mut has_lookalike)?;
        let lookalikes =
            LOOKALIKES.iter().filter(|_| has_lookalike).map(|letter| Self::Text(letter.to_string().into()));
        Some(Self::AnyOf(lookalikes.chain([literals]).collect()))
    }
}

/// The letter, if the class is one ASCII letter in both of its cases.
fn letter(class: &Class, has_lookalike: &mut bool) -> Option<u8> {
    let Class::Unicode(class) = class else { return None };
    let members: Vec<_> = class.iter().flat_map(|range| range.start()..=range.end()).take(4).collect();
    match members[..] {
        [upper, lower] | [upper, lower, '\u{212A}' | '\u{17F}']
            if upper.is_ascii_uppercase() && lower == upper.to_ascii_lowercase() =>
        {
            *has_lookalike |= members.len() == 3;
            Some(lower as u8)
        }
        _ => None,
    }
}

fn required(regex: &Hir, has_lookalike: &mut bool) -> Option<Literals> {
    let parts = match regex.kind() {
        HirKind::Empty | HirKind::Look(_) => return None,
        HirKind::Capture(group) => return required(&group.sub, has_lookalike),
        HirKind::Repetition(repeat) => return (repeat.min > 0).then(|| required(&repeat.sub, has_lookalike))?,
        HirKind::Alternation(choices) => {
            return choices
                .iter()
                .map(|choice| required(choice, has_lookalike))
                .collect::<Option<_>>()
                .map(Literals::AnyOf);
        }
        HirKind::Concat(parts) => parts,
        HirKind::Literal(_) | HirKind::Class(_) => std::slice::from_ref(regex),
    };
    let (mut runs, mut others) = (vec![Vec::new()], Vec::new());
    for part in parts {
        let text = match part.kind() {
            HirKind::Literal(literal) => Some(literal.0.to_vec()),
            HirKind::Class(class) => letter(class, has_lookalike).map(|letter| vec![letter]),
            _ => {
                others.extend(required(part, has_lookalike));
                None
            }
        };
        match (text, runs.last_mut()) {
            (Some(text), Some(run)) => run.extend(text),
            _ => runs.push(Vec::new()),
        }
    }
    others.extend(runs.into_iter().filter(|run| !run.is_empty()).map(Literals::Text));
    (!others.is_empty()).then_some(Literals::AllOf(others))
}
