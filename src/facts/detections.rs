//! The search for attacks in one request, and what it has found.

mod head;

use std::cell::RefCell;
use std::collections::BTreeMap;

use foldhash::HashSet;

use crate::facts::target::{self, Target};
use crate::facts::{Facts, headers};
use crate::inspection::fields::{Field, FieldKind, Value};
use crate::inspection::{Attack, AttackSet, Budget, Detection, HIT_STEPS, Hit, PageField, Reason, value};
use crate::util::percent;
use crate::util::text::lossy;

const UNINSPECTED: &str = "uninspected";
/// How many fields an event lists.
const MAX_DETECTIONS: usize = 20;
/// How many harmless user agents each worker thread caches, and the longest that it caches.
const CACHED_AGENTS: usize = 2048;
const MAX_CACHED_LENGTH: usize = 512;

/// Tells which fields an operator has exempted. It is asked only about a field in which an attack was found.
pub trait Exemptions {
    /// The positions of the exemptions that exempt `field` of this request from `attack`.
    fn covering(&self, attack: Attack, field: &str) -> Vec<usize>;

    fn is_exempt(&self, attack: Attack, field: &str) -> bool {
        !self.covering(attack, field).is_empty()
    }

    /// Calls `ask` with the exemptions of the page at `target`, which the request's `Referer` names.
    fn with_referring_page(&self, target: Target, ask: &mut dyn FnMut(&dyn Exemptions));
}

/// Exempts nothing.
pub struct NoExemptions;

impl Exemptions for NoExemptions {
    fn covering(&self, _: Attack, _: &str) -> Vec<usize> {
        Vec::new()
    }

    fn with_referring_page(&self, _: Target, ask: &mut dyn FnMut(&dyn Exemptions)) {
        ask(self);
    }
}

/// The state of the search. The head is scanned first, and then the body's fields, as they arrive.
pub struct Inspection {
    wanted: AttackSet,
    found: AttackSet,
    detections: Vec<Detection>,
    budget: Budget,
    has_scanned_head: bool,
    /// The attacks that were exempt. The next scan asks again, because a later field can make a `when` false. One
    /// stands for all that the same exemptions cover, so that a long body does not make this grow.
    provisionally_exempt: BTreeMap<(Attack, Vec<usize>), Hit>,
}

impl Inspection {
    pub fn new(wanted: AttackSet) -> Self {
        Self {
            wanted,
            found: AttackSet::default(),
            detections: Vec::new(),
            budget: Budget::default(),
            has_scanned_head: false,
            provisionally_exempt: BTreeMap::new(),
        }
    }

    pub fn has_found(&self, attack: Attack) -> bool {
        self.found.contains(attack)
    }

    pub fn detections(&self) -> &[Detection] {
        &self.detections
    }

    /// Whether the request has fields that were not inspected. If it has, the reason is added to the detections.
    pub fn note_uninspected(&mut self, facts: &Facts<'_>) -> bool {
        let in_head = self.budget.is_spent().then_some(("head", "too costly to inspect"));
        let Some((field, reason)) = in_head.or(facts.request.fields.uninspected().map(|reason| ("body", reason)))
        else {
            return false;
        };
        if self.detections.len() < MAX_DETECTIONS && self.detections.iter().all(|known| known.tag != UNINSPECTED) {
            let reason = reason.into();
            self.detections.push(Detection { tag: UNINSPECTED.into(), field: field.into(), reason, repeats: None });
        }
        true
    }

