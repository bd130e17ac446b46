//! The endpoints that report this node's events and traffic in the vendor's format.

mod ddos;
pub mod filters;
mod requests;
mod statistics;
mod traffic;

use super::operation::Operation;
pub use ddos::in_floods;

pub fn operations() -> Vec<Operation> {
    [requests::operations(), traffic::operations(), statistics::operations(), ddos::operations()]
        .into_iter()
        .flatten()
        .collect()
}
