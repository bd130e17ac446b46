//! Assigns ids to rules.

use foldhash::HashSet;

use super::RuleDefinition;
use crate::util::signing::stable_hash;

/// Rules without an id get one from here up, far above the vendor's ids.
const FIRST_DERIVED_ID: u64 = 1_000_000_000;

/// Allocates the rule ids of one domain. An id is derived from the rule's name, so it stays the same while other rules
/// come and go.
pub struct IdAllocator {
    domain: u32,
    /// The ids that were in use from the start, sorted. They mostly come in order, so this is cheaper than hashing them.
    others: Vec<u64>,
    taken: HashSet<u64>,
}

impl IdAllocator {
    pub fn new(domain: u32) -> Self {
        Self { domain, others: Vec::new(), taken: HashSet::default() }
    }

    /// An allocator that gives none of these ids.
    pub fn beside(domain: u32, ids: impl Iterator<Item = u64>) -> Self {
        let mut others: Vec<_> = ids.collect();
        others.sort();
        Self { others, ..Self::new(domain) }
    }

    fn take(&mut self, id: u64) -> bool {
        self.others.binary_search(&id).is_err() && self.taken.insert(id)
    }

    pub fn assign(&mut self, rule: &RuleDefinition) -> u64 {
        if let Some(id) = rule.written_id.filter(|id| self.take(*id)) {
            return id;
        }
        let mut hash = stable_hash(&[&self.domain.to_be_bytes(), rule.name.as_bytes()]);
        for attempt in 0.. {
            if self.take(FIRST_DERIVED_ID + hash as u64 % FIRST_DERIVED_ID) {
                break;
            }
            // After a few collisions, salt with the rule's position, so that a file full of equal names loads in linear
            // time.
            let salt = if attempt < 8 { 0 } else { (self.others.len() + self.taken.len()) as u64 };
            hash = stable_hash(&[&hash.to_be_bytes(), &salt.to_be_bytes()]);
        }
        FIRST_DERIVED_ID + hash as u64 % FIRST_DERIVED_ID
    }
}
