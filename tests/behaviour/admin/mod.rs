//! The management API and the console.

mod api;
mod console;
mod console_address;
mod console_conditions;
