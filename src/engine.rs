//! Runs one domain's rules. A [`RuleSet`] holds them, and a [`Transaction`] takes one request through its phases.
//!
//! The engine does no I/O and reads no clock, so the proxy and the simulator behind `test`, `explain` and `replay`
//! run the same code.

#[cfg(test)]
mod equivalence;
mod first_request;
mod flood_mode;
mod index;
mod phase_rules;
mod rate_limiter;
mod rule_set;
mod shared_index;
mod transaction;
mod verdict;

pub use first_request::FirstRequest;
pub use flood_mode::FloodMode;
pub use rule_set::{RuleSet, Status};
pub use transaction::{Admission, BodyNeed, Transaction};
pub use verdict::Verdict;
