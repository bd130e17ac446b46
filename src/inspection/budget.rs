//! The limit on the work that inspecting one request may take.

/// The steps that each KiB of a body adds. Prose takes about 100, dense markup 1,500, and an array of very short
/// strings with quotes in them 2,800. A body that needs more is refused, so this leaves room above those.
const STEPS_PER_KIB: usize = 4096;
/// The steps that a head or a body starts with.
const INITIAL_STEPS: usize = 64 << 10;

/// The steps that are left. A step is a token, a character that needs a closer look, or a few bytes of a search.
///
/// A value is looked at in several decodings and contexts, so a crafted body could otherwise multiply its cost. A
/// request that uses up the budget gets the tag `uninspected`.
#[derive(Debug)]
pub struct Budget {
    left: usize,
    /// The most that can be saved up. It bounds how long one slice of a body can occupy a thread.
    max: usize,
}

impl Default for Budget {
    fn default() -> Self {
        Self::new(0)
    }
}

impl Budget {
    /// `window` is the length of the longest text that is inspected at once.
    pub fn new(window: usize) -> Self {
        Self { left: INITIAL_STEPS, max: INITIAL_STEPS + (window >> 10) * STEPS_PER_KIB * 5 / 4 }
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub fn unlimited() -> Self {
        Self { left: usize::MAX, max: usize::MAX }
    }

    pub fn refill(&mut self, bytes: usize) {
        self.left = (self.left + bytes * STEPS_PER_KIB / 1024).min(self.max);
    }

    pub fn spend(&mut self, steps: usize) {
        self.left = self.left.saturating_sub(steps);
    }

    pub fn is_spent(&self) -> bool {
        self.left == 0
    }

    /// Spends a step on each item, and ends early if there are none left.
    pub fn limit<T>(&mut self, items: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
        items.take_while(|_| {
            self.spend(1);
            !self.is_spent()
        })
    }
}
