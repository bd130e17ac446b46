//! Reading, checking and reloading the configuration file.

mod domain_ids;
mod many_domains;
mod problems;
mod reloading;
mod slips;
