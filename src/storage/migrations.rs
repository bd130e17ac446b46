//! Turns what earlier releases stored into today's formats. No other module knows an old format: each calls one of these
//! functions when it opens something that may be old.
//!
//! Format 1 is that of the releases 0.1 and 0.2, of which `tests/released` has samples.

mod events;
mod fleet;
mod ledger;
mod lists;
mod pass;
mod store;

pub(super) use events::{upgrade_events, view_events};
pub(super) use fleet::upgrade_fleet;
pub use lists::read_old_list;
pub(super) use lists::upgrade_lists;
pub use pass::upgrade_pass;
pub(super) use store::upgrade_store;

/// Format 1 set this bit in the domain id of a rule that was really another kind of record, and in that of a penalty that
/// was really a flood.
const DOMAIN_FLAG: u32 = 1 << 31;
