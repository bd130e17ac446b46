//! Assigns ids to rules.

use std::collections::HashSet;

use crate::signing::stable_hash;

/// Rules without an id get one from here up, well clear of the vendor's.
const FIRST_DERIVED_ID: u64 = 1_000_000_000;

/// Gives each rule of one domain an id that stays the same while other rules come and go.
pub struct Ids {
    domain: u32,
    taken: HashSet<u64>,
}

impl Ids {
    pub fn new(domain: u32) -> Self {
        Self { domain, taken: HashSet::new() }
    }

    pub(super) fn assign(&mut self, stated: Option<u64>, name: &str) -> u64 {
        if let Some(id) = stated.filter(|id| self.taken.insert(*id)) {
            return id;
        }
        let mut hash = stable_hash(&[&self.domain.to_be_bytes(), name.as_bytes()]);
        for attempt in 0.. {
            if self.taken.insert(FIRST_DERIVED_ID + hash as u64 % FIRST_DERIVED_ID) {
                break;
            }
            // Past a few namesakes, going by position keeps a file full of them linear.
            let salt = if attempt < 8 { 0 } else { self.taken.len() as u64 };
            hash = stable_hash(&[&hash.to_be_bytes(), &salt.to_be_bytes()]);
        }
        FIRST_DERIVED_ID + hash as u64 % FIRST_DERIVED_ID
    }
}
