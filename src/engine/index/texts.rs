//! Looks for all the rules' texts in one field at once.

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use foldhash::{HashMap, HashSet};

use super::Positions;
use crate::expr::guard::{Anchor, Subject};
use crate::expr::{EvalError, NumberField, response};
use crate::facts::Facts;

/// Only the end of a longer text is looked for. That bounds how many can end at one byte.
const MAX_NEEDLE_LENGTH: usize = 64;
/// Up to this much text, the fastest automaton is worth its memory.
const MAX_DFA_PATTERN_BYTES: usize = 16 << 10;

pub struct Needle<'a> {
    pub anchor: Anchor,
    pub text: &'a [u8],
    pub positions: Positions,
}

pub struct Search {
    subject: Subject,
    /// Woken by any value at all.
    present: Positions,
    whole: HashMap<Box<[u8]>, Positions>,
    automaton: Option<AhoCorasick>,
    /// By the automaton's patterns.
    parts: Vec<Vec<(Anchor, Positions)>>,
    /// How much of the text the automaton must read, which is little if it holds only prefixes.
    reach: usize,
}

impl Search {
    pub fn new(subject: Subject, needles: Vec<Needle<'_>>) -> Self {
        let (mut present, mut whole, mut parts, mut reach) =
            (Positions::new(), HashMap::default(), HashMap::<_, Vec<_>>::default(), 0);
        for Needle { anchor, text, positions } in needles {
            if anchor == Anchor::Whole {
                whole.insert(text.into(), positions);
            } else if text.is_empty() {
                present.extend(positions);
            } else {
                let cut = text.len().saturating_sub(MAX_NEEDLE_LENGTH);
                reach = reach.max(if anchor == Anchor::Start { text.len() } else { usize::MAX });
                let anchor = if cut > 0 { Anchor::Anywhere } else { anchor };
                parts.entry(text[cut..].to_ascii_lowercase()).or_default().push((anchor, positions));
            }
        }
        let (patterns, parts): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
        let kind =
            (patterns.iter().map(Vec::len).sum::<usize>() <= MAX_DFA_PATTERN_BYTES).then_some(AhoCorasickKind::DFA);
        let built = (!patterns.is_empty())
            .then(|| AhoCorasick::builder().ascii_case_insensitive(true).kind(kind).build(patterns));
        let automaton = built.and_then(Result::ok);
        if automaton.is_none() {
            present.extend(parts.iter().flatten().flat_map(|(_, positions)| positions));
        }
        Self { subject, present, whole, automaton, parts, reach }
    }

    /// A field that is not known yet wakes all of its rules.
    pub fn run(&self, facts: &Facts<'_>, found: &mut Positions) {
        if self.read(facts, found).is_err() {
            let parts = self.parts.iter().flatten().map(|(_, positions)| positions);
            found.extend(self.whole.values().chain(parts).chain([&self.present]).flatten());
        }
    }

    fn read(&self, facts: &Facts<'_>, found: &mut Positions) -> Result<(), EvalError> {
        match &self.subject {
            Subject::Number(NumberField::Status) => self.look_in([response(facts)?.status.to_string()], found),
            Subject::Number(_) => self.look_in([facts.asn().to_string()], found),
            Subject::Text(field, fold) => {
                // A rule may test each of several values, or all of them joined.
                let several = field.values(facts).map(|values| if values.len() > 1 { values } else { &[] })?;
                let texts = several.iter().map(Into::into).chain([field.read(facts)?]);
                self.look_in(texts.map(|text| fold.apply(text)), found);
            }
        }
        Ok(())
    }

    fn look_in(&self, texts: impl IntoIterator<Item = impl AsRef<str>>, found: &mut Positions) {
        found.extend(&self.present);
        // Each list of rules is added once, however often the client repeats its text.
        let mut seen = None;
        let mut wake = |positions: &Positions| {
            if seen.get_or_insert_with(HashSet::default).insert(positions.as_ptr()) {
                found.extend(positions);
            }
        };
        for text in texts {
            let text = text.as_ref().as_bytes();
            self.whole.get(text).into_iter().for_each(&mut wake);
            let Some(automaton) = &self.automaton else { continue };
            for hit in automaton.find_overlapping_iter(&text[..text.len().min(self.reach)]) {
                let is_in_place = |anchor| match anchor {
                    Anchor::Start => hit.start() == 0,
                    Anchor::End => hit.end() == text.len(),
                    Anchor::Whole | Anchor::Anywhere => true,
                };
                self.parts[hit.pattern()]
                    .iter()
                    .filter(|(anchor, _)| is_in_place(*anchor))
                    .for_each(|(_, positions)| wake(positions));
            }
        }
    }
}
