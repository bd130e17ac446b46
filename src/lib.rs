//! celwall is a reverse-proxy web application firewall that enforces rules written in CEL. It is used as a program,
//! and the library's only public item is [`main`].
//!
//! **Start reading at `proxy/pipeline.rs`**, which shows one request's life from top to bottom.
//!
//! A rule such as this one goes through five stages:
//!
//! ```yaml
//! - name: Hide the admin pages
//!   source: request.path.startsWith('/admin')
//!   action: block
//! ```
//!
//! 1. **Load.** `document` parses the YAML or JSON, `config` and `rule` check it, and `expr` compiles each condition.
//! 2. **Publish.** `control` adds the rules that were made through the API (`admin`), which `storage` keeps on disk and
//!    shares between nodes. It gives the proxy an immutable rule set for each domain, replaced on every change.
//! 3. **Evaluate.** `proxy` runs three hooks on a request: `access`, `header_filter` and `body_filter`. Each asks
//!    `engine` for a verdict. The engine does no I/O. It reads the request from `facts`, the attacks in it from
//!    `inspection`, and counters and penalties from `state`.
//! 4. **Enforce.** `proxy` forwards the request to its origin, or answers it with one of `pages` or a `challenge`.
//! 5. **Report.** `telemetry` writes events, metrics and the access log, and `storage` keeps events for the
//!    console. That, and all work with Redis, happens off the request's path.
//!
//! `acme` gets the certificates for HTTPS in the background.
//!
//! `cli` wires these together. Its `test`, `explain` and `replay` commands run the same engine without a network,
//! through `workbench`. `docs/architecture.md` has the full map of the modules.

mod acme;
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
mod expr;
mod facts;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
mod inspection;
mod pages;
mod proxy;
mod rule;
mod schema;
mod state;
mod storage;
mod telemetry;
mod util;
mod workbench;

pub use cli::main;
