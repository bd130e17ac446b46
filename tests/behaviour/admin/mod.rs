//! The management API and the console.

mod api;
pub mod console;
mod console_address;
mod console_conditions;
