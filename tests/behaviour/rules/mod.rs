//! The rule language and the actions.

mod custom;
mod expressions;
mod policies;
mod readings;
mod redaction;
mod response_bodies;
mod vendor_examples;
mod verdicts;
