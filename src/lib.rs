//! celwall is a reverse-proxy WAF that enforces CEL rules. It is used as a
//! program; `docs/architecture.md` is the map of these modules.

mod address;
mod admin;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod challenge;
mod cli;
mod config;
mod control;
mod document;
mod engine;
mod event_store;
mod expr;
mod facts;
mod fleet;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
mod logs;
mod node_status;
mod pages;
mod proxy;
mod rule;
mod signing;
mod simulation;
mod state;
mod store;
mod suggest;
mod table;
mod telemetry;
mod time;
mod wildcard;

pub use cli::main;
