//! The limit on the work that inspecting one request may take.

/// Steps for each KiB of `limits.inspect_body`. Prose takes about 100, and dense markup about 500.
const STEPS_PER_KIB: usize = 768;
/// Steps for the request's head, which is inspected before the body.
const STEPS_FOR_HEAD: usize = 16 << 10;

/// The steps that are left. A step is a token, a character that needs a closer look, or a few bytes of a search.
///
/// A value is looked at in several decodings and contexts, so a crafted body could otherwise multiply its cost. A
/// request that uses up the budget gets the tag `uninspected`.
#[derive(Debug)]
pub struct Budget(usize);

impl Budget {
    pub fn for_body_limit(limit: usize) -> Self {
        Self(STEPS_FOR_HEAD + (limit >> 10).max(128) * STEPS_PER_KIB)
    }

    pub fn spend(&mut self, steps: usize) {
        self.0 = self.0.saturating_sub(steps);
    }

    pub fn is_spent(&self) -> bool {
        self.0 == 0
    }

    /// Spends a step on each item, and ends early if there are none left.
    pub fn limit<T>(&mut self, items: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
        items.take_while(|_| {
            self.spend(1);
            !self.is_spent()
        })
    }
}
