//! Runs the detectors on a body's values as they stream past, and keeps what they find.

use std::collections::BTreeSet;

use super::budget::Budget;
use super::value::{self, AttackSet};
use super::{Attack, Reason, sql};
use crate::inspection::fields::{Field, FieldKind, Value, Window};

/// How many fields with attacks are kept until the exemptions have been applied to them.
const MAX_HITS: usize = 16 << 10;
/// What keeping one and asking about its exemptions costs, in steps of the budget.
pub const HIT_STEPS: usize = 16;
/// In binary data, only a run of text at least this long is searched. Shorter attacks turn up there by chance.
const MIN_TEXT_RUN: usize = 12;

/// An attack in a field, before exemptions are applied.
#[derive(Clone, Debug)]
pub struct Hit {
    pub attack: Attack,
    pub field: String,
    pub reason: Reason,
}

/// The search for attacks in one body.
#[derive(Default)]
pub struct Scanner {
    wanted: AttackSet,
    budget: Budget,
    /// In the order of the body, and once for each attack and field.
    hits: Vec<Hit>,
    known: BTreeSet<(Attack, String)>,
    has_stopped: bool,
}

impl Scanner {
    pub fn new(wanted: AttackSet, window: usize) -> Self {
        Self { wanted, budget: Budget::new(window), ..Self::default() }
    }

    pub fn hits(&self) -> &[Hit] {
        &self.hits
    }

    pub fn clear_hits(&mut self) {
        self.hits.clear();
        self.known.clear();
    }

    /// Whether the body has used up its steps, so that some of its values were not searched.
    pub fn has_stopped(&self) -> bool {
        self.has_stopped
    }

    pub fn is_searching(&self) -> bool {
        !self.wanted.is_empty() && !self.has_stopped
    }

    /// Grants the steps for this many more bytes of the body.
    pub fn add_bytes(&mut self, length: usize) {
        self.budget.refill(length);
    }

    #[inline]
    pub fn scan(&mut self, Value { field, text, window, .. }: Value<'_>) {
        // Most values are names and numbers, and this spares them the set-up below.
        if self.is_searching() && (window.is_some() || value::may_hold_attack(&field, text)) {
            self.search(&field, text, window);
        }
    }

    fn search(&mut self, field: &Field<'_>, text: &[u8], window: Option<Window<'_>>) {
        let mut found = Vec::new();
        let mut report = |attack, reason| found.push((attack, reason));
        let wants_sql = self.wanted.contains(Attack::Sql);
        if field.kind == FieldKind::FormOrFile && is_binary(text) {
            value::scan(
                field,
                text,
                wants_sql.then_some(Attack::Sql).into_iter().collect(),
                &mut self.budget,
                &mut report,
            );
            for run in text.split(|byte| !is_text(*byte)).filter(|run| run.len() >= MIN_TEXT_RUN) {
                value::scan(field, run, self.wanted, &mut self.budget, &mut report);
            }
        } else {
            value::scan(field, text, self.wanted, &mut self.budget, &mut report);
        }
        if let Some(window) = window.filter(|_| wants_sql && field.kind != FieldKind::XmlDocument) {
            sql::follow(text, window, &mut self.budget).into_iter().for_each(|reason| report(Attack::Sql, reason));
        }
        found.into_iter().for_each(|(attack, reason)| self.add_hit(attack, field, reason));
        self.has_stopped = self.budget.is_spent() || self.hits.len() > MAX_HITS;
    }

    fn add_hit(&mut self, attack: Attack, field: &Field<'_>, reason: Reason) {
        let field = field.to_string();
        self.budget.spend(HIT_STEPS + field.len() / 8);
        if self.known.insert((attack, field.clone())) {
            self.hits.push(Hit { attack, field, reason });
        }
    }
}

fn is_text(byte: u8) -> bool {
    byte.is_ascii_graphic() || byte.is_ascii_whitespace()
}

/// Whether at least a tenth of the bytes are not UTF-8, as in an image or an archive.
fn is_binary(bytes: &[u8]) -> bool {
    bytes.utf8_chunks().map(|chunk| chunk.invalid().len()).sum::<usize>() * 10 > bytes.len()
}
