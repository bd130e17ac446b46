//! Lists, from files and from downloads.

pub mod downloads;
mod files;
mod large;
