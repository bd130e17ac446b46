//! Carries traffic between clients and origins, and carries out the engine's
//! verdicts. It decides nothing itself.
//!
//! Pingora's sessions parse and frame HTTP on both sides. The loop between the
//! two is ours and not `ProxyHttp`'s, whose hooks can neither hold a body for a
//! verdict nor replace a response and keep the connection.

mod admission;
mod client;
mod connection;
mod crawlers;
mod crowd;
mod exchange;
mod forwarded;
mod gateway;
mod grpc;
mod link;
mod origins;
pub mod proxy_protocol;
mod redirect;
mod reply;
mod request;
mod response;
mod rewrite;
mod server;
mod session_cookie;
mod site;
mod socket;
mod tunnel;

pub use gateway::Gateway;
pub use server::{Listener, Server, bind};
pub use site::Plan;
