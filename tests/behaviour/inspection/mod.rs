//! The search for injection, and how bodies are taken apart for it.

mod content_tags;
mod exemptions;
mod fields_and_files;
mod padding;
mod uploads;
