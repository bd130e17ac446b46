//! Carries traffic between clients and origins, and carries out the engine's
//! verdicts. It decides nothing itself.
//!
//! Pingora's sessions parse and frame HTTP, and its connector pools origin
//! connections. The loop between the two is ours and not `ProxyHttp`'s, whose
//! hooks can neither hold a body for a verdict nor replace a response and keep
//! the connection.

mod admission;
mod connection;
mod exchange;
mod forwarded;
mod gateway;
mod head;
mod link;
mod origins;
mod reply;
mod request;
mod response;
mod rewrite;
mod server;
mod session_cookie;
mod site;
mod socket;

pub use gateway::Gateway;
pub use server::{Server, bind};
pub use site::Plan;
