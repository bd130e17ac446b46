//! Shares rule indexes between domains, and from one version of a configuration to the next.
//!
//! A domain's rules are indexed in groups, by `Rule::index_group`. Those that it has in common with other domains form
//! groups of their own, so a rule that only one domain has does not cost that domain a copy of the whole index.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use super::index::{Available, Index, Positions};
use crate::expr::guard::Guard;
use crate::expr::{Condition, RuleState};
use crate::facts::Facts;
use crate::rule::Rule;
use crate::util::weak_cache::WeakCache;

/// What a request must be able to meet for the index to list an item.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Indexed {
    Condition,
    /// The condition, or the filters of any of its limiters.
    ConditionOrLimiters,
    /// The filters of the condition's limiter with this number.
    Limiter(usize),
}

impl Indexed {
    fn guard(self, condition: &Condition) -> Guard {
        let limiters = &condition.needs.limiters;
        match self {
            Self::Condition => condition.guard(),
            Self::ConditionOrLimiters => {
                Guard::AnyOf(limiters.iter().map(|limiter| limiter.guard()).chain([condition.guard()]).collect())
            }
            Self::Limiter(number) => limiters[number].guard(),
        }
    }
}

/// Each item's condition, by its address in memory. Equal conditions are one object, so this identifies a group.
type GroupKey = (Available, Vec<(usize, Indexed)>);

struct GroupIndex {
    index: Index,
    /// Keeps the addresses in the key from being reused while this can be found under it.
    _conditions: Vec<Arc<Condition>>,
}

static BUILT: LazyLock<WeakCache<GroupKey, GroupIndex>> = LazyLock::new(WeakCache::default);

fn index_of(items: &[(&Rule, Indexed)], available: Available) -> Arc<GroupIndex> {
    let key = (available, items.iter().map(|(rule, what)| (Arc::as_ptr(&rule.condition).addr(), *what)).collect());
    BUILT.get(&key).unwrap_or_else(|| {
        let guards: Vec<_> = items.iter().map(|(rule, what)| what.guard(&rule.condition)).collect();
        let conditions = items.iter().map(|(rule, _)| rule.condition.clone()).collect();
        BUILT.insert(key, GroupIndex { index: Index::new(&guards, available), _conditions: conditions })
    })
}

/// An index of a list of rules or limiters. Each group's index comes with the positions of its items in that list.
pub struct SharedIndex(Vec<(Arc<GroupIndex>, Positions)>);

impl SharedIndex {
    pub fn new<'a>(items: impl Iterator<Item = (&'a Rule, Indexed)>, available: Available) -> Self {
        let mut groups = BTreeMap::<u64, (Vec<_>, Positions)>::new();
        for (item, position) in items.zip(0..) {
            let (members, positions) = groups.entry(item.0.index_group).or_default();
            members.push(item);
            positions.push(position);
        }
        Self(groups.into_values().map(|(members, positions)| (index_of(&members, available), positions)).collect())
    }

    /// The items that are indexed under this tag, in no order.
    pub fn tagged<'a>(&'a self, tag: &'a str) -> impl Iterator<Item = u32> + 'a {
        self.0.iter().flat_map(|(group, positions)| group.index.tagged(tag).iter().map(|&at| positions[at as usize]))
    }

    /// Gives the items that the request could match, sorted and without duplicates.
    pub fn candidates<'a>(
        &self,
        facts: &Facts<'_>,
        rule_state: &dyn RuleState,
        tags: impl Iterator<Item = &'a str> + Clone,
    ) -> Positions {
        let mut found = Positions::new();
        for (group, positions) in &self.0 {
            let start = found.len();
            group.index.add_candidates(facts, rule_state, tags.clone(), &mut found);
            found[start..].iter_mut().for_each(|at| *at = positions[*at as usize]);
        }
        // It is made of sorted runs, which the stable sort merges.
        found.sort();
        found.dedup();
        found
    }
}
