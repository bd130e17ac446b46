//! Choosing an origin, and connecting to it.

mod connections;
mod protocols;
mod routes;
mod selection;
mod url_mapping;
