//! TLS from clients and to servers, and certificates from an ACME authority.

pub mod acme;
mod acme_fleet;
mod acme_renewal;
mod termination;
mod trust;
