//! The rule index. It finds the few rules that a request could match, with one pass over each field that any rule
//! reads. Only those rules are then evaluated.

mod field_search;
mod interval_tree;
mod selection;

use foldhash::HashMap;

use crate::expr::guard::{Guard, Probe, Subject, Trigger};
use crate::expr::{MapField, RuleState};
use crate::facts::Facts;
use crate::util::address;
use field_search::{FieldSearch, Needle};
use interval_tree::IntervalTree;
pub use selection::Available;

/// A list of rules, each given by its position in the list that the index was built from.
pub type Positions = Vec<u32>;

/// An inverted index from the triggers in the rules' guards to the rules.
#[derive(Default)]
pub struct Index {
    /// The rules that no trigger can rule out.
    always: Positions,
    fields: Vec<FieldSearch>,
    /// The searches of headers, cookies and arguments, by map and then by loose name. The request's few entries are looked up
    /// here, because the rules may name thousands.
    maps: Vec<(MapField, HashMap<String, Vec<FieldSearch>>)>,
    clients: IntervalTree,
    probes: Vec<(Probe, Positions)>,
    tags: HashMap<String, Positions>,
}

impl Index {
    pub fn new(guards: &[Guard], available: Available) -> Self {
        let (always, triggers) = selection::select_triggers(guards, available);
        let mut index = Self { always, ..Self::default() };
        let (mut needles, mut clients) = (HashMap::<&Subject, Vec<Needle<'_>>>::default(), Vec::new());
        for (trigger, positions) in triggers {
            match trigger {
                Trigger::Text(subject, anchor, text) => {
                    needles.entry(subject).or_default().push(Needle { anchor: *anchor, text, positions })
                }
                Trigger::Client(first, last) => clients.push((*first, *last, positions)),
                Trigger::Tag(name) => drop(index.tags.insert(name.clone(), positions)),
                Trigger::Probe(probe) => index.probes.push((probe.clone(), positions)),
            }
        }
        index.clients = IntervalTree::new(clients);
        let mut maps = HashMap::<_, HashMap<_, Vec<_>>>::default();
        for (subject, needles) in needles {
            let search = FieldSearch::new(subject.clone(), needles);
            match if let Subject::Text(field, _) = subject { field.entry() } else { None } {
                Some((map, name)) => {
                    maps.entry(map).or_default().entry(map.loose_name(name).into_owned()).or_default().push(search)
                }
                None => index.fields.push(search),
            }
        }
        Self { maps: maps.into_iter().collect(), ..index }
    }

    /// The rules that are indexed under this tag.
    pub fn tagged(&self, tag: &str) -> &[u32] {
        self.tags.get(tag).map_or(&[], Vec::as_slice)
    }

    /// Adds the rules that the request could match to `found`, in no order and perhaps more than once.
    pub fn add_candidates<'a>(
        &self,
        facts: &Facts<'_>,
        rule_state: &dyn RuleState,
        tags: impl Iterator<Item = &'a str>,
        found: &mut Positions,
    ) {
        found.extend(&self.always);
        self.fields.iter().for_each(|search| search.run(facts, found));
        for (map, searches) in &self.maps {
            let mut search =
                |name: &str| searches.get(name).into_iter().flatten().for_each(|search| search.run(facts, found));
            if map.for_each_loose_name(facts, &mut search).is_err() {
                searches.keys().for_each(|name| search(name));
            }
        }
        self.clients.find(address::bits(facts.request.client), found);
        found.extend(
            self.probes.iter().filter(|(probe, _)| probe.fires(facts, rule_state)).flat_map(|(_, positions)| positions),
        );
        found.extend(tags.flat_map(|tag| self.tagged(tag)));
    }
}
