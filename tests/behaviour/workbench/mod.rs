//! The commands that try rules without live traffic.

mod explain;
mod log_formats;
mod replay;
mod rule_tests;
mod tune;
