//! Searches one field for the trigger texts of all rules at once.

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use foldhash::{HashMap, HashSet};

use super::Positions;
use crate::expr::guard::{Anchor, Subject};
use crate::expr::{EvalError, NumberField, response};
use crate::facts::Facts;

/// Only the end of a longer needle is searched for. That bounds how many needles can end at one byte.
const MAX_NEEDLE_LENGTH: usize = 64;
/// Up to this total size of needles, the automaton is a DFA, which is the fastest kind but takes the most memory.
const MAX_DFA_PATTERN_BYTES: usize = 16 << 10;

/// A text to search for, and the rules that become candidates if it is found.
pub struct Needle<'a> {
    pub anchor: Anchor,
    pub text: &'a [u8],
    pub positions: Positions,
}

/// The needles of one field: a hash map for whole values, and an Aho-Corasick automaton for substrings.
pub struct FieldSearch {
    subject: Subject,
    /// The rules that are candidates whenever the field has a value.
    present: Positions,
    whole: HashMap<Box<[u8]>, Positions>,
    automaton: Option<AhoCorasick>,
    /// The rules for each of the automaton's patterns, indexed by pattern id.
    parts: Vec<Vec<(Anchor, Positions)>>,
    /// How many bytes of the text the automaton must read. That is few if all the needles are prefixes.
    scan_limit: usize,
}

impl FieldSearch {
    pub fn new(subject: Subject, needles: Vec<Needle<'_>>) -> Self {
        let (mut present, mut whole, mut parts, mut scan_limit) =
            (Positions::new(), HashMap::default(), HashMap::<_, Vec<_>>::default(), 0);
        for Needle { anchor, text, positions } in needles {
            if anchor == Anchor::Whole {
                whole.insert(text.into(), positions);
            } else if text.is_empty() {
                present.extend(positions);
            } else {
                let cut = text.len().saturating_sub(MAX_NEEDLE_LENGTH);
                scan_limit = scan_limit.max(if anchor == Anchor::Start { text.len() } else { usize::MAX });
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
        Self { subject, present, whole, automaton, parts, scan_limit }
    }

    /// Adds the candidate rules to `found`. If the field is not known yet, all of its rules are candidates.
    pub fn run(&self, facts: &Facts<'_>, found: &mut Positions) {
        if self.read(facts, found).is_err() {
            let parts = self.parts.iter().flatten().map(|(_, positions)| positions);
            found.extend(self.whole.values().chain(parts).chain([&self.present]).flatten());
        }
    }

    fn read(&self, facts: &Facts<'_>, found: &mut Positions) -> Result<(), EvalError> {
        match &self.subject {
            Subject::Number(NumberField::Status) => self.search_values([response(facts)?.status.to_string()], found),
            Subject::Number(_) => self.search_values([facts.asn().to_string()], found),
            Subject::Text(field, fold) => {
                // A rule may test each reading, or all the values joined.
                let readings = if field.has_readings() { field.readings(facts)? } else { Vec::new() };
                if readings.iter().any(|reading| reading.truncated.is_some()) {
                    return Err(EvalError::Truncated);
                }
                let joined = (readings.len() != 1).then(|| field.read(facts)).transpose()?;
                let decoded = readings.iter().filter_map(|reading| Some(reading.decoded(field)?.text));
                let texts = readings.iter().map(|reading| (*reading.text).into()).chain(decoded).chain(joined);
                self.search_values(texts.map(|text| fold.apply(text)), found);
            }
        }
        Ok(())
    }

    fn search_values(&self, texts: impl IntoIterator<Item = impl AsRef<str>>, found: &mut Positions) {
        found.extend(&self.present);
        // Each list of rules is added once, however often the client repeats its text.
        let mut seen = None;
        let mut add_once = |positions: &Positions| {
            if seen.get_or_insert_with(HashSet::default).insert(positions.as_ptr()) {
                found.extend(positions);
            }
        };
        for text in texts {
            let text = text.as_ref().as_bytes();
            self.whole.get(text).into_iter().for_each(&mut add_once);
            let Some(automaton) = &self.automaton else { continue };
            for hit in automaton.find_overlapping_iter(&text[..text.len().min(self.scan_limit)]) {
                let is_anchored = |anchor| match anchor {
                    Anchor::Start => hit.start() == 0,
                    Anchor::End => hit.end() == text.len(),
                    Anchor::Whole | Anchor::Anywhere => true,
                };
                self.parts[hit.pattern()]
                    .iter()
                    .filter(|(anchor, _)| is_anchored(*anchor))
                    .for_each(|(_, positions)| add_once(positions));
            }
        }
    }
}