    /// Scans the head if no earlier call has, and applies the exemptions to what has been found in the body.
    pub fn scan(&mut self, facts: &Facts<'_>, exemptions: &dyn Exemptions) {
        if self.wanted.is_empty() {
            return;
        }
        for hit in std::mem::take(&mut self.provisionally_exempt).into_values() {
            self.record_unless_exempt(hit, exemptions);
        }
        if !std::mem::replace(&mut self.has_scanned_head, true) {
            head::visit(facts, &mut |Value { field, text, .. }: Value<'_>| match (field.kind, field.name) {
                (FieldKind::Header, b"user-agent") if is_harmless_agent(&field, text) => {}
                (FieldKind::Header, b"referer") => self.scan_referer(&field, text, &facts.request.host, exemptions),
                _ => self.scan_value(&field, text, exemptions),
            });
        }
        for hit in facts.request.fields.findings.scanner.hits() {
            if self.wanted.contains(hit.attack) {
                self.record_unless_exempt(hit.clone(), exemptions);
            }
        }
    }

    /// The attacks that a value holds. Once the list of detections is full, only new kinds are looked for.
    fn attacks_in(&mut self, field: &Field<'_>, value: &[u8]) -> Vec<(Attack, Reason)> {
        let is_full = self.detections.len() == MAX_DETECTIONS;
        let (wanted, mut hits) = (if is_full { self.wanted.without(self.found) } else { self.wanted }, Vec::new());
        value::scan(field, value, wanted, &mut self.budget, |attack, reason| hits.push((attack, reason)));
        hits
    }

    fn scan_value(&mut self, field: &Field<'_>, value: &[u8], exemptions: &dyn Exemptions) {
        for (attack, reason) in self.attacks_in(field, value) {
            let field = field.to_string();
            self.budget.spend(HIT_STEPS + field.len() / 8);
            self.record_unless_exempt(Hit { attack, field, reason }, exemptions);
        }
    }

    fn record_unless_exempt(&mut self, hit: Hit, exemptions: &dyn Exemptions) {
        let covering = exemptions.covering(hit.attack, &hit.field);
        if covering.is_empty() {
            self.record(hit.attack, hit.field, hit.reason, None);
        } else {
            self.provisionally_exempt.entry((hit.attack, covering)).or_insert(hit);
        }
    }

    /// A browser repeats a page's query in the `Referer` of its images and scripts. What is exempt there is left out.
    fn scan_referer(&mut self, field: &Field<'_>, url: &[u8], own_host: &str, exemptions: &dyn Exemptions) {
        for (attack, reason) in self.attacks_in(field, url) {
            let name = field.to_string();
            if exemptions.is_exempt(attack, &name) {
                continue;
            }
            let page =
                target::split_absolute(url).and_then(|(host, target)| Some((host, Target::parse(&target).ok()?)));
            let Some(((host, page), query_start)) = page.zip(memchr::memchr(b'?', url)) else {
                self.record(attack, name, reason, None);
                continue;
            };
            let (path, mut non_exempt_pairs) = (page.path().to_owned(), Vec::new());
            exemptions.with_referring_page(page, &mut |on_page| {
                let pairs = self.budget.limit(url[query_start + 1..].split(|byte| *byte == b'&'));
                non_exempt_pairs = pairs.filter(|pair| !on_page.is_exempt(attack, &query_field(pair))).collect();
            });
            self.budget.spend(non_exempt_pairs.len() * HIT_STEPS);
            let mut holds = |text: &[u8]| {
                let mut holds = false;
                value::scan(field, text, AttackSet::from_iter([attack]), &mut self.budget, |_, _| holds = true);
                holds || self.budget.is_spent()
            };
            if holds(&[&url[..=query_start], &non_exempt_pairs.join(&b'&')].concat()) {
                // Another site's page says nothing about the fields of this one.
                let is_own_page = headers::host_name(&lossy(host)).is_some_and(|host| host == own_host);
                let at_fault = non_exempt_pairs.iter().find(|pair| is_own_page && holds(pair));
                self.record(attack, name, reason, at_fault.map(|pair| PageField { path, field: query_field(pair) }));
            }
        }
    }

    fn record(&mut self, attack: Attack, field: String, reason: Reason, repeats: Option<PageField>) {
        if self.detections.iter().any(|known| known.tag == attack.tag() && known.field == field) {
            return;
        }
        if self.detections.len() == MAX_DETECTIONS {
            // Every tag keeps at least one field, so the last repeat of a tag makes room.
            let is_repeat =
                |at: &usize| self.detections[..*at].iter().any(|earlier| earlier.tag == self.detections[*at].tag);
            let Some(at) = (0..MAX_DETECTIONS).rev().find(is_repeat).filter(|_| !self.found.contains(attack)) else {
                return;
            };
            self.detections.remove(at);
        }
        self.found.insert(attack);
        self.detections.push(Detection { tag: attack.tag().into(), field, reason: reason.into(), repeats });
    }
}

fn query_field(pair: &[u8]) -> String {
    let name = percent::decode_form(&pair[..memchr::memchr(b'=', pair).unwrap_or(pair.len())]);
    Field { kind: FieldKind::Query, name: &name }.to_string()
}

/// The user agent is the costliest value of an ordinary request to scan, and most requests share a few of them.
fn is_harmless_agent(field: &Field<'_>, agent: &[u8]) -> bool {
    thread_local!(static HARMLESS: RefCell<HashSet<Box<[u8]>>> = RefCell::default());
    let is_harmless = || {
        let mut is_harmless = true;
        value::scan(field, agent, AttackSet::ALL, &mut Budget::default(), |_, _| is_harmless = false);
        is_harmless
    };
    HARMLESS.with_borrow_mut(|known| {
        if known.len() == CACHED_AGENTS {
            known.clear();
        }
        known.contains(agent) || agent.len() <= MAX_CACHED_LENGTH && is_harmless() && known.insert(agent.into())
    })
}
