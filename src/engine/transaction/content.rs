//! Sets the content tags, such as `sql` and `xss`, with the domain's exemptions applied.

use std::cell::OnceCell;

use super::Transaction;
use super::view::{Tag, ViewMode};
use crate::engine::phase_rules::Stage;
use crate::expr::{Phase, RuleState};
use crate::facts::Facts;
use crate::facts::detections::{Exemptions, Inspection};
use crate::facts::predefined::TagSource;
use crate::facts::target::Target;
use crate::inspection::Attack;
use crate::rule::Exemption;

/// A domain's exemptions, as they apply to one request.
struct ActiveExemptions<'a> {
    all: &'a [std::sync::Arc<Exemption>],
    facts: Facts<'a>,
    state: &'a dyn RuleState,
    /// The positions of those whose `path` and `when` hold. Most requests trip no detector, and never need this worked out.
    active: OnceCell<Vec<usize>>,
}

impl Exemptions for ActiveExemptions<'_> {
    fn covering(&self, attack: Attack, field: &str) -> Vec<usize> {
        let is_active = |exemption: &Exemption| {
            exemption.is_for_path(self.facts.request.target.path())
                && exemption.when.as_ref().is_none_or(|when| when.holds_for_every_upload(&self.facts, self.state))
        };
        let active = self.active.get_or_init(|| (0..self.all.len()).filter(|at| is_active(&self.all[*at])).collect());
        active.iter().copied().filter(|at| self.all[*at].names(attack, field)).collect()
    }

    fn with_referring_page(&self, target: Target, ask: &mut dyn FnMut(&dyn Exemptions)) {
        let request = self.facts.request.for_page(target);
        let head = crate::facts::Head { method: &http::Method::GET, ..self.facts.head };
        let facts = Facts { head, request: &request, ..self.facts };
        ask(&ActiveExemptions { all: self.all, facts, state: self.state, active: OnceCell::new() });
    }
}

impl Transaction<'_> {
    /// Scans the fields that have not been scanned yet, and adds the tags that this finds.
    pub(super) fn add_content_tags(&mut self, facts: &Facts<'_>) {
        let (rule_set, known_tags) = (self.rule_set, self.tags.len());
        if rule_set.content_tags.is_empty() {
            return;
        }
        let attacks = || rule_set.content_tags.iter().filter_map(|tag| tag.attack()).collect();
        let mut inspection = self.inspection.take().unwrap_or_else(|| Inspection::new(attacks()));
        if rule_set.exemptions_read_rule_tags {
            self.preview_tag_rules(facts);
        }
        let state = self.view(0, ViewMode::Current);
        inspection.scan(
            facts,
            &ActiveExemptions { all: &rule_set.exemptions, facts: *facts, state: &state, active: OnceCell::new() },
        );
        self.tags.truncate(known_tags);

        for tag in &rule_set.content_tags {
            let holds = match tag.source {
                TagSource::Content(attack) => inspection.has_found(attack),
                _ => inspection.note_uninspected(facts),
            };
            let is_same = |known: &Tag<'_>| known.name == tag.name && known.set_at.is_none() && known.error.is_none();
            if holds && !self.tags.iter().any(is_same) {
                self.add_built_in_tag(Tag::built_in(tag.name));
            }
        }
        self.inspection = Some(inspection);
    }

    /// Tag rules run after the content tags are known, but an exemption's `when` may read their tags. So they are tried
    /// here first, without counting or logging anything. The caller removes the tags again.
    fn preview_tag_rules(&mut self, facts: &Facts<'_>) {
        let entries = self.rule_set.phases[Phase::Access as usize].entries.iter();
        for (entry, position) in entries.take_while(|entry| entry.stage == Stage::Tag).zip(0..) {
            let outcome = self.run(entry, facts, ViewMode::Current);
            if entry.rule.counts_as_match(&outcome) {
                self.tags.extend(Tag::set_by(&entry.rule, position, outcome.err(), false));
            }
        }
    }
}
