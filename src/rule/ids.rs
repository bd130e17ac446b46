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
    taken: HashSet<u64>,
}

impl IdAllocator {
    pub fn new(domain: u32) -> Self {
        Self { domain, taken: HashSet::default() }
    }

    /// An allocator that gives none of these ids.
    pub fn beside(domain: u32, ids: impl Iterator<Item = u64>) -> Self {
        Self { domain, taken: ids.collect() }
    }

    pub fn assign(&mut self, rule: &RuleDefinition) -> u64 {
        if let Some(id) = rule.written_id.filter(|id| self.taken.insert(*id)) {
            return id;
        }
        let mut hash = stable_hash(&[&self.domain.to_be_bytes(), rule.name.as_bytes()]);
        for attempt in 0.. {
            if self.taken.insert(FIRST_DERIVED_ID + hash as u64 % FIRST_DERIVED_ID) {
                break;
            }
            // After a few collisions, salt with the rule's position, so that a file full of equal names loads in linear
            // time.
            let salt = if attempt < 8 { 0 } else { self.taken.len() as u64 };
            hash = stable_hash(&[&hash.to_be_bytes(), &salt.to_be_bytes()]);
        }
        FIRST_DERIVED_ID + hash as u64 % FIRST_DERIVED_ID
    }
}
